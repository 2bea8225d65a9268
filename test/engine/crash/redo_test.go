package crash

import (
	"errors"
	"fmt"
	"iter"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/fsmodel"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/memdev"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/gc"
)

// The two files of a volume with a redo log.
const inImage, inLog = 0, 1

// pair is an image and its log, as one moment or one power cut leaves them.
type pair struct {
	files    [2]*memdev.Device
	expected string
}

func (p pair) clone() pair {
	return pair{[2]*memdev.Device{p.files[inImage].Clone(), p.files[inLog].Clone()}, p.expected}
}

func (p pair) device() *memdev.Logged {
	return &memdev.Logged{Device: p.files[inImage], Log: p.files[inLog], Expected: p.expected}
}

// moment is what a power cut meets after one write or flush.
type moment struct {
	durable   pair
	unflushed [2][]write
	// The volume may be in any state from promised to begun. After a mere kill it is no older than answered.
	promised, answered, begun int
}

// cuts yields what the moment can leave. Each file loses, reorders and tears its writes on its own.
func (m moment) cuts(r *rand.Rand) iter.Seq2[pair, int] {
	with := func(choose func(file int) []write) pair {
		p := pair{expected: m.durable.expected}
		for file, base := range m.durable.files {
			p.files[file] = (&epoch{base: base}).with(choose(file))
		}
		return p
	}
	harmed := func(file int) []write {
		if writes := m.unflushed[file]; len(writes) > 0 && r.IntN(4) > 0 {
			return harm(writes, r)
		}
		return nil
	}
	return func(yield func(pair, int) bool) {
		_ = yield(with(func(file int) []write { return m.unflushed[file] }), m.answered) && yield(with(harmed), m.promised)
	}
}

// loggedRun is mixed work on a volume with a redo log. Every change is a state that a cut may leave.
type loggedRun struct {
	r       *rand.Rand
	now     pair
	v       *nilfs.Volume
	model   *fsmodel.Model
	cleaner gc.Cleaner
	states  []*fsmodel.Model

	mu      sync.Mutex
	current moment
	moments []moment
	// ignoreFlush makes the log lie.
	ignoreFlush bool
}

// loggedFile is one of the pair, as the engine sees it.
type loggedFile struct {
	*memdev.Device
	run  *loggedRun
	file int
}

func (f loggedFile) WriteAt(p []byte, off int64) (int, error) {
	f.run.note(func(m *moment) {
		m.unflushed[f.file] = append(slices.Clip(m.unflushed[f.file]), write{off, slices.Clone(p)})
	})
	return f.Device.WriteAt(p, off)
}

func (f loggedFile) Flush() error {
	size, _ := f.Size()
	return f.FlushRange(0, size)
}

// FlushRange takes the writes in order, and of each only the part in the range.
func (f loggedFile) FlushRange(off, length int64) error {
	if f.file == inLog && off > 0 && f.run.ignoreFlush {
		return nil
	}
	f.run.note(func(m *moment) {
		var landed, left []write
		for _, w := range m.unflushed[f.file] {
			from := min(max(off&^(sector-1)-w.off, 0), int64(len(w.data)))
			to := max(min((off+length+sector-1)&^(sector-1)-w.off, int64(len(w.data))), from)
			landed = append(landed, write{w.off + from, w.data[from:to]})
			left = append(left, write{w.off, w.data[:from]}, write{w.off + to, w.data[to:]})
		}
		m.durable.files[f.file] = (&epoch{base: m.durable.files[f.file]}).with(landed)
		m.unflushed[f.file] = slices.DeleteFunc(left, func(w write) bool { return len(w.data) == 0 })
	})
	return nil
}

type loggedImage struct{ loggedFile }

func (i loggedImage) Redo() (nilfs.Device, error) {
	return loggedFile{i.run.now.files[inLog], i.run, inLog}, nil
}

func (i loggedImage) ExpectRedo(mount string) error {
	i.run.note(func(m *moment) { m.durable.expected = mount })
	return nil
}

func (i loggedImage) ExpectedRedo() string { return i.run.current.durable.expected }

// note changes the moment. The engine's queue may call it beside the test.
func (w *loggedRun) note(change func(*moment)) {
	w.mu.Lock()
	defer w.mu.Unlock()
	change(&w.current)
	w.moments = append(w.moments, w.current)
}

func (w *loggedRun) progress(change func(*moment)) {
	w.mu.Lock()
	defer w.mu.Unlock()
	change(&w.current)
	// Until the next write, a cut leaves the same and has more to keep.
	if last := len(w.moments) - 1; last >= 0 {
		w.moments[last].promised, w.moments[last].answered = w.current.promised, w.current.answered
	}
}

func newLoggedRun(seed uint64, from pair, model *fsmodel.Model) *loggedRun {
	return &loggedRun{
		r: rand.New(rand.NewPCG(seed, 2)), now: from.clone(), current: moment{durable: from.clone()},
		model: model.Clone(), states: []*fsmodel.Model{model.Clone()},
	}
}

