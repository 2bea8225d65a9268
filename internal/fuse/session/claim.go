package session

import (
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"github.com/nilfs-csi/nilfs-csi/internal/mount"
)

// A server has an OFD lock on the record's first byte. One that waits for it has the second.
const servingLock, waitingLock = 0, 1

const (
	// maxStarts is how many servers in a row may end before they have caught up.
	maxStarts = 8
	// leaveTime is how long a successor waits for the server that it replaces.
	leaveTime = time.Minute
)

var (
	// ErrServed means that another server has the mount, or is about to.
	ErrServed = errors.New("another server has the mount")
	// ErrOver means that no server may take the mount over.
	ErrOver = errors.New("the mount has ended, or cannot be taken over")
)

// Claim makes this process the mount's only server for as long as it lives. With
// replace it has the present server leave, and otherwise it fails if there is one.
func (s *Session) Claim(ctx context.Context, replace bool) error {
	// A lock belongs to an open file, which must therefore be this process's alone.
	own, err := unix.Open(fdPath(s.fds[0]), unix.O_RDWR|unix.O_CLOEXEC, 0)
	if err != nil {
		return os.NewSyscallError("open", err)
	}
	if err := s.claim(ctx, own, replace); err != nil {
		return errors.Join(err, unix.Close(own))
	}
	return nil
}

func (s *Session) claim(ctx context.Context, own int, replace bool) error {
	lock := func(kind int16, at int64) error {
		err := unix.FcntlFlock(uintptr(own), unix.F_OFD_SETLK, &unix.Flock_t{Type: kind, Start: at, Len: 1})
		if errors.Is(err, unix.EAGAIN) {
			return ErrServed
		}
		return os.NewSyscallError("fcntl", err)
	}
	if err := lock(unix.F_WRLCK, waitingLock); err != nil {
		return err
	}
	err := lock(unix.F_WRLCK, servingLock)
	if replace && errors.Is(err, ErrServed) {
		err = s.askToLeave()
		// The socket closes a moment before the lock goes.
		if lockErr := mount.Retry(ctx, mount.Grace, ErrServed, func() error { return lock(unix.F_WRLCK, servingLock) }); lockErr != nil {
			return fmt.Errorf("the server did not hand over: %w", errors.Join(lockErr, err))
		}
		err = nil
	}
	switch {
	case err != nil:
		return err
	case s.over():
		return ErrOver
	}
	s.set(startsByte, s.get(startsByte)+1)
	return lock(unix.F_UNLCK, waitingLock)
}

// askToLeave returns when the server has hung up.
func (s *Session) askToLeave() error {
	conn, theirs, err := dial(s.Image)
	if err != nil {
		return err
	}
	defer conn.Close()
	if theirs.Close(); theirs.id != s.id {
		return errors.New("its socket belongs to another mount")
	}
	if _, err := conn.Write([]byte{leave}); err != nil {
		return err
	}
	return awaitEnd(conn, time.Now().Add(leaveTime))
}

// CaughtUp notes that the server works, so that its end counts as the first in a row.
func (s *Session) CaughtUp() { s.set(startsByte, 0) }

// served reports whether a server has the mount, or waits for it.
func (s *Session) served() bool {
	lock := unix.Flock_t{Type: unix.F_WRLCK, Start: servingLock, Len: 2}
	return unix.FcntlFlock(uintptr(s.fds[0]), unix.F_OFD_GETLK, &lock) == nil && lock.Type != unix.F_UNLCK
}
