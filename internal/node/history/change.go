package history

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/api/kubectlapi"
	"github.com/nilfs-csi/nilfs-csi/internal/api/when"
	"github.com/nilfs-csi/nilfs-csi/internal/cleaner"
	"github.com/nilfs-csi/nilfs-csi/internal/mount"
	"github.com/nilfs-csi/nilfs-csi/internal/pool"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

// Rollback makes the present of a volume that is not mounted equal to a moment
// of its past. Given cp:N it is safe to retry, and gives the same result.
func (s *Service) Rollback(ctx context.Context, key ids.Key, at when.When) (rolled kubectlapi.Rolled, err error) {
	if at.IsZero() {
		return rolled, fmt.Errorf("%w: a rollback needs one", when.ErrInvalid)
	}
	v, unlock, err := s.lockUnmounted(ctx, key)
	if err != nil {
		return rolled, err
	}
	defer unlock()
	// Making room may thin out the history, and must not change the answer.
	if r, err := s.resolveIdle(ctx, key, at); err == nil && !at.IsPresent() {
		at = when.Checkpoint(r.No)
	}
	defer s.snapshots.Tidy(ctx, key)
	err = cleaner.WithRoom(ctx, s.pool, key, func(t *volume.Volume) error {
		earlier, err := s.undoPoints(t, key)
		if err != nil {
			return err
		}
		to, undo, err := t.Rollback(ctx, at, func(to, undo nilfs.Checkpoint) error { return s.addUndoRef(v, to, undo) })
		rolled = kubectlapi.Rolled{To: kubectlapi.PointOf(to.Checkpoint), Undo: earlier[to.No]}
		if undo.No != 0 {
			rolled.Undo = kubectlapi.PointOf(undo)
		}
		return err
	})
	if errors.Is(err, nilfs.ErrLocked) {
		err = fmt.Errorf("the volume is %w: %w", ErrInUse, err)
	}
	if err != nil {
		return kubectlapi.Rolled{}, err
	}
	return rolled, nil
}

func (s *Service) resolveIdle(ctx context.Context, key ids.Key, at when.When) (volume.Recollection, error) {
	past, err := s.pool.Image(key).OpenPast(ctx, 0)
	if err != nil {
		return volume.Recollection{}, err
	}
	r, err := recall(ctx, past, at, time.Now().UTC())
	return r, errors.Join(err, past.Close())
}

// addUndoRef writes the reference before its mark, which is part of the rollback
// itself. The other way round, a crash between the two would leave the mark loose
// and the old state to the cleaner.
func (s *Service) addUndoRef(v pool.Volume, to, undo nilfs.Checkpoint) error {
	_, err := s.pool.AddRef(pool.Ref{
		Kind: pool.Undo, Key: ids.KeyOf(ids.Snapshot, fmt.Sprint(undo.No), 0), Volume: v.Key,
		Checkpoint: undo.No, RolledTo: to.No, Size: v.Size, Created: time.Now().UTC(),
	}, undo.Snapshot, func() error { return nil })
	return err
}

// undoPoints gives the state before the last rollback to each checkpoint. It drops
// the references of rollbacks that never took place.
func (s *Service) undoPoints(c nilfs.Control, key ids.Key) (map[nilfs.CheckpointNo]kubectlapi.Point, error) {
	points := map[nilfs.CheckpointNo]kubectlapi.Point{}
	for _, r := range s.pool.Refs(key) {
		if r.Kind != pool.Undo {
			continue
		}
		list, err := c.Checkpoints(r.Checkpoint, 1)
		if err != nil {
			return nil, err
		}
		if len(list) > 0 && list[0].No == r.Checkpoint && list[0].Snapshot {
			points[r.RolledTo] = kubectlapi.PointOf(list[0])
		} else if err := s.pool.DropRef(r); err != nil {
			return nil, err
		}
	}
	return points, nil
}

