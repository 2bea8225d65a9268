package replication

import (
	"context"
	"errors"
	"io"
	"slices"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/volume"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/stream"
)

// look is one view of the volume, and the transfers that follow from it.
type look struct {
	*Replicator
	interval time.Duration // 0 if there is no hurry
	// within is the background transfer that this look interrupts, if any.
	within *Transfer

	// due is when the next look must begin, if sending the present takes as long again.
	began, due time.Time
	current    bool
	// outdated says that a later look has interrupted this one.
	outdated bool
}

func (l *look) run(ctx context.Context) error {
	l.began = time.Now()
	l.due = l.began.Add(l.interval / 2)
	if err := l.Image.Sync(); err != nil {
		return err
	}
	past, err := l.Image.OpenPast(ctx, 0)
	if err != nil {
		return err
	}
	defer past.Close()
	// A checkpoint that came since could still be lost, and its number given to another.
	if err := l.Image.Sync(); err != nil {
		return err
	}
	source, err := l.describe(ctx, past)
	if err == nil {
		err = l.catchUp(ctx, source)
	}
	if err != nil || l.outdated || l.within != nil {
		return err
	}
	return l.To.Tidy(ctx, source)
}

// catchUp leaves a backlog of old states to the next look once that is due, so that the present is not kept waiting.
func (l *look) catchUp(ctx context.Context, source Source) error {
	for sent := 0; !l.outdated && (sent < 2 || l.interval == 0 || time.Now().Before(l.due)); sent++ {
		t, err := l.To.Next(ctx, source)
		if err == nil && (t == nil || t.Background) && !l.current {
			l.current, l.due = true, l.began.Add(l.interval-min(time.Since(l.began), l.interval/2))
			if l.Current != nil {
				l.Current(l.began)
			}
		}
		admitted := false
		if err == nil && t != nil {
			admitted, err = l.send(ctx, source, *t)
		}
		if err := errors.Join(err, l.pin(err == nil)); err != nil || !admitted {
			return err
		}
	}
	return nil
}

func (r *Replicator) describe(ctx context.Context, past *volume.Past) (s Source, err error) {
	s.Unchanged = func(from, to nilfs.CheckpointNo) (same bool, err error) {
		err = past.Guard(ctx, func() (err error) {
			same, err = past.History().Witness.Unchanged(from, to)
			return err
		})
		return same, err
	}
	s.Landmarks = map[nilfs.CheckpointNo]string{}
	err = past.Guard(ctx, func() (err error) {
		s.Volume, s.Geometry = past.Volume().UUID(), past.Volume().Geometry()
		for _, l := range past.History().Witness.Landmarks() {
			s.Landmarks[l.No] = l.Loss
		}
		s.Checkpoints, err = volume.List(past.Volume())
		return err
	})
	s.Checkpoints = slices.DeleteFunc(s.Checkpoints, func(cp nilfs.Checkpoint) bool {
		return cp.No > past.Checkpoint() || cp.No < min(r.Forgotten.Checkpoint, past.Checkpoint()) && !cp.Snapshot
	})
	s.Forgotten = r.Forgotten
	return s, err
}

// send reports false for a transfer that is left to a later look.
func (l *look) send(ctx context.Context, s Source, t Transfer) (admitted bool, _ error) {
	if l.within != nil && (t.From == 0 || t.At.No == l.within.At.No) {
		return false, nil
	}
	done, err := l.Limits.admit(ctx, t, l.within)
	if done == nil {
		return false, err
	}
	defer done()
	err = l.To.Receive(ctx, s, t, func(w io.Writer) error {
		if l.Limits != nil {
			w = io.MultiWriter(l.Limits.rate.Meter(ctx), w)
		}
		if l.Progress != nil {
			w = io.MultiWriter(w, l.Progress)
		}
		if t.Background && l.interval > 0 && l.within == nil {
			w = io.MultiWriter(w, l.interrupter(ctx, t))
		}
		return l.Image.Send(ctx, w, t.At.No, stream.Source{From: t.From})
	})
	if err == nil && l.Sent != nil {
		l.Sent(t)
	}
	return true, err
}

// interrupter keeps nothing, but sends the present whenever that is due. It leaves t a part of the time.
func (l *look) interrupter(ctx context.Context, t Transfer) io.Writer {
	var least time.Time
	return writerFunc(func(p []byte) (int, error) {
		if now := time.Now(); now.Before(l.due) || now.Before(least) {
			return len(p), nil
		}
		inner := &look{Replicator: l.Replicator, interval: l.interval, within: &t}
		err := inner.run(ctx)
		l.outdated, l.due, least = true, inner.due, time.Now().Add(l.interval/4)
		// A checkpoint that gave way is no reason to give up hours of work.
		if errors.Is(err, nilfs.ErrNoCheckpoint) {
			err = nil
		}
		return len(p), err
	})
}

// pin holds the next base firmly only while the destination answers. Otherwise it
// would grow old, and take the room of the volume's landmarks.
func (r *Replicator) pin(answers bool) error {
	var firm []nilfs.CheckpointNo
	bases := r.To.Bases()
	if answers {
		firm = bases[:min(len(bases), 1)]
	}
	unpin, err := r.Image.Pin(firm, bases)
	if err == nil {
		r.Close()
		r.unpin = unpin
	}
	return err
}
