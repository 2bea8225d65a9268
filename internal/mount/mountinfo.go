package mount

import (
	"bytes"
	"os"
	"sync"
	"time"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"
)

const mountinfoPath = "/proc/self/mountinfo"

// maxAge bounds how long the changes stay unseen that the kernel does not
// announce: a file system that an error turns read-only, and a renamed parent.
const maxAge = time.Second

var (
	// changes is no os.File, since the runtime's poller would take its events.
	changes = sync.OnceValues(func() (int, error) { return unix.Open(mountinfoPath, unix.O_RDONLY|unix.O_CLOEXEC, 0) })

	mu     sync.Mutex
	mounts []*mountinfo.Info
	read   time.Time
	text   bytes.Buffer
	parsed = map[string][]*mountinfo.Info{} // by line
)

// readTable gives this process's mount table, which it reads again only after a
// change: reading costs more than all else in a call on a busy node. The result
// reflects every mount and unmount before the call, and must not be changed.
func readTable() (_ []*mountinfo.Info, err error) {
	mu.Lock()
	defer mu.Unlock()
	if changed() || mounts == nil || time.Since(read) > maxAge {
		read = time.Now()
		if mounts, err = load(); err != nil {
			mounts = nil
		}
	}
	return mounts, err
}

// load parses only the lines that the last table did not have.
func load() ([]*mountinfo.Info, error) {
	f, err := os.Open(mountinfoPath)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	text.Reset()
	if _, err := text.ReadFrom(f); err != nil {
		return nil, err
	}
	all := make([]*mountinfo.Info, 0, len(mounts)+1)
	for line := range bytes.Lines(text.Bytes()) {
		infos, known := parsed[string(line)]
		if !known {
			if infos, err = mountinfo.GetMountsFromReader(bytes.NewReader(line), nil); err != nil {
				return nil, err
			}
			parsed[string(line)] = infos
		}
		all = append(all, infos...)
	}
	if len(parsed) > 2*len(all) {
		clear(parsed)
	}
	return all, nil
}

// changed reports each change once, and any doubt as one.
func changed() bool {
	fd, err := changes()
	if err != nil {
		return true
	}
	n, err := unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: unix.POLLPRI}}, 0)
	return n != 0 || err != nil
}

// sameFile reports whether two paths, such as an image and what a mount calls
// it, lead to one file.
func sameFile(a, b string) bool {
	infoA, errA := os.Stat(a)
	infoB, errB := os.Stat(b)
	return errA == nil && errB == nil && os.SameFile(infoA, infoB)
}
