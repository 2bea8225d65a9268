// Package snapshotter keeps CSI snapshots as NILFS2 checkpoints, and makes
// volumes from them.
//
// A snapshot is a reference in the pool to a checkpoint that is marked as a
// snapshot. The mark is made before the reference and removed after it, and
// the pool notes each mark that is between the two. So a crash never leaves a
// reference without its mark, and Recover finds every mark without a reference.
//
// All methods are safe for concurrent use, and take the volume's lock
// themselves unless they say otherwise.
package snapshotter

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"k8s.io/klog/v2"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/api/when"
	"github.com/nilfs-csi/nilfs-csi/internal/pool"
	"github.com/nilfs-csi/nilfs-csi/internal/space"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
	"github.com/nilfs-csi/nilfs-csi/internal/volume/keylock"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

// Snapshotter serves the volumes of one pool.
type Snapshotter struct {
	pool *pool.Pool
	// snapshots is locked before any volume, and for a group before its members.
	snapshots keylock.Set[ids.Key]

	mu    sync.Mutex
	loans map[ids.Key]*loan
}

// New takes over the references in a pool that has just been opened. It lets
// go of those of copies, which did not survive the process that ran them,
// unless another node may come back for them, and of those whose group or
// read-only restore was not finished, or is deleted.
func New(p *pool.Pool) *Snapshotter {
	s := &Snapshotter{pool: p, loans: map[ids.Key]*loan{}}
	for _, r := range p.AllRefs() {
		if r.Borrower != "" {
			s.suspend(r)
		} else if s.abandoned(r) {
			if err := p.DropRef(r); err != nil {
				klog.ErrorS(err, "Cannot release what an interrupted call held", "volume", r.Volume)
			}
		}
	}
	return s
}

func (s *Snapshotter) abandoned(r pool.Ref) bool {
	if r.Kind == pool.Reader {
		_, err := s.pool.Volume(r.Key)
		return errors.Is(err, pool.ErrNotFound)
	}
	return r.Kind == pool.Copy || r.Group != "" && !s.grouped(r)
}

// Moment picks a state of a volume. The zero Moment is the present.
type Moment struct {
	// At is recorded, so that a retry can be told from another request.
	At string
	// Find gives the checkpoint. It runs after a sync, with the cleaner kept out.
	Find func(nilfs.Control) (nilfs.Checkpoint, error)
}

// Create snapshots a volume at some moment, durably. If a snapshot of that name
// exists it is returned instead, whichever volume it is of.
func (s *Snapshotter) Create(ctx context.Context, name string, volume ids.Key, at Moment) (pool.Ref, error) {
	key := ids.KeyOf(ids.Snapshot, name, 0)
	unlock, err := s.snapshots.Lock(ctx, key)
	if err != nil {
		return pool.Ref{}, err
	}
	defer unlock()
	if r, err := s.pool.Snapshot(key); !errors.Is(err, pool.ErrNotFound) {
		return r, err
	}
	return s.hold(ctx, pool.Ref{Kind: pool.Snapshot, Key: key, Volume: volume, Name: name}, at)
}

// Delete removes a snapshot, if it exists.
func (s *Snapshotter) Delete(ctx context.Context, key ids.Key) error {
	unlock, err := s.snapshots.Lock(ctx, key)
	if err != nil {
		return err
	}
	defer unlock()
	r, err := s.pool.Snapshot(key)
	if errors.Is(err, pool.ErrNotFound) {
		return nil
	} else if err != nil {
		return err
	}
	if s.grouped(r) {
		return fmt.Errorf("snapshot %s %w", key, ErrInGroup)
	}
	return s.release(ctx, r)
}

