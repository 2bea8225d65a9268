package ondisk

// Group numbers the groups of entries in the DAT or an ifile.
type Group uint64

// AllocLayout is the layout that the DAT and the ifile share. This repeats:
//
//	| descriptors | bitmap 0 | entries ... | bitmap 1 | entries ... | ...
//
// A descriptor is a group's count of free entries, in 4 bytes. A bitmap's
// first bit is the lowest bit of its first byte.
type AllocLayout struct {
	EntrySize       int
	EntriesPerBlock uint64
	EntriesPerGroup uint64
	GroupsPerDesc   uint64 // groups that one descriptor block describes
	blocksPerGroup  uint64
}

func newAllocLayout(blockSize, entrySize int) AllocLayout {
	l := AllocLayout{
		EntrySize:       entrySize,
		EntriesPerBlock: uint64(blockSize / entrySize),
		EntriesPerGroup: uint64(blockSize) * 8,
		GroupsPerDesc:   uint64(blockSize / 4),
	}
	l.blocksPerGroup = 1 + (l.EntriesPerGroup+l.EntriesPerBlock-1)/l.EntriesPerBlock
	return l
}

// Locate gives the group of entry n and its bit in that group's bitmap.
func (l AllocLayout) Locate(n uint64) (g Group, bit uint64) {
	return Group(n / l.EntriesPerGroup), n % l.EntriesPerGroup
}

// Descriptor places a group's count of free entries.
func (l AllocLayout) Descriptor(g Group) Slot {
	run, index := uint64(g)/l.GroupsPerDesc, uint64(g)%l.GroupsPerDesc
	return Slot{BlockOff(run * (l.GroupsPerDesc*l.blocksPerGroup + 1)), int(index) * 4}
}

// Bitmap places a group's bitmap.
func (l AllocLayout) Bitmap(g Group) BlockOff {
	d := l.Descriptor(g)
	return d.Block + 1 + BlockOff(uint64(d.Byte/4)*l.blocksPerGroup)
}

// Entry places entry n.
func (l AllocLayout) Entry(n uint64) Slot {
	g, bit := l.Locate(n)
	return Slot{l.Bitmap(g) + 1 + BlockOff(bit/l.EntriesPerBlock), int(bit%l.EntriesPerBlock) * l.EntrySize}
}

// EntriesIn gives the entries that a block contains: none for descriptors and bitmaps.
func (l AllocLayout) EntriesIn(off BlockOff) (first, count uint64) {
	perRun := l.GroupsPerDesc*l.blocksPerGroup + 1
	run, rest := uint64(off)/perRun, uint64(off)%perRun
	if rest == 0 || (rest-1)%l.blocksPerGroup == 0 {
		return 0, 0
	}
	group, bit := run*l.GroupsPerDesc+(rest-1)/l.blocksPerGroup, ((rest-1)%l.blocksPerGroup-1)*l.EntriesPerBlock
	return group*l.EntriesPerGroup + bit, min(l.EntriesPerBlock, l.EntriesPerGroup-bit)
}

// DATEntrySize is the least size of a DAT entry.
const DATEntrySize = 32

// DATEntry says where a virtual block lies, and that checkpoints
// [Start, End) use it.
type DATEntry struct {
	Block      BlockNo // 0 if not written
	Start, End CheckpointNo
}

// DecodeDATEntry decodes DATEntrySize bytes.
func DecodeDATEntry(b []byte) DATEntry {
	return DATEntry{BlockNo(le.Uint64(b)), CheckpointNo(le.Uint64(b[8:])), CheckpointNo(le.Uint64(b[16:]))}
}

// Encode fills DATEntrySize bytes.
func (e DATEntry) Encode(b []byte) {
	le.PutUint64(b, uint64(e.Block))
	le.PutUint64(b[8:], uint64(e.Start))
	le.PutUint64(b[16:], uint64(e.End))
	le.PutUint64(b[24:], 0)
}
