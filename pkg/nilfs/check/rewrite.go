package check

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/internal/chain"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

// writer turns the kept checkpoints into a volume. A segment whose logs are
// sound stays where it is. From the others, what is needed is copied.
type writer struct {
	*inventory
	checkpoints []keptCheckpoint
	no          nilfs.CheckpointNo
	now         int64
	usage       map[nilfs.SegmentNo]ondisk.SegmentUsage // of the segments in use
	root        ondisk.SuperRoot
}

func newWriter(n *inventory, checkpoints []keptCheckpoint) *writer {
	w := &writer{
		inventory: n, checkpoints: checkpoints, no: checkpoints[len(checkpoints)-1].No, now: time.Now().Unix(),
		usage: map[nilfs.SegmentNo]ondisk.SegmentUsage{},
	}
	// Checkpoints share subtrees, and the first to come to one in each
	// direction gives the ends of the lifetime of all that is in it.
	for _, cp := range checkpoints {
		n.reach(cp, func(b *vblock) bool { return setIfZero(&b.first, cp.No) })
	}
	for _, cp := range slices.Backward(checkpoints) {
		n.reach(cp, func(b *vblock) bool { return setIfZero(&b.last, cp.No) })
	}
	lastNeeded := map[nilfs.SegmentNo]nilfs.BlockNo{}
	for _, b := range n.all() {
		if s := n.g.SegmentOf(b.at); b.first != 0 && !b.fresh {
			lastNeeded[s] = max(lastNeeded[s], b.at)
		}
	}
	for _, s := range slices.Sorted(maps.Keys(lastNeeded)) {
		n.visited.add(s)
		w.keepSegment(s, lastNeeded[s])
	}
	return w
}

// keepSegment keeps a segment up to the log of the given block, if it can.
func (w *writer) keepSegment(s nilfs.SegmentNo, last nilfs.BlockNo) {
	start, _ := w.g.SegmentRange(s)
	end, named := start, map[nilfs.VBlockNo]ondisk.BlockInfo{}
	var written int64
	for i := 0; end <= last; i++ {
		if i == len(w.logs[s]) || w.logs[s][i].Start != end || w.verify(&w.logs[s][i]) != sound {
			return
		}
		log := w.logs[s][i].Log
		for _, info := range w.infos(log) {
			if info.Ino == ondisk.DATIno {
				continue
			}
			if _, twice := named[info.VBlock]; twice || !w.canStay(info) {
				return
			}
			named[info.VBlock] = info
		}
		end, written = log.End(), log.Time
	}
	for v, info := range named {
		b := w.slot(v)
		b.at, b.created, b.inNewDAT = info.Block, max(info.Checkpoint, 1), true
	}
	w.usage[s] = ondisk.SegmentUsage{Time: written, Blocks: uint32(end - start), Flags: ondisk.SegmentDirty}
}

// canStay reports whether the new DAT can agree with a summary.
func (w *writer) canStay(info ondisk.BlockInfo) bool {
	b := w.peek(info.VBlock)
	versioned := info.Ino != ondisk.CPFileIno && info.Ino != ondisk.SUFileIno
	switch {
	case b.ino == 0 || b.inNewDAT || b.fresh || info.Checkpoint >= w.no || versioned && info.Checkpoint == 0:
		return false
	case b.first == 0:
		return true
	case b.at != info.Block || w.content[info.VBlock] != nil:
		return false
	}
	// The kernel cannot clean two live blocks of one file, offset and first
	// checkpoint, as this one and its replacement would be.
	_, replaced := slices.BinarySearchFunc(w.checkpoints, b.created, func(cp keptCheckpoint, no nilfs.CheckpointNo) int { return cmp.Compare(cp.No, no) })
	return b.node || b.first == b.created || !replaced
}

// metadataFile makes a cpfile or sufile. Its blocks may be filled later.
func (w *writer) metadataFile(ino nilfs.Ino, blocks map[nilfs.BlockOff][]byte) ondisk.Inode {
	var entries []ondisk.Entry
	for _, off := range slices.Sorted(maps.Keys(blocks)) {
		v := w.reserve(identity{ino: ino, offset: off}, 0)
		w.content[v], entries = blocks[off], append(entries, ondisk.Entry{Key: off, Ptr: ondisk.Ptr(v)})
	}
	inode := w.metadataInode()
	w.remap(ino, &inode, entries)
	w.reachFile(&inode, func(b *vblock) bool { b.first, b.last = w.no, w.no; return true }, nil)
	return inode
}

