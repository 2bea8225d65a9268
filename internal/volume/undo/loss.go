package undo

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"math"
	"slices"
	"sort"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/api/when"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
	"github.com/nilfs-csi/nilfs-csi/internal/volume/export"
	"github.com/nilfs-csi/nilfs-csi/internal/volume/landmark"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

// BeforeLoss gives the last checkpoint before the latest loss at any of some clean
// paths. In a directory, routine losses are passed over for a larger unusual one,
// so that a program's temporary files do not hide an accident.
func BeforeLoss(ctx context.Context, past *volume.Past, paths []string) (nilfs.CheckpointNo, error) {
	s := search{past: past}
	var err error
	if s.landmarks, err = past.Landmarks(ctx, math.MaxInt); err != nil {
		return 0, err
	}
	if err := past.Guard(ctx, func() (err error) {
		s.list, err = volume.List(past.Volume())
		s.noted = past.History().Witness.Landmarks()
		return err
	}); err != nil {
		return 0, err
	}
	var chosen nilfs.CheckpointNo
	for _, name := range paths {
		no, err := s.beforeLoss(ctx, name)
		if err != nil {
			return 0, err
		}
		if chosen == 0 {
			chosen = no
			continue
		}
		// One command's losses have one state before them.
		first, second := min(chosen, no), max(chosen, no)
		if !slices.ContainsFunc(s.landmarks, func(l landmark.Landmark) bool { return l.No <= first && second < l.End }) && first != second {
			return 0, fmt.Errorf("%w: the paths were lost at different times, after cp:%d and cp:%d; undo them one at a time, or give --at", when.ErrInvalid, first, second)
		}
		chosen = first
	}
	return chosen, nil
}

type search struct {
	past      *volume.Past
	landmarks []landmark.Landmark
	list      []nilfs.Checkpoint
	noted     []when.Landmark // dropped ones too
}

// index gives that of the first checkpoint from a number on, or else of the newest.
func (s search) index(no nilfs.CheckpointNo) int {
	return sort.Search(len(s.list)-1, func(i int) bool { return s.list[i].No >= no })
}

// read does nothing if the checkpoint has been thinned out meanwhile.
func (s search) read(i int, f func(*nilfs.Tree) error) error {
	t, err := s.past.Volume().At(s.list[i].No)
	if errors.Is(err, nilfs.ErrNoCheckpoint) {
		return nil
	} else if err != nil {
		return err
	}
	return errors.Join(f(t), t.Close())
}

func (s search) beforeLoss(ctx context.Context, name string) (nilfs.CheckpointNo, error) {
	last, file := len(s.list), nilfs.Attr{}
	for !exists(file) {
		if last--; last < 0 {
			return 0, fmt.Errorf("%q: %w in any kept checkpoint; %s", name, fs.ErrNotExist, export.RootHint)
		}
		err := s.past.Guard(ctx, func() error {
			return s.read(last, func(t *nilfs.Tree) (err error) {
				file, err = resolve(t, name)
				return err
			})
		})
		if err != nil {
			return 0, err
		}
	}
	// A dropped landmark before this checkpoint may have been the path's.
	horizon := s.list[min(last+1, len(s.list)-1)].No
	p, found := place{name: name, dir: isDir(file)}, last
	var err error
	switch gone := last < len(s.list)-1; {
	case !gone:
		if p.files, err = s.filesBelow(ctx, last, file); err == nil {
			found, err = s.latest(ctx, p)
		}
	case file.Mode.Type() == ondisk.ModeRegular && file.Size == 0:
		// It may have been emptied first, and then its contents are what is wanted.
		s.landmarks = slices.DeleteFunc(slices.Clone(s.landmarks), func(l landmark.Landmark) bool {
			return l.No >= s.list[last].No || l.Loss.Truncated.Files == 0
		})
		if found, err = s.latest(ctx, p); errors.Is(err, ErrNoLoss) {
			found, err = last, nil
		}
	}
	if err == nil && p.dir {
		found, err = s.start(ctx, p, found)
	}
	if err != nil {
		return 0, err
	}
	no := s.list[found].No
	for _, l := range slices.Backward(s.noted) {
		if no < l.No && l.No < horizon && s.list[s.index(l.No)].No != l.No {
			return 0, fmt.Errorf("%w: the state before a later loss (%s, by %s) has been dropped, and may have been that of %q; for the older cp:%d of %s, give --at cp:%[5]d",
				when.ErrOutOfRange, l.Loss, l.Ended.Format(time.RFC3339), name, no, s.list[found].Time.UTC().Format(time.RFC3339))
		}
	}
	return no, nil
}

