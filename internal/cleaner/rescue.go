package cleaner

import (
	"context"
	"errors"
	"time"

	"k8s.io/klog/v2"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/pool"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/gc"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

// Nothing cleans a volume that is not staged, so the node plugin steps in with
// the functions here. Each needs the Lock of the volume's image.

// Prepare readies an unmounted volume for a writable mount. It reads no more
// than the superblocks of one that was unmounted cleanly and has its reserve.
//
// It recovers the others itself. Only so can it tell how much room they have,
// and the kernel does not mend the counts that an interrupted resize leaves.
func Prepare(ctx context.Context, p *pool.Pool, key ids.Key) error {
	sb, _, err := p.Image(key).Superblock()
	if err != nil {
		return err
	}
	g := sb.Geometry()
	if sb.State&ondisk.StateValid != 0 && sb.FreeBlocks/uint64(g.BlocksPerSegment) >= g.ReservedSegments() {
		return nil
	}
	return use(ctx, p, key, func(v *volume.Volume) error {
		if stat, err := v.SegmentStat(); err != nil || stat.Clean >= g.ReservedSegments() {
			return err
		}
		return rescue(ctx, p, key, v)
	})
}

// Rescue makes room in volumes that a call has found full. The call must have
// closed them, since its failure may have stopped the engine.
func Rescue(ctx context.Context, p *pool.Pool, keys ...ids.Key) (err error) {
	for _, key := range keys {
		err = errors.Join(err, use(ctx, p, key, func(v *volume.Volume) error { return rescue(ctx, p, key, v) }))
	}
	return err
}

// WithRoom runs change on a volume. If that runs out of room, it makes some and
// runs change once more.
func WithRoom(ctx context.Context, p *pool.Pool, key ids.Key, change func(*volume.Volume) error) error {
	if err := use(ctx, p, key, change); !volume.OutOfRoom(err) {
		return err
	}
	rescueErr := Rescue(ctx, p, key)
	if err := use(ctx, p, key, change); err != nil {
		return errors.Join(err, rescueErr)
	}
	return nil
}

func use(ctx context.Context, p *pool.Pool, key ids.Key, f func(*volume.Volume) error) error {
	v, err := p.OpenVolume(ctx, key)
	if err != nil {
		return err
	}
	return errors.Join(f(v), v.Close())
}

// rescue cleans, and if that does not even restore the reserve, adds a few
// segments for the cleaner to work in.
func rescue(ctx context.Context, p *pool.Pool, key ids.Key, v *volume.Volume) error {
	record, err := p.Stored(key)
	if err != nil {
		return err
	}
	klog.InfoS("Cleaning a volume that is out of room", "volume", key)
	if enough, err := poolWorker(p, record, v).unblock(ctx); enough || err != nil && !volume.OutOfRoom(err) {
		return err
	}
	if added, err := v.AddWorkingRoom(ctx, p.Budget(record)); !added {
		return err
	}
	_, err = poolWorker(p, record, v).unblock(ctx)
	return err
}

// poolWorker gives a worker that goes on from the volume's last status.
func poolWorker(p *pool.Pool, record pool.Volume, v *volume.Volume) *worker {
	w, status := newWorker(opened{v}, settingsOf(p.View(), record)), p.View().Status(record.Key)
	w.report.stats.Status, w.snapshotBytes, w.requiredBytes = status, status.Snapshots, status.Required
	w.log = klog.LoggerWithValues(w.log, "volume", record.Key)
	return w
}

// GiveBack does one step of what the pool needs from a volume that no cleaner looks
// after: it returns part of a loan, or frees a thin volume's history. It reports
// whether that got anywhere. Large landmarks and held checkpoints give way to a loan only atAnyCost.
func GiveBack(ctx context.Context, p *pool.Pool, record pool.Volume, v *volume.Volume, atAnyCost bool) (progress bool, _ error) {
	w := poolWorker(p, record, v)
	w.publish = func(s pool.Status) error { return p.View().SetStatus(record.Key, s) }
	err := w.inSession(func(s *session) (err error) {
		if _, err := w.look(s, 0); err != nil {
			return err
		}
		if progress, err = w.giveBack(ctx, s, atAnyCost); err != nil {
			return err
		}
		return w.survey(ctx, s)
	})
	return progress, err
}

// Measure gives a volume's loan by what it holds now. For one that is not
// mounted, it also brings the status up to date.
func Measure(ctx context.Context, p *pool.Pool, record pool.Volume) (loan pool.Loan, _ error) {
	image, status := p.Image(record.Key), p.View().Status(record.Key)
	past, err := image.OpenPast(ctx, 0)
	if err != nil {
		return loan, err
	}
	defer past.Close()
	err = past.Guard(ctx, func() error {
		c := gc.Cleaner{Config: settingsOf(p.View(), record).Config}
		u, err := c.Survey(gc.Volume{Control: past.Volume(), Device: past.Device()}, time.Now())
		size, sizeErr := past.Device().Size()
		setUsage(&status, u)
		loan = record.LoanFor(size, past.Volume().Geometry(), status.Held())
		return errors.Join(err, sizeErr)
	})
	if err != nil {
		return loan, err
	}
	if mounts, err := image.Mounts(); err == nil && len(mounts) == 0 {
		status.Updated = time.Now()
		_ = p.View().SetStatus(record.Key, status) // only a report, and the pool may be full
	}
	return loan, nil
}
