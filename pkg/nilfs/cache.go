package nilfs

import (
	"fmt"
	"slices"
	"sync"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

const cacheBytes = 16 << 20

// cache keeps recently used metadata blocks by their place on the device,
// where they never change and so serve every checkpoint. A block that has not
// been used while young filled up is dropped.
type cache struct {
	young, old map[BlockNo][]byte
	limit      int
	// misses are the places of the last few reads that went to the device.
	misses [8]BlockNo
	turn   int
}

func newCache(blockSize int) cache {
	return cache{young: map[BlockNo][]byte{}, limit: cacheBytes / 2 / blockSize}
}

func (c *cache) get(at BlockNo) []byte {
	b := c.young[at]
	if b == nil {
		if b = c.old[at]; b != nil {
			c.put(at, b)
		}
	}
	return b
}

func (c *cache) put(at BlockNo, b []byte) {
	if len(c.young) >= c.limit {
		c.old, c.young = c.young, map[BlockNo][]byte{}
	}
	c.young[at] = b
}

func (c *cache) forget(at BlockNo) {
	delete(c.young, at)
	delete(c.old, at)
}

func (c *cache) clear() { c.young, c.old = map[BlockNo][]byte{}, nil }

// metadataBlock gives a block that must not be changed.
func (v *Volume) metadataBlock(at BlockNo) ([]byte, error) {
	b := v.nearbyBlock(at)
	if b == nil {
		b = make([]byte, v.blockSize)
		if err := v.readBlock(b, at); err != nil {
			return nil, err
		}
		v.cache.put(at, b)
	}
	return b, nil
}

// aheadBytes is how much is read at once where single blocks are asked for in order.
const aheadBytes = 128 << 10

// nearbyBlock gives a block that is cached or worth reading ahead from, or else
// nil. Only a read-only volume reads ahead: its device may bypass the page cache,
// and it drops what it has cached before it takes on anything newly written.
func (v *Volume) nearbyBlock(at BlockNo) []byte {
	c := &v.cache
	if b := c.get(at); b != nil || !v.opts.ReadOnly {
		return b
	}
	const near = 8
	i := slices.IndexFunc(c.misses[:], func(last BlockNo) bool { return at > last && at <= last+near })
	if i < 0 {
		c.turn = (c.turn + 1) % len(c.misses)
		c.misses[c.turn] = at
		return nil
	}
	_, end := v.geo.SegmentRange(v.geo.SegmentOf(at))
	run := make([]byte, min(v.geo.Offset(end-at), int64(max(aheadBytes, v.blockSize))))
	if v.readDevice(run, v.geo.Offset(at)) != nil {
		return nil // the block itself may still be readable
	}
	c.misses[i] = at - 1
	for block := range slices.Chunk(run, v.blockSize) {
		c.misses[i]++
		c.put(c.misses[i], slices.Clone(block)) // or one block would keep the whole run
	}
	return c.get(at)
}

func (v *Volume) readBlock(b []byte, at BlockNo) error {
	if v.log.readPending(b, v.geo.Offset(at)) {
		return nil
	}
	return v.readDevice(b, v.geo.Offset(at))
}

func (v *Volume) readDevice(p []byte, off int64) error {
	if _, err := v.dev.ReadAt(p, off); err != nil {
		return fmt.Errorf("reading %d bytes at %d: %w", len(p), off, err)
	}
	return nil
}

func (v *Volume) checkPlace(at BlockNo) (BlockNo, error) {
	if !v.geo.Contains(at) {
		return 0, ondisk.Corruptf("a pointer leads to block %d, outside the segments", at)
	}
	return at, nil
}

// buffers recycles the memory that file data passes through.
type buffers struct {
	blocks, logs sync.Pool
}

// buffer gives size bytes of no particular content.
func buffer(pool *sync.Pool, size int) []byte {
	if b, ok := pool.Get().(*[]byte); ok {
		return (*b)[:size]
	}
	return make([]byte, size)
}
