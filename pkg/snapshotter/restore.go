package snapshotter

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/ident"
	"github.com/nilfs-csi/nilfs-csi/internal/pool"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

// ErrTooSmall means that a source holds more than its copy has room for.
var ErrTooSmall = errors.New("the source's files do not fit: ask for a larger volume")

// Restore creates the volume v with the files of a snapshot, and nothing else
// of its source. As with pool.Create, the caller sees to it that v is new.
func (s *Snapshotter) Restore(ctx context.Context, v pool.Volume, snapshot ident.Key) (pool.Volume, error) {
	return s.createFrom(ctx, v, func(key ident.Key) (pool.Ref, error) { return s.holdSnapshot(ctx, key, snapshot) })
}

// Clone is like Restore, with the files that another volume holds at some moment.
func (s *Snapshotter) Clone(ctx context.Context, v pool.Volume, source ident.Key, at Moment) (pool.Volume, error) {
	return s.createFrom(ctx, v, func(key ident.Key) (pool.Ref, error) {
		return s.hold(ctx, pool.Ref{Kind: pool.Copy, Key: key, Volume: source}, at)
	})
}

// createFrom copies under a reference of its own, so that the source may be
// deleted meanwhile.
func (s *Snapshotter) createFrom(ctx context.Context, v pool.Volume, hold func(ident.Key) (pool.Ref, error)) (pool.Volume, error) {
	return s.pool.Create(v, func(key ident.Key, image string) error {
		r, err := hold(key)
		if err != nil {
			return err
		}
		err = copyCheckpoint(ctx, s.pool.Image(r.Volume), r.Checkpoint, image)
		// The pool's own disk being full comes with the path of the image.
		if onDisk := new(*fs.PathError); errors.Is(err, nilfs.ErrNoSpace) && !errors.As(err, onDisk) {
			err = ErrTooSmall
		}
		if err != nil {
			err = fmt.Errorf("copy checkpoint %d of volume %s: %w", r.Checkpoint, r.Volume, err)
		}
		return errors.Join(err, s.release(ctx, r))
	})
}

func (s *Snapshotter) holdSnapshot(ctx context.Context, key, snapshot ident.Key) (pool.Ref, error) {
	unlockSnapshot, err := s.snapshots.Lock(ctx, snapshot)
	if err != nil {
		return pool.Ref{}, err
	}
	defer unlockSnapshot()
	of, err := s.pool.Snapshot(snapshot)
	if err != nil {
		return pool.Ref{}, err
	}
	unlock, err := s.pool.Lock(ctx, of.Volume)
	if err != nil {
		return pool.Ref{}, err
	}
	defer unlock()
	r := pool.Ref{Kind: pool.Copy, Key: key, Volume: of.Volume, Checkpoint: of.Checkpoint, Size: of.Size, Created: time.Now().UTC()}
	return s.pool.AddRef(r, true, func() error { return nil })
}
