package fuse

import (
	"sync"
	"syscall"
	"time"

	gofuse "github.com/hanwen/go-fuse/v2/fuse"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

const (
	// mapBytes is the most that a block takes in its file's map, whose nodes are at least half full.
	mapBytes = 32
	// spareBlocks let a file of a quota's whole size have a directory. Statfs includes them.
	spareBlocks = 16
	// deletionWait is how long a write at the limit waits for a deleted file to start giving room.
	deletionWait = 50 * time.Millisecond
)

// Quota limits the files of a mount.
type Quota struct {
	// Size is the most data in bytes. Block maps and directories count too, and may exceed it
	// by a few blocks and what the map of that much data takes. 0 is no limit.
	Size int64
	// Spare is how much more the volume can take beside what cannot give way. Statfs offers no more.
	Spare int64
}

// quota admits writes. A nil one admits all.
type quota struct {
	volume *nilfs.Volume
	ask    func() Quota

	mu       sync.Mutex
	size     int64
	reserved int64 // by writes under way
	lifted   int
}

func newQuota(v *nilfs.Volume, ask func() Quota) *quota {
	if ask == nil {
		return nil
	}
	return &quota{volume: v, ask: ask, size: ask().Size}
}

func (q *quota) current() Quota {
	if q == nil {
		return Quota{}
	}
	now := q.ask()
	q.mu.Lock()
	defer q.mu.Unlock()
	q.size = now.Size
	return now
}

func (q *quota) lift() (restore func()) {
	add := func(n int) {
		if q != nil {
			q.mu.Lock()
			defer q.mu.Unlock()
			q.lifted += n
		}
	}
	add(1)
	return func() { add(-1) }
}

// grant is the part of a write that may go ahead.
type grant struct {
	length, reserved int64
	// usage is what that was judged by. It is unsettled while files are being deleted or filled.
	usage     nilfs.Usage
	unsettled bool
}

// admit gives a grant of at least one byte, for the caller to release.
func (q *quota) admit(ino nilfs.Ino, off, length int64) (grant, error) {
	if q == nil || length == 0 {
		return grant{length: length}, nil
	}
	g, err := q.reserve(ino, off, length)
	if err != nil || g.length > 0 {
		return g, err
	}
	q.current() // it may have been raised
	for {
		// The kernel gives up a deleted file only after unlink(2) has returned.
		used := g.usage.InFiles
		if g, err = q.reserve(ino, off, length); err == nil && g.length == 0 && g.unsettled {
			time.Sleep(deletionWait)
			g, err = q.reserve(ino, off, length)
		}
		if err != nil || g.length > 0 {
			return g, err
		} else if g.usage.InFiles >= used {
			return g, syscall.ENOSPC
		}
	}
}

func (q *quota) reserve(ino nilfs.Ino, off, length int64) (g grant, err error) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if g.length = length; q.size == 0 || q.lifted > 0 {
		return g, nil
	}
	if g.usage, err = q.volume.Usage(); err != nil {
		return g, err
	}
	block := int64(g.usage.BlockSize)
	g.unsettled = g.usage.Unnamed > 0 || q.reserved > 0
	room := q.size + q.size/block*mapBytes + spareBlocks*block - g.usage.InFiles - q.reserved
	// Far from the limit, an overwrite may reserve what it will not take.
	if g.reserved = length + 2*block; room < 2*maxWorkers*maxRequest {
		if g.length, g.reserved, err = q.volume.Present().Fitting(ino, off, length, room); err != nil {
			return g, err
		}
	}
	q.reserved += g.reserved
	return g, nil
}

func (q *quota) release(g grant) {
	if g.reserved > 0 {
		q.mu.Lock()
		defer q.mu.Unlock()
		q.reserved -= g.reserved
	}
}

// space is what statfs says, in bytes. Only the present counts as used: history and garbage give way.
type space struct{ total, free, available int64 }

func (fs *fileSystem) space() (space, nilfs.Usage, error) {
	q := fs.quota.current()
	u, err := fs.volume.Usage()
	if q.Size == 0 {
		total := max(u.Total-u.Reserved, 0)
		return space{total, max(total-u.Live, 0), max(total-u.Live, 0)}, u, err
	}
	block := int64(fs.blockSize)
	total := max(((q.Size+block-1)/block+spareBlocks)*block, u.InFiles)
	return space{total, total - u.InFiles, max(min(total-u.InFiles, q.Spare), 0)}, u, err
}

func (fs *fileSystem) StatFs(_ <-chan struct{}, _ *gofuse.InHeader, out *gofuse.StatfsOut) gofuse.Status {
	s, u, err := fs.space()
	if err != nil {
		return status(err)
	}
	size, freeFiles := int64(fs.blockSize), uint64(s.available/ondisk.InodeSize)
	*out = gofuse.StatfsOut{
		Blocks: uint64(s.total / size), Bfree: uint64(s.free / size), Bavail: uint64(s.available / size),
		Files: u.Files + freeFiles, Ffree: freeFiles,
		Bsize: fs.blockSize, Frsize: fs.blockSize, NameLen: ondisk.MaxNameLen,
	}
	return gofuse.OK
}
