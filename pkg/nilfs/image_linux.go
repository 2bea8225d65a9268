package nilfs

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math"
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
// page cache, which would only keep a second copy of what a mount caches.
type Image struct {
	file        *os.File
	direct      *os.File // the same with O_DIRECT, or nil
	directReads bool     // all reads are direct
	written     atomic.Bool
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
	i, flags := &Image{directReads: access == ReadBeside}, os.O_RDONLY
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
	// Linux keeps the pages of a failed write in its cache, flagged as clean. A
	// writer that believed them would build on logs that the disk never got.
	// Whether this flush fails no longer matters once the cache is dropped.
	_ = f.Sync()
	if err := unix.Fadvise(int(f.Fd()), 0, 0, unix.FADV_DONTNEED); err != nil {
		return nil, errors.Join(&fs.PathError{Op: "fadvise", Path: path, Err: err}, f.Close())
	}
	return f, nil
}

// File gives the open file, which carries the lock.
func (i *Image) File() *os.File { return i.file }

// Close closes the file.
func (i *Image) Close() error {
	if i.direct != nil {
		_ = i.direct.Close() // it buffers nothing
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
	n, err := i.file.WriteAt(p, off)
	if err == nil && len(p) >= maxLogBytes/2 {
		// Start the disk on it now, so that the next flush finds little to do.
		// Errors of that write surface at the flush.
		_ = unix.SyncFileRange(int(i.file.Fd()), off, int64(n), unix.SYNC_FILE_RANGE_WRITE)
	}
	return n, err
}

// Flush implements Device.
func (i *Image) Flush() error {
	for {
		switch err := unix.Fdatasync(int(i.file.Fd())); {
		case err == nil:
			return nil
		case !errors.Is(err, unix.EINTR):
			return &fs.PathError{Op: "fdatasync", Path: i.file.Name(), Err: err}
		}
	}
}

// Discard implements Discarder.
func (i *Image) Discard(off, length int64) error {
	return os.NewSyscallError("fallocate", unix.Fallocate(int(i.file.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, off, length))
}

// NextHole implements Sparse.
func (i *Image) NextHole(off int64) int64 {
	hole, err := i.file.Seek(off, unix.SEEK_HOLE)
	if err != nil {
		return math.MaxInt64
	}
	return hole
}

// Size implements Device.
func (i *Image) Size() (int64, error) { return i.file.Seek(0, io.SeekEnd) }
