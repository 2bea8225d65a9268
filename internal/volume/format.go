package volume

import (
	"errors"
	"fmt"
	"io/fs"
	"os"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

// defaultSize is what Format makes of a new or empty file, given no size.
const defaultSize = 1 << 30

// Format formats the block device or a file, which it creates if absent, and
// gives its size. A size of 0 keeps the present one. When it refuses, the file
// stays as it was.
func (i Image) Format(size int64, o nilfs.FormatOptions) (_ int64, err error) {
	path := string(i)
	created, err := os.OpenFile(path, os.O_CREATE|os.O_EXCL|os.O_WRONLY, 0o600)
	switch {
	case err == nil:
		defer func() {
			if err != nil && !errors.Is(err, nilfs.ErrLocked) {
				err = errors.Join(err, os.Remove(path))
			}
		}()
		if err := created.Close(); err != nil {
			return 0, err
		}
	case !errors.Is(err, fs.ErrExist):
		return 0, err
	}
	image, err := i.OpenDevice(true)
	if err != nil {
		return 0, err
	}
	if size, err = format(image, size, o); err != nil {
		err = fmt.Errorf("%s: %w", path, err)
	}
	return size, errors.Join(err, image.Close())
}

func format(image *nilfs.Image, size int64, o nilfs.FormatOptions) (int64, error) {
	file := image.File()
	info, err := file.Stat()
	if err != nil {
		return 0, err
	}
	was, err := image.Size()
	switch {
	case err != nil:
		return 0, err
	case size == 0 && was == 0 && info.Mode().IsRegular():
		size = defaultSize
	case size == 0 || size == was:
		return was, nilfs.Format(image, o)
	case !info.Mode().IsRegular():
		return 0, fmt.Errorf("a file system must fill its device, which has %d bytes and not %d", was, size)
	}
	// Nothing is cut off until Format has agreed to overwrite the file.
	if err := file.Truncate(max(size, was)); err != nil {
		return 0, err
	}
	if err := nilfs.Format(sized{image, size}, o); err != nil {
		return 0, errors.Join(err, file.Truncate(was))
	}
	return size, errors.Join(file.Truncate(size), file.Sync())
}

type sized struct {
	nilfs.Device
	size int64
}

func (d sized) Size() (int64, error) { return d.size, nil }

// Create makes a new file of that size, and formats it durably.
func (i Image) Create(size int64, enlarge Enlarge, o nilfs.FormatOptions) error {
	f, err := os.OpenFile(string(i), os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	if err := errors.Join(enlarge(f, 0, size), f.Close()); err != nil {
		return err
	}
	image, err := nilfs.OpenImage(string(i), nilfs.ReadWrite)
	if err != nil {
		return err
	}
	return errors.Join(nilfs.Format(image, o), image.File().Sync(), image.Close())
}
