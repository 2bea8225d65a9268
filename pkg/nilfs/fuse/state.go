package fuse

import (
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

// The layout of a mount's memory. A server of any later release must be able to
// take it over, so nothing here or in the types that it names may move.
const (
	stateVersion = 1
	slotsStart   = 64 << 10
	nodesStart   = 128 << 20
	maxNodes     = 1 << 32
	stateSize    = nodesStart + maxNodes*nodeSize // only the pages in use exist
	nodeSize     = int(unsafe.Sizeof(nodeCounts{}))
)

type stateHeader struct {
	version uint32
	// anyFlags is set once the kernel knows of an immutable or append-only
	// inode. Until then no request needs to look for those flags.
	anyFlags atomic.Uint32
	device   uint64   // the mount's st_dev
	mount    [26]byte // Identity.mount
	secret   [26]byte // of the aliases in mappable
	initSize atomic.Uint32
	init     [256]byte // the kernel's first request
}

// nodeCounts is what the kernel has of one inode.
type nodeCounts [2]atomic.Uint64

// counter names one of an inode's counts.
type counter uint64

func lookupsOf(ino nilfs.Ino) counter { return counter(ino) << 1 }

// mappingsOf counts the descriptors that are open with O_RDWR.
func mappingsOf(ino nilfs.Ino) counter { return counter(ino)<<1 | 1 }

// State is all that a server has of its mount beside the volume: the connection
// to the kernel, the requests under way, and the files that the kernel holds.
//
// It lives in descriptors. While some other process keeps copies of those, the
// mount outlives its server, and callers wait until a successor answers them.
type State struct {
	dev         device
	nonblocking device // or noDevice, where staying awake cannot help
	fd          int    // of the memory
	memory      []byte
	*stateHeader
	// running has, for each slot, the request that this process is working on.
	running [maxWorkers]atomic.Uint64
	// inherited are the requests that the last server left unanswered.
	inherited []exchange
}

func newState() (*State, error) {
	fd, err := unix.MemfdCreate("nilfs2-mount", unix.MFD_CLOEXEC)
	if err != nil {
		return nil, os.NewSyscallError("memfd_create", err)
	}
	s := &State{dev: noDevice, nonblocking: noDevice, fd: fd}
	if err = os.NewSyscallError("ftruncate", unix.Ftruncate(fd, int64(stateSize))); err == nil {
		err = s.mapMemory()
	}
	if err != nil {
		s.Close()
		return nil, err
	}
	s.version = stateVersion
	copy(s.mount[:], rand.Text())
	copy(s.secret[:], rand.Text())
	return s, nil
}

func (s *State) mapMemory() (err error) {
	if s.memory, err = unix.Mmap(s.fd, 0, stateSize, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED|unix.MAP_NORESERVE); err != nil {
		return os.NewSyscallError("mmap", err)
	}
	_ = unix.Madvise(s.memory, unix.MADV_DONTDUMP) // a core file would have to fill its holes
	s.stateHeader = (*stateHeader)(unsafe.Pointer(&s.memory[0]))
	return nil
}

// OpenState takes over a mount from copies of its [Server.Descriptors], which stay
// the caller's. That server must have ended, and no other may open the state until
// this one has.
func OpenState(descriptors []int) (_ *State, err error) {
	if len(descriptors) != 2 && len(descriptors) != 3 {
		return nil, fmt.Errorf("a mount has two or three descriptors, not %d", len(descriptors))
	}
	own, err := duplicate(descriptors)
	if err != nil {
		return nil, err
	}
	s := &State{fd: own[0], dev: device(own[1]), nonblocking: device(append(own, int(noDevice))[2])}
	if size, _ := unix.Seek(s.fd, 0, unix.SEEK_END); size != int64(stateSize) {
		err = errors.New("the mount's state has an unknown size")
	} else if err = s.mapMemory(); err == nil && s.version != stateVersion {
		err = fmt.Errorf("the mount's state has version %d, and this program reads %d", s.version, stateVersion)
	}
	for i := 0; err == nil && i < maxWorkers; i++ {
		err = s.inherit(i)
	}
	if err != nil {
		s.Close()
		return nil, err
	}
	return s, nil
}

func duplicate(descriptors []int) (copies []int, _ error) {
	for _, fd := range descriptors {
		dup, err := unix.FcntlInt(uintptr(fd), unix.F_DUPFD_CLOEXEC, 0)
		if err != nil {
			for _, fd := range copies {
				_ = unix.Close(fd) // it is a copy
			}
			return nil, os.NewSyscallError("dup", err)
		}
		copies = append(copies, dup)
	}
	return copies, nil
}

func (s *State) descriptors() ([]int, error) {
	if s.nonblocking == noDevice {
		return duplicate([]int{s.fd, int(s.dev)})
	}
	return duplicate([]int{s.fd, int(s.dev), int(s.nonblocking)})
}

// Close is for a state that was not given to Mount.
func (s *State) Close() {
	if s.memory != nil {
		_ = unix.Munmap(s.memory) // it is a mapping
	}
	s.dev.close()
	s.nonblocking.close()
	_ = unix.Close(s.fd) // it buffers nothing
}

func (s *State) count(c counter) *atomic.Uint64 {
	return &(*nodeCounts)(unsafe.Pointer(&s.memory[nodesStart+int(c>>1)*nodeSize]))[c&1]
}

// subtract stops at zero, should the kernel give back more than it got.
func (s *State) subtract(c counter, n uint64) {
	for count := s.count(c); ; {
		if old := count.Load(); count.CompareAndSwap(old, old-min(old, n)) {
			return
		}
	}
}

// counts gives one kind of count for every inode where it is not zero.
func (s *State) counts(of func(nilfs.Ino) counter) map[nilfs.Ino]uint64 {
	found := map[nilfs.Ino]uint64{}
	for end := int64(nodesStart); ; {
		start, err := unix.Seek(s.fd, end, unix.SEEK_DATA)
		if err != nil {
			return found // only holes are left
		}
		end, _ = unix.Seek(s.fd, start, unix.SEEK_HOLE) // there is one at the end
		for at := start; at < end; at += int64(nodeSize) {
			ino := nilfs.Ino((at - nodesStart) / int64(nodeSize))
			if n := s.count(of(ino)).Load(); n > 0 {
				found[ino] = n
			}
		}
	}
}

// Held gives the value of nilfs.Options.Held with which to open the volume.
func (s *State) Held() map[nilfs.Ino]uint64 { return s.counts(lookupsOf) }
