package fuse

import (
	"slices"
	"sync"
	"time"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/internal/huge"
)

const (
	// maxWorkers bounds the requests under way, and so their memory.
	maxWorkers = 64
	// concurrentReaders may wait for a request at once while callers overlap.
	concurrentReaders = 2
	// concurrentTime is how long an overlap is taken as a sign of more.
	concurrentTime = 20 * time.Millisecond
	// stuckAfter is the time after which a request counts as stuck.
	stuckAfter = 2 * time.Millisecond
	// spinTime is how long a lone worker looks out for the next request before it sleeps.
	spinTime = 100 * time.Microsecond
	// pooledBuffers keep up with the kernel's read-ahead.
	pooledBuffers = readAheadBytes/maxRequest + concurrentReaders + 1
)

// conn carries the requests and replies of one mount.
//
// Waking a thread costs more than most requests do. So while requests come one
// after another, a lone worker serves them all, and stays awake for the next if
// the last came soon. Others join it only once a request has had to wait behind
// one that is slow or stuck, and leave when that has not happened for a while.
type conn struct {
	*State
	responder
	buffers *huge.Pool // for replies
	ended   sync.WaitGroup

	mu              sync.Mutex
	busy, populated [maxWorkers]bool // of the slots
	workers         int
	readers         int       // workers that wait for a request
	concurrentUntil time.Time // until when a request starts a reader in its place
	taken           uint64    // counts requests
	watching        bool      // watch is due
}

func newConn(s *State, r responder) *conn {
	return &conn{State: s, responder: r, buffers: huge.NewPool(replySize, pooledBuffers)}
}

// serve returns when the mount has ended. It calls caughtUp once the inherited requests are answered.
func (c *conn) serve(caughtUp func()) {
	var inherited sync.WaitGroup
	c.mu.Lock()
	for _, x := range c.inherited {
		c.busy[x.index] = true
		c.workers++
		inherited.Add(1)
		c.ended.Go(func() {
			c.work(x.index, func(room []byte) bool {
				defer inherited.Done()
				x.room = room
				return c.resume(c.carryOut(x, false))
			})
		})
	}
	c.addWorker()
	c.mu.Unlock()
	inherited.Wait()
	caughtUp()
	c.ended.Wait()
}

func (c *conn) addWorker() {
	if i := slices.Index(c.busy[:], false); i >= 0 {
		c.busy[i] = true
		c.workers++
		c.readers++
		c.ended.Go(func() { c.work(i, nil) })
	}
}

// work serves requests in one slot. If there is one already, first answers it and says whether to go on.
func (c *conn) work(index int, first func(room []byte) bool) {
	buf := c.buffers.Get()
	defer c.buffers.Put(buf)
	defer c.vacate(index)
	x := exchange{slot: c.slot(index), index: index, room: buf[replyStart:]}
	if first != nil && !first(x.room) {
		return
	}
	if !c.populated[index] {
		c.populate(index)
		c.populated[index] = true
	}
	for spin := false; ; {
		began, n := time.Now(), 0
		if x.from = c.nonblocking; spin {
			n = x.from.spinRead(x.request[:], began, spinTime)
		}
		if n == 0 {
			x.from = c.dev
			n = x.from.read(x.request[:])
		}
		x.whole.Store(1)
		now := time.Now()
		alone := c.take(n > 0, now)
		if n == 0 {
			return
		}
		spin = alone && now.Sub(began) < 2*spinTime && c.nonblocking != noDevice
		if !c.resume(c.carryOut(x, alone)) {
			return
		}
	}
}

// carryOut answers a request, and gives what resume needs to know of it.
func (c *conn) carryOut(x exchange, alone bool) (blockedOthers, slow bool) {
	c.running[x.index].Store(x.header().Unique)
	reply := c.answer(x)
	// Once it has the reply, the same caller may be the one that waits.
	slow = x.waitsForDevice()
	blockedOthers = slow && alone && c.dev.pending()
	x.from.write(reply)
	x.clear()
	return blockedOthers, slow
}

// vacate frees a slot. Only the first few keep their memory.
func (c *conn) vacate(index int) {
	if index >= pooledBuffers {
		c.discard(index)
		c.populated[index] = false
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.busy[index] = false
}

// take notes that a reader has got a request, or else has ended. It reports
// whether that worker is on its own.
func (c *conn) take(got bool, now time.Time) (alone bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.readers--; !got {
		c.workers--
		return false
	}
	c.taken++
	if c.readers == 0 && now.Before(c.concurrentUntil) {
		c.addWorker()
	}
	if !c.watching {
		c.watchLater()
	}
	return c.workers == 1
}

// resume reports whether a worker that has replied should read again.
func (c *conn) resume(blockedOthers, slow bool) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	now, wanted := time.Now(), 1
	if othersBusy := c.workers-c.readers > 1; blockedOthers || slow && othersBusy {
		c.concurrentUntil = now.Add(concurrentTime)
	}
	if now.Before(c.concurrentUntil) {
		wanted = concurrentReaders
	}
	if c.readers >= wanted {
		c.workers--
		return false
	}
	c.readers++
	return true
}

func (c *conn) watchLater() {
	c.watching = true
	taken := c.taken
	time.AfterFunc(stuckAfter, func() { c.watch(taken) })
}

// watch sees to it that a stuck request blocks no other.
func (c *conn) watch(takenBefore uint64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	switch c.watching = false; {
	case c.workers == 0:
	case c.taken != takenBefore:
		c.watchLater()
	case c.readers == 0:
		if c.dev.pending() {
			c.concurrentUntil = time.Now().Add(concurrentTime)
		}
		c.addWorker()
	}
}
