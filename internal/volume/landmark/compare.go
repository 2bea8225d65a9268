package landmark

import (
	"bytes"
	"errors"
	"math"
	"math/bits"
	"time"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

const (
	// coldAfter is how long data must have been unchanged for its overwriting to be a loss.
	coldAfter = time.Minute
	// Overwriting counts from this share of a file on, or from that many bytes.
	overwrittenShare = 16
	overwrittenBytes = 32 << 20
	// ageSamples is how many of a file's overwritten blocks are dated.
	ageSamples = 16
	pageSize   = 1024
)

// Casualty is a file whose contents one checkpoint has, and a later one has not.
type Casualty struct {
	nilfs.Attr
	// Dir is the directory that had it. It is 0 for a file that is changed in place.
	Dir   nilfs.Ino
	kind  kind
	bytes int64
	// For a file that is changed in place, offset is that of a lost block, and
	// written the checkpoint that brought that block.
	offset  int64
	written nilfs.CheckpointNo
}

// Removed reports whether the file has gone, with nothing in its place.
func (c Casualty) Removed() bool { return c.kind == removed }

func (c Casualty) inPlace() bool { return c.kind != removed && c.kind != renamed }

func (c Casualty) pattern() Pattern {
	place := uint64(c.Dir)
	if c.inPlace() {
		place = uint64(bits.Len64(uint64(c.Size)))
	}
	return Pattern(place<<kindBits | uint64(c.kind))
}

const kindBits = 3

func (p Pattern) kind() kind { return kind(p & (1<<kindBits - 1)) }

// Casualties lists the files of one checkpoint that a later one has lost. Any
// overwriting of a sixteenth of a file counts, however recent the data was.
func Casualties(before, after *nilfs.Tree) ([]Casualty, error) {
	return comparison{before: before, after: after, coldThrough: ondisk.Forever}.casualties()
}

// comparison is of two checkpoints of one volume.
type comparison struct {
	before, after *nilfs.Tree
	// Blocks are cold if they were written by the checkpoint coldThrough, or
	// their file was last modified before coldBefore.
	coldThrough nilfs.CheckpointNo
	coldBefore  time.Time
}

func (c comparison) casualties() (list []Casualty, _ error) {
	var dirs []nilfs.Change
	for from := nilfs.Ino(0); ; {
		page, err := c.after.Changes(c.before, from, pageSize)
		if err != nil {
			return nil, err
		}
		for _, change := range page {
			old := change.Old
			gone := change.New.Links == 0 || change.New.Generation != old.Generation || change.New.Mode.Type() != old.Mode.Type()
			switch {
			case old.Links == 0:
			case old.Mode.Type() == ondisk.ModeDir:
				if gone {
					change.New = nilfs.Attr{}
				}
				dirs = append(dirs, change)
			case gone:
				list = append(list, Casualty{Attr: old, kind: removed, bytes: stored(old)})
			case change.Written && old.Mode.Type() == ondisk.ModeRegular && old.Sectors > 0:
				lost, err := c.inPlace(old, change.New)
				if err != nil {
					return nil, err
				}
				if lost.bytes > 0 {
					list = append(list, lost)
				}
			}
		}
		if len(page) < pageSize {
			return list, c.place(list, dirs)
		}
		from = page[len(page)-1].Ino + 1
	}
}

// stored leaves out a file's holes.
func stored(a nilfs.Attr) int64 { return min(a.Size, int64(a.Sectors)*ondisk.SectorBytes) }

// inPlace gives a Casualty of no bytes if a file that stays has lost nothing.
func (c comparison) inPlace(old, now nilfs.Attr) (lost Casualty, err error) {
	common := min(old.Size, now.Size)
	ranges, changed, err := c.changedBelow(old.Ino, common)
	if err != nil {
		return lost, err
	}
	// Appending and truncating both rewrite the block in which the file ends.
	if len(ranges) == 1 && ranges[0].End == common && changed <= maxBlockSize {
		if same, err := c.sameBytes(old.Ino, ranges[0]); err != nil {
			return lost, err
		} else if same {
			changed = 0
		}
	}
	lost = Casualty{Attr: old}
	switch least := min(old.Size/overwrittenShare, overwrittenBytes); {
	case now.Size == 0:
		lost.kind, lost.bytes = emptied, stored(old)
	case changed == common:
		lost.kind, lost.bytes = replaced, stored(old)
	case now.Size < old.Size:
		lost.kind, lost.bytes, lost.offset = truncated, min(old.Size-now.Size, stored(old)), old.Size-1
	case changed > 0 && changed >= least:
		if lost, err = c.overwritten(old, ranges, changed); lost.bytes < least {
			lost.bytes = 0
		}
		return lost, err
	default:
		return lost, nil
	}
	lost.written, err = c.before.WrittenIn(old.Ino, lost.offset)
	return lost, err
}

const maxBlockSize = 4096

// changedBelow gives how many bytes of a file before end may differ, and the first ranges of them.
func (c comparison) changedBelow(ino nilfs.Ino, end int64) (first []nilfs.Range, bytes int64, _ error) {
	for from := int64(0); from < end; {
		page, err := c.after.ChangedRanges(c.before, ino, from, pageSize)
		if err != nil {
			return nil, 0, err
		}
		for _, r := range page {
			if from, r.End = r.End, min(r.End, end); r.Start < r.End {
				if bytes += r.End - r.Start; len(first) < pageSize {
					first = append(first, r)
				}
			}
		}
		if len(page) < pageSize {
			break
		}
	}
	return first, bytes, nil
}

func (c comparison) sameBytes(ino nilfs.Ino, r nilfs.Range) (bool, error) {
	old, now := make([]byte, r.End-r.Start), make([]byte, r.End-r.Start)
	_, oldErr := c.before.ReadAt(ino, old, r.Start)
	_, nowErr := c.after.ReadAt(ino, now, r.Start)
	return bytes.Equal(old, now), errors.Join(oldErr, nowErr)
}

// overwritten estimates how many of the changed bytes were cold.
func (c comparison) overwritten(old nilfs.Attr, ranges []nilfs.Range, changed int64) (Casualty, error) {
	lost := Casualty{Attr: old, kind: overwritten}
	var sampled, passed, cold int64
	for _, r := range ranges {
		sampled += r.End - r.Start
	}
	for i := range int64(ageSamples) {
		at := sampled * i / ageSamples
		for at >= passed+ranges[0].End-ranges[0].Start {
			passed, ranges = passed+ranges[0].End-ranges[0].Start, ranges[1:]
		}
		offset := ranges[0].Start + at - passed
		written, err := c.before.WrittenIn(old.Ino, offset)
		if err != nil {
			return lost, err
		}
		if written != 0 && (written <= c.coldThrough || old.MTime.Before(c.coldBefore)) {
			if cold++; cold == 1 {
				lost.offset, lost.written = offset, written
			}
		}
	}
	lost.bytes = changed * cold / ageSamples
	return lost, nil
}

// place finds the directory of each removed file, and whether another file has its name now.
func (c comparison) place(list []Casualty, dirs []nilfs.Change) error {
	gone := map[nilfs.Ino]*Casualty{}
	for i := range list {
		if list[i].kind == removed {
			gone[list[i].Ino] = &list[i]
		}
	}
	if len(gone) == 0 {
		return nil
	}
	for _, dir := range dirs {
		ranges, err := c.changedEntries(dir)
		if err != nil {
			return err
		}
		names := map[string]*Casualty{}
		err = eachEntry(c.before, dir.Ino, ranges, func(e nilfs.DirEntry) {
			if lost := gone[e.Ino]; lost != nil {
				lost.Dir, names[e.Name] = dir.Ino, lost
			}
		})
		if err == nil && len(names) > 0 && dir.New.Links > 0 {
			err = eachEntry(c.after, dir.Ino, ranges, func(e nilfs.DirEntry) {
				if lost := names[e.Name]; lost != nil {
					lost.kind = renamed
				}
			})
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (c comparison) changedEntries(dir nilfs.Change) ([]nilfs.Range, error) {
	if dir.New.Links == 0 {
		return []nilfs.Range{{End: dir.Old.Size}}, nil
	}
	return c.after.ChangedRanges(c.before, dir.Ino, 0, math.MaxInt)
}

func eachEntry(t *nilfs.Tree, dir nilfs.Ino, ranges []nilfs.Range, visit func(nilfs.DirEntry)) error {
	for _, r := range ranges {
		for e, err := range t.ReadDir(dir, r.Start) {
			if err != nil {
				return err
			}
			if e.Next > r.End {
				break
			}
			visit(e)
		}
	}
	return nil
}
