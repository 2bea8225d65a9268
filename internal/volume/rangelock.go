package volume

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strconv"
	"time"

	"golang.org/x/sys/unix"

	"github.com/nilfs-csi/nilfs-csi/internal/mount"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

type lockMode int16

const (
	shared    lockMode = unix.F_RDLCK
	exclusive lockMode = unix.F_WRLCK
	unlocked  lockMode = unix.F_UNLCK
)

const (
	maintenanceByte = 0
	// A checkpoint is pinned at the byte of its number, and weakly pinned that far after weakPinsByte.
	weakPinsByte = 1 << 61
	queueByte    = 1 << 62
	notesByte    = queueByte + 1
	cuttingByte  = queueByte + 2
	undoingByte  = queueByte + 4
)

// lockFile is one holder of locks on an image.
type lockFile struct {
	path string
	file *os.File
}

// openLockFile opens the image at path or, for a loop device, the file behind
// it, so that every name of a volume leads to the same locks.
func openLockFile(path string) (*lockFile, error) {
	path, err := mount.BackingFile(path)
	if err != nil {
		return nil, err
	}
	file, err := os.OpenFile(path, os.O_RDONLY|unix.O_NONBLOCK, 0)
	if err != nil {
		return nil, err
	}
	return &lockFile{path, file}, nil
}

// reopen gives another holder on the same file, even if that was renamed.
func (l *lockFile) reopen(flag int) (*lockFile, error) {
	fd, err := unix.Open("/proc/self/fd/"+strconv.Itoa(int(l.file.Fd())), flag|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, &os.PathError{Op: "open for locking", Path: l.path, Err: err}
	}
	return &lockFile{l.path, os.NewFile(uintptr(fd), l.path)}, nil
}

// Close unlocks first, since a child between fork and exec shares the file.
func (l *lockFile) Close() error {
	err := unix.FcntlFlock(l.file.Fd(), unix.F_OFD_SETLK, &unix.Flock_t{Type: int16(unlocked)})
	return errors.Join(err, l.file.Close())
}

func oneByte(offset int64, mode lockMode) *unix.Flock_t {
	return &unix.Flock_t{Type: int16(mode), Whence: io.SeekStart, Start: offset, Len: 1}
}

func (l *lockFile) set(offset int64, mode lockMode) error {
	if err := unix.FcntlFlock(l.file.Fd(), unix.F_OFD_SETLK, oneByte(offset, mode)); err != nil {
		return &os.PathError{Op: "lock", Path: l.path, Err: err}
	}
	return nil
}

// wait polls, because nothing can cancel a blocking fcntl.
func (l *lockFile) wait(ctx context.Context, offset int64, mode lockMode) error {
	for pause := 200 * time.Microsecond; ; pause = min(2*pause, 10*time.Millisecond) {
		if err := l.set(offset, mode); !errors.Is(err, unix.EAGAIN) && !errors.Is(err, unix.EACCES) {
			return err
		}
		select {
		case <-ctx.Done():
			return fmt.Errorf("waiting for the maintenance lock of %s: %w", l.path, ctx.Err())
		case <-time.After(pause):
		}
	}
}

// enter takes the maintenance lock.
func (l *lockFile) enter(ctx context.Context, mode lockMode) error {
	if err := l.wait(ctx, queueByte, mode); err != nil {
		return err
	}
	return errors.Join(l.wait(ctx, maintenanceByte, mode), l.set(queueByte, unlocked))
}

func (l *lockFile) leave() error { return l.set(maintenanceByte, unlocked) }

func pinnable(no nilfs.CheckpointNo) bool { return no != maintenanceByte && no < weakPinsByte }

func (l *lockFile) pin(no nilfs.CheckpointNo) error {
	if !pinnable(no) {
		return fmt.Errorf("checkpoint %d: %w", no, nilfs.ErrNoCheckpoint)
	}
	return l.set(int64(no), shared)
}

// pinAll takes the file over.
func (l *lockFile) pinAll(nos ...nilfs.CheckpointNo) (unpin func(), _ error) {
	for _, no := range nos {
		if err := l.pin(no); err != nil {
			return nil, errors.Join(err, l.Close())
		}
	}
	return func() { _ = l.Close() }, nil // nothing was written through it
}

// pinWeakly leaves out a number that no checkpoint can have.
func (l *lockFile) pinWeakly(nos []nilfs.CheckpointNo) (err error) {
	for _, no := range nos {
		if err == nil && pinnable(no) {
			err = l.set(weakPinsByte+int64(no), shared)
		}
	}
	return err
}

// pinned reports whether another holder has pinned the checkpoint.
func (l *lockFile) pinned(no nilfs.CheckpointNo) (bool, error) {
	if !pinnable(no) {
		return false, nil
	}
	return l.held(int64(no))
}

// held reports whether another holder has locked a byte.
func (l *lockFile) held(offset int64) (bool, error) { return l.barred(offset, exclusive) }

// barred reports whether another holder is in the way of a lock.
func (l *lockFile) barred(offset int64, mode lockMode) (bool, error) {
	lock := oneByte(offset, mode)
	if err := unix.FcntlFlock(l.file.Fd(), unix.F_OFD_GETLK, lock); err != nil {
		return false, &os.PathError{Op: "test lock", Path: l.path, Err: err}
	}
	return lockMode(lock.Type) != unlocked, nil
}

// pins lists the checkpoints from first to before end that other holders have pinned.
func (l *lockFile) pins(first, end int64) ([]nilfs.CheckpointNo, error) {
	if first >= end {
		return nil, nil
	}
	lock := &unix.Flock_t{Type: int16(exclusive), Whence: io.SeekStart, Start: first, Len: end - first}
	if err := unix.FcntlFlock(l.file.Fd(), unix.F_OFD_GETLK, lock); err != nil {
		return nil, &os.PathError{Op: "test lock", Path: l.path, Err: err}
	}
	// A lock with no end is some other program's.
	if lockMode(lock.Type) == unlocked || lock.Len == 0 {
		return nil, nil
	}
	// The kernel joins one holder's neighbouring locks.
	from, to := max(lock.Start, first), min(lock.Start+lock.Len, end)
	below, belowErr := l.pins(first, from)
	for no := from; no < min(to, from+maxJoinedPins); no++ {
		below = append(below, nilfs.CheckpointNo(no))
	}
	above, aboveErr := l.pins(to, end)
	return append(below, above...), errors.Join(belowErr, aboveErr)
}

func (l *lockFile) weakPins() ([]nilfs.CheckpointNo, error) {
	nos, err := l.pins(weakPinsByte, queueByte)
	for i := range nos {
		nos[i] -= weakPinsByte
	}
	return nos, err
}

// maxJoinedPins is far more than any reader pins.
const maxJoinedPins = 1024
