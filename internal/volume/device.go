package volume

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/nilfs-csi/nilfs-csi/internal/mounttable"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

// Claim opens an image that nobody is writing, or fails with nilfs.ErrLocked,
// and keeps writers out until it is closed.
func Claim(path string, write bool) (*nilfs.Image, error) {
	access := nilfs.ReadOnly
	if write {
		access = nilfs.ReadWrite
	}
	image, err := nilfs.OpenImage(path, access)
	if err != nil {
		return nil, err
	}
	if !write {
		err = keepWritersOut(image.File())
	}
	if err == nil {
		err = refuseAttached(path)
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

// reopenExclusively gives f the kernel's claim on a block device, which a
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
func refuseAttached(path string) error {
	resolved, err := filepath.EvalSymlinks(path)
	if err != nil {
		return err
	}
	links, _ := filepath.Glob("/sys/block/loop*/loop/backing_file")
	for _, link := range links {
		backing, err := readLine(link)
		// The names are compared first so as not to touch unrelated file systems, which may hang.
		if err != nil || filepath.Base(backing) != filepath.Base(resolved) {
			continue
		}
		if mounttable.SameFile(backing, resolved) {
			return fmt.Errorf("%s is %w (through /dev/%s)", path, nilfs.ErrLocked, filepath.Base(filepath.Dir(filepath.Dir(link))))
		}
	}
	return nil
}

func readLine(path string) (string, error) {
	b, err := os.ReadFile(path)
	return strings.TrimSuffix(string(b), "\n"), err
}

func sysfs(dev uint64) string {
	return fmt.Sprintf("/sys/dev/block/%d:%d", unix.Major(dev), unix.Minor(dev))
}

func isDevice(path string, dev uint64) bool {
	var st unix.Stat_t
	return unix.Stat(path, &st) == nil && st.Mode&unix.S_IFMT == unix.S_IFBLK && st.Rdev == dev
}

// deviceNode finds a path to a mount's block device.
func deviceNode(source string, dev uint64) (string, error) {
	if isDevice(source, dev) {
		return source, nil
	}
	if link, err := os.Readlink(sysfs(dev)); err == nil && isDevice("/dev/"+filepath.Base(link), dev) {
		return "/dev/" + filepath.Base(link), nil
	}
	return "", fmt.Errorf("/dev has no node for the device %s (%d:%d)", source, unix.Major(dev), unix.Minor(dev))
}

// loopStatus describes a loop device that shows a file from its start, and is
// nil for any other block device.
func loopStatus(node string, dev uint64) (*unix.LoopInfo64, error) {
	if _, err := os.Stat(sysfs(dev) + "/loop"); err != nil {
		return nil, nil //nolint:nilerr,nilnil // not a loop device
	}
	f, err := os.Open(node)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	status, err := unix.IoctlLoopGetStatus64(int(f.Fd()))
	if err != nil {
		return nil, &os.PathError{Op: "query", Path: node, Err: err}
	}
	if status.Offset != 0 {
		status = nil
	}
	return status, nil
}

// backs reports whether path is the file behind a loop device.
func backs(path string, loop *unix.LoopInfo64) bool {
	var st unix.Stat_t
	return loop != nil && unix.Stat(path, &st) == nil && st.Dev == loop.Device && st.Ino == loop.Inode
}

// backingFile gives the file behind a loop device, and node itself for any
// other block device.
func backingFile(node string, dev uint64) (string, error) {
	loop, err := loopStatus(node, dev)
	if err != nil || loop == nil {
		return node, err
	}
	path, err := readLine(sysfs(dev) + "/loop/backing_file")
	if err != nil {
		return "", err
	}
	if !backs(path, loop) {
		return "", fmt.Errorf("the image behind %s is not at %s: it was deleted, or attached in another mount namespace", node, path)
	}
	return path, nil
}
