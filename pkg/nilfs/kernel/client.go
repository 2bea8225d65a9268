// Package kernel controls a volume that nilfs2.ko has mounted, through its
// ioctls. Listing and Sync are open to anyone who can open the mount point.
// Changes need CAP_SYS_ADMIN and a writable mount.
package kernel

import (
	"fmt"
	"os"
	"sync"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

// maxPage bounds the memory that one listing call takes, whatever its limit.
const maxPage = 4096

// Client implements nilfs.Control. It keeps its mount busy until it is closed.
type Client struct {
	dir  *os.File
	conn syscall.RawConn

	sizing    sync.Mutex // locked across each use of RESIZE and SET_ALLOC_RANGE
	preferred *[2]int64  // what PreferSegments asked for since the last Resize
}

var _ nilfs.Control = (*Client)(nil)

// Open connects to the volume mounted at a directory. If another file system
// is there, the error is nilfs.ErrNotNILFS.
func Open(mountPoint string) (*Client, error) {
	dir, err := os.OpenFile(mountPoint, os.O_RDONLY|unix.O_DIRECTORY, 0)
	if err != nil {
		return nil, err
	}
	c := &Client{dir: dir}
	var fs unix.Statfs_t
	if err = unix.Fstatfs(int(dir.Fd()), &fs); err == nil && fs.Type != unix.NILFS_SUPER_MAGIC {
		err = nilfs.ErrNotNILFS
	}
	if err == nil {
		c.conn, err = dir.SyscallConn()
	}
	if err != nil {
		_ = dir.Close()
		return nil, fmt.Errorf("%s: %w", mountPoint, err)
	}
	return c, nil
}

// Close lets go of the mount.
func (c *Client) Close() error { return c.dir.Close() }

// Sync implements nilfs.Control.
func (c *Client) Sync() (nilfs.CheckpointNo, error) {
	var no nilfs.CheckpointNo
	err := syncCheckpoint.call(c, &no)
	return no, err
}

// Freeze waits for the changes under way, writes everything out and then
// blocks every further change, those of this interface too, until Thaw. That
// outlasts the process. It fails with nilfs.ErrBusy if the volume is frozen.
func (c *Client) Freeze() error { return freeze.call(c, new(int32)) }

// Thaw undoes Freeze, whoever called it. It fails with EINVAL if nobody did.
func (c *Client) Thaw() error { return thaw.call(c, new(int32)) }
