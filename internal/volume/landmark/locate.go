package landmark

import (
	"cmp"
	"errors"
	"io/fs"
	"slices"
	"sort"
	"time"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

// walker reads the checkpoints of a list, which it names by their index.
type walker struct {
	volume *nilfs.Volume
	list   []nilfs.Checkpoint
}

// death is the casualties for which one checkpoint is the last.
type death struct {
	last, end int // end is the first checkpoint that is known to have all the loss
	lost      []Casualty
}

func (w walker) read(i int, f func(*nilfs.Tree) error) error {
	t, err := w.volume.At(w.list[i].No)
	if err != nil {
		return err
	}
	return errors.Join(f(t), t.Close())
}

// settledBy gives the newest checkpoint up to i whose time is no later than a moment, or -1.
func (w walker) settledBy(i int, moment time.Time) int {
	return sort.Search(i+1, func(j int) bool { return w.list[j].Time.After(moment) }) - 1
}

// deaths compares two checkpoints, and finds the last between them that has each casualty.
func (w walker) deaths(from, to int) (list []death, _ error) {
	c := comparison{coldBefore: w.list[to].Time.Add(-coldAfter)}
	if i := w.settledBy(from, c.coldBefore); i >= 0 {
		c.coldThrough = w.list[i].No
	}
	var lost []Casualty
	err := w.read(from, func(before *nilfs.Tree) error {
		return w.read(to, func(after *nilfs.Tree) (err error) {
			c.before, c.after = before, after
			lost, err = c.casualties()
			return err
		})
	})
	if err != nil {
		return nil, err
	}
	if list, err = w.bisect(from, to, lost); err != nil {
		return nil, err
	}
	for _, d := range slices.Clone(list) {
		earlier, err := w.beforeRemoval(c, from, d)
		if err != nil {
			return nil, err
		}
		list = append(list, earlier...)
	}
	slices.SortStableFunc(list, func(a, b death) int { return cmp.Compare(a.last, b.last) })
	for i := range list {
		if list[i].lost, err = w.longLived(list[i]); err != nil {
			return nil, err
		}
		// A file that is changed in place may take many checkpoints to be lost.
		if slices.ContainsFunc(list[i].lost, Casualty.inPlace) {
			list[i].end = to
		}
	}
	return slices.DeleteFunc(list, func(d death) bool { return len(d.lost) == 0 }), nil
}

// beforeRemoval finds what the files of d had lost in place since from. A database
// empties a table's file, and then removes it.
func (w walker) beforeRemoval(c comparison, from int, d death) ([]death, error) {
	if d.last == from {
		return nil, nil
	}
	var lost []Casualty
	err := w.read(from, func(before *nilfs.Tree) error {
		return w.read(d.last, func(after *nilfs.Tree) error {
			c.before, c.after = before, after
			for _, gone := range d.lost {
				old, err := before.Stat(gone.Ino)
				if err != nil {
					return err
				}
				if gone.inPlace() || old.Mode.Type() != ondisk.ModeRegular || old.Sectors == 0 || old.CTime.Equal(gone.CTime) && old.Size == gone.Size {
					continue
				}
				if earlier, err := c.inPlace(old, gone.Attr); err != nil {
					return err
				} else if earlier.bytes > 0 {
					lost = append(lost, earlier)
				}
			}
			return nil
		})
	})
	if err != nil {
		return nil, err
	}
	return w.bisect(from, d.last, lost)
}

// bisect sorts casualties that from has, and to has not, by their last checkpoint.
func (w walker) bisect(from, to int, lost []Casualty) ([]death, error) {
	if len(lost) == 0 {
		return nil, nil
	}
	if to == from+1 {
		return []death{{from, to, lost}}, nil
	}
	middle := (from + to) / 2
	var early, late []Casualty
	err := w.read(middle, func(t *nilfs.Tree) error {
		for _, c := range lost {
			a, alive, err := c.in(t)
			if err != nil {
				return err
			}
			if !alive {
				early = append(early, c)
				continue
			}
			if c.Attr = a; c.kind != truncated && c.kind != overwritten {
				c.bytes = stored(a)
			}
			late = append(late, c)
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	first, firstErr := w.bisect(from, middle, early)
	second, secondErr := w.bisect(middle, to, late)
	return append(first, second...), errors.Join(firstErr, secondErr)
}

// stat gives the file in another checkpoint, if that has it.
func (c Casualty) stat(t *nilfs.Tree) (_ nilfs.Attr, exists bool, _ error) {
	a, err := t.Stat(c.Ino)
	if errors.Is(err, fs.ErrNotExist) {
		return a, false, nil
	}
	return a, err == nil && a.Generation == c.Generation, err
}

// in reports whether a checkpoint still has what is about to be lost.
func (c Casualty) in(t *nilfs.Tree) (_ nilfs.Attr, alive bool, _ error) {
	a, exists, err := c.stat(t)
	if !exists || !c.inPlace() {
		return a, exists, err
	}
	if c.kind == emptied || c.kind == truncated {
		return a, a.Size >= c.Size, nil
	}
	written, err := t.WrittenIn(c.Ino, c.offset)
	return a, a.Size >= c.Size && written == c.written, err
}

// heldBy reports whether an earlier checkpoint has just the same contents.
func (c Casualty) heldBy(t *nilfs.Tree, no nilfs.CheckpointNo) (bool, error) {
	if c.kind == overwritten {
		return c.written <= no, nil
	}
	a, exists, err := c.stat(t)
	return exists && a.Size == c.Size && a.MTime.Equal(c.MTime), err
}

// longLived leaves out what was gone within a second of being written, such as
// a database's journal, for which nobody will ask.
func (w walker) longLived(d death) (kept []Casualty, _ error) {
	for _, c := range d.lost {
		lived, err := w.lived(c, d.last)
		if err != nil {
			return nil, err
		}
		if lived {
			kept = append(kept, c)
		}
	}
	return kept, nil
}

func (w walker) lived(c Casualty, last int) (bool, error) {
	// The loss came no later than this, unless the file system's clock was changed.
	died := w.list[last+1].Time.Add(time.Second)
	if c.kind == overwritten || c.kind == truncated || w.list[last].Time.Sub(c.CTime) >= time.Second || c.CTime.After(died) {
		return true, nil
	}
	born, err := w.birth(c, last)
	if err != nil {
		return false, err
	}
	err = w.read(last+1, func(t *nilfs.Tree) error {
		witness := c.Dir
		if c.inPlace() {
			witness = c.Ino
		}
		// Whatever ended the file also stamped the witness, unless that is gone too.
		if a, err := t.Stat(witness); err == nil && !a.CTime.Before(c.CTime) {
			died = a.CTime
		}
		return nil
	})
	return died.Sub(born) >= time.Second, err
}

// birth gives a time no later than the first checkpoint with the lost contents.
func (w walker) birth(c Casualty, last int) (born time.Time, err error) {
	born = c.CTime
	first := max(w.settledBy(last, w.list[last].Time.Add(-2*time.Second)), 0)
	sort.Search(last-first, func(i int) (had bool) {
		err = errors.Join(err, w.read(first+i, func(t *nilfs.Tree) error {
			a, exists, err := c.stat(t)
			if had = exists && (!c.inPlace() || w.list[first+i].No >= c.written); had {
				born = a.CTime
			}
			return err
		}))
		return had
	})
	return born, err
}
