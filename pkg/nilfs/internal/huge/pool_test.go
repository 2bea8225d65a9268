package huge

import (
	"bytes"
	"testing"
	"testing/synctest"
	"time"
)

func TestPoolLendsEachBufferOnceAndLetsGoWhenIdle(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const size, slots = 256 << 10, 16
		p := NewPool(size, slots)
		pattern := func(i int) []byte { return bytes.Repeat([]byte{byte(i)}, size) }
		for range 2 {
			inUse := make([][]byte, 3*slots)
			for i := range inUse {
				inUse[i] = p.Get()
				copy(inUse[i], pattern(i))
			}
			if p.memory == nil || address(p.memory)%pageSize != 0 {
				t.Fatal("heavy use took no huge pages")
			}
			for i, b := range inUse {
				if !bytes.Equal(b, pattern(i)) {
					t.Fatalf("buffer %d overlaps another", i)
				}
				p.Put(b[:0])
			}

			kept := p.Get()
			time.Sleep(2 * keepTime)
			if copy(kept, pattern(1)) != size {
				t.Fatal("a buffer came back short")
			}
			p.Put(kept)
			time.Sleep(2 * keepTime)
			synctest.Wait()
			if p.Put(p.Get()); p.memory != nil {
				t.Fatal("light use keeps huge pages")
			}
		}
	})
}
