package gc_test

import (
	"io"
	"testing"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/memdev"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/gc"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

// fullVolume stands in for a volume that would take hours to write. Every
// segment is in use and 70% live, and summaries are made up as they are read.
// It stops at the plan: nothing is cleaned.
type fullVolume struct {
	nilfs.Control
	nilfs.Device
	g       ondisk.Geometry
	log     []byte
	planned int
}

const fullLogBlocks = 128

func newFullVolume(b *testing.B, size int64) *fullVolume {
	dev := memdev.New(size)
	must(b, nilfs.Format(dev, nilfs.FormatOptions{}))
	v, err := nilfs.Open(dev, nilfs.Options{ReadOnly: true})
	must(b, err)
	return &fullVolume{Control: v, Device: dev, g: v.Geometry(), log: make([]byte, fullLogBlocks*4096)}
}

func (v *fullVolume) ReadAt(p []byte, off int64) (int, error) {
	start := nilfs.BlockNo(off / 4096)
	if s := v.g.SegmentOf(start); s == 0 || uint64(s) >= v.g.Segments {
		return v.Device.ReadAt(p, off)
	}
	if start%fullLogBlocks != 0 {
		return 0, io.ErrUnexpectedEOF
	}
	w := ondisk.NewSummaryWriter(v.log[:4096])
	for block := start + 1; block < start+fullLogBlocks; block++ {
		w.Add(ondisk.BlockInfo{Ino: 11, Checkpoint: 1, VBlock: nilfs.VBlockNo(block), Offset: nilfs.BlockOff(block)})
	}
	v.g.SealLog(v.log, ondisk.Summary{Seq: nilfs.Seq(v.g.SegmentOf(start)), Blocks: fullLogBlocks, Files: w.Files, Bytes: w.Bytes})
	return copy(p, v.log), nil
}

func (v *fullVolume) SegmentStat() (nilfs.SegmentStat, error) {
	n, clean := v.g.Segments, v.g.ReservedSegments()
	return nilfs.SegmentStat{Segments: n, Clean: clean, Dirty: n - clean, Protected: nilfs.Seq(n)}, nil
}

func (v *fullVolume) Segments(from nilfs.SegmentNo, limit int) ([]nilfs.Segment, error) {
	list, err := v.Control.Segments(from, limit)
	for i := range list {
		if uint64(list[i].No) >= v.g.ReservedSegments() {
			list[i].Blocks, list[i].Flags = uint32(v.g.BlocksPerSegment), ondisk.SegmentDirty
		}
	}
	return list, err
}

func (v *fullVolume) Lifetimes(blocks []nilfs.VBlockNo) ([]ondisk.DATEntry, error) {
	entries := make([]ondisk.DATEntry, len(blocks))
	for i, n := range blocks {
		entries[i] = ondisk.DATEntry{Block: nilfs.BlockNo(n), Start: 1, End: ondisk.Forever}
		if n*0x9e3779b97f4a7c15>>32%10 < 3 {
			entries[i].End = 1
		}
	}
	return entries, nil
}

func (v *fullVolume) CleanSegments(p nilfs.Pass) error {
	v.planned += len(p.Segments)
	return nil
}

// BenchmarkPlan compares the planning of a pass on two sizes of volume, both
// the first, which has to fill its table, and later ones.
func BenchmarkPlan(b *testing.B) {
	volumes := [2]*fullVolume{newFullVolume(b, 100<<30), newFullVolume(b, 1<<40)}
	var first, later [2]time.Duration
	for b.Loop() {
		for i, v := range volumes {
			var c gc.Cleaner
			for pass := range 4 {
				began := time.Now()
				_, err := c.Pass(gc.Volume{Control: v, Device: v}, began, gc.Goal{Bytes: 1 << 30})
				if must(b, err); pass == 0 {
					first[i] += time.Since(began)
				} else {
					later[i] += time.Since(began)
				}
			}
		}
	}
	if volumes[0].planned == 0 || volumes[1].planned == 0 {
		b.Fatal("nothing was planned")
	}
	b.ReportMetric(float64(first[1])/float64(first[0]), "first-1TiB/100GiB")
	b.ReportMetric(float64(later[1])/float64(later[0]), "later-1TiB/100GiB")
}
