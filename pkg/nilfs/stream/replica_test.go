package stream

import (
	"bytes"
	"errors"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/fsmodel"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/memdev"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/gc"
)

// twins is a volume with some history, and a replica of it.
type twins struct {
	t       *testing.T
	source  *nilfs.Volume
	replica *memdev.Device
	states  map[nilfs.CheckpointNo]fsmodel.State
	nos     []nilfs.CheckpointNo
}

func newTwins(t *testing.T, r *rand.Rand, checkpoints int) *twins {
	dev, model := memdev.New(64<<20), fsmodel.New()
	must(t, nilfs.Format(dev, nilfs.FormatOptions{BlocksPerSegment: 32}))
	w := &twins{t: t, replica: dev.Clone(), states: map[nilfs.CheckpointNo]fsmodel.State{}}
	w.source = open(t, dev, nilfs.Options{Now: model.Now})
	for range checkpoints {
		for range 25 {
			must(t, model.Step(w.source.Present(), r))
		}
		model.Advance(time.Hour)
		no, err := w.source.Sync()
		must(t, err)
		w.states[no] = model.State()
	}
	w.nos = slices.Sorted(maps.Keys(w.states))
	return w
}

func (w *twins) copy(no, from nilfs.CheckpointNo) error {
	var b bytes.Buffer
	must(w.t, Send(w.t.Context(), &b, Source{Volume: w.source, At: no, From: from}))
	return receive(w.replica, b.Bytes(), Options{Replica: true, Unmarked: true})
}

// holds checks that dev is sound, and has the source's checkpoints with those numbers and no others.
func (w *twins) holds(dev nilfs.Device, nos []nilfs.CheckpointNo) {
	w.t.Helper()
	expect(w.t, dev, w.states[slices.Max(nos)])
	v := open(w.t, dev, nilfs.Options{ReadOnly: true})
	list, err := v.Checkpoints(0, 1000)
	if must(w.t, err); len(list) != len(nos) {
		w.t.Fatalf("it has %v, not %v", list, nos)
	}
	for i, cp := range list {
		original, err := w.source.Checkpoints(nos[i], 1)
		if must(w.t, err); cp.No != nos[i] || !cp.Time.Equal(original[0].Time) {
			w.t.Fatalf("it has %v for %v", cp, original[0])
		}
		tree, err := v.At(cp.No)
		must(w.t, err)
		must(w.t, w.states[cp.No].Check(tree))
	}
}

func (w *twins) clean(drop ...nilfs.CheckpointNo) (cleaned int) {
	v := open(w.t, w.replica, nilfs.Options{Replica: true})
	must(w.t, v.DeleteCheckpoints(drop))
	const always = 100 * 365 * 24 * time.Hour
	c := gc.Cleaner{Config: gc.Config{History: always, MinHistory: always}}
	for range 3 {
		result, err := c.Pass(gc.Volume{Control: v, Device: w.replica}, time.Now(), gc.Goal{Bytes: 64 << 20, Urgent: true})
		must(w.t, err)
		cleaned += len(result.Cleaned)
	}
	must(w.t, v.Close())
	return cleaned
}

func TestReplicaKeepsNumbersAndTimesInAnyOrderAndThroughCleaning(t *testing.T) {
	cleaned := 0
	for seed := range uint64(4) {
		r := rand.New(rand.NewPCG(seed, 7))
		w := newTwins(t, r, 9)
		var have []nilfs.CheckpointNo
		for _, i := range r.Perm(len(w.nos)) {
			no, from := w.nos[i], nilfs.CheckpointNo(0)
			below, _ := slices.BinarySearch(have, no)
			if pick := r.IntN(2*below + 1); pick > 0 {
				from = have[min(pick, below)-1]
			} else if below == len(have) {
				have, below = nil, 0
			}
			must(t, w.copy(no, from))
			have = slices.Insert(have, below, no)
			w.holds(w.replica, have)
			if j := r.IntN(2 * len(have)); j < len(have)-1 {
				cleaned += w.clean(have[j])
				have = slices.Delete(have, j, j+1)
				w.holds(w.replica, have)
			}
		}
	}
	if cleaned == 0 {
		t.Error("no segment was cleaned")
	}
}

func TestReplicaIsWholeAfterEveryWrite(t *testing.T) {
	w := newTwins(t, rand.New(rand.NewPCG(1, 7)), 5)
	must(t, w.copy(w.nos[0], 0))
	var crashes []*memdev.Device
	shadow := w.replica.Clone()
	w.replica.Hook(func(op memdev.Op, off int64, p []byte) (err error) {
		if op == memdev.Write {
			_, err = shadow.WriteAt(p, off)
			crashes = append(crashes, shadow.Clone())
		}
		return err
	})
	must(t, w.copy(w.nos[4], w.nos[0]))
	must(t, w.copy(w.nos[2], w.nos[0]))
	w.clean(w.nos[0])
	possible := [][]nilfs.CheckpointNo{{w.nos[0]}, {w.nos[0], w.nos[4]}, {w.nos[0], w.nos[2], w.nos[4]}, {w.nos[2], w.nos[4]}}
	for _, dev := range crashes {
		v := open(t, dev, nilfs.Options{Replica: true})
		list, err := v.Checkpoints(0, 10)
		must(t, errors.Join(err, v.Close()))
		for !slices.EqualFunc(list, possible[0], func(cp nilfs.Checkpoint, no nilfs.CheckpointNo) bool { return cp.No == no }) {
			if possible = possible[1:]; len(possible) == 0 {
				t.Fatalf("a crash leaves %v", list)
			}
		}
		w.holds(dev, possible[0])
	}
	if len(possible) != 1 {
		t.Errorf("no crash leaves %v", possible[1:])
	}
}

func TestReplicaRefusesWhatDoesNotFit(t *testing.T) {
	w, other := newTwins(t, rand.New(rand.NewPCG(2, 7)), 3), newTwins(t, rand.New(rand.NewPCG(2, 7)), 3)
	must(t, w.copy(w.nos[0], 0))
	other.replica = w.replica
	for _, err := range []error{w.copy(w.nos[2], w.nos[1]), other.copy(w.nos[1], w.nos[0]), other.copy(w.nos[1], 0)} {
		if !errors.Is(err, ErrWrongBase) {
			t.Errorf("got %v", err)
		}
	}
	w.holds(w.replica, w.nos[:1])
}
