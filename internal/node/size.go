package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"

	"github.com/nilfs-csi/nilfs-csi/internal/api"
	"github.com/nilfs-csi/nilfs-csi/internal/api/nodeapi"
	"github.com/nilfs-csi/nilfs-csi/internal/cleaner"
	"github.com/nilfs-csi/nilfs-csi/internal/cli/display"
	"github.com/nilfs-csi/nilfs-csi/internal/pool"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

const (
	// DefaultSize is that of a volume for which none is asked.
	DefaultSize = 1 << 30
	sectorSize  = 512
)

// SizeRange bounds a volume's size in bytes. A bound of 0 is none.
type SizeRange struct{ Required, Limit int64 }

func chooseSize(sizes SizeRange, block bool, source *nodeapi.Source) (int64, error) {
	if source.GetSizeBytes() > 0 && source.GetBlock() != block {
		return 0, api.Invalidf("the source has volumeMode %s, which cannot be restored or cloned as %s", volumeMode(source.GetBlock()), volumeMode(block))
	}
	size, limit := sizes.Required, cmp.Or(sizes.Limit, pool.MaxSize)
	if err := CheckSize(size); err != nil {
		return 0, err
	}
	if size == 0 {
		if size = min(cmp.Or(source.GetSizeBytes(), DefaultSize), limit); block {
			size = max(size-size%sectorSize, sectorSize)
		}
	}
	switch size = wholeSectors(size, block); {
	case size < source.GetSizeBytes():
		return 0, fmt.Errorf("%w: %s is less than the source's %s", api.ErrRange, display.Exact(size), display.Exact(source.GetSizeBytes()))
	case size > limit:
		return 0, fmt.Errorf("%w: a block volume has whole sectors, and %d bytes is more than the limit", api.ErrRange, size)
	}
	return size, nil
}

func wholeSectors(size int64, block bool) int64 {
	if !block {
		return size
	}
	return (size + sectorSize - 1) / sectorSize * sectorSize
}

// CheckSize refuses a size that no volume can have.
func CheckSize(size int64) error {
	if size > pool.MaxSize {
		return fmt.Errorf("%w: %s is more than the largest volume, %s", api.ErrRange, display.Exact(size), display.Exact(pool.MaxSize))
	}
	return nil
}

// Expand grows a volume, mounted or not, and gives its size afterwards.
func (n *Node) Expand(ctx context.Context, id string, sizes SizeRange) (size int64, err error) {
	err = n.withVolume(ctx, id, func(v pool.Volume) error {
		size, err = n.expand(ctx, v, sizes)
		return err
	})
	return size, err
}

// ExpandAt is Expand for a volume that must be mounted at path.
func (n *Node) ExpandAt(ctx context.Context, id, path string, sizes SizeRange) (size int64, err error) {
	err = n.withVolume(ctx, id, func(v pool.Volume) error {
		if _, err = n.volumeAt(v, path); err == nil {
			size, err = n.expand(ctx, v, sizes)
		}
		return err
	})
	return size, err
}

func (n *Node) expand(ctx context.Context, v pool.Volume, sizes SizeRange) (int64, error) {
	if err := CheckSize(sizes.Required); err != nil {
		return 0, err
	}
	size := max(v.Size, wholeSectors(sizes.Required, v.Block))
	if limit := sizes.Limit; limit > 0 && limit < size {
		return 0, fmt.Errorf("%w: volume %s needs %s, and cannot shrink to %s", api.ErrRange, v.Key, display.Exact(size), display.Exact(limit))
	}
	// The record changes after the image, so it never promises more than that has,
	// and before a block volume's disk, so no snapshot holds more than its size.
	// A retry finds what is left to do.
	if size > v.Size {
		v.Size = size
		if err := n.grow(ctx, v); err != nil {
			return 0, err
		}
	}
	return size, n.Pool.FitDisk(v)
}

func (n *Node) grow(ctx context.Context, v pool.Volume) error {
	expand := func() error {
		return cleaner.WithRoom(ctx, n.Pool, v.Key, func(opened *volume.Volume) error {
			if !opened.Writable() {
				return fmt.Errorf("volume %s cannot grow until it is unstaged or mounted writable: %w", v.Key, nilfs.ErrReadOnly)
			}
			return opened.Expand(ctx, n.Pool.Budget(v), func() error { return n.Pool.SetSize(v.Key, v.Size) })
		})
	}
	if err := expand(); !errors.Is(err, pool.ErrFull) || v.Settings.Thin {
		return err
	}
	sb, _, err := n.Pool.Image(v.Key).Superblock()
	if err != nil {
		return err
	}
	// The volume's own loan counts towards its new size, but may be called in meanwhile too.
	done, err := n.Pool.AwaitRoom(ctx, v.Key, func() int64 {
		need := v.Settings.ImageSize(v.Size, sb.Geometry())
		if info, err := os.Stat(string(n.Pool.Image(v.Key))); err == nil {
			need -= info.Size()
		}
		return max(need, 0)
	})
	if err != nil {
		return err
	}
	defer done()
	return expand()
}
