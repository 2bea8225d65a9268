package volume

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

// A replica is an unmounted image that has another's UUID, and some of its checkpoints
// under the same numbers. Whatever names a checkpoint thus means the same in both.

// lineageStep is more checkpoints than a former owner can have made unseen.
const lineageStep = 1_000_000_000

// OpenReplica opens a replica for any change but one of its files.
func (i Image) OpenReplica() (*Volume, error) {
	return i.OpenEngine(nilfs.Options{Replica: true, Manual: true})
}

// Diverge readies a replica to go on without the checkpoints that its source made last.
// It skips their numbers, and notes that the volume may have changed in the gap. The epoch
// counts too, since the replica may have seen nothing at all of the last one.
func (v *Volume) Diverge(ctx context.Context, epoch ids.Epoch) error {
	stat, err := v.CheckpointStat()
	if err != nil {
		return err
	}
	// Without notes, a moment in the gap still gives the last state that is known.
	_ = v.changeNotes(ctx, func(n *Notes) { n.Rollbacks = newest(append(n.Rollbacks, stat.Newest), maxRollbacks) })
	editor, err := v.Engine().EditAs(max(stat.Newest/lineageStep+2, 2*nilfs.CheckpointNo(epoch))*lineageStep, time.Now(), stat.Newest)
	if err != nil {
		return err
	}
	return editor.Commit(false)
}

// AdoptNotes replaces a replica's notes with its source's. Notes are advice, so it fails only if ctx ends.
func (v *Volume) AdoptNotes(ctx context.Context, from Notes) error {
	_ = v.changeNotes(ctx, func(n *Notes) { *n = from })
	return ctx.Err()
}

// Valued lists the checkpoints that are landmarks, or that a person or an archive may come back for.
func (i Image) Valued() ([]nilfs.CheckpointNo, error) {
	l, err := openLockFile(string(i))
	if err != nil {
		return nil, err
	}
	nos, err := l.weakPins()
	notes, _ := l.notes()
	for _, landmark := range notes.Findings.Notable {
		nos = append(nos, landmark.No)
	}
	for _, h := range slices.Concat(notes.Holds, notes.Listed) {
		if h.Active(time.Now()) {
			nos = append(nos, h.No)
		}
	}
	return nos, errors.Join(err, l.Close())
}
