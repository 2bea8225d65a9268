package snapshotter

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"k8s.io/klog/v2"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/cleaner"
	"github.com/nilfs-csi/nilfs-csi/internal/pool"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

// addRef completes r as a reference to a moment of its volume.
func (s *Snapshotter) addRef(ctx context.Context, r pool.Ref, at Moment) (pool.Ref, error) {
	unlock, err := s.pool.Image(r.Volume).Lock(ctx)
	if err != nil {
		return pool.Ref{}, err
	}
	defer unlock()
	record, err := s.pool.Volume(r.Volume)
	if err != nil {
		return pool.Ref{}, err
	}
	if r.Kind == pool.Snapshot {
		if err := s.checkLoan(ctx, record); err != nil {
			return pool.Ref{}, err
		}
	}
	if err := s.pool.FlushDisk(record); err != nil {
		return pool.Ref{}, err
	}
	defer s.Tidy(ctx, r.Volume)
	r.Size, r.At = record.Size, at.At
	var added pool.Ref
	err = s.withVolumes(ctx, []ids.Key{r.Volume}, func(opened []*volume.Volume) error {
		pending, err := opened[0].BeginSnapshot(ctx, at.Find)
		if err != nil {
			return err
		}
		defer pending.Close()
		// The present is dated now, however long the volume has been idle.
		if r.Created = pending.Time.UTC(); at.Find == nil {
			r.Created = time.Now().UTC()
		}
		added, err = s.commit(r, pending)
		return err
	})
	return added, err
}

// checkLoan refuses a snapshot of a volume whose loan is charged.
func (s *Snapshotter) checkLoan(ctx context.Context, v pool.Volume) error {
	if loan, _ := s.pool.View().Loan(v); loan.Charged == 0 {
		return nil
	}
	// The cleaner's report may be older than a deletion.
	if err := s.pool.Image(v.Key).Sync(); err != nil {
		return err
	}
	loan, err := cleaner.Measure(ctx, s.pool, v)
	return cmp.Or(err, loan.Refusal())
}

// commit marks the checkpoint and records r as a reference to it.
func (s *Snapshotter) commit(r pool.Ref, pending *volume.PendingSnapshot) (pool.Ref, error) {
	r.Checkpoint = pending.No
	return s.pool.AddRef(r, pending.Snapshot, pending.Commit)
}

// release goes on when ctx has ended, since nothing may come back for the reference.
func (s *Snapshotter) release(ctx context.Context, r pool.Ref) error {
	unlock, err := s.pool.Image(r.Volume).Lock(context.WithoutCancel(ctx))
	if err != nil {
		return err
	}
	defer unlock()
	if err := s.pool.DropRef(r); err != nil {
		return err
	}
	s.Tidy(ctx, r.Volume)
	return nil
}

// cleanUpTime bounds a clean-up, which goes on when its caller has given up.
const cleanUpTime = time.Minute

// Recover frees what an earlier process let go of but did not get to free.
// It may run beside other calls.
func (s *Snapshotter) Recover(ctx context.Context) {
	for _, key := range s.pool.Untidy() {
		unlock, err := s.pool.Image(key).Lock(ctx)
		if err != nil {
			return
		}
		s.Tidy(ctx, key)
		unlock()
	}
}

// Tidy frees what no reference holds: marks, or all of a deleted volume. The
// caller holds the volume's lock. What cannot be freed now, say in a volume
// that has turned read-only, is logged and stays noted for the next time.
func (s *Snapshotter) Tidy(ctx context.Context, key ids.Key) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), cleanUpTime)
	defer cancel()
	if err := errors.Join(s.pool.Collect(key), s.unmarkLoose(ctx, key)); err != nil {
		klog.ErrorS(err, "Cannot free the space of deleted snapshots yet", "volume", key)
	}
}

func (s *Snapshotter) unmarkLoose(ctx context.Context, key ids.Key) error {
	loose := s.pool.LooseMarks(key)
	if len(loose) == 0 {
		return nil
	}
	return s.withVolumes(ctx, []ids.Key{key}, func(opened []*volume.Volume) (failed error) {
		v := opened[0]
		unlock, err := v.SyncAndLock(ctx)
		if err != nil {
			return err
		}
		defer unlock()
		var done []nilfs.CheckpointNo
		for _, no := range loose {
			if err := v.SetSnapshot(no, false); err == nil || errors.Is(err, nilfs.ErrNoCheckpoint) {
				done = append(done, no)
			} else {
				failed = errors.Join(failed, fmt.Errorf("checkpoint %d: %w", no, err))
			}
		}
		if _, err := v.Control.Sync(); err != nil {
			return err
		}
		for _, no := range done {
			failed = errors.Join(failed, s.pool.ClearLoose(key, no))
		}
		return failed
	})
}

// withVolumes opens volumes for a change. If that runs out of room, it is tried
// once more after cleaning.
func (s *Snapshotter) withVolumes(ctx context.Context, keys []ids.Key, change func([]*volume.Volume) error) error {
	try := func() (err error) {
		opened := make([]*volume.Volume, len(keys))
		for i, key := range keys {
			if opened[i], err = s.pool.OpenVolume(ctx, key); err != nil {
				return err
			}
			defer func() { err = errors.Join(err, opened[i].Close()) }()
		}
		return change(opened)
	}
	if err := try(); !volume.OutOfRoom(err) {
		return err
	}
	rescueErr := cleaner.Rescue(ctx, s.pool, keys...)
	if err := try(); err != nil {
		return errors.Join(err, rescueErr)
	}
	return nil
}
