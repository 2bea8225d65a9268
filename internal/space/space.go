// Package space finds room for a pool's volumes, mounted or not: it expands
// them, and rescues those that are too full to mount or to take a snapshot.
//
// The caller holds the volume's lock.
package space

import (
	"context"
	"errors"
	"fmt"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/mount"
	"github.com/nilfs-csi/nilfs-csi/internal/pool"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

// ErrShared means that a volume has no image of its own to change.
var ErrShared = errors.New("is a read-only restore that shows its snapshot in place: it has no history, and can only be read or cloned")

// Expand makes a volume hold size bytes of files. The record changes after the
// image, so it never promises more than that has, and before a block volume's
// disk, so no snapshot holds more than its size. A retry finds what is left to do.
func Expand(ctx context.Context, p *pool.Pool, v pool.Volume, size int64) error {
	if size > v.Size {
		if err := grow(ctx, p, v, size); err != nil {
			return err
		}
		v.Size = size
	}
	return FitDisk(p, v)
}

func grow(ctx context.Context, p *pool.Pool, v pool.Volume, size int64) error {
	sb, _, err := volume.ReadSuperblock(p.Image(v.Key))
	if err != nil {
		return err
	}
	err = With(ctx, p, v.Key, func(t *volume.Volume) error {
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
func With(ctx context.Context, p *pool.Pool, key ids.Key, f func(*volume.Volume) error) error {
	return WithAll(ctx, p, []ids.Key{key}, func(targets []*volume.Volume) error { return f(targets[0]) })
}

// WithAll is With for several volumes at once.
func WithAll(ctx context.Context, p *pool.Pool, keys []ids.Key, f func([]*volume.Volume) error) error {
	var volumes []stored
	for _, key := range keys {
		record, err := p.Stored(key)
		if err != nil {
			return err
		}
		volumes = append(volumes, stored{record, p})
	}
	if err := withEach(ctx, volumes, nil, f); !outOfRoom(err) {
		return err
	}
	// That failure may have stopped the engine, so the volumes are opened again.
	return withEach(ctx, volumes, nil, func(targets []*volume.Volume) error {
		var roomErr error
		for i, v := range volumes {
			roomErr = errors.Join(roomErr, v.makeRoom(ctx, targets[i]))
		}
		if err := f(targets); err != nil {
			return errors.Join(err, roomErr)
		}
		return nil
	})
}

func withEach(ctx context.Context, volumes []stored, opened []*volume.Volume, f func([]*volume.Volume) error) error {
	if len(volumes) == 0 {
		return f(opened)
	}
	return volumes[0].with(ctx, func(t *volume.Volume) error { return withEach(ctx, volumes[1:], append(opened, t), f) })
}

type stored struct {
	pool.Volume
	pool *pool.Pool
}

func (v stored) image() string { return v.pool.Image(v.Key) }

func (v stored) with(ctx context.Context, f func(*volume.Volume) error) error {
	t, err := v.open(ctx)
	if err != nil {
		return err
	}
	return errors.Join(f(t), t.Close())
}

func (v stored) open(ctx context.Context) (*volume.Volume, error) {
	if v.Shared() {
		return nil, fmt.Errorf("volume %s %w", v.Key, ErrShared)
	}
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
				return volume.OpenMount(m.Path, v.image())
			}
		}
	}
	if err := mount.WaitUnlocked(ctx, v.image(), mount.Grace); err != nil {
		return nil, err
	}
	return v.openImage(ctx)
}
