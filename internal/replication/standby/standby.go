// Package standby is a replica on another node, as the destination of a volume.
//
// A replica has its source's checkpoints under their own numbers. They are sent from
// the oldest on, so that they share their blocks there as they do here: the last of each
// second, and every one that is valued. One that turns out to be valued later fills its gap.
package standby

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/replication"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

// catchUp is how much more of the source's time a transfer covers than the last one took, while there is a backlog.
const catchUp = 4

// Point is a checkpoint of a replica.
type Point struct {
	No   nilfs.CheckpointNo
	Time int64 // in seconds since 1970
}

// Replica is the far end.
type Replica interface {
	// Update makes the replica if there is none, and gives it all of the volume that is not in streams.
	// It drops some checkpoints, and lists the rest. Unless current is zero, it lacks nothing from before then.
	Update(ctx context.Context, s replication.Source, drop []nilfs.CheckpointNo, current time.Time) ([]Point, error)
	// Receive applies a stream that takes about so many bytes there.
	Receive(ctx context.Context, t replication.Transfer, bytes int64, send func(io.Writer) error) error
}

// Destination implements replication.Destination.
type Destination struct {
	replica Replica
	valued  func() ([]nilfs.CheckpointNo, error)
	began   time.Time

	// points is what the replica has, as far as known says.
	points []Point
	known  bool
	// broken is a transfer that has failed, and that the replica may have a part of.
	broken *replication.Transfer
	// skipped are the checkpoints that are not sent again, unless they are snapshots or the present.
	skipped    map[nilfs.CheckpointNo]bool
	fullFailed int
	took       time.Duration // the last increment
	current    time.Time
}

var _ replication.Destination = (*Destination)(nil)

// New takes a function that lists the checkpoints that should not be left out.
func New(r Replica, valued func() ([]nilfs.CheckpointNo, error)) *Destination {
	return &Destination{replica: r, valued: valued, began: time.Now(), skipped: map[nilfs.CheckpointNo]bool{}}
}

// SetCurrent is for Replicator.Current. The replica learns of it in Tidy.
func (d *Destination) SetCurrent(at time.Time) { d.current = at }

func shares(s replication.Source, p Point) bool {
	i, found := s.Index(p.No)
	return found && s.Checkpoints[i].Time.Unix() == p.Time
}

// base gives the newest checkpoint before no that both ends have, or 0.
func (d *Destination) base(s replication.Source, no nilfs.CheckpointNo) nilfs.CheckpointNo {
	for _, p := range slices.Backward(d.points) {
		if p.No < no && shares(s, p) {
			return p.No
		}
	}
	return 0
}

func (d *Destination) index(no nilfs.CheckpointNo) (int, bool) {
	return slices.BinarySearchFunc(d.points, no, func(p Point, no nilfs.CheckpointNo) int { return int(p.No) - int(no) })
}

func (d *Destination) has(no nilfs.CheckpointNo) bool {
	_, found := d.index(no)
	return found
}

func (d *Destination) newest() (no nilfs.CheckpointNo) {
	if len(d.points) > 0 {
		no = d.points[len(d.points)-1].No
	}
	return no
}

// Next implements replication.Destination.
func (d *Destination) Next(ctx context.Context, s replication.Source) (next *replication.Transfer, err error) {
	if !d.known {
		if err := d.update(ctx, s, time.Time{}); err != nil {
			return nil, err
		}
	}
	if last := len(d.points) - 1; last >= 0 && d.newest() >= s.Newest().No && !shares(s, d.points[last]) {
		return nil, fmt.Errorf("%w: the copy has a cp:%d that the volume never had, as after going back to an older image; "+
			"it is kept until the volume has got beyond that", replication.ErrRefused, d.newest())
	}
	if t := d.broken; t != nil && s.Has(t.At.No) && !d.has(t.At.No) && !d.skipped[t.At.No] && t.From == d.base(s, t.At.No) {
		return t, nil
	}
	valued, err := d.valued()
	if err != nil {
		return nil, err
	}
	slices.Sort(valued)
	wanted := func(cp nilfs.Checkpoint) bool {
		_, found := slices.BinarySearch(valued, cp.No)
		return cp.Snapshot || found && !d.skipped[cp.No]
	}
	first, _ := s.Index(d.newest() + 1)
	// Snapshots come before the present, since a failover must find them.
	for _, cp := range s.Checkpoints[:first] {
		if wanted(cp) && !d.has(cp.No) && (cp.Snapshot || d.base(s, cp.No) != 0) {
			return &replication.Transfer{At: cp, From: d.base(s, cp.No)}, nil
		}
	}
	if first == len(s.Checkpoints) {
		return next, nil
	}
	cp := d.following(s, s.Checkpoints[first:], wanted)
	return &replication.Transfer{At: cp, From: d.base(s, cp.No)}, nil
}

