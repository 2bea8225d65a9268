// Package fuse mounts a NILFS2 volume through FUSE, and lets other processes
// control the mounted volume over a unix socket.
//
// The kernel checks permissions and ACLs, and keeps file locks.
// Nothing changes a volume except through its mount, so the kernel caches
// names, attributes and pages for as long as it likes. It does not cache
// writes: a checkpoint contains every write(2) that returned before it. Pages
// dirtied through mmap are the exception; see [Client.FlushMappings].
//
// A mount can outlive its server; see [State].
//
// A process must not map files of a mount that it serves itself, because a
// page fault and the garbage collector can then wait for each other.
package fuse

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"strconv"
	"strings"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

// FSType is the type of these mounts in /proc/self/mountinfo.
const FSType = "fuse.nilfs2"

const (
	maxRequest = 1 << 20
	// readAheadBytes keeps several requests under way for one sequential reader.
	readAheadBytes = 8 * maxRequest
)

// Options says how to mount a volume.
type Options struct {
	// Image is the path of the volume's file or device, for [Identify].
	Image string
	// Socket is where to listen for a [Client]. Empty means nowhere.
	Socket string
	// AllowOther lets every user in, as far as the files' permissions do.
	AllowOther bool
	// Flags are those of mount(2), such as MS_RDONLY and MS_NOSUID.
	Flags uintptr
	// Data lists further options for mount(2), such as SELinux's context=.
	Data []string
	// Checkpoint, unless 0, is mounted read-only in place of the present.
	Checkpoint nilfs.CheckpointNo
	// MakeRoom, if set, is called when a change finds no space, while the caller
	// waits. If it returns true the change is tried again. A large write also calls
	// it once when space is nearly gone. Calls may overlap.
	MakeRoom func() bool
	// Quota, if set, is asked at the start, at each statfs, and before a write is refused. Calls may overlap.
	Quota func() Quota
	// Past, if set, shows the volume's checkpoints inside the mount, unless that is of a Checkpoint.
	Past Past
	// Guard, if set, runs each read of Checkpoint. It is how a caller keeps out
	// a cleaner in another process. Calls may overlap.
	Guard func(read func() error) error
	// Quit, if set, is called for [Client.Quit], and must not block.
	Quit func()
	// Resume, if set, is a mount to go on serving in place of a new one. Mount takes
	// it over. The other options must be those of the server that made it, and the
	// volume must have every change that was answered, as its redo log provides.
	Resume *State
	// Restart, if set, is called after a panic, and may end the process so that a
	// successor takes over. If it returns, the request fails.
	Restart func()
}

// Server serves one mount.
type Server struct {
	dir      string
	dev      uint64 // of the mount
	caughtUp chan struct{}
	done     chan struct{}
	err      error // set before done is closed

	mu    sync.Mutex
	state *State // nil once the mount has ended
}

// Mount mounts v on dir with mount(2), which needs CAP_SYS_ADMIN in the
// caller's user namespace. The caller closes v once the mount has ended.
func Mount(v *nilfs.Volume, dir string, o Options) (_ *Server, err error) {
	state, finish := o.Resume, func() error { return nil }
	if state == nil {
		if dir, err = realPath(dir); err != nil {
			return nil, err
		}
		if state, err = newState(); err != nil {
			return nil, err
		}
	}
	defer func() {
		if err != nil {
			err = errors.Join(err, finish())
			state.Close()
		}
	}()
	id, err := newIdentity(o, state)
	if err != nil {
		return nil, err
	}
	if o.Checkpoint != 0 {
		o.Flags |= unix.MS_RDONLY
	}
	fs, raw, err := newFileSystem(v, state, id, o)
	if err != nil {
		return nil, err
	}
	var control *controlServer
	finish = func() error { return errors.Join(control.close(), fs.close()) }
	r := newResponder(fs, raw, o.Restart)
	if id.Socket != "" {
		if control, err = serveControl(fs, v, o.Quit, r.restart); err != nil {
			return nil, err
		}
	}
	if o.Resume == nil {
		if err := state.connect(dir, id.Image, o); err != nil {
			return nil, err
		}
	}
	s := &Server{dir: dir, dev: state.device, state: state, caughtUp: make(chan struct{}), done: make(chan struct{})}
	go func() {
		defer close(s.done)
		stopSweep := fs.sweep()
		newConn(state, r).serve(func() { close(s.caughtUp) })
		stopSweep()
		s.err = finish()
		s.mu.Lock()
		defer s.mu.Unlock()
		s.state = nil
		state.Close()
	}()
	if o.Resume == nil {
		s.tune()
	}
	return s, nil
}

