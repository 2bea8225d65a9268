// Package diff lists the files that were added, changed, removed and renamed
// between two checkpoints of a volume.
//
// It compares block maps and skips what the checkpoints share, so time follows
// the size of the change. The exception is the name of a file that changed in
// place, since an inode does not say where it is linked. That is looked for in the
// directories made just before the file, and then in all others, by their entries
// alone: where its number suggests, and at last everywhere.
//
// Memory grows with the directories that it meets and with renamed and linked
// files. Any other entry takes a few bytes, compressed, until all are in order.
package diff

import (
	"cmp"
	"context"
	"errors"
	"iter"
	"maps"
	"slices"
	"syscall"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

// stepItems is how many inodes or names are read in one step.
const stepItems = 256

// Guard runs one short step of reading. Beside a cleaner, it keeps that out
// meanwhile.
type Guard func(ctx context.Context, step func() error) error

// Compare gives all of [Entries] at once.
func Compare(ctx context.Context, from, to *nilfs.Tree, guard Guard) (list []Entry, _ error) {
	entries, err := Entries(ctx, from, to, guard)
	if err != nil {
		return nil, err
	}
	for e, err := range entries {
		if err != nil {
			return nil, err
		}
		list = append(list, e)
	}
	return list, nil
}

// Entries finds what differs between two checkpoints of one Volume, and yields it
// by path. Either may be the older. It reads them only before it returns, and only
// through guard, which may be nil if nothing else has the volume open.
func Entries(ctx context.Context, from, to *nilfs.Tree, guard Guard) (iter.Seq2[Entry, error], error) {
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
		mortal: inoSet{}, written: inoSet{}, lost: map[link]nilfs.Attr{}, gained: map[link]nilfs.Attr{},
	}
	c.edited = newFinder(c.to, c.addEdit)
	for _, stage := range []func() error{c.readChanges, c.readDirectories, c.describeLinks, c.edited.findAll} {
		if err := stage(); err != nil {
			return nil, err
		}
	}
	return c.entries.all, nil
}

type comparison struct {
	do       func(step func() error) error
	from, to *side
	// mortal are the inode numbers that do not stand for the same file in both
	// trees. Of the others, written have other contents.
	mortal, written inoSet
	dirs            []changedDir
	edited          *finder
	// lost and gained are the names that lead to a file in only one tree, where
	// that may turn out to be part of a rename. moved leads from its new name to its old.
	lost, gained map[link]nilfs.Attr
	moved        map[link]link
	entries      sorter
}

