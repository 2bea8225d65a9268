package volume

import (
	"context"

	"github.com/nilfs-csi/nilfs-csi/internal/api/when"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

// Finder picks a checkpoint of a volume. The nil Finder picks the present.
type Finder func(nilfs.Control) (nilfs.Checkpoint, error)

// PendingSnapshot is a checkpoint that is about to become a snapshot. It has the
// maintenance lock until Close, so the cleaner cannot take the checkpoint while
// its caller records the snapshot elsewhere.
type PendingSnapshot struct {
	nilfs.Checkpoint
	volume *Volume
	unlock func()
}

// BeginSnapshot syncs the volume, and picks the checkpoint for a snapshot.
func (v *Volume) BeginSnapshot(ctx context.Context, pick Finder) (*PendingSnapshot, error) {
	unlock, err := v.SyncAndLock(ctx)
	if err != nil {
		return nil, err
	}
	past := pick != nil
	if !past {
		pick = present
	}
	var cp nilfs.Checkpoint
	err = v.withHistory(func(h when.History) (err error) {
		cp, err = pick(h)
		return err
	})
	if err != nil {
		unlock()
		return nil, err
	}
	if past {
		_ = v.Hold(ctx, cp.No) // for after a restore has let go of it; the mark serves until then
	}
	return &PendingSnapshot{cp, v, unlock}, nil
}

// present gives a checkpoint that holds all that was written before the call.
func present(c nilfs.Control) (nilfs.Checkpoint, error) {
	no, err := c.Sync()
	if err != nil {
		return nilfs.Checkpoint{}, err
	}
	return find(c, no)
}

// Commit marks the checkpoint as a snapshot, durably.
func (p *PendingSnapshot) Commit() error {
	err := p.volume.mark(p.No, true)
	p.Snapshot = p.Snapshot || err == nil
	return err
}

// Close lets the cleaner in again. Without a Commit, nothing has changed.
func (p *PendingSnapshot) Close() { p.unlock() }

// Snapshot makes a durable snapshot of everything written before the call.
func (v *Volume) Snapshot(ctx context.Context) (nilfs.Checkpoint, error) {
	p, err := v.BeginSnapshot(ctx, nil)
	if err != nil {
		return nilfs.Checkpoint{}, err
	}
	defer p.Close()
	err = p.Commit()
	return p.Checkpoint, err
}
