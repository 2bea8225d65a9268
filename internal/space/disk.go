package space

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/nilfs-csi/nilfs-csi/internal/mount"
	"github.com/nilfs-csi/nilfs-csi/internal/pool"
)

// ErrWrongDisk means that a block volume was filled from the backup of a file
// system, or of a larger disk.
var ErrWrongDisk = errors.New("has no disk that fits it")

// FitDisk gives the file behind a mounted block volume, and its devices, the
// size in the record. A restore, a rollback or an expansion without a mount may
// have left the file shorter, and a new volume has none.
func FitDisk(p *pool.Pool, v pool.Volume) error {
	m, disks, err := mountedDisks(p, v)
	if m == nil || m.ReadOnly {
		return err
	}
	switch info, err := os.Lstat(filepath.Join(m.Path, mount.DiskFile)); {
	case errors.Is(err, fs.ErrNotExist):
		// A volume with other contents must not pass for a blank disk.
		if others, err := os.ReadDir(m.Path); err != nil {
			return err
		} else if len(others) > 0 {
			return fmt.Errorf("block volume %s %w: it holds files", v.Key, ErrWrongDisk)
		}
	case err != nil:
		return err
	case info.Size() > v.Size:
		return fmt.Errorf("block volume %s %w: expand it to the %d bytes of the one that it holds", v.Key, ErrWrongDisk, info.Size())
	case info.Size() == v.Size:
		return disks.Resize(*m)
	}
	f, err := mount.OpenDisk(*m, os.O_WRONLY|os.O_CREATE)
	if err != nil {
		return err
	}
	if err := errors.Join(f.Truncate(v.Size), f.Sync(), f.Close()); err != nil {
		return err
	}
	return disks.Resize(*m)
}

// FlushDisk brings into a block volume what its device still has in its cache.
// It does nothing to any other volume. It may have to wait for the cleaner.
func FlushDisk(p *pool.Pool, v pool.Volume) error {
	m, disks, err := mountedDisks(p, v)
	if m == nil {
		return err
	}
	return disks.Flush(*m)
}

// mountedDisks gives no mount unless v is a block volume that has a working one.
func mountedDisks(p *pool.Pool, v pool.Volume) (*mount.Entry, mount.Disks, error) {
	if !v.Block {
		return nil, mount.Disks{}, nil
	}
	disks, err := mount.DisksOf(p.Image(v.Key))
	if err != nil {
		return nil, disks, err
	}
	m, err := mount.Working(p.Image(v.Key))
	return m, disks, err
}
