package history

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/api/kubectlapi"
	"github.com/nilfs-csi/nilfs-csi/internal/api/when"
	"github.com/nilfs-csi/nilfs-csi/internal/pool"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
	"github.com/nilfs-csi/nilfs-csi/internal/volume/landmark"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

// maxRows bounds a timeline, less its snapshots and unusual landmarks, and a list of versions.
const maxRows = 1000

// Timeline lists the states that a volume can go back to, oldest first. In a long
// history, the older rows each stand for several.
func (open Reader) Timeline(ctx context.Context) (rows []kubectlapi.Moment, err error) {
	err = open.read(ctx, false, func(past *volume.Past) error {
		landmarks, err := past.Landmarks(ctx, maxRows)
		if err != nil {
			return err
		}
		list, err := states(ctx, past)
		if err != nil {
			return err
		}
		rows = condense(list, int64(past.Volume().Geometry().BlockSize), landmark.Replies(landmarks))
		var shown []nilfs.CheckpointNo
		for _, row := range rows {
			shown = append(shown, row.Checkpoint)
		}
		keepListed(ctx, past, shown...)
		return past.Guard(ctx, func() error { return markGaps(past.History(), rows) })
	})
	return rows, err
}

func markGaps(h when.History, rows []kubectlapi.Moment) error {
	return when.EachStretch(h, time.Now(), func(first nilfs.Checkpoint) bool {
		if i, _ := findRow(rows, first.No); i > 0 && i < len(rows) {
			rows[i].AfterGap = true
		}
		return true
	})
}

func findRow(rows []kubectlapi.Moment, no nilfs.CheckpointNo) (i int, found bool) {
	return slices.BinarySearchFunc(rows, no, func(m kubectlapi.Moment, no nilfs.CheckpointNo) int { return cmp.Compare(m.Checkpoint, no) })
}

// Timeline is that of a Reader, with the names of snapshots.
func (s *Service) Timeline(ctx context.Context, key ids.Key) (rows []kubectlapi.Moment, err error) {
	if v, ok := s.shows(key, when.When{}); ok {
		cp, err := s.shown(ctx, v)
		return []kubectlapi.Moment{{Point: kubectlapi.PointOf(cp)}}, err
	}
	if rows, err = s.reader(key).Timeline(ctx); err != nil {
		return nil, err
	}
	for _, r := range s.pool.Refs(key) {
		i, found := findRow(rows, r.Checkpoint)
		switch {
		case !found || !rows[i].Snapshot:
		case r.Kind == pool.Snapshot:
			rows[i].Names = append(rows[i].Names, r.Name)
		case r.Kind == pool.Undo:
			rows[i].Undo = true
		}
	}
	return rows, nil
}

// states lists the checkpoints, less those that only repeat the one before and
// are no snapshot.
func states(ctx context.Context, past *volume.Past) (list []nilfs.Checkpoint, err error) {
	err = past.Guard(ctx, func() error {
		var previous nilfs.CheckpointNo
		for cp, err := range nilfs.AllCheckpoints(past.Volume(), 0) {
			if err != nil {
				return err
			}
			if previous == 0 || cp.No != previous+1 || !cp.Minor || cp.Snapshot {
				list = append(list, cp)
			}
			previous = cp.No
		}
		return nil
	})
	return list, err
}

// condense gives half of the rows to the newest checkpoints, one each.
func condense(list []nilfs.Checkpoint, blockSize int64, losses map[nilfs.CheckpointNo][]kubectlapi.Loss) (rows []kubectlapi.Moment) {
	const half = maxRows / 2
	older := max(len(list)-half, 0)
	stride := max((older+half-1)/half, 1)
	var written int64
	for i, cp := range list {
		if !cp.Minor {
			written += int64(cp.NewBlocks) * blockSize
		}
		if i >= older || i%stride == 0 || cp.Snapshot || kubectlapi.Unusual(losses[cp.No]) {
			rows = append(rows, kubectlapi.Moment{Point: kubectlapi.PointOf(cp), Snapshot: cp.Snapshot, Written: written, Losses: losses[cp.No]})
			written = 0
		}
	}
	return rows
}
