package nilfs

import (
	"os"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	// directAlign suits direct I/O on every common device.
	directAlign    = 4096
	minDirectBytes = 128 << 10
)

// openDirect opens f once more, for direct I/O, or gives nil if it cannot.
func openDirect(f *os.File, flags int) *os.File {
	direct, err := os.OpenFile(f.Name(), flags|unix.O_DIRECT|unix.O_NONBLOCK, 0)
	if err != nil {
		return nil
	}
	a, errA := f.Stat()
	b, errB := direct.Stat()
	if errA != nil || errB != nil || !os.SameFile(a, b) {
		_ = direct.Close()
		return nil
	}
	return direct
}

func misalignment(p []byte) int {
	return int(uintptr(unsafe.Pointer(unsafe.SliceData(p))) % directAlign)
}

func aligned(p []byte, off int64) bool {
	return misalignment(p) == 0 && off%directAlign == 0 && len(p)%directAlign == 0
}

func alignedBuffer(size int) []byte {
	buf := make([]byte, size+directAlign)
	return buf[directAlign-misalignment(buf):][:size]
}

func readUnaligned(direct *os.File, p []byte, off int64) (int, error) {
	skip := int(off % directAlign)
	buf := alignedBuffer(int(ceilDiv(int64(skip+len(p)), directAlign)) * directAlign)
	n, err := direct.ReadAt(buf, off-int64(skip))
	if n = copy(p, buf[min(skip, n):n]); n == len(p) {
		return n, nil
	}
	return n, err
}

const (
	preallocBytes = 1 << 20
	// preallocAfter small appends in a row, each flushed, look like a database at work.
	preallocAfter = 16
)

// preallocator makes small synced logs cheaper in a part of the image that was never
// written. There each flush has to record in the host's file system that some
// more blocks contain data, which doubles its cost. So it writes that part ahead.
type preallocator struct {
	next        int64 // where the last write ended
	streak      int
	pending     bool  // that write is not flushed
	preallocEnd int64 // where what is written ahead ends
}

func (p *preallocator) beforeWrite(direct *os.File, off int64, size int) {
	if off != p.next {
		p.streak, p.preallocEnd = 0, 0
	} else if !p.pending {
		p.streak++
	}
	if p.next, p.pending = off+int64(size), true; direct == nil || p.streak < preallocAfter || p.next <= p.preallocEnd {
		return
	}
	start := off &^ (directAlign - 1)
	p.preallocEnd = start + preallocBytes
	// The hole is only a hint. What is written is what was there.
	hole, err := direct.Seek(start, unix.SEEK_HOLE)
	if hole &^= directAlign - 1; err == nil && hole < p.preallocEnd {
		buf := alignedBuffer(int(p.preallocEnd - hole))
		if _, err := direct.ReadAt(buf, hole); err == nil {
			_, _ = direct.WriteAt(buf, hole) // the write that matters has its own error
		}
	}
}
