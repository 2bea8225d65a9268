package fuse

import (
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

// relatimePause is the age at which relatime renews an access time.
const relatimePause = 24 * time.Hour

// accessTimes are those that were set, for as long as the kernel has the files cached.
// A mount that asks for strictatime or relatime stores them instead.
type accessTimes struct {
	stored, strict bool

	mu    sync.Mutex
	byIno map[nilfs.Ino]time.Time
}

func newAccessTimes(flags uintptr) *accessTimes {
	return &accessTimes{stored: flags&(unix.MS_STRICTATIME|unix.MS_RELATIME) != 0, strict: flags&unix.MS_STRICTATIME != 0}
}

// of gives the modification time for a file that has no other.
func (t *accessTimes) of(tree *nilfs.Tree, a nilfs.Attr) time.Time {
	if t.stored {
		if atime, err := tree.ATime(a.Ino); err == nil && !atime.IsZero() {
			return atime
		}
		return a.MTime
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if atime, ok := t.byIno[a.Ino]; ok {
		return atime
	}
	return a.MTime
}

func (t *accessTimes) set(tree *nilfs.Tree, ino nilfs.Ino, atime time.Time) error {
	if t.stored {
		return tree.SetATime(ino, atime)
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.byIno == nil {
		t.byIno = map[nilfs.Ino]time.Time{}
	}
	t.byIno[ino] = atime
	return nil
}

func (t *accessTimes) drop(ino nilfs.Ino) {
	t.mu.Lock()
	defer t.mu.Unlock()
	delete(t.byIno, ino)
}

// due reports whether a read, by a descriptor with those flags, would renew the time.
func (t *accessTimes) due(tree *nilfs.Tree, ino nilfs.Ino, openFlags uint32) bool {
	if !t.stored || openFlags&unix.O_NOATIME != 0 || openFlags&unix.O_ACCMODE == unix.O_WRONLY {
		return false
	}
	a, err := tree.Stat(ino)
	if err != nil || a.Flags&flagNoATime != 0 {
		return false
	}
	atime := t.of(tree, a)
	return t.strict || !atime.After(a.MTime) || !atime.After(a.CTime) || time.Since(atime) >= relatimePause
}

// noteRead never makes a read wait or fail.
func (fs *fileSystem) noteRead(ino nilfs.Ino, openFlags uint32) {
	if fs.writable && fs.atimes.due(fs.tree, ino, openFlags) && fs.gate.TryRLock() {
		defer fs.gate.RUnlock()
		_ = fs.tree.SetATime(ino, time.Now())
	}
}
