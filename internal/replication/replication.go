// Package replication keeps a copy of a volume up to date, as a chain of streams.
//
// The Replicator reads the volume, mounted or not, and never makes its writers
// or its cleaner wait for a Destination. It pins the checkpoints on which later
// streams will build, most of them weakly. If those give way, a stream builds on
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
	Forgotten Forgotten
}

// Forgotten is the part of a volume's past that no copy may keep, except for snapshots:
// all before a checkpoint, and all before the state at a time. Either may be zero.
type Forgotten struct {
	Checkpoint nilfs.CheckpointNo
	Time       time.Time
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
	// Background says that the destination has the present without it. Others may then be sent in the midst of it.
	Background bool
}

// Destination takes one volume's streams. Any call may be repeated after a failure.
type Destination interface {
	// Next gives the transfer that is most needed, or nil.
	Next(context.Context, Source) (*Transfer, error)
	// Receive stores what send writes, which is the same at each call. For a
	// background transfer, send may call Next, Receive and Bases between its writes.
	Receive(ctx context.Context, s Source, t Transfer, send func(io.Writer) error) error
	// Tidy drops what is no longer to be kept.
	Tidy(context.Context, Source) error
	// Bases gives the checkpoints that later transfers should find, the most needed first.
	Bases() []nilfs.CheckpointNo
}

// Replicator sends one volume to one destination. It is not safe for concurrent use.
type Replicator struct {
	Image volume.Image
	To    Destination
	// Limits may be nil.
	Limits    *Limits
	Forgotten Forgotten
	// Progress, if set, is given each byte that is sent, and Sent each finished transfer.
	Progress io.Writer
	Sent     func(Transfer)
	// Current, if set, is given times up to which the destination has all changes.
	Current func(time.Time)

	unpin func()
}

// Close takes the pins away, until the next push.
func (r *Replicator) Close() {
	if r.unpin != nil {
		r.unpin()
		r.unpin = nil
	}
}

// Push sends all that the destination lacks.
func (r *Replicator) Push(ctx context.Context) error {
	_, err := r.Round(ctx, 0)
	return err
}

// Watch pushes until ctx ends, or fails with ErrRefused. It tells of other failures, and tries again.
func (r *Replicator) Watch(ctx context.Context, interval time.Duration, failed func(error)) error {
	for {
		due, err := r.Round(ctx, interval)
		switch {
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

// Round pushes the present, and as much else as fits in an interval. It gives the time for the
// next, so that a change made just after this one began is still sent within the interval.
func (r *Replicator) Round(ctx context.Context, interval time.Duration) (next time.Time, _ error) {
	l := &look{Replicator: r, interval: interval}
	err := l.run(ctx)
	// An earlier replicator may just have sent a newer checkpoint than this one has seen, or the cleaner deleted one.
	if errors.Is(err, ErrRefused) || errors.Is(err, nilfs.ErrNoCheckpoint) {
		l = &look{Replicator: r, interval: interval}
		err = l.run(ctx)
	}
	return l.due, err
}
