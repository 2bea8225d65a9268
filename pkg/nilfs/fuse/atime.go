package fuse

import (
	"sync"
	"time"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

// accessTimes are those that were set, for as long as the kernel has the files cached. The format stores none.
type accessTimes struct {
	mu    sync.Mutex
	byIno map[nilfs.Ino]time.Time
}

func (t *accessTimes) of(a nilfs.Attr) time.Time {
	t.mu.Lock()
	defer t.mu.Unlock()
	if atime, ok := t.byIno[a.Ino]; ok {
		return atime
	}
	return a.MTime
}

func (t *accessTimes) set(a nilfs.Attr, atime time.Time) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.byIno == nil {
		t.byIno = map[nilfs.Ino]time.Time{}
	}
	t.byIno[a.Ino] = atime
}

func (t *accessTimes) drop(ino nilfs.Ino) {
	t.mu.Lock()
	defer t.mu.Unlock()
	delete(t.byIno, ino)
}
