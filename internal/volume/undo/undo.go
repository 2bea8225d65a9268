// Package undo puts files of a volume's past back into its mount.
//
// It first works out all that it will do, by comparing two checkpoints, and checks
// the room. It then writes through the mount, so that running programs see the
// result. A file appears under its name only once it is whole. No symbolic link is
// ever followed, in the past or in the mount.
package undo

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/api/kubectlapi"
	"github.com/nilfs-csi/nilfs-csi/internal/api/when"
	"github.com/nilfs-csi/nilfs-csi/internal/cli/display"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
	"github.com/nilfs-csi/nilfs-csi/internal/volume/export"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/gc"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

// Errors to match with errors.Is.
var (
	// ErrNoLoss means that no moment was given, and history knows of no loss at a path.
	ErrNoLoss = errors.New("has lost nothing that history still holds")
	// ErrInTheWay means that nothing can be put back without overwriting.
	ErrInTheWay = errors.New("nothing is missing")
	// ErrNoRoom means that the files do not fit beside the checkpoint that they come from.
	ErrNoRoom = errors.New("the files do not fit")
	// ErrNotMounted means that there is no writable mount to write through.
	ErrNotMounted = errors.New("is not mounted for writing")
)

// Request says what to put back.
type Request struct {
	// Paths start at the volume's root. None stands for all of it.
	Paths []string
	// At is the moment. The zero one is the last state before the latest loss at the paths.
	At when.When
	// Overwrite replaces what differs. Without it only what is missing comes back.
	Overwrite bool
	// Revert, unless it is zero, takes back an earlier undo from At instead. It is
	// that one's Result.Before. Whatever has been changed since stays as it is.
	Revert when.When
	// Credit is how many bytes the volume can still borrow.
	Credit int64
}

// Run carries out a request on the volume that is mounted at dir. With an error,
// the result says what had been done by then, and the same request finishes the work.
func Run(ctx context.Context, v *volume.Volume, dir string, r Request) (result kubectlapi.Undone, _ error) {
	if !v.Writable() {
		return result, fmt.Errorf("the volume %w", ErrNotMounted)
	}
	now := time.Now()
	past, err := v.OpenPast(ctx, 0)
	if err != nil {
		return result, err
	}
	defer past.Close()
	j := job{past: past, result: &result}
	if err := j.open(ctx, r, now); err != nil {
		return result, err
	}
	if err := j.plan(ctx, r); err != nil {
		return result, err
	}
	if len(j.steps) == 0 {
		if result.Left.Count > 0 && r.Revert.IsZero() && !r.Overwrite {
			return result, fmt.Errorf("%w, but %s from cp:%d, such as %q: add --overwrite to replace them",
				ErrInTheWay, differ(result.Left.Count), result.From.Checkpoint, result.Left.Names[0])
		}
		return result, nil
	}
	if err := cmp.Or(j.checkXAttrs(ctx, dir), j.checkRoom(ctx, r.Credit)); err != nil {
		return result, err
	}
	// Without notes, the pins serve while it runs, and landmarks afterwards.
	_ = past.Hold(ctx, j.source.No, j.present.No)
	if err := past.BeginUndo(); err != nil {
		return result, err
	}
	// What comes back may stand beside what an accident has left, and it has been found to fit the image.
	restoreQuota, err := v.LiftQuota()
	if err != nil {
		return result, err
	}
	err = errors.Join(j.apply(ctx, dir), restoreQuota())
	if _, syncErr := v.Sync(); errors.Join(err, syncErr) != nil {
		return result, fmt.Errorf("%w; the undo has begun, and the same command with --at cp:%d finishes it",
			errors.Join(err, syncErr), cmp.Or(j.undone.No, j.source.No))
	}
	if j.damaged.Count > 0 {
		return result, fmt.Errorf("%w: all else is back, but not %s in logs whose checksum is wrong, such as %q",
			nilfs.ErrCorrupt, display.Count(j.damaged.Count, "file"), j.damaged.Names[0])
	}
	return result, nil
}

func differ(count int) string {
	if count == 1 {
		return "1 file differs"
	}
	return display.Count(count, "file") + " differ"
}

// job is the state of one Run.
type job struct {
	past *volume.Past
	// source has what is to be put back. For a revert, undone has what the undo wrote.
	source, present, undone volume.Recollection
	paths                   []string
	steps                   []step
	result                  *kubectlapi.Undone
	damaged                 kubectlapi.Paths
}

func (j *job) open(ctx context.Context, r Request, now time.Time) (err error) {
	j.paths = export.Outermost(r.Paths)
	if j.present, err = j.past.Recall(ctx, when.When{}, now); err != nil {
		return err
	}
	at := r.At
	switch {
	case !r.Revert.IsZero() && at.IsZero():
		return fmt.Errorf("%w: a revert needs the one that the undo had", when.ErrInvalid)
	case !r.Revert.IsZero():
		if j.undone, err = j.past.Recall(ctx, at, now); err != nil {
			return err
		}
		at = r.Revert
	case at.IsZero():
		no, err := BeforeLoss(ctx, j.past, j.paths)
		if err != nil {
			return err
		}
		at = when.Checkpoint(no)
	}
	if j.source, err = j.past.Recall(ctx, at, now); err != nil {
		return err
	}
	j.result.From, j.result.Distance = kubectlapi.PointOf(j.source.Checkpoint), j.source.Distance
	j.result.Before = kubectlapi.PointOf(j.present.Checkpoint)
	if !r.At.IsZero() {
		return nil
	}
	return j.past.Guard(ctx, func() error {
		gap, err := followedByGap(j.past.History(), j.source.No)
		if gap {
			j.result.Between = when.Dropped
		}
		return err
	})
}

// checkRoom makes sure that writing the files cannot push out the checkpoint that they come from.
func (j *job) checkRoom(ctx context.Context, credit int64) error {
	var need int64
	geo := j.past.Volume().Geometry()
	for _, s := range j.steps {
		if s.action == create || s.action == replace {
			need += int64(s.attr.Sectors)*ondisk.SectorBytes + int64(geo.InodeSize+len(s.path))
		}
	}
	if need == 0 {
		return nil
	}
	return j.past.Guard(ctx, func() error {
		v := j.past.Volume()
		u, err := gc.Survey(gc.Volume{Control: marked{v, j.source.No}, Device: j.past.Device()})
		if err != nil {
			return err
		}
		g := v.Geometry()
		g.Segments += uint64(credit / g.SegmentBytes())
		// The cleaner needs some room to work in, and the format takes its share.
		room := int64(g.Segments-g.ReservedSegments())*g.SegmentBytes()*94/100 - u.Live - u.Snapshots
		if need <= room {
			return nil
		}
		return fmt.Errorf("%w: they take %s, and beside the checkpoint that holds them the volume has room for %s. Nothing was changed. "+
			"Make the volume larger by %s or more, or put back one part at a time, or copy cp:%d to another place",
			ErrNoRoom, display.Bytes(need), display.Bytes(max(room, 0)), display.Bytes(need-room), j.source.No)
	})
}

// marked lists one more checkpoint as a snapshot, so that a survey measures what it holds.
type marked struct {
	nilfs.Control
	no nilfs.CheckpointNo
}

func (m marked) Checkpoints(from nilfs.CheckpointNo, limit int) ([]nilfs.Checkpoint, error) {
	list, err := m.Control.Checkpoints(from, limit)
	for i := range list {
		list[i].Snapshot = list[i].Snapshot || list[i].No == m.no
	}
	return list, err
}
