// Package session lets a FUSE mount outlive its server.
//
// A session is a set of descriptors: the mount's connection and state, the image
// with its lock, and a small record of how to serve it. The server gives copies to
// whoever connects to its socket. A Keeper holds such copies, and has a successor
// started when the server ends before its mount does.
//
// Keepers and servers may be of different releases. The record and the socket's
// protocol have one version, and may only grow. docs/formats.md describes both.
package session

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"strconv"

	"golang.org/x/sys/unix"
)

const version = 1

// The record is a few single bytes, which any holder may change, and then a Spec.
const (
	endedByte   = 0 // no server will follow
	fragileByte = 1 // the server has answered changes that would die with it
	startsByte  = 2 // servers in a row that ended before they had caught up
	specStart   = 8
	maxSpec     = 64 << 10
)

// Spec says how to serve a mount.
type Spec struct {
	Version int    `json:"version"`
	Image   string `json:"image"`
	Dir     string `json:"dir"`
	Socket  string `json:"socket"`
	Options string `json:"options"`
	// Locked says that the image is among the descriptors. A mount of a checkpoint takes no lock.
	Locked bool `json:"locked"`
}

// Session is one process's copies of the descriptors.
type Session struct {
	Spec
	fds []int // the record, the image if Locked, and then the mount's
	id  uint64
}

// New makes a session, and takes over the mount's descriptors. The image may be nil.
func New(spec Spec, image *os.File, mount []int) (*Session, error) {
	spec.Version, spec.Locked = version, image != nil
	fds, err := newRecord(spec, image)
	if fds = append(fds, mount...); err != nil {
		closeAll(fds)
		return nil, err
	}
	return Open(fds)
}

func newRecord(spec Spec, image *os.File) ([]int, error) {
	text, err := json.Marshal(spec)
	if err != nil {
		return nil, err
	}
	record, err := unix.MemfdCreate("nilfs2-session", unix.MFD_CLOEXEC)
	if err != nil {
		return nil, os.NewSyscallError("memfd_create", err)
	}
	if _, err := unix.Pwrite(record, text, specStart); err != nil || image == nil {
		return []int{record}, os.NewSyscallError("write", err)
	}
	locked, err := unix.FcntlInt(image.Fd(), unix.F_DUPFD_CLOEXEC, 0)
	return []int{record, locked}, os.NewSyscallError("dup", err)
}

// Open takes over descriptors that another process has sent.
func Open(fds []int) (*Session, error) {
	s := &Session{fds: fds}
	if err := s.read(); err != nil {
		s.Close()
		return nil, fmt.Errorf("the descriptors are not those of a FUSE session: %w", err)
	}
	return s, nil
}

func (s *Session) read() error {
	if len(s.fds) < 3 {
		return errors.New("some are missing")
	}
	var st unix.Stat_t
	if err := unix.Fstat(s.fds[0], &st); err != nil {
		return err
	}
	text := make([]byte, min(max(st.Size-specStart, 0), maxSpec))
	if _, err := unix.Pread(s.fds[0], text, specStart); err != nil {
		return err
	}
	if err := json.Unmarshal(text, &s.Spec); err != nil {
		return err
	}
	if s.id = st.Ino; s.Version != version {
		return fmt.Errorf("it has version %d, and this program reads %d", s.Version, version)
	}
	return nil
}

func closeAll(fds []int) {
	for _, fd := range fds {
		_ = unix.Close(fd) // nothing is buffered
	}
}

// Close gives up the copies. With the last of them the kernel breaks the mount.
func (s *Session) Close() {
	closeAll(s.fds)
	s.fds = nil
}

// Mount gives the descriptors of the mount's state, which stay the session's.
func (s *Session) Mount() []int {
	if s.Locked {
		return s.fds[2:]
	}
	return s.fds[1:]
}

// OpenImage gives a copy of the locked image, or nil if there is none.
func (s *Session) OpenImage() (*os.File, error) {
	if !s.Locked {
		return nil, nil //nolint:nilnil // as it says
	}
	fd, err := unix.FcntlInt(uintptr(s.fds[1]), unix.F_DUPFD_CLOEXEC, 0)
	if err != nil {
		return nil, os.NewSyscallError("dup", err)
	}
	return os.NewFile(uintptr(fd), s.Image), nil
}

// The record is in memory, and its page exists, so neither of these can fail.
func (s *Session) get(at int64) byte {
	var b [1]byte
	_, _ = unix.Pread(s.fds[0], b[:], at)
	return b[0]
}

func (s *Session) set(at int64, value byte) { _, _ = unix.Pwrite(s.fds[0], []byte{value}, at) }

// End says that no server will follow. Keepers let go once the present one has ended.
func (s *Session) End() { s.set(endedByte, 1) }

// SetFragile says whether the server's end would lose changes that it has answered.
// No successor may then take over, since the kernel would know more than the volume.
func (s *Session) SetFragile(fragile bool) {
	var value byte
	if fragile {
		value = 1
	}
	s.set(fragileByte, value)
}

// over reports whether the mount is to end with its present or last server.
func (s *Session) over() bool {
	return s.get(endedByte) != 0 || s.get(fragileByte) != 0 || s.get(startsByte) >= maxStarts
}

// Unlock frees the image, which the server has closed, without waiting for the keepers.
func (s *Session) Unlock() {
	if s.Locked {
		_ = unix.Flock(s.fds[1], unix.LOCK_UN) // unlocking an open file does not fail
	}
}

func fdPath(fd int) string { return "/proc/self/fd/" + strconv.Itoa(fd) }
