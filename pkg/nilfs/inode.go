package nilfs

import (
	"cmp"
	"syscall"
	"time"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/internal/redo"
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
		if hidden, err := t.hides(f); hidden || err != nil {
			return cmp.Or(err, error(syscall.ENOENT))
		}
		a = t.describe(f)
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
		if resized {
			if err := f.prefetch(min(*c.Size, int64(f.Size))); err != nil {
				return err
			}
		}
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
		a = t.describe(f)
		return t.v.record(&redo.Change{
			Kind: redo.SetAttr, Ino: ino, Mode: a.Mode, UID: a.UID, GID: a.GID, Flags: a.Flags, Size: a.Size, MTime: a.MTime, CTime: a.CTime,
		})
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
