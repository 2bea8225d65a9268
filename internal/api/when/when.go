// Package when reads a moment as people type it, and finds the checkpoint that
// shows a volume as it was then.
package when

import (
	"errors"
	"fmt"
	"time"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

var (
	// ErrInvalid means that the text names no single moment.
	ErrInvalid = errors.New("invalid moment")
	// ErrOutOfRange means that the volume's history does not hold the moment.
	ErrOutOfRange = errors.New("outside the kept history")
)

// When is a moment or a checkpoint's number. The zero When is the present.
type When struct {
	text       string
	checkpoint nilfs.CheckpointNo
	moment     func(now time.Time) (time.Time, error) // nil for a checkpoint
	present    bool                                   // "now", or an age of 0
}

// String gives the text that was parsed.
func (w When) String() string { return w.text }

// Checkpoint gives the When that names a checkpoint by its number.
func Checkpoint(no nilfs.CheckpointNo) When {
	return When{text: fmt.Sprintf("cp:%d", no), checkpoint: no}
}

// IsZero reports whether w was not given.
func (w When) IsZero() bool { return w.moment == nil && w.checkpoint == 0 }

// IsPresent reports whether w stands for the newest checkpoint. Whoever resolves
// it must sync the volume first.
func (w When) IsPresent() bool { return w.IsZero() || w.present }

// Number gives the N of cp:N, and 0 for any other form.
func (w When) Number() nilfs.CheckpointNo { return w.checkpoint }

// Moment gives the time that w names, with an age counted back from now. It
// reports false if w names none.
func (w When) Moment(now time.Time) (time.Time, bool) {
	if w.moment == nil {
		return time.Time{}, false
	}
	t, err := w.moment(now)
	return t, err == nil
}

// OrCreation gives the volume's first checkpoint for a moment before the volume was
// made, and otherwise w. It is for the start of a comparison.
func (w When) OrCreation(c nilfs.Control, now time.Time) (When, error) {
	moment, timed := w.Moment(now)
	if !timed || w.present {
		return w, nil
	}
	first, err := c.Checkpoints(0, 1)
	if len(first) > 0 && first[0].No == 1 && moment.Before(Settled(first[0])) {
		return Checkpoint(1), err
	}
	return w, err
}

// Nearest finds the newest checkpoint that can hold no change made after the
// moment, however long before it that is. To show a person that moment, use
// Resolve. An age counts back from now, and a moment after now is out of range.
//
// Where the clock has jumped, so that times are out of order, it takes the
// latest time that qualifies, and of equal times the newest checkpoint. A
// stretch with a wrong clock then hides none of the history around it.
func (w When) Nearest(c nilfs.Control, now time.Time) (nilfs.Checkpoint, error) {
	var best nilfs.Checkpoint
	if w.IsPresent() {
		stat, err := c.CheckpointStat()
		if err != nil {
			return best, err
		}
		w = Checkpoint(stat.Newest)
	}
	if w.moment == nil {
		list, err := c.Checkpoints(w.checkpoint, 1)
		if err != nil {
			return best, err
		}
		if len(list) == 0 || list[0].No != w.checkpoint {
			return best, outOfRange(c, now, fmt.Errorf("%s: %w", w, nilfs.ErrNoCheckpoint))
		}
		return list[0], nil
	}
	moment, err := w.moment(now)
	if err != nil {
		return best, err
	}
	stamp := moment.In(now.Location()).Format(time.RFC3339)
	if moment.After(now) {
		return best, outOfRange(c, now, fmt.Errorf("%q (%s) is in the future", w, stamp))
	}
	if best, err = latestSettled(c, moment); err != nil {
		return best, err
	}
	if best.No == 0 {
		return best, outOfRange(c, now, fmt.Errorf("%q (%s) is too early", w, stamp))
	}
	return best, nil
}

// Settled is the first moment that is surely no earlier than any change in cp,
// whose time is rounded down to the second.
func Settled(cp nilfs.Checkpoint) time.Time { return cp.Time.Add(time.Second) }

func outOfRange(c nilfs.Control, now time.Time, cause error) error {
	available, err := Available(c, now)
	if err != nil {
		return err
	}
	return fmt.Errorf("%w: %w; %s", ErrOutOfRange, cause, available)
}

// Available says between which moments and checkpoints the history lies, for a message.
func Available(c nilfs.Control, now time.Time) (string, error) {
	var first, last nilfs.CheckpointNo
	var earliest time.Time
	for cp, err := range nilfs.AllCheckpoints(c, 0) {
		if err != nil {
			return "", err
		}
		if first == 0 {
			first, earliest = cp.No, Settled(cp)
		} else if Settled(cp).Before(earliest) {
			earliest = Settled(cp)
		}
		last = cp.No
	}
	numbers := fmt.Sprintf("cp:%d to cp:%d", first, last)
	if earliest.After(now) {
		return fmt.Sprintf("no checkpoint is old enough to be named by time; available: %s", numbers), nil
	}
	return fmt.Sprintf("available: %s to %s, or %s",
		earliest.In(now.Location()).Format(time.RFC3339), now.Format(time.RFC3339), numbers), nil
}
