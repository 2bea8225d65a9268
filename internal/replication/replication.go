// Package replication keeps a copy of a volume up to date, as a chain of streams.
//
// The Replicator reads the volume, mounted or not, and never makes its writers
// or its cleaner wait for a Destination. It pins the checkpoints on which later
// streams will build. If those give way to writes even so, a stream builds on
// another, or is a full one.
package replication

import (
	"cmp"
	"context"
	"errors"
	"io"
	"slices"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/volume"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/stream"
)

// ErrRefused means that a destination will never take this replicator's streams.
var ErrRefused = errors.New("this volume cannot be sent there")

// Source is a volume as one round finds it. All its checkpoints are durable.
type Source struct {
	Volume      [16]byte
	Geometry    ondisk.Geometry
	Checkpoints []nilfs.Checkpoint // ascending, and at least one
	// Landmarks has the loss that follows each of some checkpoints, in words.
	Landmarks map[nilfs.CheckpointNo]string
	// Unchanged reports whether two of the checkpoints have the same files.
	Unchanged func(from, to nilfs.CheckpointNo) (bool, error)
}

// Index gives the place of a checkpoint in the list, or else of the next one.
func (s Source) Index(no nilfs.CheckpointNo) (int, bool) {
	return slices.BinarySearchFunc(s.Checkpoints, no, func(cp nilfs.Checkpoint, no nilfs.CheckpointNo) int { return cmp.Compare(cp.No, no) })
}

// Has reports whether the volume has a checkpoint.
func (s Source) Has(no nilfs.CheckpointNo) bool {
	_, found := s.Index(no)
	return found
}

// Newest gives the present.
func (s Source) Newest() nilfs.Checkpoint { return s.Checkpoints[len(s.Checkpoints)-1] }

// Transfer is one stream.
type Transfer struct {
	At   nilfs.Checkpoint
	From nilfs.CheckpointNo // 0 for a full one
}

// Destination takes one volume's streams. Any call may be repeated after a failure.
type Destination interface {
	// Next gives the transfer that is most needed, or nil.
	Next(context.Context, Source) (*Transfer, error)
	// Receive stores what send writes, which is the same at each call.
	Receive(ctx context.Context, s Source, t Transfer, send func(io.Writer) error) error
	// Tidy drops what is no longer to be kept.
	Tidy(context.Context, Source) error
	// Bases gives the checkpoints that later transfers should find.
	Bases() []nilfs.CheckpointNo
}

// Replicator sends one volume to one destination. It is not safe for concurrent use.
type Replicator struct {
	Image volume.Image
	To    Destination
	// Progress, if set, is given each byte that is sent, and Sent each finished transfer.
	Progress io.Writer
	Sent     func(Transfer)

	unpin func()
}

// Close takes the pins away.
func (r *Replicator) Close() {
	if r.unpin != nil {
		r.unpin()
		r.unpin = nil
	}
}

// Push sends all that the destination lacks.
func (r *Replicator) Push(ctx context.Context) error { return r.round(ctx, time.Time{}) }

// Watch pushes until ctx ends, or fails with ErrRefused. It tells of other failures, and tries again.
func (r *Replicator) Watch(ctx context.Context, interval time.Duration, failed func(error)) error {
	for {
		due := time.Now().Add(interval)
		switch err := r.round(ctx, due); {
		case errors.Is(err, ErrRefused):
			return err
		case err != nil && ctx.Err() == nil:
			failed(err)
		}
		select {
		case <-ctx.Done():
			return nil
		case <-time.After(time.Until(due)):
		}
	}
}

// round looks at the volume again before it believes a refusal, since an earlier
// replicator may just have sent a newer checkpoint than this one has seen.
func (r *Replicator) round(ctx context.Context, due time.Time) error {
	if err := r.catchUp(ctx, due); !errors.Is(err, ErrRefused) {
		return err
	}
	return r.catchUp(ctx, due)
}

// catchUp leaves a backlog of old states to the next round once that is due, so that the present is not kept waiting.
func (r *Replicator) catchUp(ctx context.Context, due time.Time) error {
	if err := r.Image.Sync(); err != nil {
		return err
	}
	past, err := r.Image.OpenPast(ctx, 0)
	if err != nil {
		return err
	}
	defer past.Close()
	// A checkpoint that came since could still be lost, and its number given to another.
	if err := r.Image.Sync(); err != nil {
		return err
	}
	source, err := r.describe(ctx, past)
	if err != nil {
		return err
	}
	for sent := 0; sent < 2 || due.IsZero() || time.Now().Before(due); sent++ {
		t, err := r.To.Next(ctx, source)
		if err == nil && t != nil {
			err = r.send(ctx, source, *t)
		}
		if err := errors.Join(err, r.pin()); err != nil {
			return err
		} else if t == nil {
			break
		}
	}
	return r.To.Tidy(ctx, source)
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
	s.Checkpoints = slices.DeleteFunc(s.Checkpoints, func(cp nilfs.Checkpoint) bool { return cp.No > past.Checkpoint() })
	return s, err
}

func (r *Replicator) send(ctx context.Context, s Source, t Transfer) error {
	err := r.To.Receive(ctx, s, t, func(w io.Writer) error {
		if r.Progress != nil {
			w = io.MultiWriter(w, r.Progress)
		}
		return r.Image.Send(ctx, w, t.At.No, stream.Source{From: t.From})
	})
	if err == nil && r.Sent != nil {
		r.Sent(t)
	}
	return err
}

func (r *Replicator) pin() error {
	unpin, err := r.Image.Pin(r.To.Bases()...)
	if err == nil {
		r.Close()
		r.unpin = unpin
	}
	return err
}
