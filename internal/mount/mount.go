package mount

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

// Grace is how long to wait for what is only passing, such as a descriptor
// that a child of this process holds between fork and exec.
const Grace = 3 * time.Second

// Request says which image to mount, and how.
type Request struct {
	Image   string
	Dir     string
	Options Options
	Thin    bool // whether the image may have holes punched in it
	// Checkpoint, unless 0, is shown read-only in place of the present. That is for FUSE alone.
	Checkpoint nilfs.CheckpointNo
}

// ServerOptions gives the options with which a FUSE server meets the request.
func (r Request) ServerOptions() string {
	options := r.Options.forImage(r.Thin)
	if r.Checkpoint != 0 {
		options = append(options, "ro", fmt.Sprint(checkpointOption, uint64(r.Checkpoint)))
	}
	return strings.Join(options, ",")
}

// ErrRefused means that the kernel would not mount what is on a device.
var ErrRefused = errors.New("mount")

// WithKernel mounts an open image through a loop device. The device keeps the
// file, and so its lock, for as long as it is mounted.
func WithKernel(image *os.File, r Request) error {
	// It lets go of the image once it is closed and not mounted.
	l, err := attach(image, unix.LoopInfo64{Flags: unix.LO_FLAGS_AUTOCLEAR | unix.LO_FLAGS_DIRECT_IO})
	if err != nil {
		return err
	}
	if !r.Thin {
		err = l.forbidDiscard()
	}
	if err == nil {
		flags, data := r.Options.forImage(r.Thin).split()
		if err = unix.Mount(l.Name(), r.Dir, FSType, flags, data); err != nil {
			err = fmt.Errorf("%w %s on %s: %w", ErrRefused, r.Image, r.Dir, err)
		}
	}
	if err = errors.Join(err, l.Close()); err != nil {
		removeLoop(l.number)
	}
	return err
}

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

func bindAndRemount(from, to string, flags uintptr) error {
	var st unix.Statfs_t
	if err := unix.Statfs(from, &st); err != nil {
		return err
	}
	flags |= uintptr(st.Flags) & (unix.ST_RDONLY | unix.ST_NOSUID | unix.ST_NODEV | unix.ST_NOEXEC)
	if err := unix.Mount(from, to, "", unix.MS_BIND, ""); err != nil {
		return err
	}
	if err := unix.Mount("", to, "", unix.MS_BIND|unix.MS_REMOUNT|flags, ""); err != nil {
		return errors.Join(err, unix.Unmount(to, 0))
	}
	return nil
}

// Unmount removes a mount. It fails with EBUSY while files are open in it,
// unless its server is dead, when there is nothing left to protect.
func (e Entry) Unmount(ctx context.Context) error { return e.UnmountWithin(ctx, Grace, nil) }

// UnmountWithin is Unmount with a patience of the caller's choice. For a kernel
// mount it calls thaw, if there is one, before each try: unmounting a frozen
// file system succeeds, but leaves its device in use for good.
func (e Entry) UnmountWithin(ctx context.Context, patience time.Duration, thaw func(dir string) error) error {
	flags := unix.UMOUNT_NOFOLLOW
	if e.Dead() {
		flags |= unix.MNT_DETACH
	}
	err := Retry(ctx, patience, unix.EBUSY, func() error {
		if thaw != nil && e.fsType == FSType {
			if err := thaw(e.Path); err != nil {
				return err
			}
		}
		return unix.Unmount(e.Path, flags)
	})
	if err != nil {
		return fmt.Errorf("unmount %s: %w", e.Path, err)
	}
	e.ReleaseDevice()
	return nil
}

// ReleaseDevice removes the loop device that e was mounted from, if it is idle.
func (e Entry) ReleaseDevice() {
	if number, ok := loopNumber(e.device, e.source); ok {
		removeLoop(number)
	}
}

// Retry repeats try while it fails with passing, for a limited time.
func Retry(ctx context.Context, patience time.Duration, passing error, try func() error) error {
	deadline := time.Now().Add(patience)
	for pause := time.Millisecond; ; pause = min(2*pause, 100*time.Millisecond) {
		if err := try(); !errors.Is(err, passing) || time.Now().After(deadline) {
			return err
		}
		select {
		case <-time.After(pause):
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}
