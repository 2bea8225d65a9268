package redo

import (
	"crypto/rand"
	"fmt"
	"io"
	"sync"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

const (
	// copiedData is the most data that is copied behind its frame to save two writes.
	copiedData = 32 << 10
	// primeBytes of zeros are written ahead in a part of the log that was never
	// written. Each flush there would also have to change the host's metadata.
	primeBytes = 256 << 10
)

// Device holds a log. What is written to it outlives the process, and a flush makes it durable.
type Device interface {
	io.WriterAt
	Flush() error
}

// These are optional abilities of a Device.
type (
	rangeFlusher interface{ FlushRange(off, length int64) error }
	sparse       interface{ NextHole(off int64) int64 }
)

// Mark is a place between two records.
type Mark struct {
	seq seq   // of the record before it
	pos int64 // in bytes, over all laps of the ring
}

// Writer appends to a log. It is safe for concurrent use. After one failure
// every call fails, since a second flush may succeed without the data.
type Writer struct {
	dev    Device
	header Header
	ring   int64

	flushing sync.Mutex

	mu       sync.Mutex
	head     Mark
	tail     Mark // durable contains the records before it
	flushed  Mark // the records before it are durable, here or in a checkpoint
	durable  ondisk.CheckpointNo
	previous ondisk.CheckpointNo
	primed   int64
	buf      []byte
	err      error
}

// Start durably gives a log to a new mount, whose image is durable at a checkpoint.
func Start(dev Device, size int64, m Mount, newest ondisk.CheckpointNo) (*Writer, error) {
	if size < MinSize {
		return nil, fmt.Errorf("the redo log has %d bytes, and needs %d", size, MinSize)
	}
	w := &Writer{dev: dev, header: Header{Mount: m}, ring: min(size, MaxSize)&^(pageSize-1) - ringStart, durable: newest}
	for !w.header.Open() {
		_, _ = rand.Read(w.header.nonce[:]) // it never fails
	}
	return w, writeHeader(dev, w.header)
}

// Finish durably notes that the image contains all that a mount did.
func Finish(dev Device, m Mount) error { return writeHeader(dev, Header{Mount: m}) }

// Finish is the function of that name, for the writer's mount.
func (w *Writer) Finish() error { return Finish(w.dev, w.header.Mount) }

func writeHeader(dev Device, h Header) error {
	_, err := dev.WriteAt(h.encode(), 0)
	if err == nil {
		err = flush(dev, 0, pageSize)
	}
	if err != nil {
		return fmt.Errorf("writing the redo log: %w", err)
	}
	return nil
}

// flush leaves alone what it can of the rest, which a checkpoint may have made needless.
func flush(dev Device, off, length int64) error {
	if part, ok := dev.(rangeFlusher); ok {
		return part.FlushRange(off, length)
	}
	return dev.Flush()
}

// free gives the bytes ahead that may be overwritten. A write may fill its last page.
func (w *Writer) free() int64 { return w.ring - (w.head.pos - w.tail.pos) - pageSize }

// Fits reports whether there is room for a change with that much data, even if
// it has to pass over the end of the ring.
func (w *Writer) Fits(data int) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	return 2*int64(data+pageSize) <= w.free()
}

// HalfSince reports whether half the ring has been written since a mark.
func (w *Writer) HalfSince(m Mark) bool { return w.Head().pos-m.pos >= w.ring/2 }

// Head gives the end of the log.
func (w *Writer) Head() Mark {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.head
}

// Unflushed gives the bytes that a Sync would have to write.
func (w *Writer) Unflushed() int64 {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.head.pos - w.flushed.pos
}

// Append writes a change that Fits.
func (w *Writer) Append(change *Change) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.err != nil {
		return w.err
	}
	c := codec{bytes: append(w.buf[:0], make([]byte, frameBytes)...)}
	c.fields(change)
	frame{w.head.seq + 1, change.Checkpoint, w.previous, w.durable, w.flushed.seq}.seal(w.header.nonce, c.bytes, change.Data)
	pos, size := w.head.pos, int64(len(c.bytes)+len(change.Data))
	if rest := w.ring - pos%w.ring; size > rest {
		pos += rest
	}
	if err := w.write(ringStart+pos%w.ring, c.bytes, change.Data); err != nil {
		return w.fail("writing", err)
	}
	w.head, w.previous = Mark{w.head.seq + 1, pos + size}, change.Checkpoint
	return nil
}

func toPageEnd(off int64) int { return int(-off & (pageSize - 1)) }

// write fills each page that it begins, so that the host need not read it first.
func (w *Writer) write(off int64, head, data []byte) error {
	put := func(p []byte) error {
		_, err := w.dev.WriteAt(p, off)
		off += int64(len(p))
		return err
	}
	if len(data) > copiedData {
		first := toPageEnd(off + int64(len(head)))
		last := first + (len(data)-first)&^(pageSize-1)
		if err := put(append(head, data[:first]...)); err != nil {
			return err
		}
		if err := put(data[first:last]); err != nil {
			return err
		}
		head, data = head[:0], data[last:]
	}
	head = append(head, data...)
	if len(head) > toPageEnd(off) {
		head = append(head, make([]byte, toPageEnd(off+int64(len(head))))...)
	}
	w.buf = head
	return put(head)
}

func (w *Writer) fail(doing string, err error) error {
	if w.err == nil {
		w.err = fmt.Errorf("%s the redo log: %w", doing, err)
	}
	return w.err
}

// Sync waits until the records before a mark are durable. Callers that wait together share one flush.
func (w *Writer) Sync(m Mark) error {
	w.flushing.Lock()
	defer w.flushing.Unlock()
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.err != nil || m.seq <= w.flushed.seq {
		return w.err
	}
	head, from := w.head, w.flushed.pos
	to, err := w.prime()
	w.mu.Unlock()
	for err == nil && from < to {
		length := min(to-from, w.ring-from%w.ring)
		err = flush(w.dev, ringStart+from%w.ring, length)
		from += length
	}
	if w.mu.Lock(); err != nil {
		return w.fail("flushing", err)
	}
	w.noteFlushed(head)
	return nil
}

// prime gives the end of what has to be flushed.
func (w *Writer) prime() (int64, error) {
	dev, ok := w.dev.(sparse)
	from := w.head.pos + int64(toPageEnd(w.head.pos))
	if !ok || from < w.primed {
		return w.head.pos, nil
	}
	off := ringStart + from%w.ring
	length := min(primeBytes, w.ring-from%w.ring, w.free()) &^ (pageSize - 1)
	if w.primed = from + length; length <= 0 || dev.NextHole(off) >= off+length {
		return w.head.pos, nil
	}
	// Page by page, or the host may cache them as one piece and count each later write as a write of all.
	zeros := make([]byte, pageSize)
	for end := off + length; off < end; off += pageSize {
		if _, err := w.dev.WriteAt(zeros, off); err != nil {
			return 0, err
		}
	}
	return w.primed, nil
}

func (w *Writer) noteFlushed(m Mark) {
	if m.seq > w.flushed.seq {
		w.flushed = m
	}
}

// Release frees the records before a mark, now that a durable checkpoint contains them.
func (w *Writer) Release(m Mark, durable ondisk.CheckpointNo) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if durable > w.durable {
		w.tail, w.durable = m, durable
		w.noteFlushed(m)
	}
}
