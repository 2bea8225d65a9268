package pool

import (
	"errors"
	"fmt"
	"os"
	"sort"

	"golang.org/x/sys/unix"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

const (
	// MaxSize is the largest volume. It keeps sums of sizes from overflowing.
	MaxSize = 1 << 50
	// minRoom is the room for files in the smallest image. Less would not even
	// hold a few directories and their history.
	minRoom = 16 << 20
	// headroom is never given to images, so that records can still be written.
	headroom = 16 << 20
)

// layout gives the size and geometry of the image for size bytes of files.
func (s Settings) layout(size int64) (int64, nilfs.FormatOptions) {
	room := max(size, minRoom)
	room += (room*int64(s.ReservePercent) + 99) / 100
	o := nilfs.FormatOptions{BlockSize: s.BlockSize, BlocksPerSegment: s.BlocksPerSegment}
	if o.BlocksPerSegment == 0 {
		o.BlocksPerSegment = nilfs.DefaultBlocksPerSegment(room, o.BlockSize)
	}
	return nilfs.SizeFor(room, o), o
}

// Capacity gives the size of the largest volume that Create would make now.
func (p *Pool) Capacity(s Settings) (int64, error) {
	free, err := p.free()
	if err != nil {
		return 0, err
	}
	const unit = 1 << 20
	units := sort.Search(int(min(free, MaxSize)/unit), func(n int) bool {
		imageSize, _ := s.layout(int64(n+1) * unit)
		return imageSize > free
	})
	return int64(units) * unit, nil
}

func (p *Pool) free() (int64, error) {
	var st unix.Statfs_t
	if err := unix.Statfs(p.dir, &st); err != nil {
		return 0, fmt.Errorf("statfs %s: %w", p.dir, err)
	}
	return max(int64(st.Bavail)*st.Frsize-headroom, 0), nil
}

func (p *Pool) makeImage(path string, v Volume) error {
	size, options := v.Settings.layout(v.Size)
	if err := p.allocate(path, size, v.Settings.Thin); err != nil {
		return err
	}
	image, err := nilfs.OpenImage(path, nilfs.ReadWrite)
	if err != nil {
		return err
	}
	return errors.Join(nilfs.Format(image, options), image.File().Sync(), image.Close())
}

func (p *Pool) allocate(path string, size int64, thin bool) error {
	p.allocating.Lock()
	defer p.allocating.Unlock()
	p.refillSpare()
	free, err := p.free()
	if err != nil {
		return err
	}
	if size > free {
		return fmt.Errorf("%w: the image needs %d bytes, and %s has %d to give", ErrFull, size, p.dir, free)
	}
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	if thin {
		err = f.Truncate(size)
	} else if err = fallocate(f, size); errors.Is(err, unix.EOPNOTSUPP) {
		err = fmt.Errorf("the pool's file system cannot reserve space, so it holds only volumes with provisioning=thin: %w", err)
	}
	return errors.Join(err, f.Close())
}

func fallocate(f *os.File, size int64) error {
	for {
		if err := unix.Fallocate(int(f.Fd()), 0, 0, size); !errors.Is(err, unix.EINTR) {
			return os.NewSyscallError("fallocate", err)
		}
	}
}
