package fuse

import (
	"encoding/binary"
	"math"
	"slices"
	"syscall"

	gofuse "github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

// The flags of chattr(1). The kernel leaves it to the server to honour them.
const (
	flagSync      = 0x08
	flagImmutable = 0x10
	flagAppend    = 0x20
	flagNoDump    = 0x40
	flagNoATime   = 0x80
	flagDirSync   = 0x10000
	flagTopDir    = 0x20000

	honouredFlags = flagSync | flagImmutable | flagAppend | flagDirSync
	// settableFlags are those that kernel NILFS2 stores.
	settableFlags = 0x380ff
)

// FS_IOC_FSGETXATTR and FS_IOC_FSSETXATTR, whose argument starts with some of the flags, in other bits.
const (
	fsxattrSize    = 28
	ioctlGetXFlags = ioctlRead | fsxattrSize<<16 | 'X'<<8 | 31
	ioctlSetXFlags = unix.FS_IOC_SETFLAGS&0xe0000000 | fsxattrSize<<16 | 'X'<<8 | 32
)

var xflagOf = map[uint32]uint32{flagImmutable: 0x08, flagAppend: 0x10, flagSync: 0x20, flagNoATime: 0x40, flagNoDump: 0x80}

// unknownUID is the caller of a request where mounts can be idmapped. Such a kernel checks the caller itself.
const unknownUID = math.MaxUint32

func (fs *fileSystem) noteFlags(flags uint32) {
	if flags&honouredFlags != 0 {
		fs.state.anyFlags.Store(1)
	}
}

func (fs *fileSystem) hasFlags(ino nilfs.Ino, flags uint32) bool {
	return fs.checkFlags(ino, flags) != nil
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
		return fs.change(cancel, func() error { return fs.setFlags(in, binary.NativeEndian.Uint32(arg), math.MaxUint32) })
	case in.Cmd == ioctlSetXFlags && len(arg) >= fsxattrSize:
		var flags, mask uint32
		x := binary.NativeEndian.Uint32(arg)
		for flag, xflag := range xflagOf {
			if mask |= flag; x&xflag != 0 {
				flags |= flag
			}
		}
		// The rest is extent sizes and the project.
		if x != xflags(flags) || slices.Max(arg[4:fsxattrSize]) != 0 {
			return gofuse.ENOTSUP
		}
		return fs.change(cancel, func() error { return fs.setFlags(in, flags, mask) })
	}
	return gofuse.Status(syscall.ENOTTY)
}

func xflags(flags uint32) (x uint32) {
	for flag, xflag := range xflagOf {
		if flags&flag != 0 {
			x |= xflag
		}
	}
	return x
}

// setFlags sets the flags that are in mask.
func (fs *fileSystem) setFlags(in *gofuse.IoctlIn, flags, mask uint32) error {
	a, err := fs.tree.Stat(inoOf(in.NodeId))
	if err != nil {
		return err
	}
	if flags |= a.Flags &^ mask; a.Mode.Type() != ondisk.ModeDir {
		flags &^= flagDirSync | flagTopDir
	}
	switch changed := a.Flags ^ flags; {
	case in.Uid != 0 && in.Uid != unknownUID && (in.Uid != a.UID || changed&(flagImmutable|flagAppend) != 0):
		return syscall.EPERM // kernels before 5.13 check nothing
	case changed&^settableFlags != 0:
		return syscall.EOPNOTSUPP
	}
	fs.noteFlags(flags)
	_, err = fs.tree.SetAttr(a.Ino, nilfs.AttrChange{Flags: &flags})
	return err
}