// following picks the next of the checkpoints that are newer than the replica's.
func (d *Destination) following(s replication.Source, newer []nilfs.Checkpoint, wanted func(nilfs.Checkpoint) bool) nilfs.Checkpoint {
	// The oldest checkpoints are the first to give way, and may do so each time before they have arrived.
	if d.fullFailed >= 2 && d.base(s, newer[0].No) == 0 {
		return s.Newest()
	}
	// The past is finite, but the present may be written faster than all its states can be sent.
	until := newer[0].Time
	if until.After(d.began) {
		until = until.Add((catchUp * d.took).Truncate(time.Second))
	}
	for i, cp := range newer[:len(newer)-1] {
		if next := newer[i+1].Time; wanted(cp) || !d.skipped[cp.No] && next.After(until) && !next.Equal(cp.Time) {
			return cp
		}
	}
	return s.Newest()
}

// Receive implements replication.Destination.
func (d *Destination) Receive(ctx context.Context, s replication.Source, t replication.Transfer, send func(io.Writer) error) error {
	began := time.Now()
	if i, found := s.Index(t.At.No); found {
		t.At = s.Checkpoints[i] // it may have become a snapshot since the last try
	}
	if err := d.replica.Receive(ctx, t, estimate(s, t), send); err != nil {
		d.known, d.broken = false, &t
		if errors.Is(err, nilfs.ErrNoCheckpoint) || errors.Is(err, nilfs.ErrCorrupt) {
			if d.skipped[t.At.No] = true; t.From == 0 {
				d.fullFailed++
			}
		}
		return err
	}
	if t.From != 0 {
		d.took = time.Since(began)
	} else if t.At.No > d.newest() {
		d.points = nil
	}
	// The replica's own cleaner may drop it, and then has the last word.
	d.skipped[t.At.No], d.broken = true, nil
	i, _ := d.index(t.At.No)
	d.points = slices.Insert(d.points, i, Point{t.At.No, t.At.Time.Unix()})
	return nil
}

// estimate may be too low, since a checkpoint that is gone no longer says what it wrote.
func estimate(s replication.Source, t replication.Transfer) int64 {
	blocks := t.At.Blocks
	if from, found := s.Index(t.From); found {
		to, _ := s.Index(t.At.No)
		var written uint64
		for _, cp := range s.Checkpoints[from+1 : to+1] {
			if !cp.Minor {
				written += cp.NewBlocks
			}
		}
		blocks = max(min(written, blocks), blocks-min(blocks, s.Checkpoints[from].Blocks))
	}
	return int64(blocks) * int64(s.Geometry.BlockSize)
}

// Tidy implements replication.Destination.
func (d *Destination) Tidy(ctx context.Context, s replication.Source) error {
	for no := range d.skipped {
		if !s.Has(no) {
			delete(d.skipped, no)
		}
	}
	current := d.current
	d.current = time.Time{}
	return d.update(ctx, s, current)
}

// update drops what the source has forgotten, and what it has under the same number with another time.
// Between those it leaves the replica's history to the replica's own cleaner.
func (d *Destination) update(ctx context.Context, s replication.Source, current time.Time) (err error) {
	oldest := s.Newest().No
	if i := slices.IndexFunc(s.Checkpoints, func(cp nilfs.Checkpoint) bool { return !cp.Snapshot }); i >= 0 {
		oldest = s.Checkpoints[i].No
	}
	var drop []nilfs.CheckpointNo
	for _, p := range d.points {
		if p.No != d.newest() && !shares(s, p) && (p.No < oldest || s.Has(p.No)) {
			drop = append(drop, p.No)
		}
	}
	points, err := d.replica.Update(ctx, s, drop, current)
	if d.known = err == nil; d.known {
		d.points = points
	}
	return err
}

// Bases implements replication.Destination.
func (d *Destination) Bases() (bases []nilfs.CheckpointNo) {
	if no := d.newest(); no != 0 {
		bases = append(bases, no)
	}
	if d.broken != nil {
		bases = append(bases, d.broken.At.No)
	}
	return bases
}
