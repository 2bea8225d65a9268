package check

import (
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

// subtree sums up what lies under one pointer. A sound one need not be walked
// again for another checkpoint within its lifetime.
type subtree struct {
	level       int
	first, last nilfs.BlockOff
	blocks      uint64
	start, end  nilfs.CheckpointNo // all of its blocks live in [start, end)
}

// mapWalk checks the block map of one file.
type mapWalk struct {
	*checker
	of   *subject
	keep bool // whether to fill file
	file file
}

// checkMap checks an inode's block map and its count of blocks. It gives the
// places of the data if keep is set.
func (c *checker) checkMap(s *subject, inode *ondisk.Inode, keep bool) (file, subtree) {
	root, err := ondisk.DecodeRoot(&inode.BMap)
	if err != nil {
		c.problem(s, "block map: %v", err)
		return nil, subtree{}
	}
	before := c.faults
	w := mapWalk{checker: c, of: s, keep: keep}
	all := w.children(root.Level, len(root.Entries), func(i int) ondisk.Entry { return root.Entries[i] }, ^nilfs.BlockOff(0))
	if c.faults == before && !sectorsFit(c.g, s.ino, inode.Sectors, all.blocks) {
		c.problem(s, "the inode counts %d sectors, but has %d blocks", inode.Sectors, all.blocks)
	}
	return w.file, all
}

// sectorsFit allows for mkfs.nilfs2, which counts each block that it makes as
// one sector. The kernel counts on from there.
func sectorsFit(g ondisk.Geometry, ino nilfs.Ino, sectors, blocks uint64) bool {
	per := uint64(g.BlockSize / ondisk.SectorBytes)
	want := blocks * per
	return sectors == want || ino < ondisk.FirstUserIno && sectors < want && (want-sectors)%(per-1) == 0
}

// children walks the entries of a node, whose keys must stay below limit.
// As levels fall and the keys of siblings do not overlap, no walk can loop.
func (w *mapWalk) children(level, n int, entry func(int) ondisk.Entry, limit nilfs.BlockOff) subtree {
	all := subtree{level: level, end: ondisk.Forever}
	for i := range n {
		e, next := entry(i), limit
		if i+1 < n {
			next = entry(i + 1).Key
		}
		if e.Key >= next || next > limit {
			w.problem(w.of, "B-tree keys are out of order at offset %d", e.Key)
			break
		}
		child := w.child(level-1, e, next)
		all.blocks += child.blocks
		all.last, all.start, all.end = child.last, max(all.start, child.start), min(all.end, child.end)
	}
	return all
}

// child walks what an entry points at: data at level 0, or else a node.
func (w *mapWalk) child(level int, e ondisk.Entry, limit nilfs.BlockOff) subtree {
	self := subtree{level: level, first: e.Key, last: e.Key, blocks: 1, end: ondisk.Forever}
	entry, ok := w.resolve(level, e)
	if !ok {
		return self
	}
	self.start, self.end = entry.Start, entry.End
	if level == 0 {
		if w.keep {
			w.file = append(w.file, mapping{e.Key, entry.Block})
		}
		return self
	}
	vblock, no := nilfs.VBlockNo(e.Ptr), w.of.checkpoint
	if known, ok := w.sound[vblock]; ok && !w.keep && w.past() &&
		known.level == level && known.first == e.Key && known.last < limit && known.start <= no && no < known.end {
		return known
	}
	node := ondisk.Node(w.block(entry.Block))
	if node == nil {
		return self
	}
	before := w.faults
	if err := node.Check(level); err != nil {
		w.problem(w.of, "block %d: %v", entry.Block, err)
		return self
	}
	if node.Key(0) != e.Key {
		w.problem(w.of, "the B-tree node at block %d starts at offset %d, but its parent says %d", entry.Block, node.Key(0), e.Key)
		return self
	}
	below := w.children(level, node.Len(), func(i int) ondisk.Entry { return ondisk.Entry{Key: node.Key(i), Ptr: node.Ptr(i)} }, limit)
	self.last, self.blocks = below.last, below.blocks+1
	self.start, self.end = max(self.start, below.start), min(self.end, below.end)
	if w.faults == before && !w.keep {
		w.sound[vblock] = self
	}
	return self
}

// past reports whether the file is read as of an older checkpoint.
func (w *mapWalk) past() bool { return w.of.checkpoint != 0 && w.of.checkpoint != w.head.Checkpoint }

// resolve follows a pointer, and reports whether its block is worth reading.
func (w *mapWalk) resolve(level int, e ondisk.Entry) (ondisk.DATEntry, bool) {
	want := ondisk.BlockInfo{Ino: w.of.ino, Offset: e.Key, Node: level > 0, Level: uint8(level)}
	entry := ondisk.DATEntry{Block: nilfs.BlockNo(e.Ptr), End: ondisk.Forever}
	if want.Ino != ondisk.DATIno {
		want.VBlock, want.Level = nilfs.VBlockNo(e.Ptr), 0
		if want.Node {
			want.Offset = 0
		}
		var ok bool
		if entry, ok = w.translate(want.VBlock); !ok {
			w.problem(w.of, "offset %d uses virtual block %d, which is not allocated", e.Key, want.VBlock)
			return entry, false
		}
		w.checkLifetime(want.VBlock, entry)
	}
	switch got := w.described(entry.Block); {
	case !w.g.Contains(entry.Block):
		w.problem(w.of, "offset %d uses block %d, which is outside the segments", e.Key, entry.Block)
		return entry, false
	case w.summaries.suspect.has(entry.Block):
		w.problem(w.of, "block %d lies in a damaged log", entry.Block)
		if got == fingerprintOf(want) {
			return entry, true
		}
	case got == 0:
		w.problem(w.of, "block %d lies in no log of a dirty segment", entry.Block)
	case got != fingerprintOf(want):
		w.problem(w.of, "the summary of block %d does not describe it as this file's, at offset %d", entry.Block, e.Key)
	default:
		return entry, true
	}
	// Going on finds more, but crossed pointers must not multiply the work.
	return entry, w.mismatched.add(entry.Block)
}

func (w *mapWalk) checkLifetime(vblock nilfs.VBlockNo, e ondisk.DATEntry) {
	live := e.Start <= w.of.checkpoint && w.of.checkpoint < e.End
	if !w.past() {
		live = e.End == ondisk.Forever
		w.reached.add(vblock)
	}
	if !live {
		w.problem(w.of, "virtual block %d is in use outside its lifetime, checkpoints [%d, %d)", vblock, e.Start, e.End)
	}
}

// loadMetadata checks the inode of a metadata file, and places and counts its blocks.
func (c *checker) loadMetadata(s *subject, inode *ondisk.Inode) (file, uint64) {
	if inode.Mode.Type() != ondisk.ModeRegular || inode.Links == 0 {
		c.problem(s, "the inode has mode %#o and %d links", inode.Mode, inode.Links)
	}
	f, all := c.checkMap(s, inode, true)
	return f, all.blocks
}
