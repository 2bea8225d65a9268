package gc_test

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/memdev"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/gc"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

func (b *bench) total() (sum gc.Result) {
	for _, r := range b.results {
		sum.Cleaned, sum.Damaged = append(sum.Cleaned, r.Cleaned...), append(sum.Damaged, r.Damaged...)
		sum.Moved, sum.Deleted, sum.Cut = sum.Moved+r.Moved, sum.Deleted+r.Deleted, sum.Cut+r.Cut
	}
	return sum
}

func (b *bench) survey() gc.Usage {
	u, err := gc.Survey(b.volume())
	must(b, err)
	return u
}

func TestPoliciesRankAsExpected(t *testing.T) {
	moved := map[gc.Policy]int64{}
	for _, policy := range []gc.Policy{gc.CostBenefit, gc.Greedy, gc.Timestamp} {
		b := newBench(t, 128*mib, nilfs.FormatOptions{}, gc.Config{Policy: policy})
		f, load := b.fill("f", 85*mib)
		must(t, load.Overwrite(300*mib))
		must(t, load.Verify(f))
		moved[policy] = b.total().Moved / mib
	}
	if t.Logf("MiB moved: %v", moved); moved[gc.CostBenefit] >= moved[gc.Greedy] || moved[gc.Greedy] >= moved[gc.Timestamp] {
		t.Error("cost-benefit should move the least, and timestamp the most")
	}
}

func TestHistoryGivesWayNoFurtherThanNeeded(t *testing.T) {
	b := newBench(t, 64*mib, nilfs.FormatOptions{}, gc.Config{History: 24 * time.Hour})
	f, load := b.fill("f", 5*mib)
	for range 5 {
		must(t, load.Rewrite())
	}
	if b.pass(gc.Goal{}); len(b.checkpoints()) != 7 {
		t.Fatalf("with room, %d of 7 checkpoints are left", len(b.checkpoints()))
	}
	for range 50 {
		must(t, load.Rewrite())
	}
	must(t, load.Verify(f))
	if u := b.survey(); b.total().Cut == 0 || u.History < 35*mib {
		t.Errorf("%d checkpoints were cut, and history holds %d MiB of the 55 to spare", b.total().Cut, u.History/mib)
	}
}

func TestMinHistoryIsKeptEvenIfWritesAreRefused(t *testing.T) {
	b := newBench(t, 32*mib, nilfs.FormatOptions{}, gc.Config{History: time.Hour, MinHistory: time.Minute})
	_, load := b.fill("f", 8*mib)
	err := errors.Join(load.Rewrite(), load.Rewrite(), load.Rewrite())
	if !errors.Is(err, errFull) || b.checkpoints()[0].No != 1 {
		t.Fatalf("got %v, and history from checkpoint %d", err, b.checkpoints()[0].No)
	}
	b.now = b.now.Add(2 * time.Minute)
	must(t, load.Rewrite())
}

func TestHistoryIsNotCutInVain(t *testing.T) {
	b := newBench(t, 32*mib, nilfs.FormatOptions{}, gc.Config{History: time.Hour})
	f := b.create("f")
	var err error
	for off := int64(0); err == nil; off += 4 * mib {
		_, err = f.WriteAt(make([]byte, 4*mib), off)
		must(t, f.Sync())
	}
	if cut := b.total().Cut; !errors.Is(err, errFull) || cut > 0 {
		t.Errorf("appending ended with %v, and cost %d checkpoints", err, cut)
	}
}

// racingControl takes a snapshot between the plan and its execution.
type racingControl struct {
	nilfs.Control
	act func()
}

func (c racingControl) CleanSegments(p nilfs.Pass) error {
	c.act()
	return c.Control.CleanSegments(p)
}

func TestSnapshotDuringAPassStaysWhole(t *testing.T) {
	b := newBench(t, 64*mib, nilfs.FormatOptions{}, gc.Config{})
	f, load := b.fill("f", 20*mib)
	must(t, load.Overwrite(20*mib))
	want, got := make([]byte, 20*mib), make([]byte, 20*mib)
	_, err := f.ReadAt(want, 0)
	must(t, err)
	var snapshot nilfs.CheckpointNo
	v := gc.Volume{Device: b.dev, Control: racingControl{b.v, func() {
		snapshot = b.checkpoints()[0].No
		must(t, b.v.SetSnapshot(snapshot, true))
		must(t, load.Overwrite(4*mib))
	}}}
	_, err = b.Pass(v, b.now, gc.Goal{Bytes: 8 * mib})
	must(t, err)
	must(t, load.Overwrite(100*mib))
	tree, err := b.v.At(snapshot)
	must(t, err)
	if _, err := (pastFile{tree, f.ino}).ReadAt(got, 0); err != nil || !bytes.Equal(got, want) {
		t.Errorf("the snapshot has changed: %v", err)
	}
	if u := b.survey(); u.Snapshots < 5*mib || u.Snapshots > 20*mib {
		t.Errorf("it holds %d bytes", u.Snapshots)
	}
}

