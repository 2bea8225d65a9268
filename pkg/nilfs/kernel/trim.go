package kernel

import (
	"errors"
	"fmt"
	"math"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// trimRange is struct fstrim_range, from the first byte and for runs of any length.
type trimRange struct{ _, length, _ uint64 }

// Trim implements nilfs.Control.
func (c *Client) Trim() error {
	device, err := c.sysDevice()
	if err != nil {
		return err
	}
	sector, err := readNumber(device, "queue/logical_block_size")
	if errors.Is(err, unix.ENOENT) { // a partition
		sector, err = readNumber(filepath.Dir(device), "queue/logical_block_size")
	}
	if err != nil {
		return err
	}
	// With any other size the kernel discards the wrong blocks.
	if sector != 512 {
		return fmt.Errorf("trimming NILFS2 on sectors of %d bytes destroys data: %w", sector, errors.ErrUnsupported)
	}
	// The kernel goes by the table in memory, which may be ahead of the disk.
	if _, err := c.Sync(); err != nil {
		return err
	}
	return trim.call(c, &trimRange{length: math.MaxInt64})
}
