package drivertest

import (
	"errors"
	"io/fs"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/volume"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

// WriteDated replaces a file in the root of an unmounted image, in a checkpoint
// with the given time. Empty content removes it.
func WriteDated(image string, at time.Time, name, content string) (no nilfs.CheckpointNo, err error) {
	dev, err := nilfs.OpenImage(image, nilfs.ReadWrite)
	if err != nil {
		return 0, err
	}
	defer func() { err = errors.Join(err, dev.Close()) }()
	v, err := nilfs.Open(dev, nilfs.Options{Manual: true, Now: func() time.Time { return at }})
	if err != nil {
		return 0, err
	}
	defer func() { err = errors.Join(err, v.Close()) }()
	if err := v.Present().Unlink(nilfs.RootIno, name); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return 0, err
	}
	if content != "" {
		a, err := v.Present().Create(nilfs.RootIno, name, nilfs.NewFile{Mode: ondisk.ModeRegular | 0o644})
		if err == nil {
			_, err = v.Present().WriteAt(a.Ino, []byte(content), 0)
		}
		if err != nil {
			return 0, err
		}
	}
	return v.Sync()
}

// ReadIdle reads a file of an unmounted image.
func ReadIdle(image, name string) (string, error) {
	t, err := volume.Image(image).OpenInProcess(true)
	if err != nil {
		return "", err
	}
	content, err := fs.ReadFile(t.Control.(*nilfs.Volume).Present().FS(), name)
	return string(content), errors.Join(err, t.Close())
}