func TestSurvey(t *testing.T) {
	b := newBench(t, 128*mib, nilfs.FormatOptions{}, gc.Config{})
	_, load := b.fill("f", 20*mib)
	must(t, b.v.SetSnapshot(b.sync(), true))
	for range 3 {
		must(t, load.Rewrite())
	}
	u := b.survey()
	for what, bytes := range map[string][2]int64{"live": {u.Live, 20}, "snapshots": {u.Snapshots, 20}, "history": {u.History, 40}} {
		if off := bytes[0] - bytes[1]*mib; max(off, -off) > 2*mib {
			t.Errorf("%s: %d bytes, want about %d MiB", what, bytes[0], bytes[1])
		}
	}
}

func TestIdleVolumeIsLeftAlone(t *testing.T) {
	b := newBench(t, 64*mib, nilfs.FormatOptions{}, gc.Config{History: time.Hour})
	_, load := b.fill("f", 56*mib)
	must(t, load.Overwrite(20*mib))
	idle := func() {
		for range 20 {
			b.now = b.now.Add(10 * time.Minute)
			b.pass(gc.Goal{})
		}
	}
	idle()
	b.dev.Hook(func(op memdev.Op, _ int64, p []byte) error {
		if op == memdev.Write || len(p) > ondisk.SuperblockSize {
			t.Errorf("a request of kind %d for %d bytes", op, len(p))
		}
		return nil
	})
	idle()
	b.dev.Hook(nil)
}

func TestDamagedSegmentIsSetAsideUnchanged(t *testing.T) {
	for name, block := range map[string]nilfs.BlockNo{"summary": 0, "payload": 30} {
		t.Run(name, func(t *testing.T) {
			b := newBench(t, 32*mib, nilfs.FormatOptions{}, gc.Config{})
			b.damaged = true
			f, _ := b.fill("f", 16*mib)
			for off := int64(0); off < 16*mib; off += 8192 {
				must(t, b.v.Present().PunchHole(f.ino, off, 4096))
			}
			b.sync()
			const victim = 20
			g := b.v.Geometry()
			start, _ := g.SegmentRange(victim)
			_, err := b.dev.WriteAt([]byte("rot"), g.Offset(start+block)+100)
			must(t, err)
			b.cleanAll()
			sum := b.total()
			if len(sum.Damaged) != 1 || sum.Damaged[0].Segment != victim || slices.Contains(sum.Cleaned, victim) || len(sum.Cleaned) < 50 {
				t.Errorf("damaged: %v; cleaned: %v", sum.Damaged, sum.Cleaned)
			}
			if aside := b.survey().SetAside; !slices.Equal(aside, []nilfs.SegmentNo{victim}) {
				t.Errorf("set aside: %v", aside)
			}
		})
	}
}

func TestEmptySegmentsThatTheKernelFailedToWriteComeBack(t *testing.T) {
	b := newBench(t, 32*mib, nilfs.FormatOptions{}, gc.Config{})
	b.sync()
	before, err := b.v.SegmentStat()
	must(t, err)
	for no := nilfs.SegmentNo(2); uint64(no) < before.Segments-20; no++ {
		must(t, b.v.SetSegmentFlags(no, ondisk.SegmentError))
	}
	if aside := b.survey().SetAside; len(aside) > 0 {
		t.Errorf("reported as damaged: %v", aside)
	}
	b.pass(gc.Goal{})
	if after, err := b.v.SegmentStat(); err != nil || after.Clean != before.Clean {
		t.Errorf("%d segments are clean, and %d were (%v)", after.Clean, before.Clean, err)
	}
}

func TestScrubFindsDamageAnywhere(t *testing.T) {
	b := newBench(t, 32*mib, nilfs.FormatOptions{}, gc.Config{})
	b.damaged = true
	b.fill("f", 8*mib)
	_, err := b.dev.WriteAt([]byte("rot"), 7*b.v.Geometry().SegmentBytes()+50_000)
	must(t, err)
	var found []gc.Damage
	for next, first := nilfs.SegmentNo(0), true; first || next != 0; first = false {
		var damaged []gc.Damage
		next, damaged, err = gc.Scrub(b.volume(), next)
		must(t, err)
		found = append(found, damaged...)
	}
	if len(found) != 1 || found[0].Segment != 7 || !errors.Is(found[0].Err, nilfs.ErrCorrupt) {
		t.Errorf("found %v", found)
	}
}

func TestUnreadableSegmentFailsOnePassOnly(t *testing.T) {
	b := newBench(t, 32*mib, nilfs.FormatOptions{}, gc.Config{})
	_, load := b.fill("f", 8*mib)
	must(t, load.Rewrite())
	bad := errors.New("bad sector")
	b.dev.Hook(func(op memdev.Op, off int64, _ []byte) error {
		if op == memdev.Read && off == 5*256<<10 {
			return bad
		}
		return nil
	})
	if _, err := b.Pass(b.volume(), b.now, gc.Goal{}); !errors.Is(err, bad) {
		t.Fatalf("got %v", err)
	}
	if cleaned := b.pass(gc.Goal{}).Cleaned; len(cleaned) < 20 || slices.Contains(cleaned, 5) {
		t.Errorf("cleaned %v", cleaned)
	}
	b.dev.Hook(nil)
}

