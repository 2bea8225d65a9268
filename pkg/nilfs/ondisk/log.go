package ondisk

// Constants of logs.
const (
	SummaryHeaderSize = 64
	MinLogBlocks      = 2 // a shorter rest of a segment stays unused

	summaryMagic        = 0x1eaffa11
	oldSummaryHeader    = 56 // before the checkpoint number was added
	superRootHeader     = 16
	maxBlockDescription = 64 // with a file entry of its own, and padding
)

// LogFlags says what part a log plays.
type LogFlags uint16

// Bits of LogFlags.
const (
	LogBegin     LogFlags = 1 << iota // starts a transaction
	LogEnd                            // ends one
	LogSuperRoot                      // its last block commits a checkpoint
	LogDataSync                       // contains file data alone, for recovery to replay
	LogCleaner                        // written by a cleaning pass
)

// Summary is the header of a log.
type Summary struct {
	DataSum     uint32 // covers the whole log from byte 4
	SummarySum  uint32 // covers the summary from byte 8
	HeaderBytes int
	Flags       LogFlags
	Seq         Seq
	Time        int64
	Next        BlockNo // the first block of the segment after this one
	Blocks      int     // in the whole log
	Files       int
	Bytes       int // of the header and the block descriptions after it
	Checkpoint  CheckpointNo
}

// StartsLog reports whether a block has the magic number of a log.
func StartsLog(b []byte) bool { return le.Uint32(b[8:]) == summaryMagic }

// DecodeSummary decodes the first block of a log that starts at the given
// block. It checks the magic and that the log fits its segment, but no checksum.
func (g Geometry) DecodeSummary(b []byte, at BlockNo) (Summary, error) {
	if !StartsLog(b) {
		return Summary{}, Corruptf("no log starts at block %d", at)
	}
	s := Summary{
		DataSum:     le.Uint32(b),
		SummarySum:  le.Uint32(b[4:]),
		HeaderBytes: int(le.Uint16(b[12:])),
		Flags:       LogFlags(le.Uint16(b[14:])),
		Seq:         Seq(le.Uint64(b[16:])),
		Time:        int64(le.Uint64(b[24:])),
		Next:        BlockNo(le.Uint64(b[32:])),
		Blocks:      int(le.Uint32(b[40:])),
		Files:       int(le.Uint32(b[44:])),
		Bytes:       int(le.Uint32(b[48:])),
	}
	if s.HeaderBytes >= SummaryHeaderSize {
		s.Checkpoint = CheckpointNo(le.Uint64(b[56:]))
	}
	_, end := g.SegmentRange(g.SegmentOf(at))
	if s.Blocks < 1 || s.Blocks > int(end-at) || s.HeaderBytes < oldSummaryHeader || s.Bytes < s.HeaderBytes ||
		s.Bytes > g.BlockSize+maxBlockDescription*s.Blocks || g.payloadBlocks(s) < 0 {
		return s, Corruptf("log at block %d claims %d blocks and a summary of %d bytes", at, s.Blocks, s.Bytes)
	}
	return s, nil
}

// SummaryBlocks is the number of blocks before a log's payload.
func (g Geometry) SummaryBlocks(s Summary) int { return (s.Bytes + g.BlockSize - 1) / g.BlockSize }

// payloadBlocks is the number of blocks between a log's summary and its super root.
func (g Geometry) payloadBlocks(s Summary) int {
	n := s.Blocks - g.SummaryBlocks(s)
	if s.Flags&LogSuperRoot != 0 {
		n--
	}
	return n
}

// SealLog writes s at the start of a whole log and fills in both checksums.
func (g Geometry) SealLog(log []byte, s Summary) {
	le.PutUint32(log[8:], summaryMagic)
	le.PutUint16(log[12:], SummaryHeaderSize)
	le.PutUint16(log[14:], uint16(s.Flags))
	le.PutUint64(log[16:], uint64(s.Seq))
	le.PutUint64(log[24:], uint64(s.Time))
	le.PutUint64(log[32:], uint64(s.Next))
	le.PutUint32(log[40:], uint32(s.Blocks))
	le.PutUint32(log[44:], uint32(s.Files))
	le.PutUint32(log[48:], uint32(s.Bytes))
	le.PutUint32(log[52:], 0)
	le.PutUint64(log[56:], uint64(s.Checkpoint))
	le.PutUint32(log[4:], Checksum(g.Seed, log[8:s.Bytes]))
	le.PutUint32(log, Checksum(g.Seed, log[4:]))
}

// SuperRoot contains the inodes of the three files that have one version only.
type SuperRoot struct {
	WriteTime           int64 // of the last log that no cleaner wrote
	DAT, CPFile, SUFile Inode
}

// SuperRootBytes is the size of a super root.
func (g Geometry) SuperRootBytes() int { return superRootHeader + 3*g.InodeSize }

// DecodeSuperRoot decodes and checks the last block of a log.
func (g Geometry) DecodeSuperRoot(b []byte) (SuperRoot, error) {
	n := int(le.Uint16(b[4:]))
	if n < g.SuperRootBytes() || n > len(b) || le.Uint32(b) != Checksum(g.Seed, b[4:n]) {
		return SuperRoot{}, Corruptf("super root has a wrong size or checksum")
	}
	inode := func(i int) Inode { return DecodeInode(b[superRootHeader+i*g.InodeSize:]) }
	return SuperRoot{int64(le.Uint64(b[8:])), inode(0), inode(1), inode(2)}, nil
}

// EncodeSuperRoot fills a block.
func (g Geometry) EncodeSuperRoot(b []byte, r *SuperRoot) {
	clear(b)
	le.PutUint16(b[4:], uint16(g.SuperRootBytes()))
	le.PutUint64(b[8:], uint64(r.WriteTime))
	for i, inode := range []*Inode{&r.DAT, &r.CPFile, &r.SUFile} {
		inode.Encode(b[superRootHeader+i*g.InodeSize:])
	}
	le.PutUint32(b, Checksum(g.Seed, b[4:g.SuperRootBytes()]))
}
