package check

import (
	"io"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/internal/huge"
)

const (
	maxChunkBytes = 2 << 20
	windowChunks  = 6
)

// byteRange is the bytes [start, end) of the device.
type byteRange struct{ start, end int64 }

// chunk is a part of a byteRange that is being read.
type chunk struct {
	byteRange
	buf  []byte
	done chan struct{}
	err  error // set before done is closed
}

// window serves a scan that goes through some ranges in order. It keeps several
// large reads under way ahead of the scan.
type window struct {
	dev    io.ReaderAt
	ahead  []byteRange
	chunks []*chunk
	free   func()
}

func newWindow(dev io.ReaderAt, ranges []byteRange) *window {
	var size, total int64
	for _, s := range ranges {
		size, total = min(max(size, s.end-s.start), maxChunkBytes), total+s.end-s.start
	}
	w := &window{dev: dev, ahead: ranges}
	var memory []byte
	memory, w.free = huge.Alloc(int(size * min(windowChunks, total/max(size, 1)+1)))
	for ; len(memory) > 0; memory = memory[size:] {
		w.readNext(memory[:size])
	}
	return w
}

func (w *window) readNext(buf []byte) {
	if len(w.ahead) == 0 {
		return
	}
	s := &w.ahead[0]
	c := &chunk{byteRange: byteRange{s.start, min(s.end, s.start+int64(len(buf)))}, buf: buf, done: make(chan struct{})}
	if s.start = c.end; s.start == s.end {
		w.ahead = w.ahead[1:]
	}
	w.chunks = append(w.chunks, c)
	go func() {
		defer close(c.done)
		_, c.err = w.dev.ReadAt(buf[:c.end-c.start], c.start)
	}()
}

func (w *window) ReadAt(p []byte, off int64) (int, error) {
	for len(w.chunks) > 0 && w.chunks[0].end <= off {
		passed := w.chunks[0]
		<-passed.done
		w.chunks = w.chunks[1:]
		w.readNext(passed.buf)
	}
	n := 0
	for _, c := range w.chunks {
		at := off + int64(n)
		if n == len(p) || at < c.start {
			break
		}
		if <-c.done; c.err != nil {
			return n, c.err
		}
		n += copy(p[n:], c.buf[at-c.start:c.end-c.start])
	}
	if n == len(p) {
		return n, nil
	}
	rest, err := w.dev.ReadAt(p[n:], off+int64(n))
	return n + rest, err
}

// close waits until nothing reads the device any more.
func (w *window) close() {
	for _, c := range w.chunks {
		<-c.done
	}
	w.free()
}
