package nilfs

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"sync/atomic"

	"golang.org/x/sys/unix"
)

// Access says how an image is opened.
type Access int

// The kinds of Access.
const (
	// ReadOnly takes no lock.
	ReadOnly Access = iota
	// ReadWrite takes the writer's lock, which dies with the open file.
	ReadWrite
	// ReadBeside is ReadOnly for an image that may be mounted. It bypasses the
	// page cache where it can, since the kernel's writes do.
	ReadBeside
)

// Image is a Device in a file or on a block device. Large transfers bypass the
// page cache, which would only keep a second copy of what a mount caches. A
// volume's metadata is the exception.
type Image struct {
	file        *os.File
	direct      *os.File // the same with O_DIRECT, or nil
	directReads bool     // all reads are direct
	writable    bool
	written     atomic.Bool
	redo        *redoFile // once it is open
}

// OpenImage opens an existing file or block device. ReadWrite fails with
// ErrLocked where another writer or a mount has it.
func OpenImage(path string, access Access) (*Image, error) {
	info, err := os.Stat(path)
	if err != nil {
		return nil, err
	}
	if !info.Mode().IsRegular() && info.Mode().Type() != fs.ModeDevice {
		return nil, fmt.Errorf("%s is neither a file nor a block device", path)
	}
	i, flags := &Image{directReads: access == ReadBeside, writable: access == ReadWrite}, os.O_RDONLY
	if access == ReadWrite {
		flags = os.O_RDWR
		i.file, err = openLocked(path, info.Mode().IsRegular())
	} else {
		i.file, err = os.Open(path)
	}
	if err != nil {
		return nil, err
	}
	i.direct = openDirect(i.file, flags)
	return i, nil
}

func openLocked(path string, regular bool) (*os.File, error) {
	flags := os.O_RDWR
	if !regular {
		flags |= unix.O_EXCL
	}
	f, err := os.OpenFile(path, flags, 0)
	if errors.Is(err, unix.EBUSY) {
		return nil, fmt.Errorf("%s is %w", path, ErrLocked)
	} else if err != nil {
		return nil, err
	}
	if err := unix.Flock(int(f.Fd()), unix.LOCK_EX|unix.LOCK_NB); err != nil {
		_ = f.Close()
		if errors.Is(err, unix.EWOULDBLOCK) {
			return nil, fmt.Errorf("%s is %w", path, ErrLocked)
		}
		return nil, &fs.PathError{Op: "lock", Path: path, Err: err}
	}
	_ = unix.FcntlFlock(f.Fd(), unix.F_OFD_SETLK, writerLock()) // a reader is only slower without it
	if err := dropCache(f); err != nil {
		return nil, errors.Join(err, f.Close())
	}
	return f, nil
}

// AdoptImage takes over the File of an Image that another process had open, and
// with it that Image's lock.
func AdoptImage(f *os.File) (*Image, error) {
	flags, err := unix.FcntlInt(f.Fd(), unix.F_GETFL, 0)
	if err != nil {
		return nil, &fs.PathError{Op: "fcntl", Path: f.Name(), Err: err}
	}
	i := &Image{file: f, writable: flags&unix.O_ACCMODE == unix.O_RDWR}
	if i.writable {
		if err := dropCache(f); err != nil {
			return nil, err
		}
	}
	i.direct = openDirect(f, flags&unix.O_ACCMODE)
	return i, nil
}

func dropCache(f *os.File) error {
	// Linux keeps the pages of a failed write in its cache, flagged as clean. A
	// writer that believed them would build on logs that the disk never got.
	// Whether this flush fails no longer matters once the cache is dropped.
	_ = f.Sync()
	if err := unix.Fadvise(int(f.Fd()), 0, 0, unix.FADV_DONTNEED); err != nil {
		return &fs.PathError{Op: "fadvise", Path: f.Name(), Err: err}
	}
	return nil
}

// File gives the open file, which carries the lock.
func (i *Image) File() *os.File { return i.file }

// Close closes the file.
func (i *Image) Close() error {
	if i.direct != nil {
		_ = i.direct.Close() // it buffers nothing
	}
	if i.redo != nil {
		_ = i.redo.Close() // what mattered of it was flushed
	}
	return i.file.Close()
}

// ReadAt implements Device.
func (i *Image) ReadAt(p []byte, off int64) (int, error) {
	n, err := i.read(p, off)
	// A writer must hear of it if its own write was lost.
	if errors.Is(err, unix.EIO) && !i.written.Load() {
		return i.readAroundLost(p, off)
	}
	return n, err
}

func (i *Image) read(p []byte, off int64) (int, error) {
	switch {
	case i.direct == nil:
	case aligned(p, off) && (i.directReads || len(p) >= minDirectBytes):
		if n, err := i.direct.ReadAt(p, off); i.directReads || !errors.Is(err, unix.EINVAL) {
			return n, err
		}
	case i.directReads:
		return readUnaligned(i.direct, p, off)
	}
	return i.file.ReadAt(p, off)
}

// WriteAt implements Device.
func (i *Image) WriteAt(p []byte, off int64) (int, error) {
	i.written.Store(true)
	if i.direct != nil && len(p) >= minDirectBytes && aligned(p, off) {
		if n, err := i.direct.WriteAt(p, off); !errors.Is(err, unix.EINVAL) {
			return n, err
		}
	}
	return cachedImage{i}.WriteAt(p, off)
}

// cachedImage writes through the page cache, whatever the size.
type cachedImage struct{ *Image }

// cached gives the cachedImage of dev, unless dev embeds the Image and so may write in a way of its own.
func (i *Image) cached(dev Device) io.WriterAt {
	if image, ok := dev.(*Image); ok && image == i {
		return cachedImage{i}
	}
	return dev
}

func (i cachedImage) WriteAt(p []byte, off int64) (int, error) {
	i.written.Store(true)
	n, err := i.file.WriteAt(p, off)
	if err == nil && len(p) >= maxLogBytes/2 {
		// Start the disk on it now, so that the next flush finds little to do.
		// Errors of that write surface at the flush.
		_ = unix.SyncFileRange(int(i.file.Fd()), off, int64(n), unix.SYNC_FILE_RANGE_WRITE)
	}
	return n, err
}

// Flush implements Device.
func (i *Image) Flush() error { return fdatasync(i.file) }

func fdatasync(f *os.File) error {
	for {
		switch err := unix.Fdatasync(int(f.Fd())); {
		case err == nil:
			return nil
		case !errors.Is(err, unix.EINTR):
			return &fs.PathError{Op: "fdatasync", Path: f.Name(), Err: err}
		}
	}
}

// Discard implements Discarder.
func (i *Image) Discard(off, length int64) error {
	return os.NewSyscallError("fallocate", unix.Fallocate(int(i.file.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, off, length))
}

// NextHole implements Sparse.
func (i *Image) NextHole(off int64) int64 { return nextHole(i.file, off) }

// Size implements Device.
func (i *Image) Size() (int64, error) { return i.file.Seek(0, io.SeekEnd) }
