// Package volume puts a volume behind one type, whether it is unmounted or
// mounted on either backend, and keeps those who maintain it and those who
// read its past out of each other's way.
//
// They agree through OFD byte-range locks on the image itself, which die with
// their holder, need no path in common and are independent of the writer's
// flock:
//
//	byte 0     maintenance: exclusive to clean, resize, mark or delete
//	           checkpoints, shared to read a batch
//	byte N     shared: pins checkpoint N against deletion
//	byte 2^62  held while waiting for byte 0, so that neither side starves
package volume

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

// Volume is a volume in whatever state it is. It is safe for concurrent use.
type Volume struct {
	nilfs.Control

	image      func() (*lockFile, error) // lazy: listing a kernel mount needs no right to its image
	flush      func() error              // hands over the kernel's dirty pages; nil unless mounted read-write
	hold       holder                    // nil unless mounted read-write
	path       string                    // of the image that the engine has open, here or in a FUSE server
	device     *mountedDevice            // nil unless the kernel has it mounted
	writable   bool
	checkpoint nilfs.CheckpointNo // of a mount that shows only that
	closers    []io.Closer
}

// Open opens a mount point of either backend, or else an image as OpenImage does.
func Open(pathOrDir string, write bool) (*Volume, error) {
	info, err := os.Stat(pathOrDir)
	if err != nil {
		return nil, err
	}
	if info.IsDir() {
		return OpenMount(pathOrDir, "")
	}
	return OpenImage(pathOrDir, write)
}

// OpenImage runs the engine on an image in this process. With write it fails
// with nilfs.ErrLocked if the image is in use. Without, it never writes, and
// the image may be mounted.
func OpenImage(path string, write bool) (*Volume, error) {
	if !write {
		r, err := openReader(context.Background(), path)
		if err != nil {
			return nil, err
		}
		return &Volume{Control: readOnly{r.volume, r}, image: r.image, closers: []io.Closer{r}}, nil
	}
	image, err := Claim(path, true)
	if err != nil {
		return nil, err
	}
	locks, err := openLockFile(path)
	if err != nil {
		return nil, errors.Join(err, image.Close())
	}
	v, err := nilfs.Open(image, nilfs.Options{})
	if err != nil {
		return nil, errors.Join(fmt.Errorf("%s: %w", path, err), locks.Close(), image.Close())
	}
	return &Volume{
		Control: v, path: path, writable: true, closers: []io.Closer{image, locks, v},
		image: func() (*lockFile, error) { return locks, nil },
	}, nil
}

// Close makes an image's changes durable and lets go of it. A mount stays.
func (t *Volume) Close() (err error) {
	for _, c := range slices.Backward(t.closers) {
		err = errors.Join(err, c.Close())
	}
	t.closers = nil
	return err
}

// Sync is Control's Sync, and on a mount includes pages dirtied through mmap.
// A target that is read-only has nothing to write, and gives its newest checkpoint.
//
// Writing those pages may have to wait for the cleaner, so inside Exclusive
// call t.Control.Sync instead.
func (t *Volume) Sync() (nilfs.CheckpointNo, error) {
	if !t.writable {
		stat, err := t.CheckpointStat()
		return stat.Newest, err
	}
	if err := t.flushPages(); err != nil {
		return 0, err
	}
	return t.Control.Sync()
}

// Writable reports whether the volume can be changed through this target.
func (t *Volume) Writable() bool { return t.writable }

func (t *Volume) flushPages() error {
	if t.flush == nil {
		return nil
	}
	return t.flush()
}

// Snapshot makes a durable snapshot of everything written before the call.
func (t *Volume) Snapshot(ctx context.Context) (cp nilfs.Checkpoint, err error) {
	if err := t.flushPages(); err != nil {
		return cp, err
	}
	err = t.Exclusive(ctx, func() error {
		no, err := t.Control.Sync()
		if err != nil {
			return err
		}
		cp, err = t.mark(no, true)
		return err
	})
	return cp, err
}

// mark makes a checkpoint a snapshot, durably. Call it inside Exclusive.
func (t *Volume) mark(no nilfs.CheckpointNo, snapshot bool) (nilfs.Checkpoint, error) {
	if err := t.SetSnapshot(no, snapshot); errors.Is(err, nilfs.ErrBusy) {
		return nilfs.Checkpoint{}, fmt.Errorf("snapshot %d is mounted: %w", no, err)
	} else if err != nil {
		return nilfs.Checkpoint{}, err
	}
	if _, err := t.Control.Sync(); err != nil {
		return nilfs.Checkpoint{}, err
	}
	return find(t, no)
}

func find(c nilfs.Control, no nilfs.CheckpointNo) (nilfs.Checkpoint, error) {
	list, err := c.Checkpoints(no, 1)
	if err != nil {
		return nilfs.Checkpoint{}, err
	}
	if len(list) == 0 || list[0].No != no {
		return nilfs.Checkpoint{}, fmt.Errorf("checkpoint %d: %w", no, nilfs.ErrNoCheckpoint)
	}
	return list[0], nil
}

// Exclusive runs f under the maintenance lock, which is not reentrant.
func (t *Volume) Exclusive(ctx context.Context, f func() error) error {
	if !t.writable {
		return nilfs.ErrReadOnly
	}
	// A row of passes must end with ctx even if it never has to wait.
	if err := ctx.Err(); err != nil {
		return err
	}
	image, err := t.image()
	if err != nil {
		return err
	}
	// Locks belong to an open file, so goroutines need one each.
	mine, err := image.reopen(os.O_RDWR)
	if err != nil {
		return err
	}
	defer mine.Close()
	if err := mine.enter(ctx, exclusive); err != nil {
		return err
	}
	return f()
}

// Pinned reports whether a Past is reading the checkpoint. Inside Exclusive,
// no new pin appears.
func (t *Volume) Pinned(no nilfs.CheckpointNo) (bool, error) {
	image, err := t.image()
	if err != nil {
		return false, err
	}
	return image.pinned(no)
}

// DeleteCheckpoints is Control's, except that pinned checkpoints stay too,
// with nilfs.ErrBusy. Call it inside Exclusive, and sync before leaving.
func (t *Volume) DeleteCheckpoints(nos []nilfs.CheckpointNo) error {
	var busy error
	free := make([]nilfs.CheckpointNo, 0, len(nos))
	for _, no := range nos {
		switch pinned, err := t.Pinned(no); {
		case err != nil:
			return err
		case !pinned:
			free = append(free, no)
		case busy == nil:
			busy = fmt.Errorf("checkpoint %d is being read: %w", no, nilfs.ErrBusy)
		}
	}
	if err := t.Control.DeleteCheckpoints(free); err != nil {
		return err
	}
	return busy
}

// OpenPast opens one of the target's checkpoints, as the function OpenPast
// does. For 0 it syncs, and opens the present as it then is.
func (t *Volume) OpenPast(ctx context.Context, no nilfs.CheckpointNo) (*Past, error) {
	if t.checkpoint != 0 {
		if no != 0 && no != t.checkpoint {
			return nil, fmt.Errorf("checkpoint %d: %w", no, nilfs.ErrNoCheckpoint)
		}
		no = t.checkpoint
	}
	image, err := t.image()
	if err != nil {
		return nil, err
	}
	if no == 0 {
		if _, err := t.Sync(); err != nil {
			return nil, err
		}
	}
	return OpenPast(ctx, image.path, no)
}