// Descriptors gives the caller copies of the descriptors of the mount's [State].
// They must not be wrapped in an os.File, which would wake at each request.
func (s *Server) Descriptors() ([]int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.state == nil {
		return nil, nilfs.ErrClosed
	}
	return s.state.descriptors()
}

// CaughtUp is closed once the requests that an earlier server left are answered.
func (s *Server) CaughtUp() <-chan struct{} { return s.caughtUp }

func realPath(path string) (string, error) {
	abs, err := filepath.Abs(path)
	if err != nil {
		return "", err
	}
	return filepath.EvalSymlinks(abs)
}

func newIdentity(o Options, s *State) (Identity, error) {
	id := Identity{Checkpoint: o.Checkpoint, mount: string(s.mount[:])}
	var err error
	if o.Socket != "" {
		if id.Socket, err = filepath.Abs(o.Socket); err != nil {
			return id, err
		}
	}
	if o.Image != "" {
		if id.Image, err = realPath(o.Image); err != nil {
			return id, err
		}
		id.file, err = fileID(id.Image)
	}
	return id, err
}

func (s *State) connect(dir, source string, o Options) (err error) {
	if s.dev, err = openDevice(0); err != nil {
		return err
	}
	data := append([]string{fmt.Sprintf("fd=%d,rootmode=%o,user_id=%d,group_id=%d,max_read=%d,default_permissions",
		s.dev, unix.S_IFDIR, os.Geteuid(), os.Getegid(), maxRequest)}, o.Data...)
	if o.AllowOther {
		data = append(data, "allow_other")
	}
	if source == "" {
		source = "nilfs2"
	}
	if err := unix.Mount(source, dir, FSType, o.Flags, strings.Join(data, ",")); err != nil {
		if errors.Is(err, unix.EPERM) {
			err = fmt.Errorf("%w (mounting needs root, or a user namespace)", err)
		}
		return &os.PathError{Op: "mount", Path: dir, Err: err}
	}
	if s.device = deviceOf(dir); runtime.NumCPU() > 1 {
		s.nonblocking = s.dev.cloneNonblocking()
	}
	return nil
}

// deviceOf gives the st_dev of dir, or 0, with no request to a FUSE server.
func deviceOf(dir string) uint64 {
	var st unix.Statx_t
	if unix.Statx(unix.AT_FDCWD, dir, unix.AT_STATX_DONT_SYNC, 0, &st) != nil {
		return 0
	}
	return unix.Mkdev(st.Dev_major, st.Dev_minor)
}

// tune makes two adjustments that the mount also works without.
func (s *Server) tune() {
	// Go polls each file that it opens, in a way that can stall a server in
	// the same process. One refused poll, of a file that go-fuse makes up for
	// the purpose, stops the kernel from passing on any more.
	if fd, err := unix.Open(filepath.Join(s.dir, ".go-fuse-epoll-hack"), unix.O_RDONLY|unix.O_CLOEXEC, 0); err == nil {
		_, _ = unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: unix.POLLIN}}, 0)
		_ = unix.Close(fd)
	}

	// The handshake, for which that open has waited, can only lower the read-ahead from 128 KiB.
	readAhead := fmt.Sprintf("/sys/class/bdi/%d:%d/read_ahead_kb", unix.Major(s.dev), unix.Minor(s.dev))
	_ = os.WriteFile(readAhead, []byte(strconv.Itoa(readAheadBytes>>10)), 0)
}

// Wait returns once the volume is mounted nowhere, bind mounts included, and
// the server no longer uses it.
func (s *Server) Wait() error {
	<-s.done
	return s.err
}

// Unmount unmounts the volume and waits as Wait does. It fails with EBUSY
// while a file is open.
func (s *Server) Unmount() error {
	if err := s.unmount(0); err != nil {
		return err
	}
	return s.Wait()
}

// Detach takes the mount off its directory at once. Files that are open go on
// working, and the mount ends when the last is closed.
func (s *Server) Detach() error { return s.unmount(unix.MNT_DETACH) }

func (s *Server) unmount(flags int) error {
	select {
	case <-s.done:
		return nil
	default:
	}
	if deviceOf(s.dir) != s.dev {
		return nil // whatever is there now belongs to someone else
	}
	if err := unix.Unmount(s.dir, flags|unix.UMOUNT_NOFOLLOW); err != nil {
		return &os.PathError{Op: "unmount", Path: s.dir, Err: err}
	}
	return nil
}
