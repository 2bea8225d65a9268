package nilfs

import (
	"errors"
	"fmt"
	"iter"
	"strings"
	"syscall"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

// record is the place of a name in a directory.
type record struct {
	block BlockOff
	ondisk.Dirent
	prev ondisk.Dirent // the record before it in the block, if Pos > 0
}

// records yields the records of one block of a directory.
func (f *file) records(off BlockOff) iter.Seq2[ondisk.Dirent, error] {
	return func(yield func(ondisk.Dirent, error) bool) {
		b, err := f.block(off)
		if b == nil {
			yield(ondisk.Dirent{}, fmt.Errorf("directory inode %d: %w", f.ino, orCorrupt(err, "a block is missing")))
			return
		}
		for d, err := range ondisk.Dirents(b) {
			if err != nil {
				err = fmt.Errorf("directory inode %d: %w", f.ino, err)
			}
			if !yield(d, err) {
				return
			}
		}
	}
}

// findIn searches the blocks [first, end) of a directory. Ino is 0 if the
// name is not there.
func (f *file) findIn(first, end BlockOff, name string) (record, error) {
	for off := first; off < end; off++ {
		var prev ondisk.Dirent
		for d, err := range f.records(off) {
			if err != nil {
				return record{}, err
			}
			if d.Ino != 0 && string(d.Name) == name {
				return record{off, d, prev}, nil
			}
			prev = d
		}
	}
	return record{}, nil
}

// find gives Ino 0 for a name that is not there, or is hidden.
func (t *Tree) find(dir *file, name string) (record, error) {
	if hidden, err := t.hidesName(dir, name); hidden || err != nil {
		return record{}, err
	}
	return t.findAny(dir, name)
}

func (t *Tree) findAny(dir *file, name string) (record, error) {
	if len(name) > ondisk.MaxNameLen {
		return record{}, syscall.ENAMETOOLONG
	}
	index, err := t.indexes.of(dir)
	if err != nil {
		return record{}, err
	}
	if index == nil {
		return dir.findIn(0, dir.blockCount(), name)
	}
	for off := range index.blocks(name) {
		if r, err := dir.findIn(off, off+1, name); err != nil || r.Ino != 0 {
			return r, err
		}
	}
	return record{}, nil
}

// parentOf gives the directory that names dir. The root is its own, whatever its
// ".." says: the mkfs of 2010 left inode 0 there.
func (t *Tree) parentOf(dir *file) (*file, error) {
	if dir.ino == RootIno {
		return dir, nil
	}
	_, parent, err := t.child(dir, "..")
	return parent, err
}

// child finds a name that must exist, and gives its file too.
func (t *Tree) child(dir *file, name string) (record, *file, error) {
	r, err := t.find(dir, name)
	if err != nil {
		return r, nil, err
	}
	if r.Ino == 0 {
		return r, nil, syscall.ENOENT
	}
	f, err := t.get(r.Ino)
	if errors.Is(err, syscall.ENOENT) && dir.Links > 0 {
		err = ondisk.Corruptf("%q in directory inode %d names the unused inode %d", name, dir.ino, r.Ino)
	}
	return r, f, err
}

// findRoom gives a record with slack for need bytes. It adds a block if need be.
func (t *Tree) findRoom(dir *file, need int) (record, error) {
	index, err := t.indexes.of(dir)
	if err != nil {
		return record{}, err
	}
	end := dir.blockCount()
	for off := index.firstWithRoom(need); off < end; off++ {
		for d, err := range dir.records(off) {
			if dir.ino == RootIno && off == 0 && string(d.Name) == ".." {
				d.Ino = RootIno // see parentOf
			}
			if err != nil || d.Slack() >= need {
				return record{block: off, Dirent: d}, err
			}
		}
	}
	dir.Size += uint64(t.v.blockSize)
	return record{block: end, Dirent: ondisk.Dirent{Len: t.v.blockSize}}, nil
}

func (t *Tree) addName(dir *file, name string, f *file) error {
	hidden, err := t.hidesName(dir, name)
	if hidden {
		err = t.renameStore(dir)
	}
	if err != nil {
		return err
	}
	return t.addAnyName(dir, name, f)
}

func (t *Tree) addAnyName(dir *file, name string, f *file) error {
	t.stamp(dir, true)
	r, err := t.findRoom(dir, ondisk.DirentLen(len(name)))
	if err != nil {
		return err
	}
	b, _, err := dir.edit(r.block)
	if err != nil {
		return err
	}
	added := ondisk.Dirent{Pos: r.Pos + r.Len - r.Slack(), Len: r.Slack(), Ino: f.ino, Type: f.Mode.Type(), Name: []byte(name)}
	if r.Ino != 0 {
		r.Len -= added.Len
		r.Encode(b)
	}
	added.Encode(b)
	return t.indexes.added(dir, r.block, name)
}

func (t *Tree) removeName(dir *file, r record) error {
	t.stamp(dir, true)
	b, _, err := dir.edit(r.block)
	if err != nil {
		return err
	}
	name := string(r.Name)
	if r.Pos > 0 {
		r.prev.Len += r.Len
		r.prev.Encode(b)
	}
	r.Ino = 0
	r.Encode(b)
	return t.indexes.removed(dir, r.block, name)
}

// repoint makes an existing name lead to another file. f must be touched.
func (f *file) repoint(r record, to *file) error {
	b, _, err := f.edit(r.block)
	if err == nil {
		r.Ino, r.Type = to.ino, to.Mode.Type()
		r.Encode(b)
	}
	return err
}

func isDots(name string) bool { return name == "." || name == ".." }

func (f *file) checkEmpty() error {
	for off := range f.blockCount() {
		for d, err := range f.records(off) {
			if err != nil {
				return err
			}
			if d.Ino != 0 && !isDots(string(d.Name)) {
				return syscall.ENOTEMPTY
			}
		}
	}
	return nil
}

// Lookup describes the file that has the given name in a directory.
func (t *Tree) Lookup(dir Ino, name string) (a Attr, err error) {
	err = t.view(dir, t.directory, func(d *file) error {
		var f *file
		if name == ".." {
			f, err = t.parentOf(d)
		} else {
			_, f, err = t.child(d, name)
		}
		if err == nil {
			a = t.describe(f)
		}
		return err
	})
	return a, err
}

// Resolve describes the file at a path from the root, in which slashes part
// names of any other bytes. It follows no symbolic link.
func (t *Tree) Resolve(path string) (Attr, error) {
	a, err := t.Stat(RootIno)
	for name := range strings.SplitSeq(path, "/") {
		if err == nil && name != "" {
			a, err = t.Lookup(a.Ino, name)
		}
	}
	return a, err
}

// ReadDir yields a directory's entries from a position on, "." and ".."
// included. The first position is 0. The tree may be used and changed
// meanwhile: a name that stays throughout is yielded exactly once.
func (t *Tree) ReadDir(dir Ino, pos int64) iter.Seq2[DirEntry, error] {
	return func(yield func(DirEntry, error) bool) {
		size := int64(t.v.blockSize)
		var entries []DirEntry
		for at, more := max(pos, 0), true; more; at += size - at%size {
			entries = entries[:0]
			err := t.view(dir, t.directory, func(f *file) (err error) {
				if more = at < int64(f.Size); more {
					entries, err = f.appendEntries(entries, at)
				}
				return err
			})
			for _, e := range entries {
				if !yield(e, nil) {
					return
				}
			}
			if err != nil {
				yield(DirEntry{}, err)
				return
			}
		}
	}
}

// appendEntries appends the entries from a position to the end of its block.
func (f *file) appendEntries(entries []DirEntry, at int64) ([]DirEntry, error) {
	off, from := f.split(at)
	for d, err := range f.records(off) {
		if err != nil {
			return entries, err
		}
		if d.Ino == 0 || d.Pos < from {
			continue
		}
		name := string(d.Name)
		if name == "" || strings.ContainsAny(name, "/\x00") {
			return entries, ondisk.Corruptf("directory inode %d holds the name %q", f.ino, name)
		}
		if hidden, err := f.tree.hidesName(f, name); err != nil {
			return entries, err
		} else if !hidden {
			entries = append(entries, DirEntry{Name: name, Ino: d.Ino, Type: d.Type, Next: at + int64(d.Pos+d.Len-from)})
		}
	}
	return entries, nil
}
