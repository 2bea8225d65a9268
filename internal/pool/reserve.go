package pool

import (
	"errors"
	"fmt"
	"os"

	"golang.org/x/sys/unix"

	"github.com/nilfs-csi/nilfs-csi/internal/volume"
)

// ErrCannotReserve means that the pool's file system cannot promise a thick volume its room.
var ErrCannotReserve = errors.New("the pool's file system cannot reserve space, so it holds only volumes with provisioning=thin")

// alwaysCopying are the file systems that accept fallocate, and yet need free space for every rewrite.
var alwaysCopying = map[uint32]string{0x2fc12fc1: "ZFS", unix.BCACHEFS_SUPER_MAGIC: "bcachefs"}

// noCopyOnWrite is FS_NOCOW_FL.
const noCopyOnWrite = 0x00800000

func extend(f *os.File, from, to int64, thin bool) error {
	if thin {
		return f.Truncate(to)
	}
	if from == 0 {
		if err := rewriteInPlace(f); err != nil {
			return err
		}
	}
	err := volume.Allocate(f, from, to)
	if errors.Is(err, unix.EOPNOTSUPP) {
		err = fmt.Errorf("%w: %w", ErrCannotReserve, err)
	}
	return err
}

// rewriteInPlace sees to it that what an empty file gets from fallocate lasts beyond its first write.
func rewriteInPlace(f *os.File) error {
	var st unix.Statfs_t
	if err := unix.Fstatfs(int(f.Fd()), &st); err != nil {
		return os.NewSyscallError("statfs", err)
	}
	kind := uint32(st.Type)
	if name := alwaysCopying[kind]; name != "" {
		return fmt.Errorf("%w: %s needs free space for every rewrite", ErrCannotReserve, name)
	}
	if kind != unix.BTRFS_SUPER_MAGIC {
		return nil
	}
	flags, err := unix.IoctlGetUint32(int(f.Fd()), unix.FS_IOC_GETFLAGS)
	if err == nil {
		err = unix.IoctlSetPointerInt(int(f.Fd()), unix.FS_IOC_SETFLAGS, int(flags|noCopyOnWrite))
	}
	if err != nil {
		return fmt.Errorf("%w: copy-on-write cannot be switched off: %w", ErrCannotReserve, err)
	}
	return nil
}
