package nilfs

import (
	"errors"
	"syscall"
	"time"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/internal/redo"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/internal/xattr"
)

// key leaves out the root's generation, which a received stream rewrites.
func (f *file) key() xattr.Key {
	if f.ino == RootIno {
		return xattr.Key{Ino: RootIno}
	}
	return xattr.Key{Ino: f.ino, Generation: f.Generation}
}

// storedSet gives nil for a file without attributes.
func (t *Tree) storedSet(f *file) (xattr.Set, error) {
	s, err := t.openStore()
	if s == nil {
		return nil, err
	}
	return s.Get(f.key())
}

// XAttrs gives a file's extended attributes by name. Its POSIX ACLs are among
// them, as system.posix_acl_access and system.posix_acl_default, in the form that Linux gives them.
func (t *Tree) XAttrs(ino Ino) (set map[string]string, err error) {
	err = t.view(ino, t.get, func(f *file) error {
		set, err = t.storedSet(f)
		xattr.Complete(set, f.Mode)
		return err
	})
	return set, err
}

// SetXAttr sets an extended attribute. An access ACL also sets the file's permissions.
// It fails with E2BIG if the file's attributes would take more than 256 KiB.
func (t *Tree) SetXAttr(ino Ino, name, value string) error {
	c := &redo.Change{Kind: redo.SetXAttr, Ino: ino, Name: name, Data: []byte(value)}
	return t.changeXAttrs(growing, c, func(set xattr.Set, mode Mode) (Mode, error) { return xattr.Put(set, mode, name, value) })
}

// RemoveXAttr removes an extended attribute, or fails with ENODATA.
func (t *Tree) RemoveXAttr(ino Ino, name string) error {
	return t.changeXAttrs(shrinking, &redo.Change{Kind: redo.RemoveXAttr, Ino: ino, Name: name}, func(set xattr.Set, mode Mode) (Mode, error) {
		if _, found := set[name]; !found {
			return mode, syscall.ENODATA
		}
		delete(set, name)
		return mode, nil
	})
}

func (t *Tree) changeXAttrs(need spaceRequest, c *redo.Change, edit func(xattr.Set, Mode) (Mode, error)) error {
	need.blocks = len(c.Data)/t.v.blockSize + 1
	return t.change(need, c.Ino, t.get, func(f *file) error {
		set, err := t.storedSet(f)
		had := set != nil
		if err != nil {
			return err
		} else if !had {
			set = xattr.Set{}
		}
		mode, err := edit(set, f.Mode)
		if err != nil {
			return err
		}
		encoded, err := xattr.Encode(set)
		if err == nil && (had || len(set) > 0) {
			err = t.putSet(f, encoded)
		}
		if err != nil {
			return err
		}
		// Making the store has touched the root.
		if f, err = t.get(c.Ino); err != nil {
			return err
		}
		t.stamp(f, false)
		f.Mode, f.needsCheckpoint = mode, true
		return t.v.record(c)
	})
}

func (t *Tree) putSet(f *file, encoded []byte) error {
	s, err := t.needStore()
	if err != nil {
		return err
	}
	return s.Put(f.key(), encoded)
}

// inherit gives the mode and the encoded attributes of a new file in dir.
func (t *Tree) inherit(dir *file, mode, umask Mode) (Mode, []byte, error) {
	parent, err := t.storedSet(dir)
	if err != nil {
		return 0, nil, err
	}
	set, mode := xattr.Inherit(parent, mode, umask)
	encoded, err := xattr.Encode(set)
	return mode, encoded, err
}

// dropXAttrs is for a file that is being deleted. Damage in the store does not keep
// it, since an entry that is left behind fits no other file.
func (t *Tree) dropXAttrs(f *file) error {
	if t.editing {
		return nil // the store is edited like any file
	}
	s, err := t.openStore()
	if s != nil {
		err = s.Drop(f.ino)
	}
	if errors.Is(err, ErrCorrupt) || errors.Is(err, ErrUnsupported) {
		return nil
	}
	return err
}

// HasXAttrs reports whether any file has extended attributes. The kernel's
// NILFS2 would then neither show them nor enforce the ACLs.
func (t *Tree) HasXAttrs() (has bool, err error) {
	err = t.view(RootIno, t.get, func(*file) error {
		s, err := t.openStore()
		if s == nil {
			return err
		}
		users, err := s.Users()
		has = users > 0
		return err
	})
	return has, err
}

// ATime gives the access time that SetATime has stored, or the zero Time.
func (t *Tree) ATime(ino Ino) (atime time.Time, err error) {
	err = t.view(ino, t.get, func(f *file) error {
		s, err := t.openStore()
		if s != nil {
			atime, err = s.ATime(f.key())
		}
		return err
	})
	return atime, err
}

// SetATime stores an access time beside the extended attributes, since an inode has no room for one.
func (t *Tree) SetATime(ino Ino, atime time.Time) error {
	return t.change(growing, ino, t.get, func(f *file) error {
		s, err := t.needStore()
		if err == nil {
			err = s.SetATime(f.key(), atime)
		}
		if err != nil {
			return err
		}
		return t.v.record(&redo.Change{Kind: redo.SetATime, Ino: ino, MTime: atime})
	})
}
