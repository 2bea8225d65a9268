package volume

import (
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/nilfs-csi/nilfs-csi/internal/mount"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/check"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

// Image is a volume, named by the path of the file or block device that holds it.
type Image string

// Open opens the volume for changing it: through its mount if it has one, and
// otherwise in this process.
func (i Image) Open(ctx context.Context) (*Volume, error) {
	v, err := i.OpenInProcess(true)
	if !errors.Is(err, nilfs.ErrLocked) {
		return v, err
	}
	mounts, err := i.Mounts()
	if err != nil {
		return nil, err
	}
	// The kernel changes a volume only through a writable mount.
	for _, readOnly := range []bool{false, true} {
		for _, m := range mounts {
			if m.ReadOnly == readOnly && !m.Dead() {
				return OpenMount(m.Path, i)
			}
		}
	}
	if err := i.WaitUnlocked(ctx, mount.Grace); err != nil {
		return nil, err
	}
	return i.OpenInProcess(true)
}

// OpenInProcess runs the engine on the image. With write it fails with
// nilfs.ErrLocked if the image is in use. Without, it never writes, and the
// image may be mounted.
func (i Image) OpenInProcess(write bool) (*Volume, error) {
	if write {
		return i.OpenEngine(nilfs.Options{})
	}
	r, err := openReader(context.Background(), string(i), nilfs.Options{})
	if err != nil {
		return nil, err
	}
	return &Volume{Control: readOnly{r.volume, r}, locks: r.image, closers: []io.Closer{r}}, nil
}

// OpenEngine runs the engine on an image that nobody is writing, or fails with
// nilfs.ErrLocked. Even a read-only engine keeps writers out until it is closed.
func (i Image) OpenEngine(o nilfs.Options) (*Volume, error) {
	device, err := i.OpenDevice(!o.ReadOnly)
	if err != nil {
		return nil, err
	}
	return i.openEngineOn(device, o)
}

// openEngineOn takes over the device. The closers run after the engine's, while the image is still locked.
func (i Image) openEngineOn(device *nilfs.Image, o nilfs.Options, closers ...io.Closer) (*Volume, error) {
	v := &Volume{path: string(i), writable: !o.ReadOnly, closers: append([]io.Closer{device}, closers...)}
	v.findImage(func() (string, error) { return string(i), nil })
	// A writer may outlive the image's name.
	if v.writable {
		if _, err := v.locks(); err != nil {
			return nil, errors.Join(err, v.Close())
		}
	}
	engine, err := nilfs.Open(device, o)
	if err != nil {
		return nil, errors.Join(fmt.Errorf("%s: %w", i, err), v.Close())
	}
	v.Control, v.closers = engine, append(v.closers, engine)
	return v, nil
}

// Mounts lists the volume's mounts, oldest first.
func (i Image) Mounts() ([]mount.Entry, error) { return mount.Of(string(i)) }

// WorkingMount gives the oldest mount whose server has not died, or nil.
func (i Image) WorkingMount() (*mount.Entry, error) {
	mounts, err := i.Mounts()
	for _, m := range mounts {
		if !m.Dead() {
			return &m, nil
		}
	}
	return nil, err
}

// WritableMount gives the oldest mount through which files can be written, or nil.
func (i Image) WritableMount() (*mount.Entry, error) {
	mounts, err := i.Mounts()
	for _, m := range mounts {
		if !m.ReadOnly && !m.Dead() {
			return &m, nil
		}
	}
	return nil, err
}

// Sync brings into the image all that was written through a mount. It does
// nothing to a volume that has no writable one.
func (i Image) Sync() error {
	m, err := i.WritableMount()
	if m == nil {
		return err
	}
	v, err := OpenMount(m.Path, i)
	if err != nil {
		return err
	}
	_, err = v.Sync()
	return errors.Join(err, v.Close())
}

// CheckRecent fails if the newest checkpoint is damaged. A mount would then
// silently go back to an older one, and overwrite what came after.
func (i Image) CheckRecent() error {
	device, err := nilfs.OpenImage(string(i), nilfs.ReadOnly)
	if err != nil {
		return err
	}
	if err = errors.Join(check.Recent(device), device.Close()); errors.Is(err, nilfs.ErrCorrupt) {
		return fmt.Errorf("%w; to mend it, run on its node: nilfs-csi fsck --repair %s", err, i)
	} else if err != nil {
		return fmt.Errorf("%s: %w", i, err)
	}
	return nil
}

// Superblock gives the newer of the two superblocks, and the image's size.
func (i Image) Superblock() (newer ondisk.Superblock, size int64, err error) {
	image, err := nilfs.OpenImage(string(i), nilfs.ReadBeside)
	if err != nil {
		return newer, 0, err
	}
	defer image.Close()
	if size, err = image.Size(); err != nil {
		return newer, 0, err
	}
	read := func(offset int64) (ondisk.Superblock, error) {
		b := make([]byte, ondisk.SuperblockSize)
		if _, err := image.ReadAt(b, offset); err != nil {
			return ondisk.Superblock{}, err
		}
		return ondisk.DecodeSuperblock(b)
	}
	first, err := read(ondisk.SuperblockOffset)
	second, secondErr := read(max(ondisk.SecondSuperblockOffset(size), 0))
	if secondErr == nil && (err != nil || second.LastCheckpoint > first.LastCheckpoint) {
		return second, size, nil
	}
	if err != nil {
		err = fmt.Errorf("%s: %w", i, err)
	}
	return first, size, err
}
