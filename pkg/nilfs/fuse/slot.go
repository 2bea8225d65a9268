package fuse

import (
	"sync/atomic"
	"syscall"
	"unsafe"

	gofuse "github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

const (
	pageSize = 4096
	// The data of a write starts on a page.
	requestStart = pageSize - writeHeader
	requestEnd   = maxRequest + 2*pageSize
	// maxCounted is more entries than fit in the reply to a READDIRPLUS.
	maxCounted = 7 << 10
	slotSize   = requestEnd + 8*maxCounted
)

// slot is the part of a mount's State into which one worker reads its requests.
//
// A successor runs an unanswered request again. The kernel keeps the request's
// inode or directory locked meanwhile, so doing it twice equals doing it once,
// but for the answer (see repeated) and the counts, which are noted here.
// A death between a count and its note leaves the count too high. That only keeps
// a deleted file's space until the volume is unmounted.
type slot struct {
	whole    atomic.Uint32 // the kernel has copied all of the request
	counted  atomic.Uint32 // how many of counters it has raised
	released atomic.Uint32 // how many counts it has lowered
	panics   atomic.Uint32 // how often it has ended a server
	again    atomic.Uint32 // it is inherited
	passed   atomic.Uint32 // it may change an extended attribute
	moving   atomic.Uint64 // the file that its old name led to, if it is a rename
	_        [requestStart - 32]byte
	request  [requestEnd - requestStart]byte
	counters [maxCounted]counter
}

func (s *State) slot(i int) *slot { return (*slot)(unsafe.Pointer(&s.memory[slotsStart+i*slotSize])) }

func (s *State) slotBytes(i int) []byte { return s.memory[slotsStart+i*slotSize:][:slotSize] }

// slotOf gives the slot of a request that is under way.
func (s *State) slotOf(in *gofuse.InHeader) *slot {
	for i := range s.running {
		if s.running[i].Load() == in.Unique {
			return s.slot(i)
		}
	}
	panic("a request has no slot")
}

// populate maps a slot's pages. The kernel fails a request with EIO if it has to
// fault one in for a process that is being killed.
func (s *State) populate(i int) {
	memory := s.slotBytes(i)
	for at := 0; at < requestEnd; at += pageSize {
		(*atomic.Uint32)(unsafe.Pointer(&memory[at])).Add(0)
	}
}

// discard gives back the memory of a slot that is empty.
func (s *State) discard(i int) { _ = unix.Madvise(s.slotBytes(i), unix.MADV_REMOVE) }

func (l *slot) header() *gofuse.InHeader { return (*gofuse.InHeader)(unsafe.Pointer(&l.request[0])) }

// repeated reports whether an earlier server may have carried the request out.
func (l *slot) repeated() bool { return l.again.Load() != 0 }

func (l *slot) clear() {
	atomic.StoreUint32(&l.header().Opcode, 0)
	l.whole.Store(0)
	l.counted.Store(0)
	l.released.Store(0)
	l.panics.Store(0)
	l.again.Store(0)
	l.passed.Store(0)
	l.moving.Store(0)
}

// raise counts one more for a request, in a way that takeBack can undo.
func (s *State) raise(l *slot, c counter) error {
	n := l.counted.Load()
	if c>>1 >= maxNodes || n == maxCounted {
		return syscall.EOVERFLOW
	}
	l.counters[n] = c
	s.count(c).Add(1)
	l.counted.Add(1)
	return nil
}

func (s *State) takeBack(l *slot) {
	for l.counted.Load() > 0 {
		s.subtract(l.counters[l.counted.Add(^uint32(0))], 1)
	}
}

// lower counts fewer for a request. It must have skipped as many as released says.
func (s *State) lower(l *slot, c counter, n uint64) {
	l.released.Add(1)
	if c>>1 < maxNodes {
		s.subtract(c, n)
	}
}

// inherit finds out whether the last server left a request in a slot.
func (s *State) inherit(i int) error {
	l := s.slot(i)
	x := exchange{slot: l, index: i, from: noDevice}
	switch h := l.header(); h.Opcode {
	case 0, opInterrupt:
	case opForget, opBatchForget: // which take no reply, so the kernel no longer knows them
		if h.Opcode == opForget || l.whole.Load() != 0 {
			x.from = s.dev
		}
	default:
		for _, d := range []device{s.dev, s.nonblocking} {
			if awaited, err := d.awaits(h.Unique); err != nil {
				return err
			} else if awaited {
				x.from = d
			}
		}
	}
	if x.from == noDevice {
		l.clear()
		return nil
	}
	s.takeBack(l)
	l.again.Store(1)
	s.inherited = append(s.inherited, x)
	return nil
}
