// Package mount deals with the kernel's mounts and loop devices: it makes and
// removes them, parses their options, and says which image is behind each. It
// opens no image itself; package volume does. It keeps no state: what is mounted
// is read from the mount table, so it is right after any restart.
package mount

import (
	"bytes"
	"errors"
	"fmt"
	"os"

	"golang.org/x/sys/unix"
)

// FSType is the kernel's name for the file system.
const FSType = "nilfs2"

// Backend is a way to mount an image.
type Backend string

// The backends. Auto stands for Kernel where that works, and FUSE elsewhere.
const (
	Auto   Backend = "auto"
	Kernel Backend = "kernel"
	FUSE   Backend = "fuse"
)

// ErrNoKernel means that this machine cannot use the kernel backend.
var ErrNoKernel = errors.New("the kernel backend is not available")

// ParseBackend reads a backend's name.
func ParseBackend(s string) (Backend, error) {
	if b := Backend(s); b == Auto || b == Kernel || b == FUSE {
		return b, nil
	}
	return "", errors.New("allowed are auto, kernel and fuse")
}

// CheckKernel says why the kernel backend cannot be used, if it cannot.
func CheckKernel() error {
	release, err := kernelRelease()
	if err != nil {
		return err
	}
	for _, check := range []func(string) error{checkRelease, checkModule, checkLoop} {
		if err := check(release); err != nil {
			return fmt.Errorf("%w: %w", ErrNoKernel, err)
		}
	}
	return nil
}

func kernelRelease() (string, error) {
	var name unix.Utsname
	err := unix.Uname(&name)
	return unix.ByteSliceToString(name.Release[:]), err
}

func checkRelease(release string) error {
	var major, minor, patch int
	// A missing part stays 0, which is right for "6.6-rc1".
	_, _ = fmt.Sscanf(release, "%d.%d.%d", &major, &minor, &patch)
	if major == 6 && minor == 6 && patch < 24 {
		return fmt.Errorf("NILFS2 has known regressions in Linux %s, which 6.6.24 fixes", release)
	}
	return checkLoopRelease(release)
}

func checkLoopRelease(release string) error {
	var major, minor int
	switch n, _ := fmt.Sscanf(release, "%d.%d", &major, &minor); {
	case n < 2:
		return fmt.Errorf("cannot tell the version of Linux from %q", release)
	case major < 5 || major == 5 && minor < 8:
		return fmt.Errorf("setting up a loop device in one step needs Linux 5.8, and this is %s", release)
	}
	return nil
}

func checkModule(release string) error {
	// Asking for the file system makes the kernel load its module. Whether that
	// worked shows in the list.
	if fd, err := unix.Fsopen(FSType, unix.FSOPEN_CLOEXEC); err == nil {
		return unix.Close(fd)
	}
	list, err := os.ReadFile("/proc/filesystems")
	if err == nil && !bytes.Contains(list, []byte("\t"+FSType+"\n")) {
		return fmt.Errorf("there is no nilfs2 module in Linux %s", release)
	}
	return err
}

// checkLoop tries a device out, because a container may have the control file
// and yet see no new devices, or only a read-only /sys.
func checkLoop(string) error {
	number, err := controlLoops(unix.LOOP_CTL_ADD, -1)
	if err != nil {
		return fmt.Errorf("cannot add a loop device: %w", err)
	}
	defer removeLoop(number)
	for _, path := range []string{loopPath(number), discardLimitPath(number)} {
		if err := unix.Access(path, unix.W_OK); err != nil {
			return fmt.Errorf("%s: %w (a container needs the host's /dev and a writable /sys)", path, err)
		}
	}
	return nil
}

// HasFUSE reports whether this machine can have FUSE mounts.
func HasFUSE() bool {
	_, err := os.Stat("/dev/fuse")
	return err == nil
}
