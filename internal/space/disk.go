package space

import (
	"errors"
	"fmt"
	"io/fs"
	"os"

	"github.com/nilfs-csi/nilfs-csi/internal/mount"
	"github.com/nilfs-csi/nilfs-csi/internal/pool"
)

// ErrNoDisk means that a block volume holds files, as after the import of another kind's backup.
var ErrNoDisk = errors.New("holds files, and no disk")

// FitDisk gives the file behind a mounted block volume, and its devices, the
// size in the record. A restore, a rollback or an expansion without a mount may
// have left the file shorter, and a new volume has none.
func FitDisk(p *pool.Pool, v pool.Volume) error {
	m, disks, err := mountedDisks(p, v)
	if m == nil || m.ReadOnly {
		return err
	}
	f, err := mount.OpenDisk(*m, os.O_WRONLY)
	if errors.Is(err, fs.ErrNotExist) {
		f, err = createDisk(*m, v)
	}
	if err != nil {
		return err
	}
	info, err := f.Stat()
	if err == nil && info.Size() < v.Size {
		err = errors.Join(f.Truncate(v.Size), f.Sync())
	}
	if err := errors.Join(err, f.Close()); err != nil {
		return err
	}
	return disks.Resize(*m)
}

// createDisk never passes off a volume with other contents as a blank disk.
func createDisk(m mount.Entry, v pool.Volume) (*os.File, error) {
	others, err := os.ReadDir(m.Path)
	if err != nil {
		return nil, err
	}
	if len(others) > 0 {
		return nil, fmt.Errorf("block volume %s %w", v.Key, ErrNoDisk)
	}
	return mount.OpenDisk(m, os.O_WRONLY|os.O_CREATE)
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
