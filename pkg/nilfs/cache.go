package nilfs

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

const defaultCacheBytes = 16 << 20

// cache keeps recently used metadata blocks by their place on the device,
// where they never change and so serve every checkpoint. A block that has not
// been used while young filled up is dropped.
type cache struct {
	young, old map[BlockNo][]byte
	limit      int
	ahead      readAhead

	hits, misses uint64
}

func newCache(blockSize, bytes int) cache {
	return cache{young: map[BlockNo][]byte{}, limit: max(cmp.Or(bytes, defaultCacheBytes)/2/blockSize, 1)}
}

// CacheStat describes the cache of metadata.
type CacheStat struct {
	Hits, Misses uint64 // since the volume was opened
	Bytes        int64  // at most this much is in use
}

// CacheStat gives the cache's counters.
func (v *Volume) CacheStat() (s CacheStat, err error) {
	err = v.view(func() error {
		c := &v.cache
		s = CacheStat{c.hits, c.misses, int64(len(c.young)+len(c.old)) * int64(v.blockSize)}
		return nil
	})
	return s, err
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

func (c *cache) clear() { c.young, c.old, c.ahead = map[BlockNo][]byte{}, nil, readAhead{} }

// metadataBlock gives a block of the file ino that must not be changed.
func (v *Volume) metadataBlock(at BlockNo, ino Ino) ([]byte, error) {
	b := v.cache.get(at)
	if b != nil {
		v.cache.hits++
		return b, nil
	}
	v.cache.misses++
	if err := v.verifyMetadata(at); err != nil {
		return nil, err
	}
	if b = slices.Clone(v.nearbyBlock(at)); b == nil {
		b = make([]byte, v.blockSize)
		if err := v.readBlock(b, at, ino); err != nil {
			return nil, err
		}
	}
	v.cache.put(at, b)
	return b, nil
}

func (v *Volume) readBlock(b []byte, at BlockNo, ino Ino) error {
	if v.log.readPending(b, v.geo.Offset(at)) {
		return nil
	}
	return v.readChecked(b, v.geo.Offset(at), ino)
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
