package ondisk

import (
	"encoding/binary"
	"errors"
)

// Constants of the superblock.
const (
	Magic               = 0x3434
	Revision            = 2
	SuperblockOffset    = 1024 // of the first copy, in bytes
	SuperblockSize      = 1024
	MinBlocksPerSegment = 16
	MinReservedSegments = 8
	// These two bound the memory and time that a superblock can ask for.
	MaxSegmentBytes = 1 << 30
	MaxSegments     = 1 << 26

	superblockBytes = 280
	superblockSumAt = 16
)

// Bits of Superblock.State.
const (
	StateValid uint16 = 1 << iota // unmounted cleanly
	StateError                    // the kernel met an error
)

// FeatureBlockCount is the only known feature, a bit of FeatureCompatRO.
const FeatureBlockCount = 1

// ErrNoMagic is returned for bytes that are not a NILFS2 superblock at all.
var ErrNoMagic = errors.New("not a NILFS2 file system")

// Superblock mirrors the superblock field by field.
type Superblock struct {
	Revision         uint32
	MinorRevision    uint16
	Magic            uint16
	Bytes            uint16 // how much Sum covers
	Flags            uint16
	Seed             uint32
	Sum              uint32
	LogBlockSize     uint32 // the block size is 1024 << LogBlockSize
	Segments         uint64
	DeviceSize       uint64
	FirstDataBlock   BlockNo
	BlocksPerSegment uint32
	ReservedPercent  uint32
	LastCheckpoint   CheckpointNo
	LastLog          BlockNo
	LastSeq          Seq
	FreeBlocks       uint64
	CreateTime       int64
	MountTime        int64
	WriteTime        int64
	MountCount       uint16
	MaxMountCount    uint16
	State            uint16
	OnError          uint16
	LastCheck        int64
	CheckInterval    uint32
	CreatorOS        uint32
	ReservedUID      uint16
	ReservedGID      uint16
	FirstIno         uint32
	InodeSize        uint16
	DATEntrySize     uint16
	CheckpointSize   uint16
	SegmentUsageSize uint16
	UUID             [16]byte
	Label            [80]byte
	CommitInterval   uint32
	CommitBlocks     uint32
	FeatureCompat    uint64
	FeatureCompatRO  uint64
	FeatureIncompat  uint64
	Reserved         [SuperblockSize - superblockBytes]byte
}

// SecondSuperblockOffset is where the second copy lies on a device of the
// given size in bytes.
func SecondSuperblockOffset(deviceSize int64) int64 {
	return (deviceSize>>12 - 1) << 12
}

// DecodeSuperblock decodes SuperblockSize bytes and checks their magic,
// their checksum and that the geometry makes sense.
func DecodeSuperblock(b []byte) (Superblock, error) {
	var s Superblock
	if _, err := binary.Decode(b, le, &s); err != nil || s.Magic != Magic {
		return s, ErrNoMagic
	}
	if s.Bytes < superblockSumAt+4 || s.Bytes > SuperblockSize {
		return s, Corruptf("superblock claims %d bytes", s.Bytes)
	}
	if s.Sum != s.checksum(b) {
		return s, Corruptf("superblock has a wrong checksum")
	}
	return s, s.validate()
}

// Encode returns the SuperblockSize bytes of s, with a fresh checksum.
func (s *Superblock) Encode() []byte {
	if s.Bytes == 0 {
		s.Bytes = superblockBytes
	}
	b, _ := binary.Append(nil, le, s) // cannot fail: every field has a fixed size
	le.PutUint32(b[superblockSumAt:], s.checksum(b))
	return b
}

func (s *Superblock) checksum(b []byte) uint32 {
	sum := Checksum(s.Seed, b[:superblockSumAt])
	sum = Checksum(sum, make([]byte, 4))
	return Checksum(sum, b[superblockSumAt+4:s.Bytes])
}

func (s *Superblock) validate() error {
	if s.LogBlockSize > 6 {
		return Corruptf("superblock gives a block size of 2^%d KiB", s.LogBlockSize)
	}
	g := s.Geometry()
	switch {
	case g.BlocksPerSegment < MinBlocksPerSegment || g.SegmentBytes() > MaxSegmentBytes:
		return Corruptf("superblock gives %d blocks per segment", g.BlocksPerSegment)
	case g.Segments == 0 || g.Segments > MaxSegments:
		return Corruptf("superblock gives %d segments", g.Segments)
	case g.ReservedPercent < 1 || g.ReservedPercent > 99:
		return Corruptf("superblock reserves %d%% of the segments", g.ReservedPercent)
	case g.FirstDataBlock >= BlockNo(g.BlocksPerSegment) || g.Offset(g.FirstDataBlock) < SuperblockOffset+SuperblockSize:
		return Corruptf("superblock puts the first log at block %d", g.FirstDataBlock)
	case g.InodeSize < InodeSize || g.SuperRootBytes() > g.BlockSize,
		g.DATEntrySize < DATEntrySize || g.DATEntrySize > g.BlockSize,
		g.CheckpointSize < CheckpointSize || g.CheckpointSize > g.BlockSize,
		g.SegmentUsageSize < SegmentUsageSize || g.SegmentUsageSize > g.BlockSize:
		return Corruptf("superblock gives impossible entry sizes")
	case s.LastCheckpoint == 0 || !g.Contains(s.LastLog):
		return Corruptf("superblock points at checkpoint %d in block %d", s.LastCheckpoint, s.LastLog)
	}
	return nil
}

// Geometry extracts the layout of the device.
func (s *Superblock) Geometry() Geometry {
	return Geometry{
		BlockSize:        1024 << s.LogBlockSize,
		BlocksPerSegment: int(s.BlocksPerSegment),
		Segments:         s.Segments,
		FirstDataBlock:   s.FirstDataBlock,
		ReservedPercent:  int(s.ReservedPercent),
		InodeSize:        int(s.InodeSize),
		DATEntrySize:     int(s.DATEntrySize),
		CheckpointSize:   int(s.CheckpointSize),
		SegmentUsageSize: int(s.SegmentUsageSize),
		Seed:             s.Seed,
	}
}
