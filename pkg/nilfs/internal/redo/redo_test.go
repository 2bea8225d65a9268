package redo

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/internal/chain"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

// memory is a log that was never written, as far as it tells.
type memory []byte

func (m memory) WriteAt(p []byte, off int64) (int, error) { return copy(m[off:][:len(p)], p), nil }
func (memory) Flush() error                               { return nil }
func (memory) NextHole(off int64) int64                   { return off }

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func start(t testing.TB) (memory, *Writer) {
	log := make(memory, MinSize)
	w, err := Start(log, MinSize, Mount{Time: 1, Count: 2}, 1)
	must(t, err)
	return log, w
}

func (m memory) after(newest ondisk.CheckpointNo) (changes []Change, _ error) {
	h, err := ReadHeader(bytes.NewReader(m))
	if err != nil {
		return nil, err
	}
	records, err := Read(bytes.NewReader(m), int64(len(m)), h)
	if err == nil {
		records, err = records.After(newest)
	}
	if err == nil {
		err = records.Each(func(c *Change) error { changes = append(changes, *c); return nil })
	}
	return changes, err
}

func TestTheRingKeepsWhatNoCheckpointHas(t *testing.T) {
	log, w := start(t)
	r, noise := rand.New(rand.NewPCG(1, 1)), make([]byte, 2*MaxData)
	_, _ = rand.NewChaCha8([32]byte{}).Read(noise)
	durable, pending := ondisk.CheckpointNo(1), []Change(nil)
	for w.Head().pos < 12*MinSize {
		size := r.IntN([]int{300, 9000, 80_000, MaxData + 1}[r.IntN(4)])
		if !w.Fits(size) {
			got, err := log.after(durable)
			must(t, err)
			if !cmp.Equal(pending, got, cmp.Comparer(bytes.Equal)) {
				t.Fatalf("got %d changes that are not the %d", len(got), len(pending))
			}
			durable, pending = durable+1, nil
			w.Release(w.Head(), durable)
		}
		at := time.Unix(r.Int64N(1<<40)-1<<39, r.Int64N(1e9))
		c := Change{Kind: Write, Checkpoint: durable + 1, Time: at, MTime: time.Time{}, CTime: at, Offset: r.Int64(), Name: "a\xff", Data: noise[r.IntN(MaxData):][:size]}
		must(t, w.Append(&c))
		if pending = append(pending, c); r.IntN(2) == 0 {
			must(t, w.Sync(w.Head()))
		}
	}
}

func TestDamageIsToldFromAPowerCut(t *testing.T) {
	for _, synced := range []bool{false, true} {
		for hit, name := range []string{"first", "second"} {
			log, w := start(t)
			for _, name := range []string{"first", "second", "third"} {
				must(t, w.Append(&Change{Kind: Unlink, Checkpoint: 2, Name: name}))
				if synced {
					must(t, w.Sync(w.Head()))
				}
			}
			log[bytes.Index(log, []byte(name))]++
			got, err := log.after(1)
			if synced != errors.Is(err, ondisk.ErrCorrupt) || !synced && len(got) != hit {
				t.Errorf("with the %s record harmed, synced %t: %d changes, %v", name, synced, len(got), err)
			}
		}
	}
}

func TestAnOlderImageIsRefused(t *testing.T) {
	log, w := start(t)
	w.Release(w.Head(), 5)
	must(t, w.Append(&Change{Kind: Delete, Checkpoint: 6}))
	if _, err := log.after(4); !errors.Is(err, ondisk.ErrCorrupt) {
		t.Errorf("got %v", err)
	}
}

func TestANewerVersionIsRefused(t *testing.T) {
	log, _ := start(t)
	log[8]++
	if _, err := log.after(1); !errors.Is(err, chain.ErrUnsupported) {
		t.Errorf("got %v", err)
	}
}

func FuzzChange(f *testing.F) {
	var valid codec
	valid.fields(&Change{Kind: Rename, Name: "a", NewName: "b"})
	f.Add(valid.bytes)
	f.Fuzz(func(t *testing.T, b []byte) {
		err := Records{[]record{{change: b}}}.Each(func(c *Change) error {
			if len(c.Name)+len(c.NewName)+len(c.Data) > len(b) {
				t.Error("the change is longer than its record")
			}
			return nil
		})
		if err != nil && !errors.Is(err, ondisk.ErrCorrupt) {
			t.Error(err)
		}
	})
}