func TestCleaningDefragments(t *testing.T) {
	b := newBench(t, 64*mib, nilfs.FormatOptions{BlocksPerSegment: 512}, gc.Config{})
	f, junk := b.create("f"), b.create("junk")
	const blocks = 512
	for i := range int64(blocks) {
		_, err := f.WriteAt(make([]byte, 4096), i*101%blocks*4096)
		must(t, err)
		must(t, b.v.Present().Fsync(f.ino, true))
	}
	_, err := junk.WriteAt(make([]byte, 6*mib), 0)
	must(t, errors.Join(err, junk.Sync()))
	reads := func() (n int) {
		b.dev.Hook(func(memdev.Op, int64, []byte) error { n++; return nil })
		defer b.dev.Hook(nil)
		_, err := f.ReadAt(make([]byte, blocks*4096), 0)
		must(t, err)
		return n
	}
	before := reads()
	if b.cleanAll(); reads() > before/2 {
		t.Errorf("reading the file took %d requests, and now takes %d", before, reads())
	}
}

func TestWearLevellingMovesColdSegments(t *testing.T) {
	for _, on := range []bool{false, true} {
		b := newBench(t, 32*mib, nilfs.FormatOptions{}, gc.Config{WearLevelling: on})
		b.fill("cold", 8*mib)
		_, load := b.fill("hot", 4*mib)
		for range 60 {
			must(t, load.Rewrite())
		}
		segments, err := b.v.Segments(1, 30)
		must(t, err)
		moved := len(slices.DeleteFunc(segments, func(s nilfs.Segment) bool { return !slices.Contains(b.total().Cleaned, s.No) }))
		if picks := len(b.total().Cleaned); !on && moved > 0 || on && (moved < picks/200 || moved > picks/50) {
			t.Errorf("wear levelling %v: %d of %d victims were cold", on, moved, picks)
		}
	}
}

func TestOverwritesInsideOneCheckpoint(t *testing.T) {
	b := newBench(t, 16*mib, nilfs.FormatOptions{}, gc.Config{})
	f, _ := b.fill("f", mib)
	for i := range 200 {
		_, err := f.WriteAt([]byte{byte(i)}, 0)
		must(t, errors.Join(err, b.v.Present().Fsync(f.ino, true)))
	}
	b.cleanAll()
	got := make([]byte, 1)
	if _, err := f.ReadAt(got, 0); err != nil || got[0] != 199 || len(b.total().Cleaned) < 4 {
		t.Errorf("read %v, %v after cleaning %v", got, err, b.total().Cleaned)
	}
}

func TestVolumeWithMoreSegmentsThanTheTable(t *testing.T) {
	b := newBench(t, 128*mib, nilfs.FormatOptions{BlocksPerSegment: 16}, gc.Config{History: time.Hour})
	f, load := b.fill("f", 70*mib)
	must(t, load.Overwrite(120*mib))
	must(t, load.Verify(f))
}

func TestHistoryIsNotKeptAtAnyPrice(t *testing.T) {
	var moved [2]int64
	for i, history := range []time.Duration{0, time.Hour} {
		b := newBench(t, 64*mib, nilfs.FormatOptions{}, gc.Config{History: history})
		f, _ := b.fill("f", 52*mib)
		r, block := rand.New(rand.NewPCG(1, 1)), make([]byte, 16<<10)
		for n := range 1500 {
			_, err := f.WriteAt(block, r.Int64N(52*mib/int64(len(block)))*int64(len(block)))
			if must(t, err); n%64 == 0 {
				must(t, f.Sync())
			}
		}
		moved[i] = b.total().Moved / mib
	}
	if t.Logf("MiB moved without and with history: %v", moved); moved[1] > moved[0]*5/4 {
		t.Error("history should give way where cleaning is dear without it too")
	}
}

// listing counts the segments that are listed.
type listing struct {
	nilfs.Control
	count *int
}

func (l listing) Segments(from nilfs.SegmentNo, limit int) ([]nilfs.Segment, error) {
	list, err := l.Control.Segments(from, limit)
	*l.count += len(list)
	return list, err
}

func TestScrubStepDoesNotListTheWholeVolume(t *testing.T) {
	b := newBench(t, 1024*mib, nilfs.FormatOptions{BlocksPerSegment: 16}, gc.Config{})
	b.fill("f", mib)
	for next, first := nilfs.SegmentNo(0), true; first || next != 0; first = false {
		var listed int
		var err error
		next, _, err = gc.Scrub(gc.Volume{Control: listing{b.v, &listed}, Device: b.dev}, next)
		if must(t, err); listed > 1000 {
			t.Fatalf("one step listed %d segments", listed)
		}
	}
}
