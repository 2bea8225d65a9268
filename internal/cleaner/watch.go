package cleaner

import (
	"context"
	"encoding/binary"
	"os"
	"sync"
	"time"

	"golang.org/x/sys/unix"
	"k8s.io/klog/v2"

	"github.com/nilfs-csi/nilfs-csi/internal/mount"
)

// writeWatch says when a kernel mount is written to, so that an idle volume
// needs no polling and a sudden writer is still noticed at once. Its marks do
// not keep a mount busy. A nil *writeWatch knows nothing.
type writeWatch struct {
	events *os.File
	fd     int
	mu     sync.Mutex
	armed  map[unix.Fsid]alarm
}

type alarm struct {
	dir     string
	written chan struct{}
}

func newWriteWatch() *writeWatch {
	fd, err := unix.FanotifyInit(unix.FAN_CLASS_NOTIF|unix.FAN_REPORT_FID|unix.FAN_CLOEXEC|unix.FAN_NONBLOCK, unix.O_RDONLY)
	if err != nil {
		klog.V(2).InfoS("Polling kernel mounts, for lack of fanotify", "err", err)
		return nil
	}
	w := &writeWatch{events: os.NewFile(uintptr(fd), "fanotify"), fd: fd, armed: map[unix.Fsid]alarm{}}
	go w.listen()
	return w
}

func (w *writeWatch) mark(action uint, dir string) error {
	return unix.FanotifyMark(w.fd, action|unix.FAN_MARK_FILESYSTEM, unix.FAN_MODIFY|unix.FAN_CREATE, unix.AT_FDCWD, dir)
}

// arm gives a channel that is closed at the next write under dir, or nil.
func (w *writeWatch) arm(dir string) <-chan struct{} {
	var st unix.Statfs_t
	if w == nil || unix.Statfs(dir, &st) != nil {
		return nil
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	// The mark is set each time: a new mount may have an old one's ID.
	if w.armed == nil || w.mark(unix.FAN_MARK_ADD, dir) != nil {
		return nil
	}
	a, ok := w.armed[st.Fsid]
	if !ok {
		a.written = make(chan struct{})
	}
	w.armed[st.Fsid] = alarm{dir, a.written}
	return a.written
}

func (w *writeWatch) listen() {
	// An event is its metadata, a header of 4 bytes, and the file system's ID.
	const fsidAt = unix.FAN_EVENT_METADATA_LEN + 4
	order, buf := binary.NativeEndian, make([]byte, 16<<10)
	for {
		n, err := w.events.Read(buf)
		if err != nil {
			return
		}
		for rest := buf[:n]; len(rest) >= unix.FAN_EVENT_METADATA_LEN; {
			event := rest[:min(max(int(order.Uint32(rest)), unix.FAN_EVENT_METADATA_LEN), len(rest))]
			if rest = rest[len(event):]; len(event) >= fsidAt+8 {
				w.ring(unix.Fsid{Val: [2]int32{int32(order.Uint32(event[fsidAt:])), int32(order.Uint32(event[fsidAt+4:]))}})
			}
		}
	}
}

func (w *writeWatch) ring(id unix.Fsid) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if a, ok := w.armed[id]; ok {
		delete(w.armed, id)
		close(a.written)
		_ = w.mark(unix.FAN_MARK_REMOVE, a.dir) // it goes with its mount anyway
	}
}

func (w *writeWatch) close() {
	if w != nil {
		w.mu.Lock()
		defer w.mu.Unlock()
		w.armed = nil
		_ = w.events.Close()
	}
}

// watchMounts signals changes of the mount table until ctx ends.
func watchMounts(ctx context.Context) <-chan struct{} {
	changed := make(chan struct{}, 1)
	fd, err := unix.Open("/proc/self/mountinfo", unix.O_RDONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return changed
	}
	go func() {
		defer unix.Close(fd)
		for ctx.Err() == nil {
			if n, _ := unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: unix.POLLPRI}}, int(idlePoll.Milliseconds())); n > 0 {
				select {
				case changed <- struct{}{}:
				default:
				}
				sleep(ctx, 20*time.Millisecond) // mounts come in bursts
			}
		}
	}()
	return changed
}

// ourMounts gives every path at which a volume is mounted, and the oldest of each volume.
func ourMounts() (all, oldest map[string]bool, _ error) {
	mounts, err := mount.Volumes()
	all, oldest = map[string]bool{}, map[string]bool{}
	seen := map[uint64]bool{}
	for _, m := range mounts {
		all[m.Path] = true
		if device := m.Device().Number(); !seen[device] {
			seen[device], oldest[m.Path] = true, true
		}
	}
	return all, oldest, err
}
