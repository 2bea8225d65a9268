package volume

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sort"

	"github.com/nilfs-csi/nilfs-csi/internal/volume/landmark"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

// Landmarks lists the landmarks of the kept checkpoints, oldest first. Routine ones
// are not noted, so it finds them anew, in as many of the checkpoints that the
// cleaner has seen as patience says, from the newest back.
func (p *Past) Landmarks(ctx context.Context, patience int) (found []landmark.Landmark, _ error) {
	finder := landmark.Finder{Routine: func(l landmark.Landmark) { found = append(found, l) }}
	var list []nilfs.Checkpoint
	var listed uint64
	for done := false; !done; {
		err := p.Guard(ctx, func() (err error) {
			// The list may be long, and is good until the cleaner has had a turn.
			if batch := p.reader.batches.Load(); list == nil || batch != listed {
				if list, err = p.relist(list); err != nil {
					return err
				}
				notes, _ := p.reader.locks.notes()
				finder.Adopt(notes.Findings, list)
				listed = batch
			}
			if done = !finder.Pending(list) || finder.Current(list) && finder.Backlog(list) >= patience; done {
				return nil
			}
			if err := finder.Step(p.Volume(), list); !errors.Is(err, nilfs.ErrCorrupt) {
				return err
			}
			return nil // one damaged checkpoint must not hide the others
		})
		if err != nil {
			return nil, err
		}
	}
	found = append(found, finder.Findings().Notable...)
	for _, l := range finder.UnderWay() {
		if l.Routine() && l.Loss.Total() != l.Loss.Overwritten {
			found = append(found, l)
		}
	}
	slices.SortStableFunc(found, func(a, b landmark.Landmark) int { return cmp.Compare(a.No, b.No) })
	return slices.DeleteFunc(found, func(l landmark.Landmark) bool {
		_, kept := slices.BinarySearchFunc(list, l.No, func(cp nilfs.Checkpoint, no nilfs.CheckpointNo) int { return cmp.Compare(cp.No, no) })
		return !kept
	}), nil
}

// relist lists the checkpoints, but none that is newer than those of an earlier list.
func (p *Past) relist(earlier []nilfs.Checkpoint) ([]nilfs.Checkpoint, error) {
	list, err := List(p.Volume())
	if len(earlier) > 0 && err == nil {
		last := earlier[len(earlier)-1].No
		list = list[:max(sort.Search(len(list), func(i int) bool { return list[i].No > last }), 1)]
	}
	return list, err
}
