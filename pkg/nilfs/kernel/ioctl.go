package kernel

import (
	"fmt"
	"runtime"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

// The direction bits of a request differ between architectures, so they are
// taken from two requests that x/sys knows.
const (
	directionMask = 0xe000_0000
	toKernel      = unix.FS_IOC_SETFLAGS & directionMask
	fromKernel    = unix.FS_IOC_GETFLAGS & directionMask
)

// request is an ioctl whose argument is a T.
type request[T any] struct {
	name              string
	direction, number uintptr
}

var (
	changeCPMode     = request[cpMode]{"CHANGE_CPMODE", toKernel, 'n'<<8 | 0x80}
	deleteCheckpoint = request[nilfs.CheckpointNo]{"DELETE_CHECKPOINT", toKernel, 'n'<<8 | 0x81}
	getCPInfo        = request[vector]{"GET_CPINFO", fromKernel, 'n'<<8 | 0x82}
	getCPStat        = request[cpStat]{"GET_CPSTAT", fromKernel, 'n'<<8 | 0x83}
	getSUInfo        = request[vector]{"GET_SUINFO", fromKernel, 'n'<<8 | 0x84}
	getSUStat        = request[suStat]{"GET_SUSTAT", fromKernel, 'n'<<8 | 0x85}
	getVInfo         = request[vector]{"GET_VINFO", toKernel | fromKernel, 'n'<<8 | 0x86}
	getBDescs        = request[vector]{"GET_BDESCS", toKernel | fromKernel, 'n'<<8 | 0x87}
	cleanSegments    = request[[5]vector]{"CLEAN_SEGMENTS", toKernel, 'n'<<8 | 0x88}
	syncCheckpoint   = request[nilfs.CheckpointNo]{"SYNC", fromKernel, 'n'<<8 | 0x8a}
	resize           = request[int64]{"RESIZE", toKernel, 'n'<<8 | 0x8b}
	setAllocRange    = request[[2]int64]{"SET_ALLOC_RANGE", toKernel, 'n'<<8 | 0x8c}
	setSUInfo        = request[vector]{"SET_SUINFO", toKernel, 'n'<<8 | 0x8d}
	freeze           = request[int32]{"FIFREEZE", toKernel | fromKernel, 'X'<<8 | 119}
	thaw             = request[int32]{"FITHAW", toKernel | fromKernel, 'X'<<8 | 120}
	trim             = request[trimRange]{"FITRIM", toKernel | fromKernel, 'X'<<8 | 121}
)

func (r request[T]) call(c *Client, arg *T) error {
	code := r.direction | unsafe.Sizeof(*arg)<<16 | r.number
	errno := unix.EINTR
	for errno == unix.EINTR {
		if c.conn.Control(func(fd uintptr) {
			_, _, errno = unix.Syscall(unix.SYS_IOCTL, fd, code, uintptr(unsafe.Pointer(arg)))
		}) != nil {
			return nilfs.ErrClosed
		}
	}
	if errno != 0 {
		return fmt.Errorf("%s on %s: %w", r.name, c.dir.Name(), errno)
	}
	return nil
}

// vector names an array by its address.
type vector struct {
	base        uint64
	count       uint32
	size, flags uint16
	index       uint64
}

// vectorOf pins items, since the collector does not see an address that is
// stored as a number.
func vectorOf[T any](pins *runtime.Pinner, items []T) vector {
	var item T
	v := vector{count: uint32(len(items)), size: uint16(unsafe.Sizeof(item))}
	if len(items) > 0 {
		pins.Pin(&items[0])
		v.base = uint64(uintptr(unsafe.Pointer(&items[0])))
	}
	return v
}

// exchange hands items to the kernel, and gives those that it dealt with.
func exchange[T any](c *Client, r request[vector], items []T, index uint64, flags uint16) ([]T, error) {
	var pins runtime.Pinner
	defer pins.Unpin()
	v := vectorOf(&pins, items)
	v.index, v.flags = index, flags
	if err := r.call(c, &v); err != nil {
		return nil, err
	}
	return items[:v.count], nil
}

// Modes of a checkpoint, for CHANGE_CPMODE and GET_CPINFO.
const (
	modeCheckpoint = 0
	modeSnapshot   = 1
)

// updateFlags makes SET_SUINFO change the flags alone.
const updateFlags = 1 << 2

// The arguments, laid out as the kernel expects them.
type (
	cpMode struct {
		no      nilfs.CheckpointNo
		mode, _ uint32
	}
	cpInfo struct {
		flags, _                  uint32
		no                        nilfs.CheckpointNo
		time                      int64
		newBlocks, inodes, blocks uint64
		nextSnapshot              nilfs.CheckpointNo
	}
	cpStat struct {
		next                   nilfs.CheckpointNo
		checkpoints, snapshots uint64
	}
	suInfo struct {
		time   int64
		blocks uint32
		flags  ondisk.SegmentFlags
	}
	suUpdate struct {
		no        nilfs.SegmentNo
		fields, _ uint32
		info      suInfo
	}
	suStat struct {
		segments, clean, dirty uint64
		_, writeTime           int64
		protected              nilfs.Seq
	}
	period struct{ start, end nilfs.CheckpointNo }
	vInfo  struct {
		vblock nilfs.VBlockNo
		life   period
		block  nilfs.BlockNo
	}
	vDesc struct {
		ino        nilfs.Ino
		checkpoint nilfs.CheckpointNo
		vblock     nilfs.VBlockNo
		_          period
		block      nilfs.BlockNo
		offset     nilfs.BlockOff
		node, _    uint32
	}
	bDesc struct {
		ino          nilfs.Ino
		old, present nilfs.BlockNo
		offset       nilfs.BlockOff
		level, _     uint32
	}
)
