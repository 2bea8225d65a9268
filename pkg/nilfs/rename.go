package nilfs

import (
	"errors"
	"syscall"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/internal/redo"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

// Rename moves a name, in one step. Without replace it fails with EEXIST where
// the new name is taken.
func (t *Tree) Rename(oldDir Ino, oldName string, newDir Ino, newName string, replace bool) error {
	return t.rename(oldDir, oldName, newDir, newName, replace, nil)
}

// RenameLeavingWhiteout is Rename, and in the same step gives the old name to a
// whiteout with the given owner: the character device 0/0, which overlayfs reads as "deleted".
func (t *Tree) RenameLeavingWhiteout(oldDir Ino, oldName string, newDir Ino, newName string, replace bool, uid, gid uint32) error {
	return t.rename(oldDir, oldName, newDir, newName, replace, &NewFile{Mode: ondisk.ModeChar, UID: uid, GID: gid})
}

func (t *Tree) rename(oldDir Ino, oldName string, newDir Ino, newName string, replace bool, whiteout *NewFile) error {
	var replaced Ino
	err := t.changeNames(oldDir, oldName, newDir, newName, func(m *move) error {
		if err := m.check(replace); err != nil || m.target.Ino == m.file.ino {
			return err
		}
		if err := m.apply(); err != nil {
			return err
		}
		replaced = m.target.Ino
		c := m.change(redo.Rename)
		if whiteout != nil {
			f, err := t.makeFile(m.from, *whiteout)
			if err == nil {
				err = t.addName(m.from, oldName, f)
			}
			if err != nil {
				return err
			}
			c.Kind, c.Ino, c.Generation, c.UID, c.GID = redo.Whiteout, f.ino, f.Generation, whiteout.UID, whiteout.GID
		}
		return t.v.record(c)
	})
	if err != nil {
		return err
	}
	return t.reapUnlinked(replaced)
}

// Exchange makes each of two names lead to the other's file, in one step.
func (t *Tree) Exchange(dirA Ino, nameA string, dirB Ino, nameB string) error {
	return t.changeNames(dirA, nameA, dirB, nameB, func(m *move) (err error) {
		back := &move{t: t, from: m.to, to: m.from}
		if back.target, m.file, err = t.child(m.from, nameA); err != nil {
			return err
		}
		if m.target, back.file, err = t.child(m.to, nameB); err != nil || m.file.ino == back.file.ino {
			return err
		}
		m.replaced, back.replaced = back.file, m.file
		if err := inOrder(m.checkParent, back.checkParent, m.swapIn, back.swapIn); err != nil {
			return err
		}
		return t.v.record(m.change(redo.Exchange))
	})
}

func (t *Tree) changeNames(oldDir Ino, oldName string, newDir Ino, newName string, fn func(*move) error) error {
	return t.change(growing, oldDir, t.directory, func(from *file) (err error) {
		m := &move{t: t, from: from, to: from, oldName: oldName, newName: newName}
		if newDir != oldDir {
			if m.to, err = t.directory(newDir); err != nil {
				return err
			}
		}
		if isDots(oldName) || isDots(newName) {
			return syscall.EINVAL
		}
		return fn(m)
	})
}

// move is one rename. from and to are the same value within one directory.
type move struct {
	t                *Tree
	from, to         *file
	oldName, newName string
	file             *file
	target           record // of newName, if it is taken
	replaced         *file
}

func (m *move) change(kind redo.Kind) *redo.Change {
	return &redo.Change{Kind: kind, Dir: m.from.ino, Name: m.oldName, NewDir: m.to.ino, NewName: m.newName}
}

func (m *move) check(replace bool) (err error) {
	if _, m.file, err = m.t.child(m.from, m.oldName); err != nil {
		return err
	}
	switch err = m.t.checkNew(m.to, m.newName); {
	case replace && errors.Is(err, syscall.EEXIST):
		if m.target, m.replaced, err = m.t.child(m.to, m.newName); err != nil || m.target.Ino == m.file.ino {
			return err
		}
	case err != nil:
		return err
	}
	if err := m.checkParent(); err != nil || m.replaced == nil {
		return err
	}
	return m.replaced.checkRemovable(m.file.isDir())
}

// checkParent verifies that a directory can have its new parent.
func (m *move) checkParent() error {
	if !m.file.isDir() || m.from == m.to {
		return nil
	}
	if (m.replaced == nil || !m.replaced.isDir()) && m.to.Links >= maxDirLinks {
		return syscall.EMLINK
	}
	return m.t.checkOutside(m.file, m.to)
}

// checkOutside refuses to put a directory inside itself.
func (t *Tree) checkOutside(dir, to *file) (err error) {
	seen := map[Ino]bool{}
	for d, below := to, Ino(0); d.ino != below; {
		switch {
		case d.ino == dir.ino:
			return syscall.EINVAL
		case seen[d.ino] || !d.isDir():
			return ondisk.Corruptf("the parents of directory inode %d do not lead to the root", to.ino)
		}
		seen[d.ino], below = true, d.ino
		if d, err = t.parentOf(d); err != nil {
			return err
		}
	}
	return nil
}

func (m *move) apply() (err error) {
	t := m.t
	t.stamp(m.file, false)
	if m.replaced == nil {
		err = t.addName(m.to, m.newName, m.file)
	} else {
		t.stamp(m.to, true)
		t.dropLink(m.replaced)
		err = m.to.repoint(m.target, m.file)
	}
	if err != nil {
		return err
	}
	// Adding the new name may have split the old one's record.
	old, _, err := t.child(m.from, m.oldName)
	if err != nil {
		return err
	}
	if m.replaced != nil && m.replaced.isDir() {
		m.to.Links--
	}
	if err := t.removeName(m.from, old); err != nil {
		return err
	}
	return m.reparent()
}

// swapIn is one half of an exchange.
func (m *move) swapIn() error {
	m.t.stamp(m.file, false)
	m.t.stamp(m.from, true)
	m.t.stamp(m.to, true)
	if err := m.to.repoint(m.target, m.file); err != nil {
		return err
	}
	return m.reparent()
}

func (m *move) reparent() error {
	if !m.file.isDir() || m.from == m.to {
		return nil
	}
	m.from.Links--
	m.to.Links++
	up, _, err := m.t.child(m.file, "..")
	if err != nil {
		return err
	}
	return m.file.repoint(up, m.to)
}
