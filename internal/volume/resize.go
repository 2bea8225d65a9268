package volume

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/nilfs-csi/nilfs-csi/internal/mount"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/gc"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

// sectorSize is the unit of a loop device's capacity.
const sectorSize = 512

// Enlarge takes a file from one size to a larger one, or leaves it as it was.
type Enlarge func(f *os.File, from, to int64) error

// Allocate is the Enlarge that reserves the new space.
func Allocate(f *os.File, from, to int64) error {
	for {
		switch err := reserve(f, from, to-from); {
		case err == nil:
			return nil
		case !errors.Is(err, unix.EINTR):
			// Some file systems keep what they got before they ran out.
			return errors.Join(&os.PathError{Op: "reserve space for", Path: f.Name(), Err: err}, f.Truncate(from))
		}
	}
}

// reserve does not believe a file system that, like ours, accepts the call and sets nothing aside.
func reserve(f *os.File, off, length int64) error {
	var st unix.Stat_t
	if err := unix.Fallocate(int(f.Fd()), 0, off, length); err != nil {
		return err
	}
	err := unix.Fstat(int(f.Fd()), &st)
	if err == nil && st.Blocks*sectorSize < length {
		return unix.EOPNOTSUPP
	}
	return err
}

// AsBefore is the Enlarge that reserves the new space unless the file is sparse.
func AsBefore(f *os.File, from, to int64) error {
	var st unix.Stat_t
	if err := unix.Fstat(int(f.Fd()), &st); err != nil {
		return &os.PathError{Op: "stat", Path: f.Name(), Err: err}
	}
	if st.Blocks*sectorSize >= from {
		if err := Allocate(f, from, to); !errors.Is(err, unix.EOPNOTSUPP) {
			return err
		}
	}
	return f.Truncate(to)
}

// SetSize makes the volume end at size bytes, and with it the file that holds
// it. A block device keeps its size. Shrinking deletes no checkpoint, and fails
// with nilfs.ErrNoSpace if they do not fit.
//
// The file system never reaches beyond its storage, so an interrupted call
// leaves a sound volume, and the same call again finishes the work.
func (v *Volume) SetSize(ctx context.Context, size int64) error {
	return v.Exclusive(ctx, func() error { return v.SetSizeThrough(ctx, v.Control, size, AsBefore) })
}

// SetSizeThrough is SetSize for the holder of the maintenance lock, who may have
// its own way to reach the file system.
func (v *Volume) SetSizeThrough(ctx context.Context, c nilfs.Control, size int64, enlarge Enlarge) error {
	return v.withStorage(func(s storage) error {
		if err := s.extend(size, enlarge); err != nil {
			return err
		}
		device, err := nilfs.OpenImage(s.file.Name(), nilfs.ReadBeside)
		if err != nil {
			return err
		}
		defer device.Close()
		if err := gc.Shrink(ctx, gc.Volume{Control: c, Device: device}, s.usable(size)); err != nil {
			return err
		}
		return s.cut(ctx, size)
	})
}

// Grow makes the storage at least size bytes large, and the volume fill it.
func (v *Volume) Grow(ctx context.Context, size int64, enlarge Enlarge) error {
	return v.Exclusive(ctx, func() error { return v.grow(size, enlarge) })
}

func (v *Volume) grow(size int64, enlarge Enlarge) error {
	return v.withStorage(func(s storage) error {
		size = max(size, s.size)
		if err := s.extend(size, enlarge); err != nil {
			return err
		}
		return v.Resize(s.usable(size))
	})
}

// Grow is Volume.Grow for an unmounted image that is too full to recover, and so
// fails to open with nilfs.ErrNoSpace.
func (i Image) Grow(ctx context.Context, size int64, enlarge Enlarge) error {
	path := string(i)
	image, err := i.OpenDevice(true)
	if err != nil {
		return err
	}
	defer image.Close()
	locks, err := openLockFile(path)
	if err != nil {
		return err
	}
	defer locks.Close()
	v := &Volume{writable: true, path: path, locks: func() (*lockFile, error) { return locks, nil }}
	unlock, err := v.lock(ctx)
	if err != nil {
		return err
	}
	defer unlock()
	return v.withStorage(func(s storage) error {
		if err := s.extendWithSuperblock(max(size, s.size), enlarge); err != nil {
			return err
		}
		engine, err := nilfs.Open(image, nilfs.Options{Grow: true})
		if err != nil {
			return fmt.Errorf("%s: %w", path, err)
		}
		return engine.Close()
	})
}

