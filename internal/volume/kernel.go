package volume

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/nilfs-csi/nilfs-csi/internal/mount"
	"github.com/nilfs-csi/nilfs-csi/internal/volume/freeze"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/kernel"
)

// MountKernel mounts an image with the kernel's NILFS2. The image stays locked
// for as long as it is mounted, whatever becomes of this process.
func MountKernel(r mount.Request) error {
	image, err := nilfs.OpenImage(r.Image, nilfs.ReadWrite)
	if err != nil {
		return err
	}
	defer image.Close()
	err = mount.WithKernel(image.File(), r)
	// The kernel cannot recover from a crash if a deleted file was synced since
	// the last checkpoint, and would refuse the image for ever. The engine can.
	if errors.Is(err, unix.ESTALE) {
		if err := openAndClose(image, nilfs.Options{}); err != nil {
			return fmt.Errorf("recover %s: %w", r.Image, err)
		}
		err = mount.WithKernel(image.File(), r)
	}
	// The kernel says little more than EINVAL, so ask the engine too.
	if errors.Is(err, mount.ErrRefused) {
		err = errors.Join(err, openAndClose(image, nilfs.Options{ReadOnly: true}))
	}
	return err
}

func openAndClose(image *nilfs.Image, o nilfs.Options) error {
	engine, err := nilfs.Open(image, o)
	if err != nil {
		return err
	}
	return engine.Close()
}

// ClearFreeze is Thaw for a volume that a dying process may still be freezing.
func ClearFreeze(ctx context.Context, dir string) error {
	return onKernel(dir, func(k *kernel.Client) error { return freeze.Clear(ctx, k) })
}

// Thaw undoes the freeze that a killed cleaner may have left on a kernel mount.
// It does nothing on any other directory.
func Thaw(dir string) error { return onKernel(dir, freeze.Thaw) }

func onKernel(dir string, do func(*kernel.Client) error) error {
	k, err := kernel.Open(dir)
	if errors.Is(err, nilfs.ErrNotNILFS) || errors.Is(err, syscall.ENOTCONN) || errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	return errors.Join(do(k), k.Close())
}
