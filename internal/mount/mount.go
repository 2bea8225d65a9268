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
		err = r.mountFrom(l)
	}
	if err = errors.Join(err, l.Close()); err != nil {
		removeLoop(l.number)
	}
	return err
}

func (r Request) mountFrom(l loop) error {
	flags, data := r.Options.forImage(r.Thin).split()
	if err := unix.Mount(l.Name(), r.Dir, FSType, flags, data); err != nil {
		return fmt.Errorf("%w %s on %s: %w", ErrRefused, r.Image, r.Dir, err)
	}
	return nil
}

// Again mounts an image once more through the loop device that InKernel has found.
// Both mounts then show one file system. It reports false if the device has gone.
func Again(r Request) (bool, error) {
	l, err := mountedLoop(r.Image)
	if l == nil {
		return false, err
	}
	return true, errors.Join(r.mountFrom(*l), l.Close())
}

// InKernel reports whether the kernel has an image mounted, even if only in another
// mount namespace or in none.
func InKernel(image string) (bool, error) {
	l, err := mountedLoop(image)
	if l == nil {
		return false, err
	}
	return true, l.Close()
}

// Unmount removes a mount. It fails with EBUSY while files are open in it,
// unless its server is dead or does not answer.
func (e Entry) Unmount(ctx context.Context) error { return e.UnmountWithin(ctx, Grace, nil) }

// UnmountWithin is Unmount with a patience of the caller's choice. For a kernel
// mount it calls thaw, if there is one, before each try: unmounting a frozen
// file system succeeds, but leaves its device in use.
func (e Entry) UnmountWithin(ctx context.Context, patience time.Duration, thaw func(dir string) error) error {
	flags := unix.UMOUNT_NOFOLLOW
	if gone, silent := e.Ask(); gone || silent {
		flags |= unix.MNT_DETACH
	}
	err := Retry(ctx, patience, unix.EBUSY, func() error {
		if thaw != nil && e.fsType == FSType {
			_ = thaw(e.Path) // a broken device must not keep its mount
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
