package fuse

import (
	"runtime"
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
	dev         device
	nonblocking device // or noDevice, where staying awake cannot help
	responder
	buffers *huge.Pool
	ended   sync.WaitGroup

	mu              sync.Mutex
	workers         int
	readers         int       // workers that wait for a request
	concurrentUntil time.Time // until when a request starts a reader in its place
	taken           uint64    // counts requests
	watching        bool      // watch is due
}

func newConn(dev device, r responder) *conn {
	c := &conn{dev: dev, nonblocking: noDevice, responder: r, buffers: huge.NewPool(bufferSize, pooledBuffers)}
	if runtime.NumCPU() > 1 {
		c.nonblocking = dev.cloneNonblocking()
	}
	return c
}

// serve returns when the mount has ended, and closes the devices.
func (c *conn) serve() {
	c.mu.Lock()
	c.addWorker()
	c.mu.Unlock()
	c.ended.Wait()
	c.dev.close()
	c.nonblocking.close()
}

func (c *conn) addWorker() {
	if c.workers < maxWorkers {
		c.workers++
		c.readers++
		c.ended.Go(c.work)
	}
}

func (c *conn) work() {
	buf := c.buffers.Get()
	defer c.buffers.Put(buf)
	for spin := false; ; {
		began := time.Now()
		from, n := c.nonblocking, 0
		if spin {
			n = from.spinRead(buf[requestStart:requestEnd], began, spinTime)
		}
		if n == 0 {
			from = c.dev
			n = from.read(buf[requestStart:requestEnd])
		}
		now := time.Now()
		alone := c.take(n > 0, now)
		if n == 0 {
			return
		}
		spin = alone && now.Sub(began) < 2*spinTime && c.nonblocking != noDevice
		x := newExchange(buf, n)
		reply := c.answer(x)
		// Once it has the reply, the same caller may be the one that waits.
		blockedOthers := x.waitsForDevice() && alone && c.dev.pending()
		from.write(reply)
		if !c.resume(blockedOthers, x.waitsForDevice()) {
			return
		}
	}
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
