package history

import (
	"context"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/ident"
	"github.com/nilfs-csi/nilfs-csi/internal/mount"
	"github.com/nilfs-csi/nilfs-csi/internal/target"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/gc"
)

// NotMounted stands in Status for the backend of a volume that has none now.
const NotMounted = "not mounted"

// Status says what a volume holds.
type Status struct {
	// Backend is "kernel", "fuse" or NotMounted.
	Backend string `json:"backend"`
	Size    int64  `json:"sizeBytes"`
	// Live, Snapshots and History are what the present holds, what only snapshots
	// add and what only other checkpoints add. The last two are estimates.
	Live      int64 `json:"liveBytes"`
	Snapshots int64 `json:"snapshotBytes"`
	History   int64 `json:"historyBytes"`
	// Oldest is the earliest moment that can be asked for.
	Oldest time.Time `json:"oldest"`
}

// Status measures a volume. The cleaner's report would not do, since nothing
// keeps that fresh while the volume is not mounted.
func (s *Service) Status(ctx context.Context, key ident.Key) (Status, error) {
	v, err := s.pool.Volume(key)
	if err != nil {
		return Status{}, err
	}
	status := Status{Backend: NotMounted, Size: v.Size}
	mounts, err := mount.Of(s.pool.Image(key))
	if err != nil {
		return Status{}, err
	}
	if len(mounts) > 0 {
		status.Backend = string(mounts[0].Backend())
	}
	if v.Shared() {
		cp, err := s.shown(ctx, v)
		status.Oldest = cp.Time.UTC() // and it takes no room of its own
		return status, err
	}
	err = s.read(ctx, key, false, func(past *target.Past) error {
		return past.Guard(ctx, func() error {
			u, err := gc.Survey(gc.Volume{Control: past.Volume(), Device: past.Device()})
			status.Live, status.Snapshots, status.History = u.Live, u.Snapshots, u.History
			status.Oldest = u.Oldest.Add(time.Second).UTC() // checkpoint times are rounded down
			return err
		})
	})
	return status, err
}
