package volume

import (
	"context"
	"errors"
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
func (v *Volume) Rollback(ctx context.Context, at when.When, prepare func(to, undo nilfs.Checkpoint) error) (to, undo nilfs.Checkpoint, err error) {
	engine := v.Engine()
	if engine == nil {
		return to, undo, fmt.Errorf("the volume is %w", nilfs.ErrLocked)
	}
	err = v.Exclusive(ctx, func() error {
		newest, err := engine.Sync()
		if err != nil {
			return err
		}
		if to, err = at.Resolve(engine, time.Now()); err != nil {
			return err
		}
		if same, err := sameFiles(engine, to.No, newest); same || err != nil {
			return err
		}
		if undo, err = find(engine, newest); err == nil && prepare != nil {
			err = prepare(to, undo)
		}
		if err == nil {
			_, err = engine.Rollback(to.No)
		}
		return err
	})
	return to, undo, err
}

func sameFiles(engine *nilfs.Volume, a, b nilfs.CheckpointNo) (bool, error) {
	first, err := engine.At(a)
	if err != nil {
		return false, err
	}
	second, err := engine.At(b)
	if err != nil {
		return false, errors.Join(err, first.Close())
	}
	changes, err := second.Changes(first, 0, 1)
	return len(changes) == 0, errors.Join(err, first.Close(), second.Close())
}
