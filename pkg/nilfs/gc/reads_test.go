package gc_test

import (
	"bytes"
	"errors"
	"sync"
	"testing"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/memdev"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/gc"
)

// A database's commits fill segments with logs of a few blocks each.
func TestShortLogsAreCleanedWithFewReads(t *testing.T) {
	const commits = 4000
	b := newBench(t, 128*mib, nilfs.FormatOptions{BlocksPerSegment: 512}, gc.Config{})
	f, load := b.fill("f", 16*mib)
	b.sync()
	block := make([]byte, 4096)
	for i := range int64(commits) {
		_, err := f.ReadAt(block, i*4096)
		must(t, err)
		_, err = f.WriteAt(block, i*4096)
		must(t, errors.Join(err, b.v.Present().Fsync(f.ino, true)))
	}
	b.sync()

	reads := 0
	b.dev.Hook(func(op memdev.Op, _ int64, _ []byte) error {
		if op == memdev.Read {
			reads++
		}
		return nil
	})
	b.cleanAll()
	b.dev.Hook(nil)
	if moved := b.total().Moved / 4096; moved < commits*3/4 || reads > commits/2 {
		t.Errorf("moving %d of %d logs took %d reads", moved, commits, reads)
	}
	must(t, load.Verify(f))
}

// doubling makes each pass twice at once, as two cleaners without a lock would.
type doubling struct {
	nilfs.Control
	t *testing.T
}

func (d doubling) CleanSegments(pass nilfs.Pass) error {
	var errs [2]error
	var both sync.WaitGroup
	for i := range errs {
		both.Go(func() { errs[i] = d.Control.CleanSegments(pass) })
	}
	if both.Wait(); (errs[0] == nil) == (errs[1] == nil) {
		d.t.Errorf("exactly one of two equal passes should be refused: %v", errs)
	}
	return nil
}

func TestOverlappingPassesLoseNothing(t *testing.T) {
	b := newBench(t, 128*mib, nilfs.FormatOptions{}, gc.Config{})
	f, load := b.fill("f", 30*mib)
	must(t, load.Overwrite(60*mib))
	var moved int64
	for range 20 {
		r, err := b.Pass(gc.Volume{Control: doubling{b.v, t}, Device: b.dev}, b.now, gc.Goal{Bytes: 1 << 40, Urgent: true})
		must(t, err)
		moved += r.Moved
	}
	if moved == 0 {
		t.Error("no pass moved anything")
	}
	must(t, load.Verify(f))
}

func TestDamageInAShortLogIsNotMoved(t *testing.T) {
	const victim = 5
	b := newBench(t, 32*mib, nilfs.FormatOptions{}, gc.Config{})
	b.damaged = true
	f, g := b.create("f"), b.v.Geometry()
	_, err := b.v.Present().SetAttr(f.ino, nilfs.AttrChange{Size: new(int64(4 * mib))})
	must(t, err)
	b.sync()
	block := bytes.Repeat([]byte("live"), 1024)
	for i := range int64(1000) {
		_, err := f.WriteAt(block, i*4096)
		must(t, errors.Join(err, b.v.Present().Fsync(f.ino, true)))
	}
	b.sync()
	start, _ := g.SegmentRange(victim)
	_, err = b.dev.WriteAt([]byte("rot"), g.Offset(start+21)) // the data of the eleventh log
	must(t, err)
	b.cleanAll()
	if sum := b.total(); len(sum.Damaged) != 1 || sum.Damaged[0].Segment != victim || sum.Moved == 0 {
		t.Errorf("damaged: %v; moved %d bytes", sum.Damaged, sum.Moved)
	}
}
