package fuse

import (
	"sync"
	"syscall"

	gofuse "github.com/hanwen/go-fuse/v2/fuse"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

const (
	// bulkBytes is the shortest write that gives way to small ones.
	bulkBytes = 32 << 10
	// headroomBytes last small writers for as long as it takes to make room.
	headroomBytes = 2 << 20
)

// room has writers wait for space.
type room struct {
	volume *nilfs.Volume
	make   func() bool // may be nil

	mu    sync.Mutex // holds back the bulk writers
	spent bool       // the headroom could not be kept, and is anyone's until it is back
}

// with runs op, and again each time that it lacks space and room could be made.
func (r *room) with(op func() error) gofuse.Status {
	for {
		st := status(op())
		if st != gofuse.Status(syscall.ENOSPC) || r.make == nil || !r.make() {
			return st
		}
	}
}

// giveWay has a bulk write wait for room a little early, so that small ones need not wait at all.
func (r *room) giveWay(size int) {
	if size < bulkBytes || r.make == nil {
		return
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	short := r.short(size)
	if short && !r.spent {
		r.make()
		short = r.short(size)
	}
	r.spent = short
}

func (r *room) short(size int) bool {
	u, err := r.volume.Usage()
	return err == nil && u.Free-u.Reserved < headroomBytes+int64(size)
}
