// Package crash cuts the power under the engine. It records the writes and
// flushes of mixed work, and then loses or tears writes that were not flushed.
package crash

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"syscall"
	"testing"

	"github.com/nilfs-csi/nilfs-csi/internal/fsmodel"
	"github.com/nilfs-csi/nilfs-csi/internal/memdev"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/check"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/gc"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

var (
	firstSeed = flag.Uint64("seed", 1, "the seed of the first run")
	states    = flag.Int("states", 1000, "how many crash states to try")
)

// version is a state of the volume that some sync made durable.
type version struct {
	present   fsmodel.State
	snapshots map[nilfs.CheckpointNo]fsmodel.State
}

// run is mixed work on a recorder.
type run struct {
	r        *rand.Rand
	dev      *recorder
	v        *nilfs.Volume
	model    *fsmodel.Model
	cleaner  gc.Cleaner
	control  func(nilfs.Control) nilfs.Control // what the cleaner sees
	marked   map[nilfs.CheckpointNo]*fsmodel.Model
	versions []version
}

func newRun(seed uint64) (*run, error) {
	w := &run{r: rand.New(rand.NewPCG(seed, 0)), model: fsmodel.New(), marked: map[nilfs.CheckpointNo]*fsmodel.Model{}}
	w.control = func(c nilfs.Control) nilfs.Control { return c }
	dev := memdev.New(6 << 20)
	err := nilfs.Format(dev, nilfs.FormatOptions{BlockSize: 1024 << w.r.IntN(3), BlocksPerSegment: 16 + w.r.IntN(48)})
	w.dev, w.versions = record(dev), []version{w.version()}
	return w, err
}

func (w *run) version() version {
	v := version{w.model.State(), map[nilfs.CheckpointNo]fsmodel.State{}}
	for no, m := range w.marked {
		v.snapshots[no] = m.State()
	}
	return v
}

// durably runs a step that takes the volume to what the model already shows.
func (w *run) durably(step func() error) error {
	w.versions = append(w.versions, w.version())
	newest := len(w.versions) - 1
	w.dev.note(newest-1, newest)
	err := step()
	w.dev.note(newest, newest)
	return err
}

func (w *run) open() (err error) {
	w.v, err = nilfs.Open(w.dev, nilfs.Options{Manual: true, Now: w.model.Now})
	return err
}

func (w *run) sync() error {
	return w.durably(func() error { _, err := w.v.Sync(); return err })
}

func (w *run) work(steps int) error {
	err := w.open()
	actions := []func() error{w.change, w.change, w.change, w.dataSync, w.snapshot, w.clean, w.clean, w.resize, w.rollBack, w.reopen}
	for i := 0; err == nil && i < steps; i++ {
		if err = actions[w.r.IntN(len(actions))](); err == nil {
			err = w.sync()
		}
	}
	if err == nil {
		err = w.v.Close()
	}
	w.dev.endEpoch()
	return err
}

func (w *run) change() (err error) {
	for i := w.r.IntN(12); err == nil && i >= 0; i-- {
		err = w.model.Step(w.v.Present(), w.r)
	}
	return err
}

