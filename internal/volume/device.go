package volume

import (
	"errors"
	"fmt"
	"os"

	"golang.org/x/sys/unix"

	"github.com/nilfs-csi/nilfs-csi/internal/mount"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

// OpenDevice gives the raw blocks of an image that nobody is writing, or fails with
// nilfs.ErrLocked. It keeps writers out until it is closed.
func (i Image) OpenDevice(write bool) (*nilfs.Image, error) {
	access := nilfs.ReadOnly
	if write {
		access = nilfs.ReadWrite
	}
	image, err := nilfs.OpenImage(string(i), access)
	if err != nil {
		return nil, err
	}
	if !write {
		err = keepWritersOut(image.File())
	}
	if err == nil {
		err = i.refuseAttached()
	}
	if err != nil {
		return nil, errors.Join(err, image.Close())
	}
	return image, nil
}

func keepWritersOut(f *os.File) error {
	err := unix.Flock(int(f.Fd()), unix.LOCK_SH|unix.LOCK_NB)
	if info, statErr := f.Stat(); err == nil && statErr == nil && info.Mode()&os.ModeDevice != 0 {
		err = reopenExclusively(f)
	}
	if errors.Is(err, unix.EWOULDBLOCK) || errors.Is(err, unix.EBUSY) {
		return fmt.Errorf("%s is %w", f.Name(), nilfs.ErrLocked)
	}
	if err != nil {
		return &os.PathError{Op: "lock", Path: f.Name(), Err: err}
	}
	return nil
}

// reopenExclusively gives f the kernel's exclusive use of a block device, which a
// mount takes in place of a flock.
func reopenExclusively(f *os.File) error {
	fd, err := unix.Open(f.Name(), unix.O_RDONLY|unix.O_EXCL|unix.O_CLOEXEC, 0)
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	return unix.Dup3(fd, int(f.Fd()), unix.O_CLOEXEC)
}

// refuseAttached finds what mount -o loop leaves, which takes no flock.
func (i Image) refuseAttached() error {
	loop, err := mount.LoopOf(string(i))
	if loop != "" {
		return fmt.Errorf("%s is %w (through %s)", i, nilfs.ErrLocked, loop)
	}
	return err
}