// Forget deletes the checkpoints before the one that a moment stands for, and the
// undo points among them. The moment itself stays within reach; an age of 0
// leaves only the present. Snapshots stay.
func (s *Service) Forget(ctx context.Context, key ids.Key, before when.When) (result kubectlapi.Forgotten, err error) {
	if before.IsZero() {
		return result, fmt.Errorf("%w: forgetting needs one", when.ErrInvalid)
	}
	now := time.Now().UTC()
	unlock, err := s.pool.Image(key).Lock(ctx)
	if err != nil {
		return result, err
	}
	defer unlock()
	if _, err := s.own(key); err != nil {
		return result, err
	}
	err = cleaner.WithRoom(ctx, s.pool, key, func(t *volume.Volume) error {
		unlock, err := t.SyncAndLock(ctx)
		if err != nil {
			return err
		}
		defer unlock()
		first, err := firstToKeep(t, before, now)
		result.Oldest = kubectlapi.PointOf(first)
		return err
	})
	if err != nil {
		return kubectlapi.Forgotten{}, err
	}
	for _, r := range s.pool.Refs(key) {
		if r.Kind == pool.Undo && r.Checkpoint < result.Oldest.Checkpoint {
			if err := s.pool.DropRef(r); err != nil {
				return kubectlapi.Forgotten{}, err
			}
		}
	}
	s.snapshots.Tidy(ctx, key)
	err = cleaner.WithRoom(ctx, s.pool, key, func(t *volume.Volume) error {
		return t.Exclusive(ctx, func() error { return s.deleteOlder(t, key, &result) })
	})
	return result, err
}

// firstToKeep takes a moment whose past is gone already as nothing to do.
func firstToKeep(c nilfs.Control, before when.When, now time.Time) (nilfs.Checkpoint, error) {
	moment, _ := before.Moment(now)
	cp, err := before.Nearest(c, now)
	if errors.Is(err, when.ErrOutOfRange) && !moment.After(now) {
		if later, listErr := c.Checkpoints(before.Number(), 1); listErr == nil && len(later) > 0 {
			return later[0], nil
		}
	}
	return cp, err
}

func (s *Service) deleteOlder(t *volume.Volume, key ids.Key, result *kubectlapi.Forgotten) error {
	older, err := checkpointsBefore(t, result.Oldest.Checkpoint)
	if err != nil {
		return err
	}
	var doomed []nilfs.CheckpointNo
	for _, cp := range older {
		if !cp.Snapshot {
			doomed = append(doomed, cp.No)
		}
	}
	if len(doomed) > 0 {
		if err := t.DeleteCheckpoints(doomed); err != nil && !errors.Is(err, nilfs.ErrBusy) {
			return err
		}
		if _, err := t.Control.Sync(); err != nil {
			return err
		}
	}
	left, err := checkpointsBefore(t, result.Oldest.Checkpoint)
	result.Checkpoints, result.Kept = len(older)-len(left), explain(left, s.pool.Refs(key))
	return err
}

func checkpointsBefore(c nilfs.Control, end nilfs.CheckpointNo) (list []nilfs.Checkpoint, _ error) {
	for cp, err := range nilfs.AllCheckpoints(c, 0) {
		if err != nil || cp.No >= end {
			return list, err
		}
		list = append(list, cp)
	}
	return list, nil
}

func explain(left []nilfs.Checkpoint, refs []pool.Ref) (kept []kubectlapi.Kept) {
	for _, cp := range left {
		holders := slices.DeleteFunc(slices.Clone(refs), func(r pool.Ref) bool { return r.Checkpoint != cp.No })
		for _, r := range holders {
			holder := kubectlapi.HeldByCopy
			switch r.Kind {
			case pool.Snapshot:
				holder = kubectlapi.HeldBySnapshot
			case pool.Reader:
				holder = kubectlapi.HeldByRestore
			case pool.Copy, pool.Undo:
			}
			kept = append(kept, kubectlapi.Kept{Point: kubectlapi.PointOf(cp), Holder: holder, Name: r.Name})
		}
		switch {
		case len(holders) > 0:
		case cp.Snapshot:
			kept = append(kept, kubectlapi.Kept{Point: kubectlapi.PointOf(cp), Holder: kubectlapi.HeldByMark})
		default:
			kept = append(kept, kubectlapi.Kept{Point: kubectlapi.PointOf(cp), Holder: kubectlapi.HeldByReader})
		}
	}
	return kept
}

// lockUnmounted takes the lock of a volume that no pod has.
func (s *Service) lockUnmounted(ctx context.Context, key ids.Key) (v pool.Volume, unlock func(), err error) {
	if unlock, err = s.pool.Image(key).Lock(ctx); err != nil {
		return v, nil, err
	}
	var mounts []mount.Entry
	if v, err = s.own(key); err == nil {
		mounts, err = s.pool.Image(key).Mounts()
	}
	if len(mounts) > 0 {
		err = fmt.Errorf("the volume is %w: it is still mounted on its node", ErrInUse)
	}
	if err != nil {
		unlock()
	}
	return v, unlock, err
}
