package volume

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/nilfs-csi/nilfs-csi/internal/cli/display"
	"github.com/nilfs-csi/nilfs-csi/internal/mount"
)

// ErrWrongDisk means that a block volume was filled from the backup of a file
// system, or of a larger disk.
var ErrWrongDisk = errors.New("has no disk that fits it")

// Disks gives the devices through which a block volume is published.
func (i Image) Disks() (mount.Disks, error) { return mount.DisksOf(string(i)) }

// FitDisk gives the file behind a mounted block volume, and its devices, a size.
// A restore, a rollback or an expansion without a mount may have left the file
// shorter, and a new volume has none.
func (i Image) FitDisk(size int64) error {
	m, disks, err := i.mountedDisks()
	if m == nil || m.ReadOnly {
		return err
	}
	switch info, err := os.Lstat(filepath.Join(m.Path, mount.DiskFile)); {
	case errors.Is(err, fs.ErrNotExist):
		// A volume with other contents must not pass for a blank disk.
		if others, err := os.ReadDir(m.Path); err != nil {
			return err
		} else if len(others) > 0 {
			return fmt.Errorf("%w: it holds files", ErrWrongDisk)
		}
	case err != nil:
		return err
	case info.Size() > size:
		return fmt.Errorf("%w: expand it to the %s of the one that it holds", ErrWrongDisk, display.Exact(info.Size()))
	case info.Size() == size:
		return disks.Resize(*m)
	}
	f, err := mount.OpenDisk(*m, os.O_WRONLY|os.O_CREATE)
	if err != nil {
		return err
	}
	if err := errors.Join(f.Truncate(size), f.Sync(), f.Close()); err != nil {
		return err
	}
	return disks.Resize(*m)
}

// FlushDisk brings into a block volume what its device still has in its cache.
// It may have to wait for the cleaner.
func (i Image) FlushDisk() error {
	m, disks, err := i.mountedDisks()
	if m == nil {
		return err
	}
	return disks.Flush(*m)
}

// mountedDisks gives no mount unless the volume has a working one.
func (i Image) mountedDisks() (*mount.Entry, mount.Disks, error) {
	disks, err := i.Disks()
	if err != nil {
		return nil, disks, err
	}
	m, err := i.WorkingMount()
	return m, disks, err
}
