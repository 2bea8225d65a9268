package volume

import (
	"io"
	"strconv"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

// Serve gives the target of a volume that this process has open for writing.
// Closing the target leaves the volume open.
func Serve(v *nilfs.Volume, image string) (*Volume, error) {
	locks, err := openLockFile(image)
	if err != nil {
		return nil, err
	}
	return &Volume{
		Control: v, writable: true, closers: []io.Closer{locks},
		image: func() (*lockFile, error) { return locks, nil },
	}, nil
}

// Device opens the target's image for reading its raw blocks.
func (t *Volume) Device() (*nilfs.Image, error) {
	image, err := t.image()
	if err != nil {
		return nil, err
	}
	return nilfs.OpenImage("/proc/self/fd/"+strconv.Itoa(int(image.file.Fd())), nilfs.ReadBeside)
}
