package history

import (
	"context"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/api/kubectlapi"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/gc"
)

// NotMounted stands in Status for the backend of a volume that has none now.
const NotMounted = "not mounted"

// Status measures a volume. The cleaner's report would not do, since nothing
// keeps that fresh while the volume is not mounted.
func (s *Service) Status(ctx context.Context, key ids.Key) (kubectlapi.Status, error) {
	v, err := s.pool.Volume(key)
	if err != nil {
		return kubectlapi.Status{}, err
	}
	status := kubectlapi.Status{Backend: NotMounted, Size: v.Size}
	mounts, err := s.pool.Image(key).Mounts()
	if err != nil {
		return kubectlapi.Status{}, err
	}
	if len(mounts) > 0 {
		status.Backend = string(mounts[0].Backend())
	}
	if v.Shared() {
		cp, err := s.shown(ctx, v)
		status.Oldest = cp.Time.UTC() // and it takes no room of its own
		return status, err
	}
	err = s.read(ctx, key, false, func(past *volume.Past) error {
		return past.Guard(ctx, func() error {
			u, err := gc.Survey(gc.Volume{Control: past.Volume(), Device: past.Device()})
			status.Live, status.Snapshots, status.History = u.Live, u.Snapshots, u.History
			status.Oldest = u.Oldest.Add(time.Second).UTC() // checkpoint times are rounded down
			return err
		})
	})
	return status, err
}
