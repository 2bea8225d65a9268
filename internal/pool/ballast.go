package pool

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"time"

	"golang.org/x/sys/unix"
	"k8s.io/klog/v2"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
)

const (
	ballastFile = "volume.img.ballast"
	// unshareStep is copied at a time. The volume's own I/O waits for that.
	unshareStep = 4 << 20
	// unshareSlack is what XFS may need beside the blocks of a step.
	unshareSlack = 16 << 20
	// unshareAgain is the pause after a failure.
	unshareAgain = 30 * time.Second
)

// ballast is a file with no content, which holds the room for the blocks that a
// clone still shares with its source. It is traded for them step by step, so that
// both are in the end as reserved as any thick volume.
type ballast string

func (b ballast) create(size int64, enlarge volume.Enlarge) error {
	f, err := os.OpenFile(string(b), os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	return errors.Join(enlarge(f, 0, size), f.Close())
}

// fit makes the ballast as large as what an image shares. For a thick image the rest goes into its holes.
func (b ballast) fit(image *os.File, thick bool) error {
	l, err := layoutOf(image)
	if err != nil {
		return err
	}
	f, err := os.OpenFile(string(b), os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	defer f.Close()
	info, err := f.Stat()
	if err != nil {
		return err
	}
	if size := l.sharedBytes() + unshareSlack; size > info.Size() { // the source has just borrowed more
		err = volume.Allocate(f, info.Size(), size)
	} else {
		err = f.Truncate(size)
	}
	// XFS would want free space for the whole of a range, and not only for its holes.
	for i := 0; thick && err == nil && i < len(l.holes); i++ {
		err = fallocate(image, 0, l.holes[i])
	}
	return errors.Join(err, f.Sync(), image.Sync())
}

// shrink never makes it larger.
func (b ballast) shrink(size int64) error {
	info, err := os.Stat(string(b))
	if err != nil || info.Size() <= size {
		return err
	}
	return os.Truncate(string(b), size)
}

func fallocate(f *os.File, mode uint32, s span) error {
	for {
		if err := unix.Fallocate(int(f.Fd()), mode, s.start, s.length()); !errors.Is(err, unix.EINTR) {
			return os.NewSyscallError("fallocate", err)
		}
	}
}

// UnshareClones gives each clone that has ballast its own blocks, until ctx ends. Clones may be in use meanwhile.
func (p *Pool) UnshareClones(ctx context.Context) {
	for {
		var again <-chan time.Time
		for _, v := range p.AllStored() {
			// The volume may have been removed.
			if err := p.unshare(ctx, v.Key); err != nil && !errors.Is(err, fs.ErrNotExist) && ctx.Err() == nil {
				klog.ErrorS(err, "Cannot give a clone its own blocks yet", "volume", v.Key)
				again = time.After(unshareAgain)
			}
		}
		select {
		case <-ctx.Done():
			return
		case <-p.cloned:
		case <-again:
		}
	}
}

func (p *Pool) unshare(ctx context.Context, key ids.Key) error {
	b, image := ballast(p.path(key, ballastFile)), p.Image(key)
	if _, err := os.Stat(string(b)); err != nil {
		return err
	}
	f, err := os.OpenFile(string(image), os.O_RDWR, 0)
	if err != nil {
		return err
	}
	defer f.Close()
	l, err := layoutOf(f)
	if err != nil {
		return err
	}
	left := l.sharedBytes()
	for _, s := range l.shared {
		for ; s.length() > 0; s.start += unshareStep {
			step, began := span{s.start, min(s.start+unshareStep, s.end)}, time.Now()
			left -= step.length()
			image.WhileUncut(func() {
				err = p.View().allocating(func() error { return trade(b, left, f, step) })
			})
			if err != nil {
				return err
			}
			// Half of the time is left to the volume.
			select {
			case <-ctx.Done():
				return ctx.Err()
			case <-time.After(time.Since(began)):
			}
		}
	}
	if err := f.Sync(); err != nil {
		return err
	}
	return os.Remove(string(b))
}

// trade leaves so much of the ballast, and spends the rest on a part of an image.
func trade(b ballast, left int64, image *os.File, s span) error {
	info, err := image.Stat()
	if err != nil {
		return err
	}
	// The image may have given back a loan.
	if s.end = min(s.end, info.Size()); s.length() <= 0 {
		return b.shrink(left)
	}
	if err := b.shrink(left); err != nil {
		return err
	}
	if err := fallocate(image, unix.FALLOC_FL_UNSHARE_RANGE|unix.FALLOC_FL_KEEP_SIZE, s); err != nil {
		return err
	}
	return os.NewSyscallError("fadvise", unix.Fadvise(int(image.Fd()), s.start, s.length(), unix.FADV_DONTNEED))
}
