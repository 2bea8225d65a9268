package history

import (
	"context"
	"errors"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/api/when"
	"github.com/nilfs-csi/nilfs-csi/internal/pool"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

// shows reports whether a volume is a read-only restore in its source's image,
// and the moment is the only one that it has.
func (s *Service) shows(key ids.Key, at when.When) (pool.Volume, bool) {
	v, err := s.pool.Volume(key)
	return v, err == nil && v.Shared() && (at.IsPresent() || at.Number() == v.Shows.Checkpoint)
}

func (s *Service) readShown(ctx context.Context, v pool.Volume, f func(*volume.Past) error) error {
	past, err := s.pool.Image(v.Key).OpenPast(ctx, v.Shows.Checkpoint)
	if err != nil {
		return err
	}
	return errors.Join(f(past), past.Close())
}

func (s *Service) shown(ctx context.Context, v pool.Volume) (cp nilfs.Checkpoint, err error) {
	err = s.readShown(ctx, v, func(past *volume.Past) error {
		return past.Guard(ctx, func() (err error) {
			cp, err = when.Checkpoint(past.Checkpoint()).Nearest(past.Volume(), v.Created)
			return err
		})
	})
	return cp, err
}
