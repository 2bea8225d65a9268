package pool

import (
	"context"
	"errors"
	"fmt"
	"os"
	"sort"

	"golang.org/x/sys/unix"

	"github.com/nilfs-csi/nilfs-csi/internal/cli/display"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

const (
	// MaxSize is the largest volume. It keeps sums of sizes from overflowing.
	MaxSize = 1 << 50
	// MaxReservePercent is the most room for history, and serves the same end.
	MaxReservePercent = 1000
	// minRoom is the room for files in the smallest image. Less would not even
	// hold a few directories and their history.
	minRoom = 16 << 20
	// The cleaner needs room to work in beside a claim that is full, whatever is
	// kept for history. Most of it lets a kernel mount's writer run ahead.
	minReserve        = 48 << 20
	minReservePercent = 3
	// headroom is never given to images, so that records can still be written.
	headroom = 16 << 20
)

// Room gives what an image holds beside the format's overhead.
func (s Settings) Room(size int64) int64 {
	size = max(size, minRoom)
	return size + max((size*int64(max(s.ReservePercent, minReservePercent))+99)/100, minReserve)
}

// ImageSize gives the size that an image of the geometry g needs for size bytes of files.
func (s Settings) ImageSize(size int64, g ondisk.Geometry) int64 {
	return volume.Budget{Bytes: s.Room(size)}.ImageSize(g)
}

// Budget gives what a volume's record entitles its image to.
func (p *Pool) Budget(v Volume) volume.Budget {
	return volume.Budget{Bytes: v.Settings.Room(v.Size), Enlarge: func(f *os.File, from, to int64) error {
		defer p.suspect(v.Key)
		return p.enlarge(v.Settings.Thin)(f, from, to)
	}}
}

// layout gives the size and geometry of the image for size bytes of files.
func (s Settings) layout(size int64) (int64, nilfs.FormatOptions) {
	room := s.Room(size)
	o := nilfs.FormatOptions{BlockSize: s.BlockSize, BlocksPerSegment: s.BlocksPerSegment}
	if o.BlocksPerSegment == 0 {
		o.BlocksPerSegment = nilfs.DefaultBlocksPerSegment(room, o.BlockSize)
	}
	return nilfs.SizeFor(room, o), o
}

// redoSize gives the room that is reserved for the redo log of a volume of that size.
func (s Settings) redoSize(size int64) int64 {
	if s.Thin {
		return 0
	}
	return nilfs.RedoSize(size)
}

// ReserveRedo gives a thick volume that is not mounted the redo log that its size calls for.
func (p *Pool) ReserveRedo(v Volume) error {
	if v.Shared() || v.Settings.Thin {
		return nil
	}
	return p.Image(v.Key).ReserveRedo(v.Settings.redoSize(v.Size), p.enlarge(false))
}

// Capacity gives the size of the largest volume that Create would make now, if need
// be by calling in loans.
func (p *Pool) Capacity(s Settings) (int64, error) {
	free, _, err := p.Room()
	if err != nil {
		return 0, err
	}
	free += p.lentToSuspects()
	const unit = 1 << 20
	units := sort.Search(int(min(free, MaxSize)/unit), func(n int) bool {
		imageSize, _ := s.layout(int64(n+1) * unit)
		return imageSize+s.redoSize(int64(n+1)*unit) > free
	})
	return int64(units) * unit, nil
}

// CheckCapacity fails with ErrFull if the sizes of some claims add up to more than Capacity.
func (p *Pool) CheckCapacity(s Settings, size int64) error {
	most, err := p.Capacity(s)
	if err == nil && size > most {
		err = fmt.Errorf("%w: it has room for claims of %s, and not for %s", ErrFull, display.Bytes(most), display.Bytes(size))
	}
	return err
}

// Room gives the bytes that images can have with no loan called in, and the size of the pool's disk.
func (p *Pool) Room() (free, total int64, _ error) {
	var st unix.Statfs_t
	if err := unix.Statfs(p.dir, &st); err != nil {
		return 0, 0, fmt.Errorf("statfs %s: %w", p.dir, err)
	}
	return max(int64(st.Bavail)*st.Frsize-headroom, 0), int64(st.Blocks) * st.Frsize, nil
}

// makeImage may wait for loans, but only while they are coming back.
func (p *Pool) makeImage(image volume.Image, v Volume) error {
	size, options := v.Settings.layout(v.Size)
	enlarge := p.enlarge(v.Settings.Thin)
	patiently := func(f *os.File, from, to int64) error {
		if err := enlarge(f, from, to); !errors.Is(err, ErrFull) || v.Settings.Thin {
			return err
		}
		done, err := p.AwaitRoom(context.Background(), v.Key, func() int64 { return to - from })
		if err != nil {
			return err
		}
		defer done()
		return enlarge(f, from, to)
	}
	if err := image.Create(size, patiently, options); err != nil || v.Settings.Thin {
		return err
	}
	return image.ReserveRedo(v.Settings.redoSize(v.Size), patiently)
}

// enlarge gives the way to make an image larger at the pool's expense. That fails
// with ErrFull unless the pool has the room. For a thin image, which takes none
// yet, room that is lent will do.
func (p *Pool) enlarge(thin bool) volume.Enlarge {
	return func(f *os.File, from, to int64) error {
		return p.View().allocating(func() error {
			p.refillSpare()
			free, _, err := p.Room()
			if err == nil && thin && to-from > free {
				free += p.Lent()
			}
			switch {
			case err != nil:
				return err
			case to-from > free:
				return p.full(to-from, free)
			}
			return extend(f, from, to, thin)
		})
	}
}

func (p *Pool) full(need, free int64) error {
	return fmt.Errorf("%w: the image needs %s more, and %s has %s to give", ErrFull, display.Bytes(need), p.dir, display.Bytes(free))
}
