package check

import (
	"encoding/binary"
	"iter"
	"maps"
	"math"
	"math/bits"
	"slices"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

// allocator is the DAT or an ifile.
type allocator struct {
	layout  ondisk.AllocLayout
	file    file
	bitmaps map[ondisk.Group][]byte
}

func (a *allocator) has(n uint64) bool {
	group, bit := a.layout.Locate(n)
	bitmap := a.bitmaps[group]
	return bitmap != nil && bitmap[bit/8]&(1<<(bit%8)) != 0
}

// all yields the allocated entries in ascending order.
func (a *allocator) all() iter.Seq[uint64] {
	return func(yield func(uint64) bool) {
		for _, group := range slices.Sorted(maps.Keys(a.bitmaps)) {
			for i, set := range a.bitmaps[group] {
				for ; set != 0; set &= set - 1 {
					if !yield(uint64(group)*a.layout.EntriesPerGroup + uint64(i*8+bits.TrailingZeros8(set))) {
						return
					}
				}
			}
		}
	}
}

// entry gives the bytes of an entry, or nil if it is free or in a hole.
func (c *checker) entry(a *allocator, n uint64) []byte {
	if !a.has(n) {
		return nil
	}
	return c.at(a.file, a.layout.Entry(n))
}

// loadAllocator reads the bitmaps and checks the descriptors against them.
func (c *checker) loadAllocator(s *subject, f file, layout ondisk.AllocLayout) allocator {
	a := allocator{layout, f, map[ondisk.Group][]byte{}}
	runBlocks := layout.Descriptor(ondisk.Group(layout.GroupsPerDesc)).Block
	lastRun := nilfs.BlockOff(math.MaxUint64 / layout.EntriesPerGroup / layout.GroupsPerDesc)
	for i, m := range f {
		run := m.offset / runBlocks
		if i > 0 && f[i-1].offset/runBlocks == run {
			continue
		}
		if m.offset%runBlocks != 0 || run >= lastRun {
			c.problem(s, "no descriptor covers the block at offset %d", m.offset)
			continue
		}
		for index := range layout.GroupsPerDesc {
			c.loadGroup(s, &a, ondisk.Group(uint64(run)*layout.GroupsPerDesc+index))
		}
	}
	return a
}

func (c *checker) loadGroup(s *subject, a *allocator, group ondisk.Group) {
	free := a.layout.EntriesPerGroup
	if bitmap := c.at(a.file, ondisk.Slot{Block: a.layout.Bitmap(group)}); bitmap != nil {
		a.bitmaps[group] = bitmap
		for _, b := range bitmap {
			free -= uint64(bits.OnesCount8(b))
		}
	}
	if b := c.at(a.file, a.layout.Descriptor(group)); b != nil && uint64(binary.LittleEndian.Uint32(b)) != free {
		c.problem(s, "group %d has %d free entries, but its descriptor says %d", group, free, binary.LittleEndian.Uint32(b))
	}
}

func (c *checker) loadDAT() {
	s := &subject{ino: ondisk.DATIno}
	f, _ := c.loadMetadata(s, &c.head.Root.DAT)
	c.dat = c.loadAllocator(s, f, c.g.DATLayout())
}

// translate reports false for a virtual block that is not allocated.
func (c *checker) translate(v nilfs.VBlockNo) (ondisk.DATEntry, bool) {
	b := c.entry(&c.dat, uint64(v))
	if b == nil || v == 0 {
		return ondisk.DATEntry{}, false
	}
	return ondisk.DecodeDATEntry(b), true
}

// checkDATEntries looks for entries that no cleaner would ever free. Only if
// the present was walked whole is it known which ones the present uses.
func (c *checker) checkDATEntries(walkedWhole bool) {
	s := &subject{ino: ondisk.DATIno}
	if !c.dat.has(0) {
		c.problem(s, "virtual block 0, which stands for a hole, is free to be given out")
	}
	for n := range c.dat.all() {
		v := nilfs.VBlockNo(n)
		switch e, ok := c.translate(v); {
		case v == 0:
		case !ok:
			c.problem(s, "virtual block %d is allocated, but its entry lies in a hole", v)
		case e.Start > e.End || e.Start > c.head.Checkpoint || e.End != ondisk.Forever && e.End > c.head.Checkpoint:
			c.problem(s, "virtual block %d has the impossible lifetime [%d, %d)", v, e.Start, e.End)
		case !c.summaries.named.has(v) && !c.summaries.suspect.has(e.Block):
			c.problem(s, "virtual block %d lies at block %d, where no summary names it", v, e.Block)
		case walkedWhole && e.End == ondisk.Forever && !c.reached.has(v):
			c.problem(s, "virtual block %d counts as live, but no file has it", v)
		}
	}
}
