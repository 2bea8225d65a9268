// Package property runs random work on the engine and its cleaner against a
// plain model. A failure prints its seed, which -rapid.seed repeats.
package property

import (
	"context"
	"errors"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/fsmodel"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/memdev"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/check"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/gc"
)

// machine drives a volume and the model side by side.
type machine struct {
	dev       *memdev.Device
	v         *nilfs.Volume
	model     *fsmodel.Model
	history   map[nilfs.CheckpointNo]*fsmodel.Model
	snapshots map[nilfs.CheckpointNo]bool
	newest    nilfs.CheckpointNo
	cleaner   gc.Cleaner
}

func TestAgainstModel(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		m := newMachine(t)
		t.Repeat(m.actions())
		m.finish(t)
	})
}

func newMachine(t *rapid.T) *machine {
	m := &machine{model: fsmodel.New(), snapshots: map[nilfs.CheckpointNo]bool{}}
	m.history = map[nilfs.CheckpointNo]*fsmodel.Model{1: m.model.Clone()}
	m.dev = memdev.New(rapid.SampledFrom([]int64{6 << 20, 16 << 20, 64 << 20}).Draw(t, "size"))
	ok(t, nilfs.Format(m.dev, nilfs.FormatOptions{
		BlockSize:        rapid.SampledFrom([]int{1024, 2048, 4096}).Draw(t, "block size"),
		BlocksPerSegment: rapid.SampledFrom([]int{16, 17, 50, 0}).Draw(t, "blocks per segment"),
	}))
	m.open(t)
	return m
}

func (m *machine) actions() map[string]func(*rapid.T) {
	return map[string]func(*rapid.T){
		"change": m.change, "change more": m.change, "change again": m.change, "sync": m.sync, "reopen": m.reopen,
		"crash": m.crash, "crash after fdatasync": m.crashAfterDataSync, "snapshot": m.snapshot, "forget": m.forget,
		"clean": m.clean, "clean more": m.clean, "resize": m.resize, "roll back": m.rollBack, "compare": m.compare,
	}
}

func (m *machine) finish(t *rapid.T) {
	m.reopen(t)
	m.verifyHistory(t)
	ok(t, m.v.Close())
	fsck(t, m.dev)
}

func ok(t rapid.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatalf("%v", err)
	}
}

func fsck(t rapid.TB, dev nilfs.Device) {
	report, err := check.Run(context.Background(), dev, check.EveryCheckpoint)
	if ok(t, err); len(report.Problems) > 0 {
		t.Fatalf("fsck: %v", report.Problems)
	}
}

func open(t *rapid.T, dev nilfs.Device, o nilfs.Options) *nilfs.Volume {
	v, err := nilfs.Open(dev, o)
	ok(t, err)
	return v
}

func random(t *rapid.T) *rand.Rand { return rand.New(rand.NewPCG(rapid.Uint64().Draw(t, "seed"), 0)) }

func (m *machine) open(t *rapid.T) {
	m.v = open(t, m.dev, nilfs.Options{Manual: true, Now: m.model.Now})
	m.record(t)
	ok(t, m.model.State().Check(m.v.Present()))
}

// record notes the present as the content of any new checkpoints.
func (m *machine) record(t *rapid.T) {
	stat, err := m.v.CheckpointStat()
	ok(t, err)
	for ; m.newest < stat.Newest; m.newest++ {
		m.history[m.newest+1] = m.model.Clone()
	}
}

func (m *machine) change(t *rapid.T) {
	r := random(t)
	for range 1 + r.IntN(30) {
		ok(t, m.model.Step(m.v.Present(), r))
	}
	ok(t, m.model.State().Check(m.v.Present()))
}

func (m *machine) sync(t *rapid.T) {
	_, err := m.v.Sync()
	ok(t, err)
	m.record(t)
}

func (m *machine) reopen(t *rapid.T) {
	ok(t, m.v.Close())
	m.open(t)
}

// recover reads the crashed device without writing, and then recovers it.
func (m *machine) recover(t *rapid.T) {
	m.v.Abort()
	m.dev.Hook(func(op memdev.Op, _ int64, _ []byte) error {
		if op != memdev.Read {
			t.Errorf("a reader wrote")
		}
		return nil
	})
	reader := open(t, m.dev, nilfs.Options{ReadOnly: true})
	got, err := fsmodel.Read(reader.Present())
	ok(t, err)
	ok(t, reader.Close())
	fsck(t, m.dev)
	m.dev.Hook(nil)

	m.v, err = nilfs.Open(m.dev, nilfs.Options{Manual: true, Now: m.model.Now})
	if errors.Is(err, nilfs.ErrNoSpace) { // each recovery takes a segment
		size, _ := m.dev.Size()
		ok(t, m.dev.Truncate(size+(4<<20)))
		m.v, err = nilfs.Open(m.dev, nilfs.Options{Manual: true, Now: m.model.Now, Grow: true})
	}
	ok(t, err)
	ok(t, got.Check(m.v.Present()))
	ok(t, m.model.State().Check(m.v.Present()))
	m.record(t)
}

func (m *machine) crash(t *rapid.T) {
	m.model.Restore(m.history[m.newest])
	m.recover(t)
}

