package fuse

import (
	"maps"
	"slices"
	"strings"
	"syscall"

	gofuse "github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/internal/xattr"
)

// fit copies a reply that may be larger than the caller's buffer.
func fit(dest []byte, value string) (uint32, gofuse.Status) {
	if copy(dest, value) < len(value) {
		return uint32(len(value)), gofuse.ERANGE
	}
	return uint32(len(value)), gofuse.OK
}

func getXAttr(t *nilfs.Tree, ino nilfs.Ino, name string, dest []byte) (uint32, gofuse.Status) {
	set, err := t.XAttrs(ino)
	value, found := set[name]
	switch {
	case err != nil:
		return 0, status(stale(err))
	case found:
		return fit(dest, value)
	case xattr.CheckName(name) != nil:
		return 0, status(xattr.CheckName(name))
	}
	return 0, gofuse.ENODATA
}

// listXAttrs leaves out the trusted ones if the caller is known not to be root. The kernel guards their values.
func listXAttrs(t *nilfs.Tree, ino nilfs.Ino, uid uint32, dest []byte) (uint32, gofuse.Status) {
	set, err := t.XAttrs(ino)
	if err != nil {
		return 0, status(stale(err))
	}
	var list strings.Builder
	for _, name := range slices.Sorted(maps.Keys(set)) {
		if uid == 0 || uid == unknownUID || !strings.HasPrefix(name, "trusted.") {
			list.WriteString(name + "\x00")
		}
	}
	return fit(dest, list.String())
}

func (fs *fileSystem) GetXAttr(_ <-chan struct{}, in *gofuse.InHeader, name string, dest []byte) (uint32, gofuse.Status) {
	return getXAttr(fs.tree, inoOf(in.NodeId), name, dest)
}

func (fs *fileSystem) ListXAttr(_ <-chan struct{}, in *gofuse.InHeader, dest []byte) (uint32, gofuse.Status) {
	return listXAttrs(fs.tree, inoOf(in.NodeId), in.Uid, dest)
}

func (fs *fileSystem) SetXAttr(cancel <-chan struct{}, in *gofuse.SetXAttrIn, name string, value []byte) gofuse.Status {
	ino := inoOf(in.NodeId)
	if err := fs.checkXAttr(&in.InHeader, name, in.Flags); err != nil {
		return status(err)
	}
	return fs.change(cancel, func() error {
		if in.SetXAttrFlags&gofuse.SETXATTR_ACL_KILL_SGID != 0 && name == xattr.AccessACL { // the kernel flags a default ACL too
			if err := fs.clearBits(ino, func(nilfs.Mode) nilfs.Mode { return unix.S_ISGID }); err != nil {
				return err
			}
		}
		return fs.tree.SetXAttr(ino, name, string(value))
	})
}

func (fs *fileSystem) RemoveXAttr(cancel <-chan struct{}, in *gofuse.InHeader, name string) gofuse.Status {
	flags := uint32(unix.XATTR_REPLACE)
	if name == xattr.AccessACL || name == xattr.DefaultACL {
		flags = 0 // a file without an ACL has the one of its mode
	}
	if err := fs.checkXAttr(in, name, flags); err != nil {
		return status(err)
	}
	st := fs.change(cancel, func() error { return fs.tree.RemoveXAttr(inoOf(in.NodeId), name) })
	if st == gofuse.ENODATA {
		return gofuse.OK
	}
	return st
}

// checkXAttr says whether an attribute may be changed. The kernel keeps the inode locked
// meanwhile. Once a request has passed, it passes again, when it may see its own effect.
func (fs *fileSystem) checkXAttr(in *gofuse.InHeader, name string, flags uint32) error {
	ino, passed := inoOf(in.NodeId), &fs.state.slotOf(in).passed
	if err := fs.checkFlags(ino, flagImmutable|flagAppend); err != nil || flags == 0 || passed.Load() != 0 {
		return err
	}
	set, err := fs.tree.XAttrs(ino)
	switch _, found := set[name]; {
	case err != nil:
		return err
	case found && flags&unix.XATTR_CREATE != 0:
		return syscall.EEXIST
	case !found && flags&unix.XATTR_REPLACE != 0:
		return syscall.ENODATA
	}
	passed.Store(1)
	return nil
}
