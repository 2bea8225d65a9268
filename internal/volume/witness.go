package volume

import (
	"errors"
	"io"
	"slices"
	"sync"

	"github.com/nilfs-csi/nilfs-csi/internal/api/when"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

// witness implements when.Witness.
type witness struct {
	engine    func() (*nilfs.Volume, error)
	notes     Notes
	landmarks []when.Landmark
}

func newWitness(engine func() (*nilfs.Volume, error), n Notes) witness {
	w := witness{engine: engine, notes: n}
	for _, l := range n.Findings.Notable {
		w.landmarks = append(w.landmarks, when.Landmark{No: l.No, Changed: l.Changed, Ended: l.Ended, Loss: l.Loss.String()})
	}
	return w
}

func (w witness) Landmarks() []when.Landmark { return w.landmarks }

// Unchanged relies on every change leaving a trace, if only in a directory's times.
func (w witness) Unchanged(from, to nilfs.CheckpointNo) (bool, error) {
	if slices.ContainsFunc(w.notes.Rollbacks, func(no nilfs.CheckpointNo) bool { return from <= no && no < to }) {
		return false, nil
	}
	engine, err := w.engine()
	if err != nil {
		return false, err
	}
	return sameFiles(engine, from, to)
}

func sameFiles(engine *nilfs.Volume, a, b nilfs.CheckpointNo) (bool, error) {
	first, err := engine.Glance(a)
	if err != nil {
		return false, err
	}
	second, err := engine.Glance(b)
	if err != nil {
		return false, err
	}
	changes, err := second.Changes(first, 0, 1)
	return len(changes) == 0, err
}

// Inspect lends an engine that can read the volume's checkpoints, as far as they
// have reached the image. It is for the holder of the maintenance lock. The engine
// of a mount is opened at the first call, which reads all that was written since
// the superblocks were, and is good until inspect returns.
func (v *Volume) Inspect(inspect func(engine func() (*nilfs.Volume, error)) error) error {
	var closers []io.Closer
	err := inspect(sync.OnceValues(func() (*nilfs.Volume, error) {
		if engine := v.Engine(); engine != nil {
			return engine, nil
		}
		device, err := v.Device()
		if err != nil {
			return nil, err
		}
		closers = append(closers, device)
		engine, err := nilfs.Open(device, nilfs.Options{ReadOnly: true, NoRecovery: true})
		if err == nil {
			closers = append(closers, engine)
		}
		return engine, err
	}))
	for _, c := range slices.Backward(closers) {
		err = errors.Join(err, c.Close())
	}
	return err
}

// withHistory runs f, under the caller's maintenance lock, on all that helps to resolve a moment.
func (v *Volume) withHistory(f func(when.History) error) error {
	return v.Inspect(func(engine func() (*nilfs.Volume, error)) error {
		return f(when.History{Control: v.Control, Order: v.Order, Witness: newWitness(engine, v.Notes())})
	})
}

// History gives all that helps to resolve a moment. Use it only inside Do.
func (p *Past) History() when.History {
	notes, _ := p.reader.locks.notes()
	return when.History{Control: p.Volume(), Witness: newWitness(func() (*nilfs.Volume, error) { return p.Volume(), nil }, notes)}
}

// EngineHistory gives all that helps to resolve a moment, for a volume that has an Engine.
func (v *Volume) EngineHistory() when.History {
	return when.History{Control: v.Control, Witness: newWitness(func() (*nilfs.Volume, error) { return v.Engine(), nil }, v.Notes())}
}
