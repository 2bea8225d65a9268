package nilfs

import (
	"math"
	"strings"
	"syscall"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/internal/redo"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

const (
	modeSetGID Mode = 0o2000
	// maxDirLinks is what the count can hold, less one for an exchange that is half done.
	// The kernel makes no directory past ondisk.MaxLinks, but takes one as it finds it.
	maxDirLinks = math.MaxUint16 - 1
	// inheritedFlags are s, u, c, S, d, A, m, t and D of chattr(1), and dirFlags D and T.
	inheritedFlags, dirFlags = 0x184cf, 0x30000
)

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
	case ondisk.ModeRegular:
		inode.Flags = dir.Flags & inheritedFlags &^ dirFlags
	case ondisk.ModeFIFO, ondisk.ModeSocket:
	case ondisk.ModeChar, ondisk.ModeBlock:
		inode.SetDevice(n.Device)
	case ondisk.ModeDir:
		if inode.Flags = dir.Flags & inheritedFlags; inherit {
			inode.Mode |= modeSetGID
		}
		if dir.Links >= maxDirLinks {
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
// directory's group, and a new directory takes the bit too. Regular files and
// directories take the flags of chattr(1) that are meant to be inherited. The
// directory's default ACL, if it has one, gives the file its own.
func (t *Tree) Create(dir Ino, name string, n NewFile) (a Attr, err error) {
	err = t.change(growing, dir, t.directory, func(d *file) error {
		if err := t.checkNew(d, name); err != nil {
			return err
		}
		f, err := t.makeFile(d, n)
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
		return t.v.record(n.change(f, dir, name))
	})
	return a, err
}

// CreateUnnamed makes a regular file as if in dir, but with no name, as O_TMPFILE does.
// The caller must Hold it. It is deleted when it is released, unless LinkHeld has come first.
func (t *Tree) CreateUnnamed(dir Ino, n NewFile) (a Attr, err error) {
	if n.Mode.Type() != ondisk.ModeRegular {
		return a, syscall.EINVAL
	}
	err = t.change(growing, dir, t.directory, func(d *file) error {
		f, err := t.makeFile(d, n)
		if err != nil {
			return err
		}
		t.dropLink(f)
		a = f.attr()
		return t.v.record(n.change(f, dir, ""))
	})
	return a, err
}

// makeFile gives a new inode that counts one name in dir.
func (t *Tree) makeFile(dir *file, n NewFile) (*file, error) {
	inode, target, err := n.inode(dir)
	if err != nil {
		return nil, err
	}
	var xattrs []byte
	if inode.Mode, xattrs, err = t.inherit(dir, inode.Mode, n.Umask); err != nil {
		return nil, err
	}
	ino, err := t.ifile.take()
	if err != nil {
		return nil, err
	}
	f, err := t.initFile(Ino(ino), inode, dir.ino)
	if err == nil && target != "" {
		err = f.setTarget(target)
	}
	if err == nil && len(xattrs) > 0 {
		err = t.putSet(f, xattrs)
	}
	return f, err
}

func (n NewFile) change(f *file, dir Ino, name string) *redo.Change {
	c := &redo.Change{Kind: redo.Create, Dir: dir, Name: name, Ino: f.ino, Generation: f.Generation, Mode: f.Mode, UID: n.UID, GID: n.GID, Device: n.Device}
	if n.Mode.Type() == ondisk.ModeSymlink {
		c.Data = []byte(n.Target)
	}
	return c
}

// Link gives a file another name.
func (t *Tree) Link(dir Ino, name string, ino Ino) (Attr, error) {
	return t.link(dir, name, ino, false)
}

// LinkHeld is Link, but also takes a file that has no name and is still held.
func (t *Tree) LinkHeld(dir Ino, name string, ino Ino) (Attr, error) {
	return t.link(dir, name, ino, true)
}

func (t *Tree) link(dir Ino, name string, ino Ino, unnamed bool) (a Attr, err error) {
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
		case f.Links == 0 && (!unnamed || t.unused(ino)): // the deletion of an unused one may have begun
			return syscall.ENOENT
		case f.Links >= ondisk.MaxLinks:
			return syscall.EMLINK
		}
		t.stamp(f, false)
		delete(t.orphans, ino)
		f.Links++
		f.needsCheckpoint = f.needsCheckpoint || f.Links == 1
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
