// Package space finds room for a pool's volumes, mounted or not: it expands
// them, and rescues those that are too full to mount or to take a snapshot.
//
// The caller holds the volume's lock.
package space

import (
	"context"
	"errors"
	"fmt"

	"github.com/nilfs-csi/nilfs-csi/internal/ident"
	"github.com/nilfs-csi/nilfs-csi/internal/mount"
	"github.com/nilfs-csi/nilfs-csi/internal/pool"
	"github.com/nilfs-csi/nilfs-csi/internal/target"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

// Expand makes a volume hold size bytes of files. The record changes last, so
// it never promises more than the image has, and a retry finds what is left to do.
func Expand(ctx context.Context, p *pool.Pool, v pool.Volume, size int64) error {
	if size <= v.Size {
		return nil
	}
	sb, _, err := target.ReadSuperblock(p.Image(v.Key))
	if err != nil {
		return err
	}
	err = With(ctx, p, v.Key, func(t *target.Target) error {
		if !t.Writable() {
			return fmt.Errorf("volume %s cannot grow until it is unstaged or mounted writable: %w", v.Key, nilfs.ErrReadOnly)
		}
		return t.Grow(ctx, v.Settings.ImageSize(size, sb.Geometry()), p.Enlarge(v.Settings.Thin))
	})
	if err != nil {
		return err
	}
	return p.SetSize(v.Key, size)
}

// With runs f on a volume, deleted or not, through its mount if it has one.
// If f runs out of room there, it makes some and runs f once more.
func With(ctx context.Context, p *pool.Pool, key ident.Key, f func(*target.Target) error) error {
	record, err := p.Stored(key)
	if err != nil {
		return err
	}
	v := volume{record, p}
	if err := v.with(ctx, f); !outOfRoom(err) {
		return err
	}
	// That failure may have stopped the engine, so the volume is opened again.
	return v.with(ctx, func(t *target.Target) error {
		roomErr := v.makeRoom(ctx, t)
		if err := f(t); err != nil {
			return errors.Join(err, roomErr)
		}
		return nil
	})
}

type volume struct {
	pool.Volume
	pool *pool.Pool
}

func (v volume) image() string { return v.pool.Image(v.Key) }

func (v volume) with(ctx context.Context, f func(*target.Target) error) error {
	t, err := v.open(ctx)
	if err != nil {
		return err
	}
	return errors.Join(f(t), t.Close())
}

func (v volume) open(ctx context.Context) (*target.Target, error) {
	t, err := v.openImage(ctx)
	if !errors.Is(err, nilfs.ErrLocked) {
		return t, err
	}
	mounts, err := mount.Of(v.image())
	if err != nil {
		return nil, err
	}
	// The kernel changes a volume only through a writable mount.
	for _, readOnly := range []bool{false, true} {
		for _, m := range mounts {
			if m.ReadOnly == readOnly && !m.Dead() {
				return target.OpenMount(m.Path, v.image())
			}
		}
	}
	if err := mount.WaitUnlocked(ctx, v.image(), mount.Grace); err != nil {
		return nil, err
	}
	return v.openImage(ctx)
}
