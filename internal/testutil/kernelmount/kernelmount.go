// Package kernelmount lets the kernel judge any image.
package kernelmount

import (
	"errors"

	"github.com/nilfs-csi/nilfs-csi/internal/mount"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

// Mount is volume.MountKernel, but takes a volume with extended attributes too.
func Mount(image, dir string) error {
	r := mount.Request{Image: image, Dir: dir}
	if err := volume.MountKernel(r); !errors.Is(err, volume.ErrHasXAttrs) {
		return err
	}
	device, err := nilfs.OpenImage(image, nilfs.ReadWrite)
	if err != nil {
		return err
	}
	defer device.Close()
	return mount.WithKernel(device.File(), r)
}
