// Package queue orders the writes and flushes of one device, so that a writer
// can hand over its logs and wait for them outside its own locks.
//
// Requests are carried out in order, by whoever waits for them. After the
// first failure nothing more reaches the device and every wait fails: a flush
// that has failed once may succeed the second time without the data.
package queue

import (
	"fmt"
	"io"
	"sync"
)

const (
	// busyPending requests keep the device at work.
	busyPending = 8
	// maxPending bounds the memory of requests that wait for the device.
	maxPending = 24
)

// Device is what a Queue writes to.
type Device interface {
	io.WriterAt
	Flush() error
}

// Ticket stands for a request and all requests before it.
type Ticket uint64

// request is a write, or a barrier if it has no data.
type request struct {
	via  io.WriterAt
	off  int64
	data []byte
	done func()
}

// Queue is safe for concurrent use.
type Queue struct {
	dev Device

	io      sync.Mutex // locked while requests are carried out
	written Ticket     // the last write that was carried out
	flushed Ticket     // the last write that is durable

	mu      sync.Mutex
	pending []request
	last    Ticket
	err     error
}

// New makes an empty queue.
func New(dev Device) *Queue { return &Queue{dev: dev} }

// Write queues data, which must stay unchanged until done, if any, is called.
// It waits only where too many requests are pending.
func (q *Queue) Write(off int64, data []byte, done func()) error {
	return q.WriteVia(q.dev, off, data, done)
}

// WriteVia is Write by another way to the same device.
func (q *Queue) WriteVia(via io.WriterAt, off int64, data []byte, done func()) error {
	if last, pending := q.add(request{via, off, data, done}); pending > maxPending {
		return q.run(last - maxPending)
	}
	return q.Err()
}

// Throttle waits until only a few requests are pending. A writer that calls it
// outside its own locks seldom has to wait in Write.
func (q *Queue) Throttle() {
	q.mu.Lock()
	last, pending := q.last, len(q.pending)
	q.mu.Unlock()
	if pending > busyPending {
		_ = q.run(last - busyPending) // the error is kept for the next caller
	}
}

// Barrier makes all earlier writes durable before any later one starts.
func (q *Queue) Barrier() { q.add(request{}) }

func (q *Queue) add(r request) (last Ticket, pending int) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.pending = append(q.pending, r)
	q.last++
	return q.last, len(q.pending)
}

// Last gives the ticket of the newest request.
func (q *Queue) Last() Ticket {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.last
}

// Err gives the first failure.
func (q *Queue) Err() error {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.err
}

// Start carries out the pending requests in the background.
func (q *Queue) Start() {
	last := q.Last()
	go func() { _ = q.run(last) }() // the error is kept for the next caller
}

// Drain waits until all requests have been carried out.
func (q *Queue) Drain() error { return q.run(q.Last()) }

// Sync waits until the writes up to t are durable. It takes later requests
// along, so that callers who wait together share one flush.
func (q *Queue) Sync(t Ticket) error {
	q.io.Lock()
	defer q.io.Unlock()
	if t <= q.flushed {
		return q.Err()
	}
	if err := q.runLocked(q.Last()); err != nil {
		return err
	}
	return q.record(q.flush())
}

func (q *Queue) run(t Ticket) error {
	q.io.Lock()
	defer q.io.Unlock()
	return q.runLocked(t)
}

func (q *Queue) runLocked(t Ticket) error {
	for {
		q.mu.Lock()
		next := q.last - Ticket(len(q.pending)) + 1
		if err := q.err; err != nil || next > t {
			q.mu.Unlock()
			return err
		}
		r := q.pending[0]
		q.mu.Unlock()

		if err := q.record(q.carryOut(r, next)); err != nil {
			return err
		}
		q.mu.Lock()
		q.pending[0] = request{}
		q.pending = q.pending[1:]
		q.mu.Unlock()
		if r.done != nil {
			r.done()
		}
	}
}

func (q *Queue) carryOut(r request, t Ticket) error {
	if r.data == nil {
		return q.flush()
	}
	if _, err := r.via.WriteAt(r.data, r.off); err != nil {
		return fmt.Errorf("writing %d bytes at %d: %w", len(r.data), r.off, err)
	}
	q.written = t
	return nil
}

func (q *Queue) flush() error {
	if q.flushed == q.written {
		return nil
	}
	if err := q.dev.Flush(); err != nil {
		return fmt.Errorf("flushing the device: %w", err)
	}
	q.flushed = q.written
	return nil
}

func (q *Queue) record(err error) error {
	if err != nil {
		q.mu.Lock()
		defer q.mu.Unlock()
		q.err = err
	}
	return err
}

// ReadPending fills p from a write that has not reached the device yet, and
// reports whether there was one. p must not straddle the edge of a write.
func (q *Queue) ReadPending(p []byte, off int64) bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	for i := len(q.pending) - 1; i >= 0; i-- {
		if r := q.pending[i]; off >= r.off && off < r.off+int64(len(r.data)) {
			copy(p, r.data[off-r.off:])
			return true
		}
	}
	return false
}
