package fuse

import (
	"fmt"
	"os"
	"strconv"
	"strings"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

// The ioctl on a mount's root that gives its Identity, as fields that each end
// with a zero byte. Later versions may only add fields at the end.
const (
	identityMagic = "nilfs2-fuse 1"
	identitySize  = 3 * unix.PathMax
	ioctlRead     = unix.FS_IOC_GETFLAGS & 0xe0000000 // _IOC_READ, which differs between processors
	ioctlIdentify = ioctlRead | identitySize<<16 | 'n'<<8 | 0xf0
)

// Identity says what a mount serves. Its paths are as the server sees them.
type Identity struct {
	Image      string
	Socket     string             // empty if there is none
	Checkpoint nilfs.CheckpointNo // 0 for the present

	file  string // the image's fileID
	mount string // tells this mount from every other
}

// Identify asks the mount whose root is dir what it serves.
func Identify(dir string) (Identity, error) {
	root, err := os.OpenFile(dir, os.O_RDONLY|unix.O_DIRECTORY, 0)
	if err != nil {
		return Identity{}, err
	}
	defer root.Close()
	buf := make([]byte, identitySize)
	_, _, errno := unix.Syscall(unix.SYS_IOCTL, root.Fd(), ioctlIdentify, uintptr(unsafe.Pointer(&buf[0])))
	if errno != 0 && errno != unix.ENOTTY && errno != unix.ENOSYS && errno != unix.EINVAL {
		return Identity{}, &os.PathError{Op: "identify", Path: dir, Err: errno}
	}
	f := strings.SplitN(string(buf), "\x00", 7)
	if errno != 0 || len(f) < 7 || f[0] != identityMagic {
		return Identity{}, fmt.Errorf("%s is not the root of a NILFS2 FUSE mount", dir)
	}
	no, err := strconv.ParseUint(f[3], 10, 64)
	if err != nil {
		return Identity{}, &os.PathError{Op: "identify", Path: dir, Err: err}
	}
	return Identity{Image: f[1], Socket: f[2], Checkpoint: nilfs.CheckpointNo(no), file: f[4], mount: f[5]}, nil
}

func (id Identity) encode() string {
	no := strconv.FormatUint(uint64(id.Checkpoint), 10)
	return strings.Join([]string{identityMagic, id.Image, id.Socket, no, id.file, id.mount, ""}, "\x00")
}

// Serves reports whether the file or device at path is the mount's image.
func (id Identity) Serves(path string) (bool, error) {
	file, err := fileID(path)
	return err == nil && file == id.file, err
}

// Dial connects to the mount's own server, and to no other that has since
// taken over the socket's path.
func (id Identity) Dial() (*Client, error) {
	if id.Socket == "" {
		return nil, fmt.Errorf("the mount of %s has no control socket", id.Image)
	}
	return dial(id.Socket, id.mount)
}

// fileID names a file or block device alike in every mount namespace.
func fileID(path string) (string, error) {
	var st unix.Stat_t
	if err := unix.Stat(path, &st); err != nil {
		return "", &os.PathError{Op: "stat", Path: path, Err: err}
	}
	if st.Mode&unix.S_IFMT == unix.S_IFBLK {
		return fmt.Sprintf("device %d", st.Rdev), nil
	}
	return fmt.Sprintf("file %d %d", st.Dev, st.Ino), nil
}