func (w *writer) metadataInode() ondisk.Inode {
	return ondisk.Inode{Mode: ondisk.ModeRegular, Links: 1, CTime: w.now, MTime: w.now}
}

func (w *writer) cpfileBlocks() map[nilfs.BlockOff][]byte {
	blocks, counts := map[nilfs.BlockOff][]byte{}, map[nilfs.BlockOff]uint32{}
	slot := func(no nilfs.CheckpointNo) []byte {
		s := w.g.CheckpointSlot(no)
		if blocks[s.Block] == nil {
			blocks[s.Block] = make([]byte, w.g.BlockSize)
			for i := range w.g.CheckpointsPerBlock() {
				(&ondisk.Checkpoint{Flags: ondisk.CheckpointInvalid}).Encode(blocks[s.Block][i*w.g.CheckpointSize:])
			}
		}
		return blocks[s.Block][s.Byte:]
	}
	update := func(b []byte, change func(*ondisk.Checkpoint)) {
		cp := ondisk.DecodeCheckpoint(b)
		change(&cp)
		cp.Encode(b)
	}
	header := ondisk.CPHeader{Checkpoints: uint64(len(w.checkpoints))}
	for _, cp := range w.checkpoints {
		cp.Flags &= ondisk.CheckpointSnapshot | ondisk.CheckpointMinor
		cp.BlockCount, cp.Prev, cp.Next = 0, 0, 0
		if cp.Snapshot() {
			if cp.Prev = header.Last; cp.Prev != 0 {
				update(slot(cp.Prev), func(prev *ondisk.Checkpoint) { prev.Next = cp.No })
			}
			header.First, header.Last = cmp.Or(header.First, cp.No), cp.No
			header.Snapshots++
		}
		cp.Encode(slot(cp.No))
		counts[w.g.CheckpointSlot(cp.No).Block]++
	}
	for off, count := range counts {
		update(blocks[off], func(first *ondisk.Checkpoint) { first.BlockCount = count })
	}
	header.Encode(slot(0))
	return blocks
}

// datEntry gives the entry of a block that has its final place.
func (w *writer) datEntry(b vblock) ondisk.DATEntry {
	e := ondisk.DATEntry{Block: b.at, Start: b.created, End: b.last + 1}
	switch b.last {
	case 0:
		e.End = e.Start
	case w.no:
		e.End = ondisk.Forever
	}
	return e
}

func (w *writer) fillDAT(off nilfs.BlockOff, block []byte) {
	layout := w.g.DATLayout()
	first, count := layout.EntriesIn(off)
	clear(block)
	for n := first; n < first+count; n++ {
		if b := w.peek(nilfs.VBlockNo(n)); b.inNewDAT {
			w.datEntry(b).Encode(block[layout.Entry(n).Byte:])
		}
	}
}

// plan lays out every block that has to be written.
func (w *writer) plan(p *planner) {
	layout := w.g.DATLayout()
	tables := allocation{layout: layout, blockSize: w.g.BlockSize}
	tables.add(0)
	offsets := []nilfs.BlockOff{layout.Entry(0).Block}
	for v, b := range w.all() {
		if !b.inNewDAT && b.first != 0 {
			info := ondisk.BlockInfo{Ino: b.ino, VBlock: v, Offset: b.offset, Node: b.node}
			if b.ino != ondisk.CPFileIno && b.ino != ondisk.SUFileIno {
				info.Checkpoint = b.first
			}
			b.at, b.created, b.inNewDAT = p.add(info, source{content: w.content[v], from: b.at}), b.first, true
		}
		if b.inNewDAT {
			tables.add(uint64(v))
			if off := layout.Entry(uint64(v)).Block; off != offsets[len(offsets)-1] {
				offsets = append(offsets, off)
			}
		}
	}
	offsets = slices.AppendSeq(offsets, maps.Keys(tables.blocks))
	slices.Sort(offsets)
	entries := make([]ondisk.Entry, len(offsets))
	for i, off := range offsets {
		at := p.add(ondisk.BlockInfo{Ino: ondisk.DATIno, Offset: off}, source{content: tables.blocks[off], datOffset: off})
		entries[i] = ondisk.Entry{Key: off, Ptr: ondisk.Ptr(at)}
	}
	w.root.DAT = w.metadataInode()
	buildMap(w.g, &w.root.DAT, entries, func(node ondisk.Node) ondisk.Ptr {
		info := ondisk.BlockInfo{Ino: ondisk.DATIno, Offset: node.Key(0), Node: true, Level: uint8(node.Level())}
		return ondisk.Ptr(p.add(info, source{content: node}))
	})
	block := make([]byte, w.g.BlockSize)
	w.root.WriteTime = w.now
	w.g.EncodeSuperRoot(block, &w.root)
	p.addRoot(block)
}

