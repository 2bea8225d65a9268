package volume

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

// Mark makes a checkpoint a snapshot, or an ordinary one again, durably.
func (v *Volume) Mark(ctx context.Context, no nilfs.CheckpointNo, snapshot bool) error {
	return v.Exclusive(ctx, func() error {
		if _, err := find(v, no); err != nil {
			return err
		}
		return v.mark(no, snapshot)
	})
}

// mark is Mark for the holder of the maintenance lock.
func (v *Volume) mark(no nilfs.CheckpointNo, snapshot bool) error {
	if err := v.SetSnapshot(no, snapshot); errors.Is(err, nilfs.ErrBusy) {
		return fmt.Errorf("snapshot %d is mounted: %w", no, err)
	} else if err != nil {
		return err
	}
	_, err := v.Control.Sync()
	return err
}

// DeleteRange durably deletes the checkpoints from first to last. Snapshots,
// the newest checkpoint and those being read stay, with nilfs.ErrBusy. If the
// range holds none at all, the error is nilfs.ErrNoCheckpoint.
func (v *Volume) DeleteRange(ctx context.Context, first, last nilfs.CheckpointNo) error {
	return v.Exclusive(ctx, func() error {
		stat, err := v.CheckpointStat()
		if err != nil {
			return err
		}
		var doomed []nilfs.CheckpointNo
		var kept keptError
		for cp, err := range nilfs.AllCheckpoints(v, first) {
			switch {
			case err != nil:
				return err
			case cp.No > last:
			case cp.Snapshot:
				kept = append(kept, fmt.Sprintf("%d is a snapshot", cp.No))
			case cp.No >= stat.Newest:
				kept = append(kept, fmt.Sprintf("%d is the newest", cp.No))
			default:
				doomed = append(doomed, cp.No)
			}
			if cp.No >= last {
				break
			}
		}
		if len(doomed)+len(kept) == 0 {
			return nilfs.ErrNoCheckpoint
		}
		if len(doomed) > 0 {
			err = v.DeleteCheckpoints(doomed)
			_, syncErr := v.Control.Sync()
			err = errors.Join(err, syncErr)
		}
		if len(kept) > 0 {
			err = errors.Join(err, kept)
		}
		return err
	})
}

// keptError gives a reason for each checkpoint that stays.
type keptError []string

func (e keptError) Error() string {
	const most = 5
	text := "not deleted: " + strings.Join(e[:min(len(e), most)], ", ")
	if len(e) > most {
		text += fmt.Sprintf(", and %d more", len(e)-most)
	}
	return text
}

func (keptError) Unwrap() error { return nilfs.ErrBusy }

// List gives all of a volume's checkpoints, of which there is at least one.
func List(c nilfs.Control) (list []nilfs.Checkpoint, _ error) {
	for cp, err := range nilfs.AllCheckpoints(c, 0) {
		if err != nil {
			return nil, err
		}
		list = append(list, cp)
	}
	if len(list) == 0 {
		return nil, ondisk.Corruptf("the volume lists no checkpoint")
	}
	return list, nil
}
