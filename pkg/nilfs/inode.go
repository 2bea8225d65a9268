package nilfs

import (
	"math"
	"syscall"
	"time"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

func (f *file) attr() Attr {
	a := Attr{
		Ino: f.ino, Generation: f.Generation, Mode: f.Mode, Links: uint32(f.Links), UID: f.UID, GID: f.GID,
		Flags: f.Flags, Size: int64(f.Size), Sectors: f.Sectors,
		MTime: time.Unix(f.MTime, int64(f.MTimeNsec)), CTime: time.Unix(f.CTime, int64(f.CTimeNsec)),
	}
	if t := f.Mode.Type(); t == ondisk.ModeChar || t == ondisk.ModeBlock {
		a.Device = f.Device()
	}
	return a
}

// Stat describes a file.
func (t *Tree) Stat(ino Ino) (a Attr, err error) {
	err = t.view(ino, t.get, func(f *file) error {
		a = f.attr()
		return nil
	})
	return a, err
}

// SetAttr changes a file's attributes and gives the result.
func (t *Tree) SetAttr(ino Ino, c AttrChange) (a Attr, err error) {
	get := t.get
	if c.Size != nil {
		if get = t.regular; *c.Size < 0 {
			return a, syscall.EINVAL
		}
	}
	err = t.change(shrinking, ino, get, func(f *file) error {
		resized := c.Size != nil && uint64(*c.Size) != f.Size
		t.stamp(f, resized)
		if resized {
			if err := f.resize(*c.Size); err != nil {
				return err
			}
		}
		if c.Perm != nil {
			f.Mode = f.Mode.Type() | *c.Perm&ondisk.ModePerm
		}
		setIfGiven(&f.UID, c.UID)
		setIfGiven(&f.GID, c.GID)
		setIfGiven(&f.Flags, c.Flags)
		if c.MTime != nil {
			f.setMTime(*c.MTime)
		}
		if c.CTime != nil {
			f.setCTime(*c.CTime)
		}
		a = f.attr()
		return nil
	})
	return a, err
}

func setIfGiven(field, value *uint32) {
	if value != nil {
		*field = *value
	}
}

// ReadLink gives the target of a symbolic link.
func (t *Tree) ReadLink(ino Ino) (target string, err error) {
	err = t.view(ino, t.get, func(f *file) error {
		if f.Mode.Type() != ondisk.ModeSymlink {
			return syscall.EINVAL
		}
		b, err := f.block(0)
		if b == nil || f.Size >= uint64(len(b)) {
			return orCorrupt(err, "a symbolic link has no target")
		}
		target = string(b[:f.Size])
		return nil
	})
	return target, err
}

// initFile makes the allocated inode ino a new file with one name.
func (t *Tree) initFile(ino Ino, inode ondisk.Inode, parent Ino) (*file, error) {
	f, err := t.v.newFile(t, ino, inode)
	if err != nil {
		return nil, err
	}
	t.stamp(f, true)
	t.inodes++
	t.v.generation++
	f.Links, f.Generation, f.needsCheckpoint = 1, t.v.generation, true
	if !f.isDir() {
		return f, nil
	}
	b, _, err := f.edit(0)
	if err != nil {
		return nil, err
	}
	f.Links, f.Size = 2, uint64(len(b))
	dot := ondisk.Dirent{Len: ondisk.DirentLen(1), Ino: ino, Type: ondisk.ModeDir, Name: []byte(".")}
	dot.Encode(b)
	ondisk.Dirent{Pos: dot.Len, Len: len(b) - dot.Len, Ino: parent, Type: ondisk.ModeDir, Name: []byte("..")}.Encode(b)
	return f, nil
}

func (f *file) setTarget(target string) error {
	b, _, err := f.makeDirty(0, false)
	if err == nil {
		clear(b)
		f.Size = uint64(copy(b, target))
	}
	return err
}

// dropLink notes that f has lost a name, and deletes it with the last.
func (t *Tree) dropLink(f *file) error {
	t.stamp(f, false)
	if f.Links--; f.isDir() {
		f.Links = 0
	}
	switch {
	case f.Links > 0:
		return nil
	case t.held[f.ino] == 0:
		return t.delete(f)
	case t.orphans == nil:
		t.orphans = map[Ino]bool{}
	}
	t.orphans[f.ino] = true
	return nil
}

func (t *Tree) delete(f *file) error {
	t.touch(f)
	if err := f.punchRange(0, math.MaxUint64); err != nil {
		return err
	}
	delete(t.orphans, f.ino)
	t.indexes.drop(f.ino)
	t.inodes--
	t.ifile.cursor = min(t.ifile.cursor, uint64(f.ino))
	f.Inode = ondisk.Inode{}
	if err := t.writeBack(f); err != nil {
		return err
	}
	return t.ifile.setAllocated(uint64(f.ino), false)
}

// Hold keeps a file alive after its last name is gone, as an open descriptor
// does, until it has been released as often as held or the volume is closed.
func (t *Tree) Hold(ino Ino) {
	t.v.mu.Lock()
	defer t.v.mu.Unlock()
	if t.readOnly() {
		return
	}
	if t.held == nil {
		t.held = map[Ino]uint64{}
	}
	t.held[ino]++
}

// Release undoes count calls of Hold. If it fails for lack of space, the holds
// are gone all the same, and releasing 0 tries the deletion again.
func (t *Tree) Release(ino Ino, count uint64) error {
	v := t.v
	v.mu.Lock()
	if t.held[ino] > count {
		t.held[ino] -= count
	} else {
		delete(t.held, ino)
	}
	unused := func() bool { return t.orphans[ino] && t.held[ino] == 0 }
	due := unused()
	v.mu.Unlock()
	if !due {
		return nil
	}
	return v.change(freeing, func() error {
		if !unused() {
			return nil
		}
		return t.deleteOrphan(ino)
	})
}

func (t *Tree) deleteOrphan(ino Ino) error {
	f, err := t.get(ino)
	if err != nil {
		return err
	}
	return t.delete(f)
}

// deleteOrphans deletes as many files without a name as there is room for.
func (t *Tree) deleteOrphans() error {
	for ino := range t.orphans {
		if t.v.admit(freeing) != nil {
			break
		}
		if err := inOrder(func() error { return t.deleteOrphan(ino) }, t.v.spill); err != nil {
			return err
		}
	}
	return nil
}
