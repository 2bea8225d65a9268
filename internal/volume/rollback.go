package volume

import (
	"context"
	"fmt"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/api/when"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

// Rollback makes the present of an unmounted image equal to a moment of its past.
// It gives that moment's checkpoint, and the snapshot that now holds the state
// before. If the two are equal already it changes nothing, and undo is zero.
//
// Unless it is nil, prepare is shown the checkpoints just before the change, and
// may refuse it. It must not write to the volume.
func (v *Volume) Rollback(ctx context.Context, at when.When, prepare func(to, undo nilfs.Checkpoint) error) (to when.Answer, undo nilfs.Checkpoint, err error) {
	engine := v.Engine()
	if engine == nil {
		return to, undo, fmt.Errorf("the volume is %w", nilfs.ErrLocked)
	}
	err = v.Exclusive(ctx, func() error {
		newest, err := engine.Sync()
		if err != nil {
			return err
		}
		err = v.withHistory(func(h when.History) (err error) {
			to, err = at.Resolve(h, time.Now())
			return err
		})
		if err != nil {
			return err
		}
		if same, err := sameFiles(engine, to.No, newest); same || err != nil {
			return err
		}
		if undo, err = find(engine, newest); err == nil && prepare != nil {
			err = prepare(to.Checkpoint, undo)
		}
		if err != nil {
			return err
		}
		// Without notes the rollback is as safe, since the state before it becomes a snapshot.
		_ = v.changeNotes(ctx, func(n *Notes) {
			hold([]nilfs.CheckpointNo{to.No})(n)
			n.Rollbacks = append(n.Rollbacks[max(len(n.Rollbacks)+1-maxRollbacks, 0):], newest)
		})
		_, err = engine.Rollback(to.No)
		return err
	})
	return to, undo, err
}
