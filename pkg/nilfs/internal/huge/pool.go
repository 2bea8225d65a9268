package huge

import (
	"runtime"
	"sync"
	"time"
	"unsafe"
)

// keepTime is how long huge pages are kept at least, once none is in use.
const keepTime = 10 * time.Second

// Pool lends buffers of one size, and is safe for concurrent use. It takes huge
// pages only while much is in use at once, so light use costs little memory.
type Pool struct {
	size, slots int
	plain       sync.Pool

	mu      sync.Mutex
	inUse   int
	memory  []byte
	spare   [][]byte // in memory; the one returned last comes last
	free    func()
	cleanup runtime.Cleanup
	timer   *time.Timer
}

// NewPool keeps at most the given number of buffers in huge pages. A buffer is
// valid until it is put back, and only while the pool is reachable.
func NewPool(size, slots int) *Pool { return &Pool{size: size, slots: slots} }

// Get gives a buffer of no particular content.
func (p *Pool) Get() []byte {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.inUse++; p.memory == nil && p.inUse*p.size > pageSize/2 {
		p.memory, p.free = Alloc(p.slots * p.size)
		p.cleanup = runtime.AddCleanup(p, func(free func()) { free() }, p.free)
		for i := p.slots - 1; i >= 0; i-- {
			p.spare = append(p.spare, p.memory[i*p.size:][:p.size:p.size])
		}
	}
	if last := len(p.spare) - 1; last >= 0 {
		b := p.spare[last]
		p.spare = p.spare[:last]
		return b
	}
	if b, ok := p.plain.Get().(*[]byte); ok {
		return *b
	}
	return make([]byte, p.size)
}

// Put takes back a buffer that Get gave, at any length.
func (p *Pool) Put(b []byte) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.inUse--
	if address(b)-address(p.memory) >= uintptr(len(p.memory)) {
		p.plain.Put(new(b[:p.size]))
		return
	}
	if p.spare = append(p.spare, b[:p.size]); len(p.spare) == p.slots && p.timer == nil {
		p.timer = time.AfterFunc(keepTime, p.shrink)
	}
}

func (p *Pool) shrink() {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.timer = nil; len(p.spare) == p.slots {
		p.cleanup.Stop()
		p.free()
		p.memory, p.spare = nil, nil
	}
}

func address(b []byte) uintptr { return uintptr(unsafe.Pointer(unsafe.SliceData(b))) }
