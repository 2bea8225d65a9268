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

	"k8s.io/klog/v2"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/api/kubectlapi"
	"github.com/nilfs-csi/nilfs-csi/internal/api/when"
	"github.com/nilfs-csi/nilfs-csi/internal/pool"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
	"github.com/nilfs-csi/nilfs-csi/internal/volume/export"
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

// reader gives the past of one volume.
func (s *Service) reader(key ids.Key) Reader {
	return func(ctx context.Context, needPresent bool) (*volume.Past, error) {
		return s.open(ctx, key, needPresent)
	}
}

// Resolve is that of a Reader.
func (s *Service) Resolve(ctx context.Context, key ids.Key, at when.When) (kubectlapi.Resolved, error) {
	if v, ok := s.shows(key, at); ok {
		cp, err := s.shown(ctx, v)
		return kubectlapi.Resolved{Point: kubectlapi.PointOf(cp)}, err
	}
	return s.reader(key).Resolve(ctx, at)
}

// Diff is that of a Reader.
func (s *Service) Diff(ctx context.Context, key ids.Key, from, at when.When, yield func(diff.Entry) error) error {
	_, showsFrom := s.shows(key, from)
	if _, showsAt := s.shows(key, at); showsFrom && showsAt {
		return nil
	}
	return s.reader(key).Diff(ctx, from, at, yield)
}

// Versions is that of a Reader.
func (s *Service) Versions(ctx context.Context, key ids.Key, name string) ([]kubectlapi.Version, error) {
	return s.reader(key).Versions(ctx, name)
}

// Export is that of a Reader.
func (s *Service) Export(ctx context.Context, key ids.Key, at when.When, path string, w io.Writer) error {
	if v, ok := s.shows(key, at); ok {
		return s.readShown(ctx, v, func(past *volume.Past) error { return export.Tar(ctx, w, past, export.Options{Paths: []string{path}}) })
	}
	return s.reader(key).Export(ctx, at, path, w)
}

// List is that of a Reader.
func (s *Service) List(ctx context.Context, key ids.Key, at when.When, path string) (files []kubectlapi.File, err error) {
	v, ok := s.shows(key, at)
	if !ok {
		return s.reader(key).List(ctx, at, path)
	}
	err = s.readShown(ctx, v, func(past *volume.Past) (err error) {
		files, err = list(ctx, past, path)
		return err
	})
	return files, err
}

func (s *Service) read(ctx context.Context, key ids.Key, needPresent bool, f func(*volume.Past) error) error {
	return s.reader(key).read(ctx, needPresent, f)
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
