// Package diff lists the files that were added, changed, removed and renamed
// between two checkpoints of a volume.
//
// It compares block maps and skips what the checkpoints share, so time and
// memory follow the size of the change. The exception is the name of a file
// that changed in place, since an inode does not say where it is linked. That is
// looked for in the directories made just before the file, and then in all
// others, by their entries alone: where its number suggests, and at last everywhere.
package diff

import (
	"cmp"
	"context"
	"slices"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

// stepItems is how many inodes or names are read in one step.
const stepItems = 256

// Guard runs one short step of reading. Beside a cleaner, it keeps that out
// meanwhile.
type Guard func(ctx context.Context, step func() error) error

// Compare lists what differs between two checkpoints of one Volume, by path.
// Either may be the older. It reads them only through guard, which may be nil
// if nothing else has the volume open.
func Compare(ctx context.Context, from, to *nilfs.Tree, guard Guard) ([]Entry, error) {
	do := func(step func() error) error {
		if err := ctx.Err(); err != nil {
			return err
		}
		if guard == nil {
			return step()
		}
		return guard(ctx, step)
	}
	c := comparison{
		do: do, from: newSide(from, do), to: newSide(to, do),
		changes: map[nilfs.Ino]nilfs.Change{}, lost: map[link]nilfs.Attr{}, gained: map[link]nilfs.Attr{},
	}
	for _, stage := range []func() error{c.readChanges, c.readDirectories, c.to.findWanted, c.describe} {
		if err := stage(); err != nil {
			return nil, err
		}
	}
	order := []Kind{Removed, Renamed, Added, Changed}
	slices.SortFunc(c.entries, func(a, b Entry) int {
		return cmp.Or(cmp.Compare(a.Path, b.Path), slices.Index(order, a.Kind)-slices.Index(order, b.Kind))
	})
	return c.entries, nil
}

type comparison struct {
	do       func(step func() error) error
	from, to *side
	changes  map[nilfs.Ino]nilfs.Change
	// lost and gained are the names that lead to a file in only one tree.
	lost, gained map[link]nilfs.Attr
	entries      []Entry
}

// link is one name in a directory.
type link struct {
	dir  nilfs.Ino
	name string
}

func (l link) compare(other link) int {
	return cmp.Or(cmp.Compare(l.dir, other.dir), cmp.Compare(l.name, other.name))
}

func isDir(a nilfs.Attr) bool { return a.Mode.Type() == ondisk.ModeDir }

// survives reports whether an inode number stands for the same file in both trees.
func (c *comparison) survives(ino nilfs.Ino) bool {
	ch, changed := c.changes[ino]
	return !changed || ch.Old.Ino == ch.New.Ino && ch.Old.Generation == ch.New.Generation && ch.Old.Mode.Type() == ch.New.Mode.Type()
}

// edited reports whether a file survives, with a difference that is worth telling.
func (c *comparison) edited(ino nilfs.Ino) bool {
	ch, changed := c.changes[ino]
	if !changed || !c.survives(ino) {
		return false
	}
	a, b := ch.Old, ch.New
	return a.Mode != b.Mode || a.UID != b.UID || a.GID != b.GID || a.Flags != b.Flags ||
		!isDir(b) && (ch.Written || !a.MTime.Equal(b.MTime))
}

func (c *comparison) readChanges() error {
	for next := nilfs.Ino(0); ; {
		var page []nilfs.Change
		err := c.do(func() (err error) {
			page, err = c.to.tree.Changes(c.from.tree, next, stepItems)
			return err
		})
		if err != nil {
			return err
		}
		for _, ch := range page {
			c.changes[ch.Ino], next = ch, ch.Ino+1
			if c.edited(ch.Ino) && !isDir(ch.New) {
				c.to.want(ch.New)
			}
		}
		if len(page) < stepItems {
			return nil
		}
	}
}

func (c *comparison) readDirectories() error {
	for _, ch := range c.changes {
		if err := c.readDirectory(ch); err != nil {
			return err
		}
	}
	return nil
}

// readDirectory finds the names that an inode lost and gained, if either tree
// has a directory there.
func (c *comparison) readDirectory(ch nilfs.Change) (err error) {
	var before, after map[string]nilfs.Ino
	var fromBase, toBase *nilfs.Tree
	if c.survives(ch.Ino) {
		fromBase, toBase = c.to.tree, c.from.tree
	}
	if isDir(ch.Old) {
		if before, err = c.from.namesUnlike(fromBase, ch.Ino); err != nil {
			return err
		}
	}
	if isDir(ch.New) {
		if after, err = c.to.namesUnlike(toBase, ch.Ino); err != nil {
			return err
		}
	}
	for name, ino := range after {
		if before[name] == ino && c.survives(ino) && c.survives(ch.Ino) {
			delete(before, name)
			delete(after, name)
		}
	}
	if err := c.from.statAll(ch.Ino, before, c.lost); err != nil {
		return err
	}
	return c.to.statAll(ch.Ino, after, c.gained)
}

func (c *comparison) describe() error {
	moved := c.pairRenames()
	replaced := map[link]bool{}
	for l, a := range c.gained {
		old, taken := c.lost[l]
		var err error
		switch source, renamed := moved[l]; {
		case renamed:
			err = c.addRename(source, l, a)
		case taken && c.survives(l.dir) && !isDir(a) && old.Mode.Type() == a.Mode.Type():
			replaced[l], err = true, c.add(Changed, c.to, l, a)
		default:
			err = c.add(Added, c.to, l, a)
		}
		if err != nil {
			return err
		}
	}
	for l, a := range c.lost {
		if replaced[l] {
			continue
		}
		if err := c.add(Removed, c.from, l, a); err != nil {
			return err
		}
	}
	return c.describeEdits(moved)
}

// pairRenames gives the old name of each new one that a file has in exchange,
// and takes those out of lost.
func (c *comparison) pairRenames() map[link]link {
	byFile := func(names map[link]nilfs.Attr) map[nilfs.Ino][]link {
		links := map[nilfs.Ino][]link{}
		for l, a := range names {
			if c.survives(a.Ino) {
				links[a.Ino] = append(links[a.Ino], l)
			}
		}
		return links
	}
	moved, lost := map[link]link{}, byFile(c.lost)
	for ino, gained := range byFile(c.gained) {
		slices.SortFunc(gained, link.compare)
		slices.SortFunc(lost[ino], link.compare)
		for i := range min(len(gained), len(lost[ino])) {
			moved[gained[i]] = lost[ino][i]
			delete(c.lost, lost[ino][i])
		}
	}
	return moved
}

func (c *comparison) describeEdits(moved map[link]link) error {
	for ino, ch := range c.changes {
		if !c.edited(ino) {
			continue
		}
		if isDir(ch.New) {
			path, err := c.to.dirPath(ino)
			if err != nil {
				return err
			}
			c.entries = append(c.entries, newEntry(Changed, path, ch.New))
			continue
		}
		for l := range c.to.wanted[ino].links {
			_, gained := c.gained[l]
			if _, renamed := moved[l]; gained && !renamed {
				continue
			}
			if err := c.add(Changed, c.to, l, ch.New); err != nil {
				return err
			}
		}
	}
	return nil
}

func (c *comparison) add(kind Kind, s *side, l link, a nilfs.Attr) error {
	path, err := s.path(l)
	c.entries = append(c.entries, newEntry(kind, path, a))
	return err
}

func (c *comparison) addRename(from, to link, a nilfs.Attr) (err error) {
	if err := c.add(Renamed, c.to, to, a); err != nil {
		return err
	}
	c.entries[len(c.entries)-1].From, err = c.from.path(from)
	return err
}

func newEntry(kind Kind, path Path, a nilfs.Attr) Entry {
	e := Entry{Kind: kind, Path: path, Type: TypeOf(a.Mode)}
	if !isDir(a) {
		e.Size = a.Size
	}
	return e
}
