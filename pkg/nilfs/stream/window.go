package stream

import (
	"bytes"
	"hash/maphash"
)

const (
	// blockSize is the stream's own unit, whatever the volumes have.
	blockSize    = 4096
	windowBlocks = 4096
	chunkBlocks  = 256
)

// window contains the last whole blocks that data records carried, numbered from
// 0 at the start of the stream. Both sides keep it alike.
type window struct {
	chunks [windowBlocks / chunkBlocks][]byte // made as needed, and never copied to grow
	count  uint64
}

func (w *window) add(block []byte) {
	chunk := &w.chunks[w.count%windowBlocks/chunkBlocks]
	if *chunk == nil {
		*chunk = make([]byte, chunkBlocks*blockSize)
	}
	w.count++
	copy(w.get(w.count-1), block)
}

// get gives nil for a block that has left the window or is yet to come.
func (w *window) get(n uint64) []byte {
	if n >= w.count || w.count-n > windowBlocks {
		return nil
	}
	return w.chunks[n%windowBlocks/chunkBlocks][n%chunkBlocks*blockSize:][:blockSize]
}

// finder is the sender's window, which can be searched.
type finder struct {
	window
	seed   maphash.Seed
	byHash map[uint64]uint64
	hashes [windowBlocks]uint64
}

func newFinder() *finder { return &finder{seed: maphash.MakeSeed(), byHash: map[uint64]uint64{}} }

// findOrAdd gives the number of an equal block, or else adds this one.
func (f *finder) findOrAdd(block []byte) (n uint64, found bool) {
	hash := maphash.Bytes(f.seed, block)
	if n, ok := f.byHash[hash]; ok && bytes.Equal(f.get(n), block) {
		return n, true
	}
	slot := &f.hashes[f.count%windowBlocks]
	delete(f.byHash, *slot)
	*slot, f.byHash[hash] = hash, f.count
	f.add(block)
	return 0, false
}
