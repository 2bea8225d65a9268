package history

import (
	"context"
	"errors"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/api/kubectlapi"
	"github.com/nilfs-csi/nilfs-csi/internal/api/when"
	"github.com/nilfs-csi/nilfs-csi/internal/pool"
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
	if v.Keepable() {
		status.KeepDeleted = int64(time.Duration(v.Settings.KeepDeleted) / time.Second)
	}
	mounts, err := s.pool.Image(key).Mounts()
	if err != nil {
		return kubectlapi.Status{}, err
	}
	if len(mounts) > 0 {
		status.Backend = string(mounts[0].Backend())
	}
	if v.Shared() {
		cp, err := s.shown(ctx, v)
		status.Oldest, status.Covered = cp.Time.UTC(), cp.Time.UTC() // and it takes no room of its own
		return status, err
	}
	err = s.read(ctx, key, false, func(past *volume.Past) error {
		return past.Guard(ctx, func() error { return s.measure(past, v, &status) })
	})
	return status, err
}

func (s *Service) measure(past *volume.Past, v pool.Volume, status *kubectlapi.Status) error {
	now, c := time.Now(), gc.Cleaner{Config: gc.Config{MinHistory: time.Duration(v.Settings.MinHistory)}}
	u, surveyErr := c.Survey(gc.Volume{Control: past.Volume(), Device: past.Device()}, now)
	covered, coverErr := when.Covered(past.History(), now)
	size, sizeErr := past.Device().Size()
	lending, lendErr := s.pool.View().Lending()
	if err := errors.Join(surveyErr, coverErr, sizeErr, lendErr); err != nil {
		return err
	}
	status.Live, status.Snapshots, status.History = u.Live, u.Snapshots, u.History
	status.Oldest, status.Covered = u.Oldest.Add(time.Second).UTC(), covered.UTC() // checkpoint times are rounded down
	g := past.Volume().Geometry()
	loan := v.LoanFor(size, g, u.Live+u.Snapshots+u.Required)
	status.Borrowed, status.Charged = loan.Borrowed, loan.Charged
	switch {
	case loan.Charged > 0:
		status.NoLoan = loan.Refusal().Error()
	case v.Settings.Thin && lending.Short > 0:
		status.NoLoan = "the node's pool is below keepFree, so it lends nothing, and thin volumes give up their history"
	case loan.Limit == 0:
	case loan.Limit-loan.Borrowed < g.SegmentBytes():
		status.NoLoan = "history has borrowed all that historyLimit allows"
	case lending.Spare < g.SegmentBytes():
		status.NoLoan = "the node's pool is too full to lend"
	}
	return nil
}