// followedByGap reports whether later states may have been dropped between a checkpoint and its loss.
func followedByGap(h when.History, no nilfs.CheckpointNo) (bool, error) {
	if slices.ContainsFunc(h.Witness.Landmarks(), func(l when.Landmark) bool { return l.No == no && !l.Changed.IsZero() }) {
		return false, nil
	}
	next, err := h.Checkpoints(no+1, 1)
	return len(next) > 0 && next[0].No != no+1, err
}

// place is a path whose losses are looked for.
type place struct {
	name string
	dir  bool
	// files are those at or below it now. A loss in place names no directory.
	files map[nilfs.Ino]bool
	// removals says that only files that have gone count.
	removals bool
}

func (s search) filesBelow(ctx context.Context, i int, top nilfs.Attr) (map[nilfs.Ino]bool, error) {
	files := map[nilfs.Ino]bool{top.Ino: true}
	var dirs []nilfs.Ino
	if isDir(top) && top.Ino != nilfs.RootIno {
		dirs = append(dirs, top.Ino)
	}
	for ; len(dirs) > 0; dirs = dirs[1:] {
		err := s.past.Guard(ctx, func() error {
			return s.read(i, func(t *nilfs.Tree) error {
				for e, err := range t.ReadDir(dirs[0], 0) {
					if err != nil {
						return err
					}
					if e.Name != ".." && !files[e.Ino] {
						if files[e.Ino] = true; e.Type == ondisk.ModeDir {
							dirs = append(dirs, e.Ino)
						}
					}
				}
				return nil
			})
		})
		if err != nil {
			return nil, err
		}
	}
	return files, nil
}

// lost counts the files and bytes that a place has lost between two checkpoints.
func (s search) lost(ctx context.Context, p place, from, to int) (sum landmark.Tally, _ error) {
	err := s.past.Guard(ctx, func() error {
		return s.read(from, func(before *nilfs.Tree) error {
			top, err := resolve(before, p.name)
			if err != nil || !exists(top) {
				return err
			}
			return s.read(to, func(after *nilfs.Tree) error {
				casualties, err := landmark.Casualties(before, after)
				inside := map[nilfs.Ino]bool{top.Ino: true, 0: false}
				for i := 0; err == nil && i < len(casualties); i++ {
					c := casualties[i]
					hit := top.Ino == nilfs.RootIno || c.Ino == top.Ino || p.dir && c.Dir == 0 && p.files[c.Ino]
					if !hit && p.dir {
						hit, err = within(before, c.Dir, inside, maxDepth)
					}
					if hit && (c.Removed() || !p.removals) {
						sum.Files, sum.Bytes = sum.Files+1, sum.Bytes+c.Size
					}
				}
				return err
			})
		})
	})
	return sum, err
}

// within goes up from a directory until it meets one of which it knows.
func within(t *nilfs.Tree, dir nilfs.Ino, known map[nilfs.Ino]bool, depth int) (bool, error) {
	if inside, ok := known[dir]; ok || dir == nilfs.RootIno || depth == 0 {
		return inside, nil
	}
	parent, err := t.Lookup(dir, "..")
	if err == nil {
		known[dir], err = within(t, parent.Ino, known, depth-1)
	}
	return known[dir], err
}

// latest gives the index of the landmark of a place's latest loss.
func (s search) latest(ctx context.Context, p place) (int, error) {
	found, routine := -1, landmark.Tally{}
	for _, l := range slices.Backward(s.landmarks) {
		if found >= 0 && l.Routine() {
			continue
		}
		i := s.index(l.No)
		sum, err := s.lost(ctx, p, i, s.index(l.End))
		switch {
		case err != nil:
			return 0, err
		case sum.Files == 0:
		case found >= 0 && sum.Bytes <= 2*routine.Bytes && sum.Files <= 2*routine.Files:
			return found, nil
		case !p.dir || !l.Routine():
			return i, nil
		default:
			found, routine = i, sum
		}
	}
	if found < 0 {
		return 0, fmt.Errorf("%q %w; give a moment with --at", p.name, ErrNoLoss)
	}
	return found, nil
}

// start takes a checkpoint in the midst of a directory's removal, or before it, to the last one before.
func (s search) start(ctx context.Context, p place, at int) (int, error) {
	first := at
	for _, l := range s.landmarks {
		if l.No < s.list[first].No && s.list[at].No <= l.End && l.Loss.Removed.Files > 0 {
			first = s.index(l.No)
		}
	}
	var failure error
	p.removals = true
	whole := sort.Search(at-first, func(i int) bool {
		sum, err := s.lost(ctx, p, first, first+i+1)
		failure = cmp.Or(failure, err)
		return sum.Files > 0
	})
	return first + whole, failure
}