// spareSegments gives those that can be overwritten while the old state has to
// stay: the clean ones, then those that contain only garbage.
func (w *writer) spareSegments(g ondisk.Geometry) (spare []nilfs.SegmentNo) {
	for _, log := range append(slices.Clip(w.head.Replay), w.head.Log) {
		w.visited.add(g.SegmentOf(log.Start))
	}
	var garbage []nilfs.SegmentNo
	for no := range nilfs.SegmentNo(g.Segments) {
		// Recovery reads every log from the older superblock on.
		recent := len(w.logs[no]) > 0 && slices.ContainsFunc(w.head.Supers[:], func(s chain.Super) bool {
			return s.Err == nil && w.logs[no][0].Seq >= s.LastSeq
		})
		switch flags := w.old.usage(w.oldSUFile, no).Flags &^ ondisk.SegmentActive; {
		case recent:
		case flags == 0:
			spare = append(spare, no)
		case flags != ondisk.SegmentDirty|ondisk.SegmentError: // the entry itself may be garbage
			garbage = append(garbage, no)
		}
	}
	return slices.DeleteFunc(append(spare, garbage...), w.visited.has)
}

// write makes the new checkpoint durable, and makes sb describe it.
func (w *writer) write(dev nilfs.Device, sb *ondisk.Superblock) error {
	g := sb.Geometry()
	sufile := map[nilfs.BlockOff][]byte{}
	for off := range g.SegmentSlot(nilfs.SegmentNo(g.Segments-1)).Block + 1 {
		sufile[off] = make([]byte, g.BlockSize)
	}
	w.root.CPFile = w.metadataFile(ondisk.CPFileIno, w.cpfileBlocks())
	w.root.SUFile = w.metadataFile(ondisk.SUFileIno, sufile)

	// No log that is on the device can be taken for a successor of these.
	p := newPlanner(g, w.spareSegments(g), w.lastSeq+nilfs.Seq(g.Segments), w.no, w.now)
	w.plan(p)
	next := p.finish()
	if short := p.shortfall(); short > 0 {
		return noRoom(int64(short+2) * g.SegmentBytes())
	}
	for _, log := range p.logs {
		s := g.SegmentOf(log.Start)
		start, _ := g.SegmentRange(s)
		w.usage[s] = ondisk.SegmentUsage{Time: w.now, Blocks: uint32(log.End() - start), Flags: ondisk.SegmentDirty}
	}
	w.usage[next] = ondisk.SegmentUsage{Flags: ondisk.SegmentDirty}
	for no, u := range w.usage {
		slot := g.SegmentSlot(no)
		u.Encode(sufile[slot.Block][slot.Byte:])
	}
	header := ondisk.SUHeader{Clean: g.Segments - uint64(len(w.usage)), Dirty: uint64(len(w.usage)), LastAlloc: next}
	header.Encode(sufile[0])

	if err := p.write(dev, w.fill); err != nil {
		return err
	}
	last := p.logs[len(p.logs)-1]
	sb.LastCheckpoint, sb.LastLog, sb.LastSeq = w.no, last.Start, last.Seq
	sb.FreeBlocks, sb.WriteTime = header.Clean*uint64(g.BlocksPerSegment), w.now
	sb.State |= ondisk.StateValid
	return nil
}

// noRoom is how many more bytes a repair needs.
type noRoom int64

func (n noRoom) Error() string {
	return fmt.Sprintf("too few segments are free: enlarge the device by %d bytes or more, and repair it again", int64(n))
}

func (noRoom) Unwrap() error { return nilfs.ErrNoSpace }

func (w *writer) fill(block []byte, s source) error {
	switch {
	case s.content != nil:
		copy(block, s.content)
	case s.from != 0:
		copy(block, w.block(s.from))
	default:
		w.fillDAT(s.datOffset, block)
	}
	w.stopped()
	return w.err
}
