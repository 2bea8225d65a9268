package kernel

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

// tailBytes is the room after the segments for the second superblock.
const tailBytes = 4096

// Resize implements nilfs.Control.
func (c *Client) Resize(size int64) error {
	// Some kernels let the subtraction of the tail wrap around.
	if size < tailBytes {
		return fmt.Errorf("%d bytes hold no file system: %w", size, nilfs.ErrNoSpace)
	}
	c.sizing.Lock()
	defer c.sizing.Unlock()
	if err := resize.call(c, &size); err != nil {
		return err
	}
	c.preferred = nil
	_, err := c.Sync()
	return err
}

// PreferSegments implements nilfs.Control.
func (c *Client) PreferSegments(start, end int64) error {
	if start < 0 || end < tailBytes {
		return fmt.Errorf("bytes %d to %d hold no segment: %w", start, end, unix.ERANGE)
	}
	c.sizing.Lock()
	defer c.sizing.Unlock()
	bytes := &[2]int64{start, end}
	if err := setAllocRange.call(c, bytes); err != nil {
		return err
	}
	c.preferred = bytes
	return nil
}

// Settle implements nilfs.Control. It resizes the volume to the size that it
// has, which rewrites both superblocks. Unlike a freeze, that cannot leave
// the volume stuck if the process dies. It reads the size from /sys, so the
// caller must keep other clients from resizing meanwhile.
func (c *Client) Settle() error {
	c.sizing.Lock()
	defer c.sizing.Unlock()
	size, err := c.presentSize()
	if err != nil {
		return fmt.Errorf("finding the size of %s: %w", c.dir.Name(), err)
	}
	if err := resize.call(c, &size); err != nil {
		return err
	}
	// RESIZE forgets the preference.
	if c.preferred != nil {
		if err := setAllocRange.call(c, c.preferred); err != nil {
			return err
		}
	}
	_, err = c.Sync()
	return err
}

// presentSize gives a size that contains exactly the segments that there are.
// The device's own will not do, since it grows before the file system does.
func (c *Client) presentSize() (int64, error) {
	stat, err := c.SegmentStat()
	if err != nil {
		return 0, err
	}
	device, err := c.sysDevice()
	if err != nil {
		return 0, err
	}
	dir := filepath.Join("/sys/fs/nilfs2", filepath.Base(device))
	size, sizeErr := readNumber(dir, "device_size")
	blockSize, blockErr := readNumber(dir, "blocksize")
	blocks, segmentErr := readNumber(dir, "segments/blocks_per_segment")
	if err := errors.Join(sizeErr, blockErr, segmentErr); err != nil {
		return 0, err
	}
	g := ondisk.Geometry{BlockSize: int(blockSize), BlocksPerSegment: int(blocks)}
	if g.SegmentsIn(size) != stat.Segments {
		size = int64(stat.Segments)*g.SegmentBytes() + tailBytes
	}
	return size, nil
}

// sysDevice gives the directory of the volume's device in /sys.
func (c *Client) sysDevice() (string, error) {
	info, err := c.dir.Stat()
	if err != nil {
		return "", err
	}
	sys := info.Sys().(*syscall.Stat_t)
	return filepath.EvalSymlinks(fmt.Sprintf("/sys/dev/block/%d:%d", unix.Major(sys.Dev), unix.Minor(sys.Dev)))
}

func readNumber(dir, name string) (int64, error) {
	b, err := os.ReadFile(filepath.Join(dir, name))
	if err != nil {
		return 0, err
	}
	return strconv.ParseInt(strings.TrimSpace(string(b)), 10, 64)
}