// storage is the file or block device under a volume.
type storage struct {
	file    *os.File
	size    int64
	regular bool
	loop    string // through which the kernel sees the file, if it does
}

// withStorage needs the maintenance lock.
func (v *Volume) withStorage(f func(storage) error) error {
	s, err := v.openStorage()
	if err != nil {
		return err
	}
	defer s.file.Close()
	return f(s)
}

func (v *Volume) openStorage() (s storage, err error) {
	path := v.path
	if v.device != nil {
		image, err := v.locks()
		if err != nil {
			return s, err
		}
		if path, s.loop, err = v.device.Storage(image.path); err != nil {
			return s, err
		}
	}
	info, err := os.Stat(path)
	if err != nil {
		return s, err
	}
	flag := os.O_RDONLY
	if s.regular = info.Mode().IsRegular(); s.regular {
		flag = os.O_RDWR
	}
	if s.file, err = os.OpenFile(path, flag, 0); err != nil {
		return s, err
	}
	if s.size, err = s.file.Seek(0, io.SeekEnd); err != nil {
		return s, errors.Join(err, s.file.Close())
	}
	return s, nil
}

func (s storage) usable(size int64) int64 {
	if s.loop != "" {
		return size - size%sectorSize
	}
	return size
}

// extend sees to it that there are at least size bytes, durably.
func (s storage) extend(size int64, enlarge Enlarge) error {
	if size > s.size {
		if !s.regular {
			return fmt.Errorf("%s has only %d bytes, so enlarge the device first: %w", s.file.Name(), s.size, syscall.ERANGE)
		}
		if err := enlarge(s.file, s.size, size); err != nil {
			return err
		}
	}
	// An earlier call may have ended just here.
	return s.announce()
}

// extendWithSuperblock takes the second superblock along to the new end, since
// no writer has yet made sure that the first is sound.
func (s storage) extendWithSuperblock(size int64, enlarge Enlarge) error {
	second := make([]byte, ondisk.SuperblockSize)
	if _, err := s.file.ReadAt(second, ondisk.SecondSuperblockOffset(s.size)); err != nil {
		return err
	}
	if err := s.extend(size, enlarge); err != nil || size == s.size {
		return err
	}
	_, err := s.file.WriteAt(second, ondisk.SecondSuperblockOffset(size))
	return err
}

func (s storage) cut(ctx context.Context, size int64) error {
	if !s.regular || size >= s.size {
		return nil
	}
	lock := lockFile{s.file.Name(), s.file}
	if err := lock.wait(ctx, cuttingByte, exclusive); err != nil {
		return err
	}
	if err := errors.Join(s.file.Truncate(size), lock.set(cuttingByte, unlocked)); err != nil {
		return err
	}
	return s.announce()
}

// cutTime is how long WhileUncut waits for a process that may have been stopped.
const cutTime = 10 * time.Second

// WhileUncut runs f while the image is not being shortened. A file has its new size
// some time before the disk has its blocks back, and in between they seem to be nobody's.
func (i Image) WhileUncut(f func()) {
	if file, err := os.Open(string(i)); err == nil {
		lock := lockFile{string(i), file}
		defer lock.Close()
		ctx, cancel := context.WithTimeout(context.Background(), cutTime)
		defer cancel()
		_ = lock.wait(ctx, cuttingByte, shared) // a figure that is too low is better than none
	}
	f()
}

// announce makes the file's size durable, and then known to its loop device.
func (s storage) announce() error {
	if !s.regular {
		return nil
	}
	if err := s.file.Sync(); err != nil || s.loop == "" {
		return err
	}
	return mount.ResizeLoop(s.loop)
}
