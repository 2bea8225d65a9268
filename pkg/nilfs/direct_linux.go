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
