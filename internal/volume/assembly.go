package volume

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/check"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/stream"
)

// slackBytes is room for the checkpoint that ends a stream, however small.
const slackBytes = 16 << 20

// Assembly makes a sparse image from a full stream and any that build on it.
type Assembly struct {
	Image Image
	// size is what the last stream's state needs by itself, and last that state's snapshot.
	size int64
	last nilfs.CheckpointNo
	// fixed says that size is the one that the image came with.
	fixed bool
}

// Apply keeps every state, and so grows the image as it needs to.
func (a *Assembly) Apply(ctx context.Context, r *stream.Reader) (err error) {
	if r.Incremental() {
		if err := a.edit(func(v *Volume) error { return makeRoom(ctx, v, 2*r.Live+slackBytes) }); err != nil {
			return err
		}
	}
	if !a.fixed {
		a.size = sizeToReceive(r.Header)
	}
	a.last, err = a.Image.Receive(ctx, r, 0, stream.Options{Rollback: true})
	return err
}

func (a *Assembly) edit(change func(*Volume) error) error {
	v, err := a.Image.OpenInProcess(true)
	if err != nil {
		return err
	}
	return errors.Join(change(v), v.Close())
}

func makeRoom(ctx context.Context, v *Volume, bytes int64) error {
	u, err := v.Engine().Usage()
	missing := bytes - (u.Free - u.Reserved)
	if err != nil || missing <= 0 {
		return err
	}
	return v.Grow(ctx, min(u.Total+2*missing+2*v.Engine().Geometry().SegmentBytes(), maxImage), func(f *os.File, _, to int64) error { return f.Truncate(to) })
}

// Check runs fsck on every state.
func (a *Assembly) Check(ctx context.Context) error {
	image, err := a.Image.OpenDevice(false)
	if err != nil {
		return err
	}
	defer image.Close()
	report, err := check.Run(ctx, image)
	if err == nil && len(report.Problems) > 0 {
		err = fmt.Errorf("%w: %v", nilfs.ErrCorrupt, report.Problems[0])
	}
	return err
}

// keepLast leaves the last state alone, in an image of its own size.
func (a *Assembly) keepLast(ctx context.Context, v *Volume) error {
	if err := v.dropBefore(a.last); err != nil {
		return err
	}
	return v.SetSize(ctx, a.size)
}

// Fill is Assemble for a freshly formatted image, which ends with the size that it has. Meanwhile it may be larger.
func (i Image) Fill(ctx context.Context, fill func(*Assembly) error) error {
	info, err := os.Stat(string(i))
	if err != nil {
		return err
	}
	a := &Assembly{Image: i, size: info.Size(), fixed: true}
	if err := fill(a); err != nil {
		return err
	}
	return a.edit(func(v *Volume) error { return a.keepLast(ctx, v) })
}

// Assemble makes an image that does not exist yet, with the last of the states that fill
// applies. It works in a directory beside it, which only a crash leaves behind.
func (i Image) Assemble(ctx context.Context, fill func(*Assembly) error) (err error) {
	if _, err := os.Lstat(string(i)); err == nil {
		return &fs.PathError{Op: "create", Path: string(i), Err: fs.ErrExist}
	}
	parent, err := os.Open(filepath.Dir(string(i)))
	if err != nil {
		return err
	}
	defer parent.Close()
	dir, err := os.MkdirTemp(parent.Name(), ".nilfs-restore-")
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(dir), parent.Sync()) }()
	a := &Assembly{Image: Image(filepath.Join(dir, "image"))}
	if err := fill(a); err != nil {
		return err
	}
	if err := a.edit(func(v *Volume) error { return a.keepLast(ctx, v) }); err != nil {
		return err
	}
	if err := unix.Renameat2(unix.AT_FDCWD, string(a.Image), unix.AT_FDCWD, string(i), unix.RENAME_NOREPLACE); !errors.Is(err, unix.EINVAL) {
		return os.NewSyscallError("rename", err)
	}
	return os.Link(string(a.Image), string(i)) // as on NFS
}
