package crash

import (
	"bytes"
	"context"
	"errors"
	"maps"
	"math/rand/v2"
	"slices"
	"syscall"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/fsmodel"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/memdev"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/gc"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/stream"
)

// version is a state of the volume that some sync made durable.
type version struct {
	present   fsmodel.State
	snapshots map[nilfs.CheckpointNo]fsmodel.State
	// The models are for going on from here.
	model  *fsmodel.Model
	marked map[nilfs.CheckpointNo]*fsmodel.Model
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
	held     []nilfs.Ino
}

func newRun(seed uint64) (*run, error) {
	r, dev := rand.New(rand.NewPCG(seed, 1)), memdev.New(6<<20)
	err := nilfs.Format(dev, nilfs.FormatOptions{BlockSize: 1024 << r.IntN(3), BlocksPerSegment: 16 + r.IntN(48)})
	return resume(seed, dev, version{model: fsmodel.New(), marked: map[nilfs.CheckpointNo]*fsmodel.Model{}}), err
}

// resume starts a run on a device that holds the given version.
func resume(seed uint64, dev *memdev.Device, from version) *run {
	w := &run{r: rand.New(rand.NewPCG(seed, 0)), dev: record(dev), model: from.model.Clone(), marked: maps.Clone(from.marked)}
	w.dev.sparse = seed%4 == 3
	w.control = func(c nilfs.Control) nilfs.Control { return c }
	w.versions = []version{w.version()}
	return w
}

func (w *run) version() version {
	v := version{w.model.State(), map[nilfs.CheckpointNo]fsmodel.State{}, w.model.Clone(), maps.Clone(w.marked)}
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
	if allowFull(err) == nil {
		w.dev.note(newest, newest)
	}
	return err
}

func (w *run) open() (err error) {
	w.held = nil
	w.v, err = nilfs.Open(w.dev, nilfs.Options{Manual: true, Now: w.model.Now})
	return err
}

func (w *run) sync() error {
	return w.durably(func() error { _, err := w.v.Sync(); return err })
}

func (w *run) work(steps int) error {
	err := w.open()
	actions := []func() error{w.change, w.change, w.change, w.dataSync, w.scratch, w.snapshot, w.clean, w.clean, w.resize, w.rollBack, w.reopen}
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
	if errors.Is(err, nilfs.ErrNoSpace) && !errors.Is(err, syscall.EIO) && !errors.Is(err, errFault) {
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
	if err := w.releaseScratch(); err != nil {
		return err
	}
	newest, err := w.v.Sync()
	if err != nil || len(w.marked) == 0 {
		return err
	}
	no, before, marked := slices.Min(slices.Collect(maps.Keys(w.marked))), w.model.Clone(), maps.Clone(w.marked)
	w.marked[newest] = before
	w.model.Restore(w.marked[no])
	if err = w.durably(func() error { _, err := w.v.Rollback(no); return err }); err != nil && allowFull(err) == nil {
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

// scratch makes a file that is open but deleted, as databases do, and syncs
// the root, which takes all other changes along.
func (w *run) scratch() error {
	if err := w.change(); err != nil {
		return err
	}
	tree := w.v.Present()
	a, err := tree.Create(nilfs.RootIno, "scratch", nilfs.NewFile{Mode: ondisk.ModeRegular})
	if err != nil {
		return allowFull(err)
	}
	tree.Hold(a.Ino)
	w.held = append(w.held, a.Ino)
	if err := tree.Unlink(nilfs.RootIno, "scratch"); err != nil {
		return err
	}
	if _, err := tree.WriteAt(a.Ino, make([]byte, w.r.IntN(20_000)), 0); allowFull(err) != nil {
		return err
	}
	return w.durably(func() error { return tree.Fsync(nilfs.RootIno, false) })
}

func (w *run) releaseScratch() error {
	for _, ino := range w.held {
		if err := allowFull(w.v.Present().Release(ino, 1)); err != nil {
			return err
		}
	}
	w.held = nil
	return nil
}

// receive applies a chain of streams from a second volume, to which it also
// goes back after changes of its own.
func (w *run) receive(streams int) error {
	source, err := newRun(w.r.Uint64())
	if err == nil {
		err = source.open()
	}
	if err == nil {
		err = w.dev.Truncate(16 << 20)
	}
	if err == nil {
		err = w.use(nilfs.Options{Grow: true}, func() error { return nil })
	}
	var from nilfs.CheckpointNo
	for i := 0; err == nil && i < streams; i++ {
		var pipe bytes.Buffer
		if from, err = source.send(&pipe, from); err == nil {
			err = w.apply(pipe.Bytes(), source.model, i > 0 && w.r.IntN(2) == 0)
		}
	}
	w.dev.endEpoch()
	return err
}

func (w *run) use(o nilfs.Options, f func() error) (err error) {
	o.Manual, o.Now = true, w.model.Now
	if w.v, err = nilfs.Open(w.dev, o); err != nil {
		return err
	}
	return errors.Join(f(), w.v.Close())
}

func (w *run) send(pipe *bytes.Buffer, from nilfs.CheckpointNo) (nilfs.CheckpointNo, error) {
	if err := errors.Join(w.change(), w.change()); err != nil {
		return 0, err
	}
	at, err := w.v.Sync()
	if err != nil {
		return 0, err
	}
	return at, stream.Send(context.Background(), pipe, stream.Source{Volume: w.v, At: at, From: from, Plain: true})
}

func (w *run) apply(sent []byte, want *fsmodel.Model, meddle bool) error {
	applyTo := func(dev nilfs.Device) (nilfs.CheckpointNo, error) {
		reader, err := stream.NewReader(bytes.NewReader(sent))
		if err != nil {
			return 0, err
		}
		return reader.Apply(context.Background(), dev, stream.Options{Rollback: meddle})
	}
	if meddle {
		err := w.use(nilfs.Options{}, func() error {
			_, err := w.v.Present().SetAttr(nilfs.RootIno, nilfs.AttrChange{})
			return err
		})
		if err != nil {
			return err
		}
	}
	// A rehearsal tells the numbers of the snapshots, which the version needs.
	no, err := applyTo(w.dev.Clone())
	if err != nil {
		return err
	}
	if meddle {
		w.marked[no-1] = w.model.Clone()
	}
	w.model.Restore(want)
	w.marked[no] = w.model.Clone()
	return w.durably(func() error { _, err := applyTo(w.dev); return err })
}
