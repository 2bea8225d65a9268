// Package crash cuts the power under the engine, and makes its device fail. It
// records the writes and flushes of mixed work, and then loses, reorders or
// tears writes that were not flushed.
package crash

import (
	"flag"
	"fmt"
	"maps"
	"runtime/debug"
	"slices"
	"testing"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

var (
	firstSeed = flag.Uint64("seed", 1, "the seed of the first run")
	states    = flag.Int("states", 1500, "how many crash states to try")
)

func TestMain(m *testing.M) {
	// Every state is garbage at once, so collecting often would take most of the time.
	debug.SetGCPercent(500)
	debug.SetMemoryLimit(768 << 20)
	m.Run()
}

// explorer tries the crash states of one run after another.
type explorer struct {
	judge
	sabotage func(*run)
	log      func(format string, args ...any)
	tried    map[string]int // by kind of work
	total    int
	// last is a state that passed. A run that goes on from there meets the
	// remains of torn writes.
	last crashed

	// logged chooses the work with a redo log.
	logged, ignoreLogFlush bool
	lastLogged             loggedCut
}

func (x *explorer) explore(seed uint64, states int) error {
	x.tried = map[string]int{}
	run := x.run
	if x.logged {
		run = x.runLogged
	}
	for ; x.total < states; seed++ {
		if err := run(seed); err != nil {
			return fmt.Errorf("seed %d: %w", seed, err)
		}
		if seed%10 == 0 && x.log != nil {
			x.log("%d states after seed %d", x.total, seed)
		}
	}
	return nil
}

func (x *explorer) run(seed uint64) error {
	w, err := newRun(seed)
	if err != nil {
		return err
	}
	kind := "mixed work"
	if seed%2 == 0 && x.last.dev != nil {
		w, kind = resume(seed, x.last.dev.Clone(), x.last.version), "mixed work after a cut"
	}
	if x.sabotage != nil {
		x.sabotage(w)
	}
	if err := w.work(18); err != nil {
		return err
	}
	if err := x.cutAll(w, kind); err != nil {
		return err
	}
	last := x.last
	defer func() { x.last = last }()
	for range 2 {
		if err := x.cutRepair(w); err != nil {
			return fmt.Errorf("repair: %w", err)
		}
	}
	if w, err = newRun(seed); err == nil {
		err = w.receive(2)
	}
	if err == nil {
		err = x.cutAll(w, "receive")
	}
	if err != nil {
		return fmt.Errorf("receive: %w", err)
	}
	return nil
}

func (x *explorer) cutAll(w *run, kind string) error {
	seen := 0
	for i, e := range w.dev.epochs {
		for dev := range e.cuts(w.r) {
			c, err := x.try(dev, w.versions[e.promised:e.begun+1])
			if err != nil {
				return fmt.Errorf("after flush %d: %w", i, err)
			}
			x.count(kind)
			if seen++; w.r.IntN(seen) == 0 {
				x.last = c
			}
		}
	}
	return nil
}

func (x *explorer) count(kind string) {
	x.tried[kind]++
	x.total++
}

func TestPowerCuts(t *testing.T) {
	x := explorer{log: t.Logf}
	x.report(t, x.explore(*firstSeed, *states))
}

func (x *explorer) report(t *testing.T, err error) {
	if err != nil {
		t.Fatal(err)
	}
	for _, kind := range slices.Sorted(maps.Keys(x.tried)) {
		t.Logf("%d states of %s", x.tried[kind], kind)
	}
}

func TestRemovedFlushIsCaught(t *testing.T) {
	x := explorer{sabotage: func(w *run) {
		// Only the flushes between a checkpoint and the superblock that points at it.
		w.dev.ignoreFlush = func(pending []write) bool {
			return len(pending) > 0 && len(pending[len(pending)-1].data) > ondisk.SuperblockSize && w.dev.promised == w.dev.begun
		}
	}}
	err := x.explore(1, 5000)
	if t.Logf("%.200v", err); err == nil {
		t.Error("no state failed")
	}
}

// forgetful hides the snapshots from the cleaner, which then frees their blocks.
type forgetful struct{ nilfs.Control }

func (c forgetful) Checkpoints(from nilfs.CheckpointNo, limit int) ([]nilfs.Checkpoint, error) {
	list, err := c.Control.Checkpoints(from, limit)
	return slices.DeleteFunc(list, func(cp nilfs.Checkpoint) bool { return cp.Snapshot }), err
}

func TestWrongLivenessIsCaught(t *testing.T) {
	x := explorer{sabotage: func(w *run) { w.control = func(c nilfs.Control) nilfs.Control { return forgetful{c} } }}
	err := x.explore(1, 5000)
	if t.Logf("%.200v", err); err == nil {
		t.Error("no state failed")
	}
}
