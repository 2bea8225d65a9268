package pool

import (
	"math"
	"os"
	"unsafe"

	"golang.org/x/sys/unix"
)

// The ioctl FS_IOC_FIEMAP, and flags of its extents.
const (
	fiemapRequest = 0xc020660b
	extentLast    = 0x1
	extentShared  = 0x2000
)

type fiemap struct {
	start, length                  uint64
	flags, mapped, count, reserved uint32
	extents                        [512]struct {
		logical, physical, length uint64
		_                         [2]uint64
		flags                     uint32
		_                         [3]uint32
	}
}

// span is a range of a file's bytes.
type span struct{ start, end int64 }

func (s span) length() int64 { return s.end - s.start }

// layout says where a file has no blocks, and where it has some that another file has too.
type layout struct{ holes, shared []span }

func (l layout) sharedBytes() (bytes int64) {
	for _, s := range l.shared {
		bytes += s.length()
	}
	return bytes
}

func layoutOf(f *os.File) (l layout, _ error) {
	info, err := f.Stat()
	if err != nil {
		return l, err
	}
	var end int64
	for m, more := new(fiemap), true; more; {
		m.start, m.length, m.count = uint64(end), math.MaxInt64-uint64(end), uint32(len(m.extents))
		if _, _, errno := unix.Syscall(unix.SYS_IOCTL, f.Fd(), fiemapRequest, uintptr(unsafe.Pointer(m))); errno != 0 {
			return l, &os.PathError{Op: "list the extents of", Path: f.Name(), Err: errno}
		}
		more = m.mapped > 0
		for _, e := range m.extents[:m.mapped] {
			extent := span{max(int64(e.logical), end), int64(e.logical + e.length)}
			l.holes = join(l.holes, span{end, min(extent.start, info.Size())})
			if e.flags&extentShared != 0 {
				l.shared = join(l.shared, extent)
			}
			end, more = extent.end, e.flags&extentLast == 0
		}
	}
	l.holes = join(l.holes, span{end, info.Size()})
	return l, nil
}

// join adds a span to a list of earlier ones.
func join(list []span, s span) []span {
	switch last := len(list) - 1; {
	case s.length() <= 0:
	case last >= 0 && list[last].end == s.start:
		list[last].end = s.end
	default:
		list = append(list, s)
	}
	return list
}
