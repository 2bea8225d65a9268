package fuse

import (
	"encoding/binary"
	"syscall"

	gofuse "github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

// The flags of chattr(1) that are honoured. The kernel leaves that to the
// server on FUSE.
const (
	flagImmutable = 0x10
	flagAppend    = 0x20
)

// FS_IOC_FSGETXATTR, with which the kernel reads the flags before it sets them.
const (
	ioctlGetXFlags = ioctlRead | 28<<16 | 'X'<<8 | 31
	xflagImmutable = 0x08
	xflagAppend    = 0x10
)

func (fs *fileSystem) noteFlags(flags uint32) {
	if flags&(flagImmutable|flagAppend) != 0 {
		fs.state.anyFlags.Store(1)
	}
}

// checkFlags gives EPERM if the inode has one of the flags.
func (fs *fileSystem) checkFlags(ino nilfs.Ino, flags uint32) error {
	if fs.state.anyFlags.Load() == 0 {
		return nil
	}
	a, err := fs.tree.Stat(ino)
	if err == nil && a.Flags&flags != 0 {
		return syscall.EPERM
	}
	return err
}

// checkWritable gives EPERM if a flag forbids writing to a file that is open in this way.
func (fs *fileSystem) checkWritable(ino nilfs.Ino, openFlags uint32) error {
	if openFlags&unix.O_APPEND != 0 {
		return fs.checkFlags(ino, flagImmutable)
	}
	return fs.checkFlags(ino, flagImmutable|flagAppend)
}

// checkRemovalFlags gives EPERM if a flag keeps the name in its directory.
func (fs *fileSystem) checkRemovalFlags(dir nilfs.Ino, name string) error {
	if fs.state.anyFlags.Load() == 0 {
		return nil
	}
	a, err := fs.tree.Lookup(dir, name)
	if err != nil {
		return err
	}
	if a.Flags&(flagImmutable|flagAppend) != 0 {
		return syscall.EPERM
	}
	return fs.checkFlags(dir, flagImmutable|flagAppend)
}

func (fs *fileSystem) Ioctl(cancel <-chan struct{}, in *gofuse.IoctlIn, arg []byte, _ *gofuse.IoctlOut, out []byte) gofuse.Status {
	clear(out) // all of it is sent, and it may contain another file's data
	ino := inoOf(in.NodeId)
	switch {
	case in.Cmd == ioctlIdentify && ino == nilfs.RootIno:
		copy(out, fs.identity.encode())
		return gofuse.OK
	case (in.Cmd == unix.FS_IOC_GETFLAGS || in.Cmd == ioctlGetXFlags) && len(out) >= 4:
		a, err := fs.tree.Stat(ino)
		if in.Cmd == ioctlGetXFlags {
			a.Flags = xflags(a.Flags)
		}
		binary.NativeEndian.PutUint32(out, a.Flags)
		return status(err)
	case in.Cmd == unix.FS_IOC_SETFLAGS && len(arg) >= 4:
		if in.Uid != 0 { // kernels before 5.13 check nothing
			return gofuse.EPERM
		}
		return fs.change(cancel, func() error { return fs.setFlags(ino, binary.NativeEndian.Uint32(arg)) })
	}
	return gofuse.Status(syscall.ENOTTY)
}

func xflags(flags uint32) (x uint32) {
	if flags&flagImmutable != 0 {
		x |= xflagImmutable
	}
	if flags&flagAppend != 0 {
		x |= xflagAppend
	}
	return x
}

func (fs *fileSystem) setFlags(ino nilfs.Ino, flags uint32) error {
	a, err := fs.tree.Stat(ino)
	if err != nil {
		return err
	}
	if (a.Flags^flags)&^(flagImmutable|flagAppend) != 0 {
		return syscall.EOPNOTSUPP
	}
	fs.noteFlags(flags)
	_, err = fs.tree.SetAttr(ino, nilfs.AttrChange{Flags: &flags})
	return err
}