// hold completes r as a reference to a moment of its volume.
func (s *Snapshotter) hold(ctx context.Context, r pool.Ref, at Moment) (pool.Ref, error) {
	unlock, err := s.pool.Lock(ctx, r.Volume)
	if err != nil {
		return pool.Ref{}, err
	}
	defer unlock()
	v, err := s.pool.Volume(r.Volume)
	if err != nil {
		return pool.Ref{}, err
	}
	if err := space.FlushDisk(s.pool, v); err != nil {
		return pool.Ref{}, err
	}
	defer s.Tidy(ctx, r.Volume)
	var held pool.Ref
	err = s.maintain(ctx, r.Volume, func(c nilfs.Control) error {
		cp, err := at.checkpoint(when.Indexed{Control: c, Order: s.pool.Order(r.Volume)})
		if err != nil {
			return err
		}
		r.Size, r.Created, r.At = v.Size, cp.Time.UTC(), at.At
		held, err = s.mark(c, r, cp)
		return err
	})
	return held, err
}

// mark adds r as a reference to a checkpoint. The cleaner must be kept out.
func (s *Snapshotter) mark(c nilfs.Control, r pool.Ref, cp nilfs.Checkpoint) (pool.Ref, error) {
	r.Checkpoint = cp.No
	return s.pool.AddRef(r, cp.Snapshot, func() error {
		if err := c.SetSnapshot(cp.No, true); err != nil {
			return err
		}
		_, err := c.Sync()
		return err
	})
}

// checkpoint dates the present as now, however long the volume has been idle.
func (m Moment) checkpoint(c nilfs.Control) (nilfs.Checkpoint, error) {
	if m.Find != nil {
		return m.Find(c)
	}
	no, err := c.Sync()
	if err != nil {
		return nilfs.Checkpoint{}, err
	}
	found, err := c.Checkpoints(no, 1)
	return nilfs.Checkpoint{No: no, Time: time.Now(), Snapshot: len(found) > 0 && found[0].No == no && found[0].Snapshot}, err
}

func (s *Snapshotter) release(ctx context.Context, r pool.Ref) error {
	unlock, err := s.pool.Lock(ctx, r.Volume)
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

// Recover frees what an earlier process let go of but did not get to free.
// It may run beside other calls.
func (s *Snapshotter) Recover(ctx context.Context) {
	for _, volume := range s.pool.Untidy() {
		unlock, err := s.pool.Lock(ctx, volume)
		if err != nil {
			return
		}
		s.Tidy(ctx, volume)
		unlock()
	}
}

// Tidy frees what no reference holds: marks, or all of a deleted volume. The
// caller holds the volume's lock. What cannot be freed now, say in a volume
// that has turned read-only, is logged and stays noted for the next time.
func (s *Snapshotter) Tidy(ctx context.Context, volume ids.Key) {
	if err := errors.Join(s.pool.Collect(volume), s.unmarkLoose(ctx, volume)); err != nil {
		klog.ErrorS(err, "Cannot free the space of deleted snapshots yet", "volume", volume)
	}
}

func (s *Snapshotter) unmarkLoose(ctx context.Context, volume ids.Key) error {
	loose := s.pool.LooseMarks(volume)
	if len(loose) == 0 {
		return nil
	}
	return s.maintain(ctx, volume, func(c nilfs.Control) error {
		var failed error
		var done []nilfs.CheckpointNo
		for _, no := range loose {
			if err := c.SetSnapshot(no, false); err == nil || errors.Is(err, nilfs.ErrNoCheckpoint) {
				done = append(done, no)
			} else {
				failed = errors.Join(failed, fmt.Errorf("checkpoint %d: %w", no, err))
			}
		}
		if _, err := c.Sync(); err != nil {
			return err
		}
		for _, no := range done {
			failed = errors.Join(failed, s.pool.ClearLoose(volume, no))
		}
		return failed
	})
}

// maintain syncs a volume, mounted or not, and runs f with the cleaner kept out.
// If f runs out of room, it runs again after cleaning.
func (s *Snapshotter) maintain(ctx context.Context, key ids.Key, f func(nilfs.Control) error) error {
	return space.With(ctx, s.pool, key, func(t *volume.Volume) error {
		// Flushing the kernel's dirty pages may have to wait for the cleaner, so it
		// comes first, and f gets the Control that does not flush.
		if _, err := t.Sync(); err != nil {
			return err
		}
		return t.Exclusive(ctx, func() error { return f(t.Control) })
	})
}
