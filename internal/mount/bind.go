package mount

import (
	"errors"
	"fmt"
	"os"
	"runtime"

	"golang.org/x/sys/unix"
)

// Bind shows the mount at from at to as well. It adds the restrictions among
// the options, and never lifts one.
func Bind(from, to string, o Options) error {
	// These four have the same values as mount flags and as mount attributes.
	return bind(from, to, o.Flags()&(unix.MS_RDONLY|unix.MS_NOSUID|unix.MS_NODEV|unix.MS_NOEXEC))
}

func bind(from, to string, flags uintptr) error {
	err := bindAtomically(from, to, flags)
	if errors.Is(err, unix.ENOSYS) {
		err = bindAndRemount(from, to, flags)
	}
	if err != nil {
		return fmt.Errorf("bind %s to %s: %w", from, to, err)
	}
	return nil
}

// bindAtomically needs Linux 5.12. A read-only mount is never seen writable,
// neither after a crash nor in the namespaces to which it propagates.
func bindAtomically(from, to string, flags uintptr) error {
	fd, err := unix.OpenTree(unix.AT_FDCWD, from, unix.OPEN_TREE_CLONE|unix.OPEN_TREE_CLOEXEC)
	if err != nil {
		return err
	}
	tree := os.NewFile(uintptr(fd), from)
	defer tree.Close()
	if err := unix.MountSetattr(fd, "", unix.AT_EMPTY_PATH, &unix.MountAttr{Attr_set: uint64(flags)}); err != nil {
		return err
	}
	return unix.MoveMount(fd, "", unix.AT_FDCWD, to, unix.MOVE_MOUNT_F_EMPTY_PATH)
}

// bindAndRemount is for older kernels. A remount does not propagate, so it first
// restricts a copy of from, in a namespace of its own, and binds that. Only where
// no mount propagates from there does it restrict to afterwards.
func bindAndRemount(from, to string, flags uintptr) error {
	var st unix.Statfs_t
	if err := unix.Statfs(from, &st); err != nil {
		return err
	}
	has := uintptr(st.Flags) & (unix.ST_RDONLY | unix.ST_NOSUID | unix.ST_NODEV | unix.ST_NOEXEC)
	restrict := func(path string) error { return unix.Mount("", path, "", unix.MS_BIND|unix.MS_REMOUNT|flags|has, "") }
	attach := func() error { return unix.Mount(from, to, "", unix.MS_BIND, "") }
	if flags&^has == 0 {
		return attach()
	}
	// A device's node is no mount of its own, and is read-only by itself.
	if source, _ := At(from); source != nil {
		err := inCopyOfNamespace(func() error {
			if err := restrict(from); err != nil {
				return err
			}
			return attach()
		})
		if err != nil {
			return err
		}
		if arrived, err := At(to); err != nil || arrived != nil && arrived.device == source.device {
			return err
		}
	}
	if err := attach(); err != nil {
		return err
	}
	if err := restrict(to); err != nil {
		return errors.Join(err, unix.Unmount(to, 0))
	}
	return nil
}

// inCopyOfNamespace runs f on a thread that has a mount namespace of its own, and then ends.
func inCopyOfNamespace(f func() error) error {
	done := make(chan error, 1)
	go func() {
		runtime.LockOSThread()
		// The main thread never ends, and /proc/self shows its namespace.
		if unix.Gettid() == unix.Getpid() {
			defer runtime.UnlockOSThread()
			done <- inCopyOfNamespace(f)
		} else if err := unix.Unshare(unix.CLONE_NEWNS); err != nil {
			done <- os.NewSyscallError("unshare", err)
		} else {
			done <- f()
		}
	}()
	return <-done
}