func formatPair(seed uint64) (pair, error) {
	r, p := rand.New(rand.NewPCG(seed, 1)), pair{files: [2]*memdev.Device{memdev.New(8 << 20), memdev.New(nilfs.RedoSize(0))}}
	return p, nilfs.Format(p.files[inImage], nilfs.FormatOptions{BlockSize: 1024 << r.IntN(3), BlocksPerSegment: 16 + r.IntN(48)})
}

func (w *loggedRun) open(held map[nilfs.Ino]uint64) (err error) {
	w.v, err = nilfs.Open(loggedImage{loggedFile{w.now.files[inImage], w, inImage}}, nilfs.Options{Manual: true, Redo: true, Held: held, Now: w.model.Now})
	return err
}

// step runs one change of the model.
func (w *loggedRun) step(change func() error) error {
	w.progress(func(m *moment) { m.begun = len(w.states) })
	err := change()
	w.states = append(w.states, w.model.Clone())
	w.progress(func(m *moment) { m.answered = m.begun })
	return err
}

func (w *loggedRun) durably(step func() error) error {
	err := step()
	w.progress(func(m *moment) { m.promised = m.begun })
	return err
}

func (w *loggedRun) change() (err error) {
	g := w.v.Geometry()
	window := int64(g.BlocksPerSegment &^ 15 * g.BlockSize) // what the engine writes in one step
	for i := w.r.IntN(10); err == nil && i >= 0; i-- {
		err = w.step(func() error { return w.model.Call(w.v.Present(), w.r, window) })
	}
	return err
}

func (w *loggedRun) fsync() error {
	return errors.Join(w.change(), w.durably(func() error { return w.v.Present().Fsync(nilfs.RootIno, w.r.IntN(2) == 0) }))
}

func (w *loggedRun) checkpoint() error {
	return w.durably(func() error { _, err := w.v.Sync(); return err })
}

func (w *loggedRun) clean() error {
	_, err := w.cleaner.Pass(gc.Volume{Control: w.v, Device: w.now.files[inImage]}, w.model.Now(), gc.Goal{Bytes: 1 << 30, Urgent: true})
	return errors.Join(err, w.change())
}

// takeOver goes on after a kill.
func (w *loggedRun) takeOver() error {
	w.v.Abort()
	return w.open(map[nilfs.Ino]uint64{})
}

func (w *loggedRun) reopen() error {
	if err := w.durably(w.v.Close); err != nil {
		return err
	}
	return w.open(nil)
}

func (w *loggedRun) work(steps int) error {
	err := w.open(nil)
	actions := []func() error{w.change, w.change, w.fsync, w.fsync, w.fsync, w.fsync, w.checkpoint, w.clean, w.takeOver, w.reopen}
	for i := 0; err == nil && i < steps; i++ {
		err = actions[w.r.IntN(len(actions))]()
	}
	if err != nil {
		return err
	}
	return w.durably(w.v.Close)
}

// loggedCut is a pair after a power cut, and the state that it recovers to.
type loggedCut struct {
	pair
	model *fsmodel.Model
}

// tryPair wants the same allowed state from a reader, and from recovery.
func (j *judge) tryPair(p pair, allowed []*fsmodel.Model, read bool) (c loggedCut, err error) {
	c.pair = p.clone()
	var versions []version
	for _, m := range allowed {
		versions = append(versions, version{present: m.State(), model: m})
	}
	var shown version
	if read {
		if shown, err = readVersion(p.device()); err != nil {
			return c, fmt.Errorf("reading: %w", err)
		}
	}
	if err := recoverDevice(p.device()); err != nil {
		return c, err
	}
	found, err := j.recovered(p.files[inImage], versions)
	if err == nil && read && !shown.equal(found) {
		err = errors.New("a reader sees another state than recovery makes")
	}
	c.model = found.model
	return c, err
}

// runLogged cuts one run at every moment. Every other run goes on from a cut of the last.
func (x *explorer) runLogged(seed uint64) (err error) {
	from, kind := x.lastLogged, "work with a redo log after a cut"
	if seed%2 == 1 || from.model == nil {
		from.model, kind = fsmodel.New(), "work with a redo log"
		if from.pair, err = formatPair(seed); err != nil {
			return err
		}
	}
	w := newLoggedRun(seed, from.pair, from.model)
	w.ignoreFlush = x.ignoreLogFlush
	if err := w.work(14); err != nil {
		return err
	}
	seen := 0
	for i, m := range w.moments {
		for p, oldest := range m.cuts(w.r) {
			c, err := x.tryPair(p, w.states[oldest:max(m.begun, oldest)+1], w.r.IntN(8) == 0)
			if err != nil {
				return fmt.Errorf("with a redo log, at moment %d: %w", i, err)
			}
			x.count(kind)
			if seen++; w.r.IntN(seen) == 0 {
				x.lastLogged = c
			}
		}
	}
	return nil
}

func TestPowerCutsWithARedoLog(t *testing.T) {
	x := explorer{log: t.Logf, logged: true}
	x.report(t, x.explore(*firstSeed, *states))
}

func TestRemovedFlushOfTheRedoLogIsCaught(t *testing.T) {
	x := explorer{logged: true, ignoreLogFlush: true}
	err := x.explore(1, 5000)
	if t.Logf("%.200v", err); err == nil {
		t.Error("no state failed")
	}
}
