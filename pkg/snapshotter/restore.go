package snapshotter

import (
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"k8s.io/klog/v2"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/pool"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/stream"
)

// Source is what a restore or clone copies: a snapshot, or else a volume at some moment.
type Source struct {
	Snapshot, Volume ids.Key
	At               Moment
}

// Copy creates the volume v with the files of its source, and nothing else of
// it. It copies under a reference of its own, so that the source may be deleted
// meanwhile. As with pool.Create, the caller sees to it that v is new.
func (s *Snapshotter) Copy(ctx context.Context, v pool.Volume, source Source) (pool.Volume, error) {
	withSource := func(key ids.Key, use func(pool.Ref) error) error {
		r, err := s.addSourceRef(ctx, pool.Ref{Kind: pool.Copy, Key: key}, source)
		if err != nil {
			return err
		}
		if err = use(r); err != nil {
			err = fmt.Errorf("copy checkpoint %d of volume %s: %w", r.Checkpoint, r.Volume, err)
		}
		return errors.Join(err, s.release(ctx, r))
	}
	if s.pool.MayClone(v) {
		made, err := s.pool.Clone(ctx, v, withSource)
		if !errors.Is(err, pool.ErrMustCopy) {
			return made, err
		}
		klog.InfoS("Copying a volume's files", "name", v.Name, "reason", err.Error())
	}
	return s.pool.Create(v, func(key ids.Key, image volume.Image) error {
		return withSource(key, func(r pool.Ref) error {
			return fill(ctx, image, func(ctx context.Context, w io.Writer) error { return s.send(ctx, w, r, stream.Source{Plain: true}) })
		})
	})
}

// addSourceRef completes r as a reference to a source.
func (s *Snapshotter) addSourceRef(ctx context.Context, r pool.Ref, source Source) (pool.Ref, error) {
	if source.Snapshot == "" {
		if v, err := s.pool.Volume(source.Volume); err == nil && v.Shared() && source.At.Find == nil {
			return s.addSecondRef(ctx, r, pool.Ref{Kind: pool.Reader, Key: v.Key, Volume: v.Shows.Volume, Checkpoint: v.Shows.Checkpoint, Size: v.Size})
		}
		r.Volume = source.Volume
		return s.addRef(ctx, r, source.At)
	}
	unlockSnapshot, err := s.snapshots.Lock(ctx, source.Snapshot)
	if err != nil {
		return pool.Ref{}, err
	}
	defer unlockSnapshot()
	of, err := s.pool.Snapshot(source.Snapshot)
	if err != nil {
		return pool.Ref{}, err
	}
	return s.addSecondRef(ctx, r, of)
}

// addSecondRef completes r as a second reference to the checkpoint of another.
func (s *Snapshotter) addSecondRef(ctx context.Context, r, of pool.Ref) (pool.Ref, error) {
	unlock, err := s.pool.Image(of.Volume).Lock(ctx)
	if err != nil {
		return pool.Ref{}, err
	}
	defer unlock()
	if !s.pool.Has(of) {
		return pool.Ref{}, fmt.Errorf("the source %s %w any more", of.Key, pool.ErrNotFound)
	}
	r.Volume, r.Checkpoint, r.Size, r.Created = of.Volume, of.Checkpoint, of.Size, time.Now().UTC()
	return s.pool.AddRef(r, true, func() error { return nil })
}
