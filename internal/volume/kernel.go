package volume

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/nilfs-csi/nilfs-csi/internal/mount"
	"github.com/nilfs-csi/nilfs-csi/internal/volume/freeze"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/kernel"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

// MountKernel mounts an image with the kernel's NILFS2. The image stays locked
// for as long as it is mounted, whatever becomes of this process. If a copy of an
// earlier mount still has it, the two share one file system. It refuses a volume with ErrHasXAttrs.
func MountKernel(r mount.Request) error {
	if found, err := mount.Again(r); err != nil {
		return err
	} else if found {
		return Thaw(r.Dir)
	}
	image, err := nilfs.OpenImage(r.Image, nilfs.ReadWrite)
	if err != nil {
		return err
	}
	defer image.Close()
	if !r.Options.NoRecovery() {
		if err := finishRedo(image); err != nil {
			return fmt.Errorf("recover %s: %w", r.Image, err)
		}
	}
	if err := readyForKernel(image, !r.Options.NoRecovery()); err != nil {
		return err
	}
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

// ThawAndSync is Thaw, and then makes all that was written durable.
func ThawAndSync(dir string) error {
	if err := Thaw(dir); err != nil {
		return err
	}
	root, err := os.Open(dir)
	if err != nil {
		return err
	}
	defer root.Close()
	return os.NewSyscallError("syncfs", unix.Syncfs(int(root.Fd())))
}

func onKernel(dir string, do func(*kernel.Client) error) error {
	k, err := kernel.Open(dir)
	if errors.Is(err, nilfs.ErrNotNILFS) || errors.Is(err, syscall.ENOTCONN) || errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	return errors.Join(do(k), k.Close())
}

// ErrFrozen means that something other than the driver has frozen a volume.
var ErrFrozen = errors.New("the volume is frozen, as by fsfreeze, and takes no snapshot until it is thawed; " +
	"a snapshot is consistent without a freeze, so remove any backup hook that makes one")

// refuseFrozen keeps a call from waiting for a thaw that waits for the call. The
// kernel flags the superblock as clean for as long as it is frozen.
func (v *Volume) refuseFrozen(ctx context.Context) error {
	if v.device == nil || !v.writable || v.path == "" {
		return nil
	}
	// Our own freezes have a lease, unless the disk is full, and are brief.
	return mount.Retry(ctx, time.Second, ErrFrozen, func() error {
		if sb, _, err := Image(v.path).Superblock(); err == nil && sb.State&ondisk.StateValid != 0 && !freeze.Leased(v.path) {
			return ErrFrozen
		}
		return nil
	})
}