func (m *machine) crashAfterDataSync(t *rapid.T) {
	r := random(t)
	m.sync(t)
	for range r.IntN(8) {
		ino, err := m.model.Overwrite(m.v.Present(), r)
		ok(t, err)
		ok(t, m.v.Present().Fsync(ino, true))
		m.record(t)
	}
	m.recover(t)
}

func (m *machine) pick(t *rapid.T) nilfs.CheckpointNo {
	return rapid.SampledFrom(slices.Sorted(maps.Keys(m.history))).Draw(t, "checkpoint")
}

func (m *machine) snapshot(t *rapid.T) {
	no := m.pick(t)
	if err := m.v.SetSnapshot(no, !m.snapshots[no]); !errors.Is(err, nilfs.ErrNoSpace) {
		ok(t, err)
		m.snapshots[no] = !m.snapshots[no]
	}
	m.sync(t)
}

func (m *machine) forget(t *rapid.T) {
	no := m.pick(t)
	switch err := m.v.DeleteCheckpoints([]nilfs.CheckpointNo{no}); {
	case errors.Is(err, nilfs.ErrNoSpace):
	case m.snapshots[no] || no == m.newest:
		if !errors.Is(err, nilfs.ErrBusy) {
			t.Fatalf("deleting checkpoint %d gave %v", no, err)
		}
	default:
		ok(t, err)
		delete(m.history, no)
	}
	m.sync(t)
}

func (m *machine) clean(t *rapid.T) {
	spans := rapid.SampledFrom([]time.Duration{time.Hour, 0, 30 * time.Second})
	m.cleaner.Config = gc.Config{
		History: spans.Draw(t, "history"), MinHistory: spans.Draw(t, "minimum history"), WearLevelling: true,
		Policy: rapid.SampledFrom([]gc.Policy{gc.CostBenefit, gc.Greedy, gc.Timestamp}).Draw(t, "policy"),
	}
	goal := gc.Goal{Bytes: rapid.SampledFrom([]int64{1 << 30, 0, 1 << 20}).Draw(t, "goal"), Urgent: true}
	for range rapid.IntRange(1, 10).Draw(t, "passes") {
		result, err := m.cleaner.Pass(gc.Volume{Control: m.v, Device: m.dev}, m.model.Now(), goal)
		if ok(t, err); len(result.Damaged) > 0 {
			t.Fatalf("damage: %v", result.Damaged)
		}
	}
	m.record(t)
	for no := range m.history {
		list, err := m.v.Checkpoints(no, 1)
		if ok(t, err); list[0].No != no && !m.snapshots[no] {
			delete(m.history, no)
		}
	}
}

func (m *machine) resize(t *rapid.T) {
	old, _ := m.dev.Size()
	size := min(old*rapid.Int64Range(40, 160).Draw(t, "percent")/100, 128<<20)
	ok(t, m.dev.Truncate(max(old, size)))
	err := gc.Shrink(t.Context(), gc.Volume{Control: m.v, Device: m.dev}, size)
	if size >= old || !errors.Is(err, nilfs.ErrNoSpace) {
		ok(t, err)
		ok(t, m.dev.Truncate(size))
	}
	m.record(t)
}

func (m *machine) rollBack(t *rapid.T) {
	m.sync(t)
	no := m.pick(t)
	undo, err := m.v.Rollback(no)
	if errors.Is(err, nilfs.ErrNoSpace) {
		return
	}
	if ok(t, err); undo != m.newest {
		t.Fatalf("the undo snapshot is %d, not %d", undo, m.newest)
	}
	m.snapshots[undo] = true
	m.model.Restore(m.history[no])
	m.record(t)
	ok(t, m.model.State().Check(m.v.Present()))
}

func (m *machine) verifyHistory(t *rapid.T) {
	var listed, marked, snapshots []nilfs.CheckpointNo
	for cp, err := range nilfs.AllCheckpoints(m.v, 0) {
		ok(t, err)
		listed = append(listed, cp.No)
		if cp.Snapshot != m.snapshots[cp.No] {
			t.Fatalf("checkpoint %d: snapshot is %v", cp.No, cp.Snapshot)
		} else if cp.Snapshot {
			marked = append(marked, cp.No)
		}
	}
	for cp, err := range nilfs.AllSnapshots(m.v) {
		ok(t, err)
		snapshots = append(snapshots, cp.No)
	}
	if want := slices.Sorted(maps.Keys(m.history)); !slices.Equal(listed, want) || !slices.Equal(snapshots, marked) {
		t.Fatalf("checkpoints %v, want %v; snapshots %v, want %v", listed, want, snapshots, marked)
	}
	newest, err := m.v.NewestSnapshot()
	if ok(t, err); newest.No != slices.Max(append(marked, 0)) {
		t.Fatalf("the newest snapshot is %d, of %v", newest.No, marked)
	}
	for _, no := range listed {
		tree, err := m.v.At(no)
		ok(t, err)
		if err := m.history[no].State().Check(tree); err != nil {
			t.Fatalf("checkpoint %d: %v", no, err)
		}
		ok(t, tree.Close())
	}
}
