package ondisk

// Geometry says where things lie on one device and in its metadata files.
type Geometry struct {
	BlockSize        int
	BlocksPerSegment int
	Segments         uint64
	FirstDataBlock   BlockNo
	ReservedPercent  int
	InodeSize        int
	DATEntrySize     int
	CheckpointSize   int
	SegmentUsageSize int
	Seed             uint32 // of every checksum
}

// Slot is the place of an entry in a metadata file.
type Slot struct {
	Block BlockOff
	Byte  int
}

// Offset is the position of a block in bytes.
func (g Geometry) Offset(b BlockNo) int64 { return int64(b) * int64(g.BlockSize) }

// SegmentBytes is the size of a whole segment.
func (g Geometry) SegmentBytes() int64 { return int64(g.BlockSize) * int64(g.BlocksPerSegment) }

// SegmentRange gives the blocks [start, end) of a segment. Segment 0 is
// shorter than the others.
func (g Geometry) SegmentRange(s SegmentNo) (start, end BlockNo) {
	start = BlockNo(s) * BlockNo(g.BlocksPerSegment)
	return max(start, g.FirstDataBlock), start + BlockNo(g.BlocksPerSegment)
}

// SegmentOf gives the segment that contains a block.
func (g Geometry) SegmentOf(b BlockNo) SegmentNo { return SegmentNo(b / BlockNo(g.BlocksPerSegment)) }

// Contains reports whether a block lies in some segment.
func (g Geometry) Contains(b BlockNo) bool {
	return b >= g.FirstDataBlock && uint64(g.SegmentOf(b)) < g.Segments
}

// SegmentsIn is the number of segments that fit on a device of the given size.
func (g Geometry) SegmentsIn(deviceSize int64) uint64 {
	return uint64(max(SecondSuperblockOffset(deviceSize), 0) / g.SegmentBytes())
}

// ReservedSegments is the number of clean segments kept back for the cleaner.
func (g Geometry) ReservedSegments() uint64 {
	return max(MinReservedSegments, (g.Segments*uint64(g.ReservedPercent)+99)/100)
}

// CheckpointsPerBlock is the number of slots in a block of the cpfile.
func (g Geometry) CheckpointsPerBlock() int { return g.BlockSize / g.CheckpointSize }

// CheckpointSlot places a checkpoint in the cpfile. Slot 0 is the header.
func (g Geometry) CheckpointSlot(c CheckpointNo) Slot {
	return slot(uint64(c), g.CheckpointSize, g.BlockSize)
}

// SegmentSlot places a segment in the sufile, after the header.
func (g Geometry) SegmentSlot(s SegmentNo) Slot {
	header := (suHeaderSize + g.SegmentUsageSize - 1) / g.SegmentUsageSize
	return slot(uint64(s)+uint64(header), g.SegmentUsageSize, g.BlockSize)
}

func slot(n uint64, entrySize, blockSize int) Slot {
	per := uint64(blockSize / entrySize)
	return Slot{BlockOff(n / per), int(n%per) * entrySize}
}

// DATLayout is the allocator layout of the DAT.
func (g Geometry) DATLayout() AllocLayout { return newAllocLayout(g.BlockSize, g.DATEntrySize) }

// IFileLayout is the allocator layout of an ifile.
func (g Geometry) IFileLayout() AllocLayout { return newAllocLayout(g.BlockSize, g.InodeSize) }
