package nilfs

import (
	"errors"
	"strings"
	"syscall"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/internal/redo"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

const modeSetGID Mode = 0o2000

func checkName(name string) error {
	switch {
	case name == "":
		return syscall.ENOENT
	case strings.ContainsAny(name, "/\x00"):
		return syscall.EINVAL
	}
	return nil
}

// checkNew verifies that a name can be added to dir.
func (t *Tree) checkNew(dir *file, name string) error {
	if err := checkName(name); err != nil {
		return err
	}
	r, err := t.find(dir, name)
	switch {
	case err != nil:
		return err
	case dir.Links == 0:
		return syscall.ENOENT
	case r.Ino != 0:
		return syscall.EEXIST
	}
	return nil
}

func (n NewFile) inode(dir *file) (inode ondisk.Inode, target string, err error) {
	inode = ondisk.Inode{Mode: n.Mode, UID: n.UID, GID: n.GID}
	inherit := dir.Mode&modeSetGID != 0
	if inherit {
		inode.GID = dir.GID
	}
	switch n.Mode.Type() {
	case ondisk.ModeRegular, ondisk.ModeFIFO, ondisk.ModeSocket:
	case ondisk.ModeChar, ondisk.ModeBlock:
		inode.SetDevice(n.Device)
	case ondisk.ModeDir:
		if inherit {
			inode.Mode |= modeSetGID
		}
		if dir.Links >= ondisk.MaxLinks {
			err = syscall.EMLINK
		}
	case ondisk.ModeSymlink:
		switch target = n.Target; {
		case target == "":
			err = syscall.ENOENT
		case strings.Contains(target, "\x00"):
			err = syscall.EINVAL
		case len(target) >= dir.v.blockSize:
			err = syscall.ENAMETOOLONG
		}
	default:
		err = syscall.EINVAL
	}
	return inode, target, err
}

// Create makes a file of any type. In a set-group-ID directory it takes that
// directory's group, and a new directory takes the bit too.
func (t *Tree) Create(dir Ino, name string, n NewFile) (a Attr, err error) {
	err = t.change(growing, dir, t.directory, func(d *file) error {
		if err := t.checkNew(d, name); err != nil {
			return err
		}
		inode, target, err := n.inode(d)
		if err != nil {
			return err
		}
		ino, err := t.ifile.take()
		if err != nil {
			return err
		}
		f, err := t.initFile(Ino(ino), inode, dir)
		if err == nil && target != "" {
			err = f.setTarget(target)
		}
		if err != nil {
			return err
		}
		if f.isDir() {
			d.Links++
		}
		a = f.attr()
		if err := t.addName(d, name, f); err != nil {
			return err
		}
		return t.v.record(&redo.Change{
			Kind: redo.Create, Dir: dir, Name: name, Ino: a.Ino, Generation: a.Generation,
			Mode: n.Mode, UID: n.UID, GID: n.GID, Device: n.Device, Data: []byte(target),
		})
	})
	return a, err
}

// Link gives a file another name.
func (t *Tree) Link(dir Ino, name string, ino Ino) (a Attr, err error) {
	err = t.change(growing, dir, t.directory, func(d *file) error {
		f, err := t.get(ino)
		if err != nil {
			return err
		}
		switch err := t.checkNew(d, name); {
		case err != nil:
			return err
		case f.isDir():
			return syscall.EPERM
		case f.Links == 0:
			return syscall.ENOENT
		case f.Links >= ondisk.MaxLinks:
			return syscall.EMLINK
		}
		t.stamp(f, false)
		f.Links++
		a = f.attr()
		if err := t.addName(d, name, f); err != nil {
			return err
		}
		return t.v.record(&redo.Change{Kind: redo.Link, Dir: dir, Name: name, Ino: ino})
	})
	return a, err
}

// Unlink removes a name that is not a directory's.
func (t *Tree) Unlink(dir Ino, name string) error { return t.remove(dir, name, false) }

// Rmdir removes an empty directory.
func (t *Tree) Rmdir(dir Ino, name string) error { return t.remove(dir, name, true) }

func (t *Tree) remove(dir Ino, name string, wantDir bool) error {
	var unlinked Ino
	err := t.change(shrinking, dir, t.directory, func(d *file) error {
		if wantDir && isDots(name) {
			return syscall.EINVAL
		}
		r, f, err := t.child(d, name)
		if err != nil {
			return err
		}
		if err := f.checkRemovable(wantDir); err != nil {
			return err
		}
		if err := t.removeName(d, r); err != nil {
			return err
		}
		kind := redo.Unlink
		if wantDir {
			kind = redo.Rmdir
			d.Links--
		}
		t.dropLink(f)
		unlinked = f.ino
		return t.v.record(&redo.Change{Kind: kind, Dir: dir, Name: name})
	})
	if err != nil {
		return err
	}
	return t.reapUnlinked(unlinked)
}

func (f *file) checkRemovable(wantDir bool) error {
	switch {
	case wantDir && f.isDir():
		return f.checkEmpty()
	case wantDir:
		return syscall.ENOTDIR
	case f.isDir():
		return syscall.EISDIR
	}
	return nil
}

// Rename moves a name, in one step. Without replace it fails with EEXIST where
// the new name is taken.
func (t *Tree) Rename(oldDir Ino, oldName string, newDir Ino, newName string, replace bool) error {
	var replaced Ino
	err := t.change(growing, oldDir, t.directory, func(from *file) error {
		m := move{t: t, from: from, to: from, oldName: oldName, newName: newName}
		if newDir != oldDir {
			var err error
			if m.to, err = t.directory(newDir); err != nil {
				return err
			}
		}
		if err := m.check(replace); err != nil || m.target.Ino == m.file.ino {
			return err
		}
		if err := m.apply(); err != nil {
			return err
		}
		replaced = m.target.Ino
		return t.v.record(&redo.Change{Kind: redo.Rename, Dir: oldDir, Name: oldName, NewDir: newDir, NewName: newName})
	})
	if err != nil {
		return err
	}
	return t.reapUnlinked(replaced)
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

func (m *move) check(replace bool) (err error) {
	if isDots(m.oldName) || isDots(m.newName) {
		return syscall.EINVAL
	}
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
	if m.file.isDir() && m.from != m.to {
		if err := m.t.checkOutside(m.file, m.to); err != nil {
			return err
		}
		if m.replaced == nil && m.to.Links >= ondisk.MaxLinks {
			return syscall.EMLINK
		}
	}
	if m.replaced != nil {
		return m.replaced.checkRemovable(m.file.isDir())
	}
	return nil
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
	if err := t.removeName(m.from, old); err != nil || !m.file.isDir() {
		return err
	}
	if m.from.Links--; m.replaced == nil {
		m.to.Links++
	}
	if m.from == m.to {
		return nil
	}
	up, _, err := t.child(m.file, "..")
	if err != nil {
		return err
	}
	return m.file.repoint(up, m.to)
}
