package ondisk

import (
	"bytes"
	"errors"
	"slices"
	"testing"
)

const fuzzBlock = 1024

func sampleSuperblock() *Superblock {
	return &Superblock{
		Revision: Revision, Magic: Magic, Segments: 32, FirstDataBlock: 4, BlocksPerSegment: 64, ReservedPercent: 5,
		LastCheckpoint: 1, LastLog: 4, InodeSize: InodeSize, DATEntrySize: DATEntrySize, CheckpointSize: CheckpointSize,
		SegmentUsageSize: SegmentUsageSize,
	}
}

func padded(b []byte, size int) []byte { return slices.Concat(b, make([]byte, size))[:size:size] }

func mustBeDamage(t *testing.T, err error) {
	t.Helper()
	if !errors.Is(err, ErrCorrupt) && !errors.Is(err, ErrNoMagic) {
		t.Fatalf("bad bytes gave %v", err)
	}
}

// The targets mend the checksums, or hardly any input would get past them.

func FuzzSuperblock(f *testing.F) {
	f.Add(sampleSuperblock().Encode()[:superblockBytes])
	f.Add(bytes.Repeat([]byte{0x34}, superblockBytes))
	f.Fuzz(func(t *testing.T, b []byte) {
		b = padded(b, SuperblockSize)
		s, _ := DecodeSuperblock(b)
		if s.Bytes >= superblockSumAt+4 && s.Bytes <= SuperblockSize {
			b = s.Encode()
		}
		s, err := DecodeSuperblock(b)
		if err != nil {
			mustBeDamage(t, err)
			return
		}
		g, last := s.Geometry(), SegmentNo(s.Segments-1)
		start, end := g.SegmentRange(last)
		if start >= end || g.Offset(end) <= 0 || !g.Contains(end-1) || g.Contains(end) {
			t.Errorf("the last segment of %+v is blocks %d to %d", g, start, end)
		}
		for _, end := range []int{
			g.SegmentSlot(last).Byte + SegmentUsageSize, g.CheckpointSlot(s.LastCheckpoint).Byte + CheckpointSize,
			g.DATLayout().Entry(s.FreeBlocks).Byte + DATEntrySize, g.IFileLayout().Entry(s.FreeBlocks).Byte + InodeSize,
		} {
			if end > g.BlockSize {
				t.Errorf("an entry of %+v ends at byte %d", g, end)
			}
		}
	})
}

func FuzzSummary(f *testing.F) {
	g := sampleSuperblock().Geometry()
	log := make([]byte, fuzzBlock)
	w := NewSummaryWriter(log)
	for _, info := range []BlockInfo{{Ino: 12, VBlock: 9}, {Ino: 12, VBlock: 8, Node: true}, {Ino: DATIno}, {Ino: DATIno, Node: true, Level: 1}} {
		w.Add(info)
	}
	g.SealLog(log, Summary{Flags: LogSuperRoot, Blocks: 6, Files: w.Files, Bytes: w.Bytes})
	f.Add(log[:w.Bytes])
	f.Fuzz(func(t *testing.T, b []byte) {
		const at = 64
		_, _ = g.DecodeSuperRoot(padded(b, fuzzBlock))
		s, err := g.DecodeSummary(padded(b, fuzzBlock), at)
		if err != nil {
			mustBeDamage(t, err)
			return
		}
		if s.Bytes > 64*s.Blocks+SummaryHeaderSize+fuzzBlock {
			t.Fatalf("%d blocks have a summary of %d bytes", s.Blocks, s.Bytes)
		}
		b = padded(b, s.Bytes)
		s.SummarySum = Checksum(g.Seed, b[8:])
		infos, err := g.DecodeBlockInfos(nil, b, s, at)
		if err != nil {
			mustBeDamage(t, err)
		} else if len(infos) > 0 && g.SegmentOf(infos[len(infos)-1].Block) != g.SegmentOf(at) {
			t.Errorf("the log runs on to block %d", infos[len(infos)-1].Block)
		}
	})
}

func FuzzNode(f *testing.F) {
	node := make(Node, fuzzBlock)
	node.Reset(1, 2)
	node.Set(1, Entry{Key: 7, Ptr: 3})
	root := Root{Level: 2, Entries: []Entry{{0, 1}, {90, 2}}}.Encode()
	f.Add([]byte(node), uint64(7))
	f.Add(root[:], uint64(0))
	f.Fuzz(func(t *testing.T, b []byte, key uint64) {
		if root, err := DecodeRoot((*[BMapSize]byte)(padded(b, BMapSize))); err != nil {
			mustBeDamage(t, err)
		} else if encoded := root.Encode(); !slices.ContainsFunc(root.Entries, func(e Entry) bool { return e.Ptr == 0 }) {
			if again, err := DecodeRoot(&encoded); err != nil || !slices.Equal(again.Entries, root.Entries) {
				t.Errorf("%v came back as %v, %v", root, again, err)
			}
		}
		node := Node(padded(b, fuzzBlock))
		if err := node.Check(node.Level()); err != nil {
			mustBeDamage(t, err)
		} else if i := node.Search(BlockOff(key)); i >= 0 && node.Entries()[i].Key > BlockOff(key) {
			t.Errorf("the search for %d ends at %v", key, node.Entries()[i])
		}
	})
}

func FuzzDirectory(f *testing.F) {
	block := make([]byte, fuzzBlock)
	Dirent{Len: 16, Ino: 2, Type: ModeDir, Name: []byte(".")}.Encode(block)
	Dirent{Pos: 16, Len: fuzzBlock - 16, Ino: 12, Type: ModeRegular, Name: []byte("name")}.Encode(block)
	f.Add(block[:40])
	f.Add([]byte{})
	f.Fuzz(func(t *testing.T, b []byte) {
		end := 0
		for d, err := range Dirents(padded(b, fuzzBlock)) {
			if err != nil {
				mustBeDamage(t, err)
				return
			}
			if d.Pos != end || d.Len <= len(d.Name) || d.Slack() < 0 {
				t.Fatalf("after byte %d comes %+v", end, d)
			}
			end += d.Len
		}
		if end != fuzzBlock {
			t.Errorf("the records end at byte %d", end)
		}
	})
}