// changedDir is an inode number that differs, and is a directory in either tree.
type changedDir struct {
	ino                     nilfs.Ino
	inFrom, inTo, restamped bool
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

func (c *comparison) survives(a nilfs.Attr) bool { return a.Ino != 0 && !c.mortal.has(a.Ino) }

func (c *comparison) readChanges() error {
	for next := nilfs.Ino(0); ; {
		var page []nilfs.Change
		err := c.do(func() (err error) {
			page, err = c.to.tree.Changes(c.from.tree, next, stepItems)
			for i := 0; err == nil && i < len(page); i++ {
				next, err = page[i].Ino+1, c.note(page[i])
			}
			return err
		})
		if err != nil || len(page) < stepItems {
			return err
		}
	}
}

// restamped compares what one file has beside its contents and times.
func (c *comparison) restamped(ch nilfs.Change) (bool, error) {
	a, b := ch.Old, ch.New
	if a.Mode != b.Mode || a.UID != b.UID || a.GID != b.GID || a.Flags != b.Flags {
		return true, nil
	}
	if ch.Written && !isDir(a) {
		return false, nil // it has changed anyway
	}
	before, beforeErr := c.from.tree.XAttrs(a.Ino)
	after, afterErr := c.to.tree.XAttrs(b.Ino)
	return !maps.Equal(before, after), cmp.Or(beforeErr, afterErr)
}

func (c *comparison) note(ch nilfs.Change) (err error) {
	a, b := ch.Old, ch.New
	same, restamped := a.Ino == b.Ino && a.Generation == b.Generation && a.Mode.Type() == b.Mode.Type(), false
	if same {
		restamped, err = c.restamped(ch)
	}
	if isDir(a) || isDir(b) {
		c.dirs = append(c.dirs, changedDir{ch.Ino, isDir(a), isDir(b), restamped})
	}
	switch {
	case !same:
		c.mortal.add(ch.Ino)
	case isDir(b):
	case ch.Written:
		c.written.add(ch.Ino)
		c.edited.want(b)
	case restamped || !a.MTime.Equal(b.MTime):
		c.edited.want(b)
	}
	return err
}

func (c *comparison) readDirectories() (err error) {
	for _, dir := range c.dirs {
		if dir.inFrom {
			err = c.eachUnshared(c.from, c.to, dir.ino, c.lose)
		}
		if dir.inTo && err == nil {
			err = c.eachUnshared(c.to, c.from, dir.ino, c.gain)
		}
		if dir.restamped && err == nil {
			var path Path
			path, err = c.to.dirPath(dir.ino)
			c.entries.add(Entry{Kind: Changed, Path: path, Type: Directory, AttributesOnly: true})
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// eachUnshared visits the names that lead to a file in a directory of one side, but not
// of the other. With each it gives what the other has under that name, or the zero Attr.
func (c *comparison) eachUnshared(s, other *side, dir nilfs.Ino, visit func(l link, ours, theirs nilfs.Attr) error) error {
	base := other.tree
	if c.mortal.has(dir) {
		base = nil
	}
	return s.eachNameUnlike(base, dir, func(e nilfs.DirEntry) error {
		var ours, theirs nilfs.Attr
		err := c.do(func() (err error) {
			if ours, err = s.tree.Stat(e.Ino); errors.Is(err, syscall.ENOENT) {
				return ondisk.Corruptf("%q in directory inode %d names the unused inode %d", e.Name, dir, e.Ino)
			} else if err != nil || base == nil {
				return err
			}
			if theirs, err = base.Lookup(dir, e.Name); errors.Is(err, syscall.ENOENT) {
				return nil
			}
			return err
		})
		if err != nil || ours.Ino == theirs.Ino && c.survives(ours) {
			return err
		}
		return visit(link{dir, e.Name}, ours, theirs)
	})
}

// replaces reports whether a file that has taken the name of another counts as a change of that.
func replaces(a, old nilfs.Attr) bool {
	return a.Ino != 0 && old.Ino != 0 && !isDir(a) && old.Mode.Type() == a.Mode.Type()
}

func (c *comparison) lose(l link, old, a nilfs.Attr) error {
	switch {
	case c.survives(old) || c.survives(a):
		c.lost[l] = old
	case !replaces(a, old):
		return c.add(Entry{Kind: Removed}, c.from, l, old)
	}
	return nil
}

func (c *comparison) gain(l link, a, old nilfs.Attr) error {
	switch {
	case c.survives(old) || c.survives(a):
		c.gained[l] = a
		return nil
	case replaces(a, old):
		return c.add(Entry{Kind: Changed}, c.to, l, a)
	}
	return c.add(Entry{Kind: Added}, c.to, l, a)
}

// describeLinks describes what is in lost and gained.
func (c *comparison) describeLinks() (err error) {
	c.pairRenames()
	for l, a := range c.gained {
		e := Entry{Kind: Added}
		if source, renamed := c.moved[l]; renamed {
			if e.From, err = c.from.path(source); err != nil {
				return err
			}
			e.Kind = Renamed
		} else if !c.mortal.has(l.dir) && replaces(a, c.lost[l]) {
			e.Kind = Changed
			delete(c.lost, l)
		}
		if err := c.add(e, c.to, l, a); err != nil {
			return err
		}
	}
	for l, a := range c.lost {
		if err := c.add(Entry{Kind: Removed}, c.from, l, a); err != nil {
			return err
		}
	}
	return nil
}

// pairRenames finds the old name of each new one that a file has in exchange,
// and takes those out of lost.
func (c *comparison) pairRenames() {
	byFile := func(names map[link]nilfs.Attr) map[nilfs.Ino][]link {
		links := map[nilfs.Ino][]link{}
		for l, a := range names {
			if c.survives(a) {
				links[a.Ino] = append(links[a.Ino], l)
			}
		}
		return links
	}
	lost := byFile(c.lost)
	c.moved = map[link]link{}
	for ino, gained := range byFile(c.gained) {
		slices.SortFunc(gained, link.compare)
		slices.SortFunc(lost[ino], link.compare)
		for i := range min(len(gained), len(lost[ino])) {
			c.moved[gained[i]] = lost[ino][i]
			delete(c.lost, lost[ino][i])
		}
	}
}

// addEdit takes one name of a file that has changed in place.
func (c *comparison) addEdit(l link, ino nilfs.Ino) error {
	_, gained := c.gained[l]
	if _, renamed := c.moved[l]; gained && !renamed {
		return nil
	}
	var a nilfs.Attr
	if err := c.do(func() (err error) { a, err = c.to.tree.Stat(ino); return err }); err != nil {
		return err
	}
	return c.add(Entry{Kind: Changed, AttributesOnly: !c.written.has(ino)}, c.to, l, a)
}

// add completes an entry for the file at a name.
func (c *comparison) add(e Entry, s *side, l link, a nilfs.Attr) (err error) {
	if e.Type = TypeOf(a.Mode); !isDir(a) {
		e.Size = a.Size
	}
	e.Path, err = s.path(l)
	c.entries.add(e)
	return err
}
