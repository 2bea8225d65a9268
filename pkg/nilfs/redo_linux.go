package nilfs

import (
	"errors"
	"io"
	"io/fs"
	"math"
	"os"
	"path/filepath"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/internal/redo"
)

const (
	// redoAttribute of an image names the last mount that had a redo log.
	redoAttribute = "user.nilfs-csi.redo"
	// writerByte of an image has an OFD lock while it is open for writing. Unlike
	// the flock, that can be tested without taking it.
	writerByte = 1<<62 + 3
)

var _ Redoer = (*Image)(nil)

// RedoPath gives the place of an image's redo log.
func RedoPath(image string) string {
	if target, err := filepath.EvalSymlinks(image); err == nil {
		image = target
	}
	return image + ".redo"
}

// IsRedo reports whether the file at a RedoPath is a redo log or blank, and not some other file of that name.
func IsRedo(path string) bool {
	f, err := os.OpenFile(path, os.O_RDONLY|unix.O_NOFOLLOW|unix.O_NONBLOCK, 0)
	if err != nil {
		return false
	}
	defer f.Close()
	return isRedo(f)
}

func isRedo(f *os.File) bool {
	info, err := f.Stat()
	return err == nil && info.Mode().IsRegular() && redo.Recognise(f)
}

func writerLock() *unix.Flock_t { return &unix.Flock_t{Type: unix.F_WRLCK, Start: writerByte, Len: 1} }

// besideWriter reports whether the redo log is in another's use.
func (i *Image) besideWriter() bool {
	lock := writerLock()
	return unix.FcntlFlock(i.file.Fd(), unix.F_OFD_GETLK, lock) == nil && lock.Type != unix.F_UNLCK
}

// Redo implements Redoer. The log is the file at RedoPath. Beside a writer there
// is none, since that writer brings the changes into the image.
func (i *Image) Redo() (Device, error) {
	if i.redo != nil {
		return i.redo, nil
	}
	flags := os.O_RDWR
	if !i.writable {
		if flags = os.O_RDONLY; i.besideWriter() {
			return nil, nil //nolint:nilnil // as Redoer says
		}
	}
	f, err := os.OpenFile(RedoPath(i.file.Name()), flags|unix.O_NOFOLLOW|unix.O_NONBLOCK, 0)
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, unix.ENAMETOOLONG) || errors.Is(err, unix.EISDIR) {
		return nil, nil //nolint:nilnil // as Redoer says
	} else if err != nil {
		return nil, err
	}
	if !isRedo(f) {
		return nil, f.Close()
	}
	// Reading ahead would cache the log in large pieces, of which a small write dirties a whole one.
	_ = unix.Fadvise(int(f.Fd()), 0, 0, unix.FADV_RANDOM)
	i.redo = &redoFile{File: f}
	return i.redo, nil
}

// ExpectRedo implements Redoer. It uses an extended attribute, and does nothing where there are none.
func (i *Image) ExpectRedo(mount string) error {
	if unix.Fsetxattr(int(i.file.Fd()), redoAttribute, []byte(mount), 0) != nil {
		return nil //nolint:nilerr // the log works without
	}
	return i.file.Sync()
}

// ExpectedRedo implements Redoer.
func (i *Image) ExpectedRedo() string {
	var value [128]byte
	n, err := unix.Fgetxattr(int(i.file.Fd()), redoAttribute, value[:])
	if err != nil || !i.writable && i.besideWriter() {
		return ""
	}
	return string(value[:n])
}

// redoFile is the Device of a redo log. It goes through the page cache, where a
// write outlives the process and sync(2) finds it.
type redoFile struct {
	*os.File
	mapOnce sync.Once
	mapped  []byte // never touched; nil if it cannot be had
}

func (f *redoFile) Flush() error { return fdatasync(f.File) }

// FlushRange uses the one call that makes part of a file durable.
func (f *redoFile) FlushRange(off, length int64) error {
	f.mapOnce.Do(func() {
		if size, err := f.Size(); err == nil {
			f.mapped, _ = unix.Mmap(int(f.Fd()), 0, int(size), unix.PROT_READ, unix.MAP_SHARED)
		}
	})
	if off+length > int64(len(f.mapped)) {
		return f.Flush()
	}
	return os.NewSyscallError("msync", unix.Msync(f.mapped[off-off%int64(os.Getpagesize()):off+length], unix.MS_SYNC))
}

func (f *redoFile) NextHole(off int64) int64 { return nextHole(f.File, off) }

func (f *redoFile) Size() (int64, error) { return f.Seek(0, io.SeekEnd) }

func (f *redoFile) Close() error {
	if f.mapped != nil {
		_ = unix.Munmap(f.mapped) // it is a mapping
	}
	return f.File.Close()
}

func nextHole(f *os.File, off int64) int64 {
	hole, err := f.Seek(off, unix.SEEK_HOLE)
	if err != nil {
		return math.MaxInt64
	}
	return hole
}
