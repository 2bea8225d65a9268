package nilfs

import (
	"errors"
	"os"
	"unsafe"

	"golang.org/x/sys/unix"
)

// readAroundLost reads p a page at a time, with zeros for the pages that a
// failed write left unreadable. Zeros are what the disk contains there, but ext4
// on Linux 7.3 answers EIO until they are written again or it is remounted.
func (i *Image) readAroundLost(p []byte, off int64) (n int, err error) {
	for n < len(p) {
		at := off + int64(n)
		page := p[n:min(len(p), n+directAlign-int(at%directAlign))]
		got, err := i.read(page, at)
		if errors.Is(err, unix.EIO) && awaitsAllocation(i.file, at, len(page)) {
			clear(page)
		} else if err != nil {
			return n + got, err
		}
		n += len(page)
	}
	return n, nil
}

// awaitsAllocation reports whether a range of f was written, but has no place on the disk.
func awaitsAllocation(f *os.File, off int64, size int) bool {
	const (
		ioctlFiemap = 0xc020660b // FS_IOC_FIEMAP
		delayed     = 4          // FIEMAP_EXTENT_DELALLOC
	)
	type extent struct {
		start, _, length uint64
		_                [2]uint64
		flags            uint32
		_                [3]uint32
	}
	query := struct {
		start, length     uint64
		_, found, room, _ uint32
		first             extent
	}{start: uint64(off), length: uint64(size), room: 1}
	_, _, errno := unix.Syscall(unix.SYS_IOCTL, f.Fd(), ioctlFiemap, uintptr(unsafe.Pointer(&query)))
	e := query.first
	return errno == 0 && query.found == 1 && e.flags&delayed != 0 && e.start <= query.start && query.start+query.length <= e.start+e.length
}
