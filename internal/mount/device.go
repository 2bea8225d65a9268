package mount

import (
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"
)

// Device is the block device under a kernel mount.
type Device struct {
	source string // as the mount table gives it
	number uint64
}

// Number tells the file system on the device from every other.
func (d Device) Number() uint64 { return d.number }

func (d Device) sysfs() string {
	return fmt.Sprintf("/sys/dev/block/%d:%d", unix.Major(d.number), unix.Minor(d.number))
}

func (d Device) isAt(path string) bool {
	var st unix.Stat_t
	return unix.Stat(path, &st) == nil && st.Mode&unix.S_IFMT == unix.S_IFBLK && st.Rdev == d.number
}

// Path finds the device's node.
func (d Device) Path() (string, error) {
	if d.isAt(d.source) {
		return d.source, nil
	}
	if link, err := os.Readlink(d.sysfs()); err == nil && d.isAt("/dev/"+filepath.Base(link)) {
		return "/dev/" + filepath.Base(link), nil
	}
	return "", fmt.Errorf("/dev has no node for the device %s (%d:%d)", d.source, unix.Major(d.number), unix.Minor(d.number))
}

// loopStatus describes a loop device that shows a file from its start, and is
// nil for any other device.
func (d Device) loopStatus() (*unix.LoopInfo64, error) {
	if _, err := os.Stat(d.sysfs() + "/loop"); err != nil {
		return nil, nil //nolint:nilerr,nilnil // not a loop device
	}
	node, err := d.Path()
	if err != nil {
		return nil, err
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

// attachedAs gives the name under which a loop device got its file. That may
// mean nothing in this mount namespace.
func (d Device) attachedAs() (string, error) { return readLine(d.sysfs() + "/loop/backing_file") }

func readLine(path string) (string, error) {
	b, err := os.ReadFile(path)
	return strings.TrimSuffix(string(b), "\n"), err
}

// backs reports whether path is the file behind a loop device, and how many names that file has.
func backs(path string, loop *unix.LoopInfo64) (same bool, links uint64, _ error) {
	var st unix.Stat_t
	if err := unix.Stat(path, &st); err != nil {
		return false, 0, &fs.PathError{Op: "stat", Path: path, Err: err}
	}
	return st.Dev == loop.Device && st.Ino == loop.Inode, uint64(st.Nlink), nil //nolint:unconvert // 32 bits on arm64
}

// serves reports whether image is the device itself, or the file behind it.
func (d Device) serves(image string) (bool, error) {
	if d.isAt(image) {
		return true, nil
	}
	loop, err := d.loopStatus()
	if loop == nil {
		return false, err
	}
	same, links, err := backs(image, loop)
	if !same || links == 1 {
		return same, err
	}
	// The image's other names are other volumes. Only the end of this path holds in every mount namespace.
	attached, err := d.attachedAs()
	return filepath.Base(filepath.Dir(attached)) == filepath.Base(filepath.Dir(image)), err
}

// BackingFile gives the file behind the loop device at path. Any other path
// comes back as it is.
func BackingFile(path string) (string, error) {
	var st unix.Stat_t
	if unix.Stat(path, &st) != nil || st.Mode&unix.S_IFMT != unix.S_IFBLK {
		return path, nil
	}
	d := Device{path, st.Rdev}
	loop, err := d.loopStatus()
	if loop == nil {
		return path, err
	}
	file, err := d.attachedAs()
	if err != nil {
		return "", err
	}
	if same, _, _ := backs(file, loop); !same {
		return "", fmt.Errorf("the image behind %s is not at %s: it was deleted, or attached in another mount namespace", path, file)
	}
	return file, nil
}

// Storage gives what a resize has to change. That is image, if d is a loop device
// that shows all of it, and loop is then the device's node. Otherwise it is the
// device itself: the rest of its file is not ours.
func (d Device) Storage(image string) (path, loop string, _ error) {
	node, err := d.Path()
	if err != nil {
		return "", "", err
	}
	status, err := d.loopStatus()
	if status == nil || status.Sizelimit != 0 {
		return node, "", err
	}
	if same, _, _ := backs(image, status); !same {
		return "", "", fmt.Errorf("the image behind %s is no longer at %s", node, image)
	}
	return image, node, nil
}

// ResizeLoop gives the loop device at node the present size of its file.
func ResizeLoop(node string) error {
	loop, err := os.Open(node)
	if err != nil {
		return err
	}
	defer loop.Close()
	if err := unix.IoctlSetInt(int(loop.Fd()), unix.LOOP_SET_CAPACITY, 0); err != nil {
		return &os.PathError{Op: "set the capacity of", Path: node, Err: err}
	}
	return nil
}

// LoopOf gives the node of a loop device that has the file at path, or "".
func LoopOf(path string) (string, error) {
	resolved, err := filepath.EvalSymlinks(path)
	if err != nil {
		return "", err
	}
	links, _ := filepath.Glob("/sys/block/loop*/loop/backing_file")
	for _, link := range links {
		backing, err := readLine(link)
		// The names are compared first so as not to touch unrelated file systems, which may hang.
		if err == nil && filepath.Base(backing) == filepath.Base(resolved) && sameFile(backing, resolved) {
			return "/dev/" + filepath.Base(filepath.Dir(filepath.Dir(link))), nil
		}
	}
	return "", nil
}
