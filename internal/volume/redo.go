package volume

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

// Serving says how a FUSE server opens its image.
type Serving struct {
	// MakeRedo, if set, gives room to a redo log that lasts only as long as the
	// mount. Without, the image has a log of its own or none.
	MakeRedo Enlarge
	// Inherited, if set, is the image as an earlier server had it open, with its lock.
	Inherited *os.File
}

// Serve is OpenEngine with a redo log, where there is a place for one. It also gives the
// file that has the image's lock, which stays the Volume's.
func (i Image) Serve(o nilfs.Options, s Serving) (_ *Volume, locked *os.File, err error) {
	var device *nilfs.Image
	if s.Inherited != nil {
		device, err = nilfs.AdoptImage(s.Inherited)
	} else {
		device, err = i.OpenDevice(!o.ReadOnly)
	}
	if err != nil {
		return nil, nil, err
	}
	var passing []io.Closer
	info, err := device.File().Stat()
	if o.Redo = !o.ReadOnly && err == nil && info.Mode().IsRegular(); o.Redo && s.MakeRedo != nil {
		_ = i.ReserveRedo(nilfs.RedoSize(info.Size()), s.MakeRedo) // the engine then goes without
		passing = append(passing, closerFunc(func() error { return i.removeRedo(device) }))
	}
	v, err := i.openEngineOn(device, o, passing...)
	return v, device.File(), err
}

// ReserveRedo durably gives an image that is not mounted a redo log of at least that size.
func (i Image) ReserveRedo(size int64, enlarge Enlarge) error {
	path := nilfs.RedoPath(string(i))
	image, err := os.Stat(string(i))
	if err != nil {
		return err
	}
	// Whoever may read the image must be able to read what belongs to it.
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|unix.O_NOFOLLOW|unix.O_NONBLOCK, image.Mode().Perm())
	if err != nil {
		return err
	}
	defer f.Close()
	info, err := f.Stat()
	switch {
	case err != nil || info.Size() >= size:
		return err
	case info.Size() > 0 && !nilfs.IsRedo(path):
		return fmt.Errorf("%s is not a redo log", path)
	}
	if err := enlarge(f, info.Size(), size); err != nil {
		if info.Size() == 0 {
			return errors.Join(err, os.Remove(path))
		}
		return errors.Join(err, f.Truncate(info.Size()))
	}
	dir, err := os.Open(filepath.Dir(path))
	if err != nil {
		return err
	}
	return errors.Join(f.Sync(), dir.Sync(), dir.Close())
}

// removeRedo leaves a log that may still be needed.
func (i Image) removeRedo(device *nilfs.Image) error {
	path := nilfs.RedoPath(string(i))
	sb, _, err := i.Superblock()
	if err != nil || sb.State&ondisk.StateValid == 0 || !nilfs.IsRedo(path) {
		return nil //nolint:nilerr // in doubt it stays
	}
	if _, unfinished, err := nilfs.PendingRedo(device); err != nil || unfinished {
		return nil //nolint:nilerr // in doubt it stays
	}
	if err := os.Remove(path); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

// finishRedo brings all of the redo log into an image, for a writer that knows no such log.
func finishRedo(image *nilfs.Image) error {
	_, unfinished, err := nilfs.PendingRedo(image)
	if unfinished || errors.Is(err, nilfs.ErrRedoLost) {
		return openAndClose(image, nilfs.Options{})
	}
	return nil // whoever mounts it meets any other damage too
}

// RedoLost says why the present of an image that is only being read may lack synced changes, or is nil.
func (v *Volume) RedoLost() error {
	if c, ok := v.Control.(readOnly); ok {
		return redoLost(c.reader.volume)
	}
	return nil
}

func redoLost(engine *nilfs.Volume) error {
	if _, err := engine.Present().Stat(nilfs.RootIno); errors.Is(err, nilfs.ErrRedoLost) {
		return err
	}
	return nil
}
