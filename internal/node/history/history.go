// Package history answers questions about the past of a pool's volumes, mounted
// or not, and rolls them back or makes them forget.
//
// Wherever a when.When is taken, the zero one is the present, and an age counts
// back from the call. Errors wrap pool.ErrNotFound, when.ErrInvalid,
// when.ErrOutOfRange, fs.ErrNotExist (for a path) or ErrInUse.
//
// Reading holds neither the volume's lock nor its mount, so a slow client keeps
// no pod from starting or ending.
package history

import (
	"cmp"
	"context"
	"errors"
	"io"
	"iter"
	"time"

	"k8s.io/klog/v2"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/api/kubectlapi"
	"github.com/nilfs-csi/nilfs-csi/internal/api/when"
	"github.com/nilfs-csi/nilfs-csi/internal/pool"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
	"github.com/nilfs-csi/nilfs-csi/internal/volume/export"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/diff"
	"github.com/nilfs-csi/nilfs-csi/pkg/snapshotter"
)

// ErrInUse means that a volume is mounted.
var ErrInUse = errors.New("in use")

// Service serves the volumes of one pool. It is safe for concurrent use.
type Service struct {
	pool      *pool.Pool
	snapshots *snapshotter.Snapshotter
}

// New gives the service of a pool.
func New(p *pool.Pool, s *snapshotter.Snapshotter) *Service { return &Service{p, s} }

// Resolve finds the checkpoint that a moment stands for, and keeps that within reach.
func (s *Service) Resolve(ctx context.Context, key ids.Key, at when.When) (r kubectlapi.Resolved, err error) {
	if v, ok := s.shows(key, at); ok {
		cp, err := s.shown(ctx, v)
		return kubectlapi.Resolved{Point: kubectlapi.PointOf(cp)}, err
	}
	now := time.Now().UTC()
	err = s.read(ctx, key, at.IsPresent(), func(past *volume.Past) error {
		return past.Guard(ctx, func() error {
			a, err := at.Resolve(past.History(), now)
			if r.Point, r.Distance = kubectlapi.PointOf(a.Checkpoint), a.Distance; err == nil {
				keepListed(ctx, past, key, a.No)
			}
			return err
		})
	})
	return r, err
}

// keepListed is no Hold, since whoever may view a namespace can ask.
func keepListed(ctx context.Context, past *volume.Past, key ids.Key, nos ...nilfs.CheckpointNo) {
	if err := past.KeepListed(ctx, nos); err != nil {
		klog.V(2).InfoS("Cannot keep listed checkpoints", "volume", key, "err", err)
	}
}

// Diff yields what differs between two moments, by path.
func (s *Service) Diff(ctx context.Context, key ids.Key, from, at when.When, yield func(diff.Entry) error) error {
	now := time.Now().UTC()
	var entries iter.Seq2[diff.Entry, error]
	err := s.read(ctx, key, from.IsPresent() || at.IsPresent(), func(past *volume.Past) error {
		err := past.Guard(ctx, func() (err error) {
			from, err = from.OrCreation(past.Volume(), now)
			return err
		})
		if err != nil {
			return err
		}
		before, err := recall(ctx, past, from, now)
		if err != nil {
			return err
		}
		after, err := recall(ctx, past, at, now)
		if err != nil {
			return err
		}
		entries, err = diff.Entries(ctx, before.Tree(), after.Tree(), past.Guard)
		return err
	})
	if err != nil {
		return err
	}
	for e, err := range entries {
		if err == nil {
			err = yield(e)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// Export writes a tar archive of a path at some moment. Its names lead from the
// volume's root, and sockets are left out. If the moment or the path is at
// fault, nothing is written.
func (s *Service) Export(ctx context.Context, key ids.Key, at when.When, path string, w io.Writer) error {
	if v, ok := s.shows(key, at); ok {
		return s.readShown(ctx, v, func(past *volume.Past) error { return export.Tar(ctx, w, past, export.Options{Paths: []string{path}}) })
	}
	now := time.Now().UTC()
	return s.read(ctx, key, at.IsPresent(), func(past *volume.Past) error {
		src, err := recall(ctx, past, at, now)
		if err != nil {
			return err
		}
		return export.Tar(ctx, w, src, export.Options{Paths: []string{path}})
	})
}

func recall(ctx context.Context, past *volume.Past, at when.When, now time.Time) (volume.Recollection, error) {
	r, err := past.Recall(ctx, at, now)
	if r.Unheld != nil {
		klog.ErrorS(r.Unheld, "Cannot hold a checkpoint that is being read", "checkpoint", r.No)
	}
	return r, err
}

func (s *Service) read(ctx context.Context, key ids.Key, needPresent bool, f func(*volume.Past) error) error {
	past, err := s.open(ctx, key, needPresent)
	if err != nil {
		return err
	}
	return errors.Join(f(past), past.Close())
}

func (s *Service) open(ctx context.Context, key ids.Key, needPresent bool) (*volume.Past, error) {
	unlock, err := s.pool.Image(key).Lock(ctx)
	if err != nil {
		return nil, err
	}
	defer unlock()
	v, err := s.own(key)
	if err != nil {
		return nil, err
	}
	// Even a checkpoint of some seconds ago may not have reached the image yet.
	if err := errors.Join(s.pool.FlushDisk(v), s.pool.Image(key).Sync()); err != nil {
		if needPresent {
			return nil, err
		}
		klog.ErrorS(err, "Reading the past of a volume that cannot be synced", "volume", key)
	}
	return s.pool.Image(key).OpenPast(ctx, 0)
}

// own gives a volume unless its image, and so its past, is another's.
func (s *Service) own(key ids.Key) (pool.Volume, error) {
	v, err := s.pool.Volume(key)
	return v, cmp.Or(err, v.CheckOwnImage())
}