func (w *run) dataSync() error {
	for range 4 {
		ino, err := w.model.Overwrite(w.v.Present(), w.r)
		if err == nil {
			err = w.durably(func() error { return w.v.Present().Fsync(ino, true) })
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func allowFull(err error) error {
	if errors.Is(err, nilfs.ErrNoSpace) && !errors.Is(err, syscall.EIO) {
		return nil
	}
	return err
}

func (w *run) snapshot() error {
	no, err := w.v.Sync()
	if err != nil {
		return err
	}
	if len(w.marked) >= 2 {
		no = slices.Min(slices.Collect(maps.Keys(w.marked)))
	}
	if err := w.v.SetSnapshot(no, w.marked[no] == nil); err != nil {
		return allowFull(err)
	}
	if w.marked[no] == nil {
		w.marked[no] = w.model.Clone()
	} else {
		delete(w.marked, no)
	}
	return nil
}

func (w *run) volume() gc.Volume { return gc.Volume{Control: w.control(w.v), Device: w.dev} }

func (w *run) clean() (err error) {
	for i := 0; err == nil && i < 3; i++ {
		_, err = w.cleaner.Pass(w.volume(), w.model.Now(), gc.Goal{Bytes: 1 << 30, Urgent: true})
	}
	return err
}

func (w *run) resize() error {
	old, _ := w.dev.Size()
	size := 5<<20 + w.r.Int64N(3<<20)
	if err := w.dev.Truncate(max(old, size)); err != nil {
		return err
	}
	if err := gc.Shrink(context.Background(), w.volume(), size); err != nil {
		return allowFull(err)
	}
	return w.dev.Truncate(size)
}

func (w *run) rollBack() error {
	newest, err := w.v.Sync()
	if err != nil || len(w.marked) == 0 {
		return err
	}
	no, before, marked := slices.Min(slices.Collect(maps.Keys(w.marked))), w.model.Clone(), maps.Clone(w.marked)
	w.marked[newest] = before
	w.model.Restore(w.marked[no])
	if err = w.durably(func() error { _, err := w.v.Rollback(no); return err }); err != nil {
		w.model.Restore(before)
		w.marked, w.versions[len(w.versions)-1] = marked, w.versions[len(w.versions)-2]
	}
	return allowFull(err)
}

// reopen also records recoveries, so that those are cut short too.
func (w *run) reopen() error {
	if err := w.dataSync(); err != nil {
		return err
	}
	if u, _ := w.v.Usage(); w.r.IntN(2) == 0 && u.Free > u.Reserved {
		w.v.Abort()
	} else if err := w.v.Close(); err != nil {
		return err
	}
	return w.open()
}

func (want version) check(v *nilfs.Volume) error {
	if err := want.present.Check(v.Present()); err != nil {
		return err
	}
	count := 0
	for cp, err := range nilfs.AllSnapshots(v) {
		if count++; err != nil || want.snapshots[cp.No] == nil {
			return errors.Join(err, fmt.Errorf("checkpoint %d is a snapshot", cp.No))
		}
		tree, err := v.At(cp.No)
		if err != nil {
			return err
		}
		if err := errors.Join(want.snapshots[cp.No].Check(tree), tree.Close()); err != nil {
			return fmt.Errorf("snapshot %d: %w", cp.No, err)
		}
	}
	if count != len(want.snapshots) {
		return fmt.Errorf("%d of %d snapshots are there", count, len(want.snapshots))
	}
	return nil
}

// judge recovers a device, which must then be sound and hold one of the versions.
func judge(dev *memdev.Device, allowed []version) error {
	v, err := nilfs.Open(dev, nilfs.Options{Manual: true})
	if err != nil {
		return err
	}
	for _, want := range allowed {
		if err = want.check(v); err == nil {
			break
		}
	}
	if err := errors.Join(err, v.Close()); err != nil {
		return err
	}
	report, err := check.Run(context.Background(), dev, check.EveryCheckpoint)
	if err == nil && len(report.Problems) > 0 {
		err = fmt.Errorf("fsck: %v", report.Problems)
	}
	return err
}

// explore tries crash states of runs from a seed on, until one fails.
func explore(seed uint64, states int, sabotage func(*run)) error {
	for ; states > 0; seed++ {
		w, err := newRun(seed)
		if err != nil {
			return err
		}
		sabotage(w)
		err = w.work(25)
		for i, e := range w.dev.epochs {
			for try := 0; err == nil && try < min(2*len(e.writes)-1, 6); try++ {
				var dev *memdev.Device
				if dev, err = e.cut(w.r); err == nil {
					err = judge(dev, w.versions[e.promised:e.begun+1])
				}
				if states--; err != nil {
					err = fmt.Errorf("after flush %d: %w", i, err)
				}
			}
		}
		if err != nil {
			return fmt.Errorf("seed %d: %w", seed, err)
		}
	}
	return nil
}

func TestPowerCuts(t *testing.T) {
	if err := explore(*firstSeed, *states, func(*run) {}); err != nil {
		t.Fatal(err)
	}
}

func TestRemovedFlushIsCaught(t *testing.T) {
	err := explore(1, 5000, func(w *run) {
		// Only the flushes between a checkpoint and the superblock that points at it.
		w.dev.ignoreFlush = func(pending []write) bool {
			return len(pending) > 0 && len(pending[len(pending)-1].data) > ondisk.SuperblockSize && w.dev.promised == w.dev.begun
		}
	})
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
	err := explore(1, 5000, func(w *run) { w.control = func(c nilfs.Control) nilfs.Control { return forgetful{c} } })
	if t.Logf("%.200v", err); err == nil {
		t.Error("no state failed")
	}
}
