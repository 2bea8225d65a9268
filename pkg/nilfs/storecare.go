package nilfs

import (
	"context"
	"errors"
	"syscall"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/internal/xattr"
)

// SweepStore frees what the store of extended attributes has of files that the
// kernel has deleted. It reads the inode of every file that has an entry, in short steps.
func (t *Tree) SweepStore(ctx context.Context) (err error) {
	for next, more := Ino(0), true; more && err == nil; {
		if err := ctx.Err(); err != nil {
			return err
		}
		var s *xattr.Store
		if err := t.view(RootIno, t.get, func(*file) (err error) { s, err = t.openStore(); return err }); s == nil {
			return err
		}
		err = t.change(shrinking, RootIno, t.get, func(*file) (err error) {
			if s, err = t.openStore(); s != nil {
				next, err = s.Sweep(next, t.exists)
			}
			more = s != nil && next != 0
			return err
		})
	}
	return err
}

// exists keeps the entry of a file that cannot be read.
func (t *Tree) exists(k xattr.Key) (bool, error) {
	switch f, err := t.get(k.Ino); {
	case errors.Is(err, ErrCorrupt):
		return true, nil
	case errors.Is(err, syscall.ENOENT):
		return false, nil
	case err != nil:
		return false, err
	default:
		return f.key() == k, nil
	}
}

// HasStore reports whether the tree has a store of extended attributes, even an empty one.
func (t *Tree) HasStore() (has bool, err error) {
	err = t.view(RootIno, t.get, func(*file) error {
		place, err := t.findStore()
		has = err == nil && place.dir != 0
		return err
	})
	return has, err
}

// CheckStore reads the whole store of extended attributes. Its first fault wraps ErrCorrupt.
func (t *Tree) CheckStore() error {
	return t.view(RootIno, t.get, func(*file) error {
		s, err := t.openStore()
		if s == nil {
			return err
		}
		return s.Check()
	})
}

// RebuildStore makes the store anew from all that can be read of it, and gives the files
// that have lost their attributes, or the inode 0 if all have. If no file has any, it only
// removes the store, with its access times. It needs a volume without Options.Redo.
func (t *Tree) RebuildStore() (lost []Ino, err error) {
	if t.v.Recording() {
		return nil, errors.New("the store of extended attributes cannot be rebuilt with a redo log")
	}
	err = t.change(shrinking, RootIno, t.get, func(*file) error {
		place, err := t.findStore()
		if err != nil || place.dir == 0 {
			return err
		}
		saved := &xattr.Salvage{}
		if s, err := t.openStore(); errors.Is(err, ErrCorrupt) {
			lost = []Ino{0}
		} else if err != nil {
			return err
		} else if saved, err = s.Salvage(); err != nil {
			return err
		}
		for _, k := range saved.Lost {
			if found, err := t.exists(k); err != nil {
				return err
			} else if found {
				lost = append(lost, k.Ino)
			}
		}
		if err := t.removeStore(); err != nil || saved.Empty() {
			return err
		}
		s, err := t.needStore()
		if err != nil {
			return err
		}
		return s.Restore(saved)
	})
	return lost, err
}

// removeStore leaves its directory, as an ordinary one, if someone has put other files there.
func (t *Tree) removeStore() error {
	place := t.storeAt
	t.storeAt = storePlace{found: true}
	dir, err := t.get(place.dir)
	if err != nil {
		return err
	}
	unlink := func(dir *file, name string, ino Ino) error {
		f, err := t.get(ino)
		if err == nil {
			err = t.removeAnyName(dir, name)
		}
		if err != nil {
			return err
		}
		if t.dropLink(f); f.Links > 0 {
			return nil
		}
		return t.delete(f)
	}
	for i, ino := range place.files {
		if ino != 0 {
			if err := unlink(dir, storeFiles[i], ino); err != nil {
				return err
			}
		}
	}
	t.touch(dir)
	dir.Flags &^= xattr.Immutable
	if err := dir.checkEmpty(); errors.Is(err, syscall.ENOTEMPTY) {
		return nil
	} else if err != nil {
		return err
	}
	return t.inRoot(func(root *file) error {
		root.Links--
		return unlink(root, place.name, place.dir)
	})
}
