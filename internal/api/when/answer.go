package when

import (
	"fmt"
	"time"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

const (
	// A checkpoint that precedes dropped ones answers for a moment only while its
	// distance is at most the moment's age divided by this. Retention keeps to
	// that while there is room.
	fairDivisor = 10
	// commitDelay is the longest that a change waits for its checkpoint.
	commitDelay = 35 * time.Second
	// leastGrowth is how many blocks a volume must gain for its doubling to matter.
	leastGrowth = 256
)

// History is a volume with what helps to answer for it. It is not safe for concurrent use.
type History struct {
	nilfs.Control
	// Order, if set, lets all but the first search read only the new checkpoints
	// and a few others, unless the clock has gone back.
	Order *Order
	// Witness, if set, tells a harmless gap from one that matters. Without it,
	// anything may have changed wherever checkpoints were dropped.
	Witness Witness
}

// Witness knows more about a volume's checkpoints than their list does.
type Witness interface {
	// Unchanged reports whether no file changed from one kept checkpoint to a later one.
	Unchanged(from, to nilfs.CheckpointNo) (bool, error)
	// Landmarks lists the known last states before a loss, kept or not.
	Landmarks() []Landmark
}

// Landmark is the last state before a loss.
type Landmark struct {
	No nilfs.CheckpointNo
	// Changed is the time of the first checkpoint that differed, or zero. Ended
	// is that of the first one with all of the loss.
	Changed, Ended time.Time
	Loss           string // in words
}

// Between says what lies between a checkpoint and the moment that it answers for.
type Between string

// The values of Between. It is empty where a checkpoint or the present was asked for.
const (
	// Unchanged means that the checkpoint is the volume as it was at the moment.
	Unchanged Between = "unchanged"
	// Uncertain means that no checkpoint is missing, but the next one came so
	// soon that some of its changes may be from before the moment.
	Uncertain Between = "uncertain"
	// Dropped means that the volume changed in checkpoints that are gone, and
	// that some of them may be from before the moment.
	Dropped Between = "dropped"
)

// Answer is the checkpoint for a moment, and how well it stands for that.
type Answer struct {
	nilfs.Checkpoint
	Distance
}

// Distance says how far a checkpoint is from the moment that was asked for.
type Distance struct {
	// Asked is zero for a checkpoint's number and for the present.
	Asked   time.Time `json:"asked,omitzero"`
	Between Between   `json:"between,omitempty"`
}

// Words describes the distance from a checkpoint of some time, as the end of a
// sentence that names the checkpoint.
func (d Distance) Words(checkpoint time.Time) string {
	switch {
	case d.Asked.IsZero() && d.Between == Dropped:
		return ". Checkpoints after it are no longer kept, and may have had newer contents."
	case d.Asked.IsZero():
		return "."
	}
	words := fmt.Sprintf(", %v before the moment asked for.", d.Asked.Sub(checkpoint).Truncate(time.Second))
	switch d.Between {
	case Unchanged:
		return words + " Nothing changed in between."
	case Uncertain:
		return words + " It may lack changes from the last seconds before that moment, which are in the next checkpoint."
	case Dropped:
		return words + " The volume changed around then, in checkpoints that are no longer kept."
	}
	return words
}

// Resolve is Nearest, but also says what lies between the checkpoint and the moment.
// Where so much has been dropped that the checkpoint is no fair answer, it fails
// with ErrOutOfRange, and names the two sides of the gap. The volume must have been synced.
func (w When) Resolve(c nilfs.Control, now time.Time) (Answer, error) {
	cp, err := w.Nearest(c, now)
	moment, timed := w.Moment(now)
	if err != nil || !timed || w.present {
		return Answer{Checkpoint: cp}, err
	}
	a := Answer{cp, Distance{moment.UTC(), Unchanged}}
	previous := cp
	for next, err := range nilfs.AllCheckpoints(c, cp.No+1) {
		if err != nil {
			return Answer{}, err
		}
		g := gap{previous, next, witnessOf(c)}
		if a.Between, err = g.between(moment); err != nil {
			return Answer{}, err
		}
		if a.Between == Dropped && previous != cp {
			a.Between = Uncertain // this gap begins after the moment
		}
		if a.Between == Dropped && !g.fair(moment, now) {
			return Answer{}, g.refuse(w, moment, now.Location())
		}
		// A checkpoint that changed no file says nothing of changes that were waiting for theirs.
		if a.Between != Unchanged || next.Time.Sub(moment) > commitDelay {
			break
		}
		previous = next
	}
	return a, nil
}

func witnessOf(c nilfs.Control) Witness {
	if h, ok := c.(History); ok && h.Witness != nil {
		return h.Witness
	}
	return noWitness{}
}

type noWitness struct{}

func (noWitness) Unchanged(_, _ nilfs.CheckpointNo) (bool, error) { return false, nil }
func (noWitness) Landmarks() []Landmark                           { return nil }

// gap is two kept checkpoints with none between them.
type gap struct {
	before, after nilfs.Checkpoint
	witness       Witness
}

// between judges a moment by which after had not settled.
func (g gap) between(moment time.Time) (Between, error) {
	changed := g.after.Time
	if g.after.No != g.before.No+1 {
		if same, err := g.witness.Unchanged(g.before.No, g.after.No); same || err != nil {
			return Unchanged, err
		}
		// A landmark remembers how long it lasted, whatever has been dropped since.
		changed = time.Time{}
		for _, l := range g.witness.Landmarks() {
			if l.No == g.before.No && l.Changed.After(changed) {
				changed = l.Changed
			}
		}
		if !moment.Before(changed.Add(time.Second)) {
			return Dropped, nil
		}
	} else if g.after.Minor {
		return Unchanged, nil
	}
	return before(changed, moment), nil
}

func before(changed, moment time.Time) Between {
	if changed.Sub(moment) > commitDelay {
		return Unchanged
	}
	return Uncertain
}

// Before judges a moment by the time of the first checkpoint with other files, which
// is not kept itself. That time is zero if it is not known.
func Before(changed, moment time.Time) Between {
	if !moment.Before(changed.Add(time.Second)) {
		return Dropped
	}
	return before(changed, moment)
}

// fair reports whether before may answer for a moment although the gap has dropped checkpoints.
func (g gap) fair(moment, now time.Time) bool {
	if _, lost := g.lost(moment); lost || moment.Sub(Settled(g.before)) > now.Sub(moment)/fairDivisor {
		return false
	}
	// Else an empty volume could stand for one that had just been filled.
	return g.after.Blocks < max(2*g.before.Blocks, g.before.Blocks+leastGrowth)
}

// lost gives a landmark that was dropped from the gap, and whose loss was not over by the moment.
func (g gap) lost(moment time.Time) (Landmark, bool) {
	for _, l := range g.witness.Landmarks() {
		if g.before.No < l.No && l.No < g.after.No && moment.Before(l.Ended.Add(time.Second)) {
			return l, true
		}
	}
	return Landmark{}, false
}

func (g gap) refuse(w When, moment time.Time, zone *time.Location) error {
	name := func(cp nilfs.Checkpoint) string {
		text := fmt.Sprintf("cp:%d of %s", cp.No, cp.Time.In(zone).Format(time.RFC3339))
		for _, l := range g.witness.Landmarks() {
			if l.No == cp.No {
				return text + " (the last before: " + l.Loss + ")"
			}
		}
		return text
	}
	detail := ""
	if l, lost := g.lost(moment); lost {
		detail = ", among them the last before: " + l.Loss
	}
	return fmt.Errorf("%w: %q (%s) lies in a gap whose checkpoints were dropped%s; available on either side: %s, and %s",
		ErrOutOfRange, w, moment.In(zone).Format(time.RFC3339), detail, name(g.before), name(g.after))
}

// Covered gives the earliest time from which Resolve answers for every moment up to now.
func Covered(c nilfs.Control, now time.Time) (covered time.Time, err error) {
	covered = now
	err = EachStretch(c, now, func(first nilfs.Checkpoint) bool {
		covered = Settled(first)
		return false
	})
	return covered, err
}

// EachStretch yields the first checkpoint of each stretch of history in which Resolve answers
// for every moment, the newest first. Before each of them lies a gap, or nothing.
func EachStretch(c nilfs.Control, now time.Time, yield func(first nilfs.Checkpoint) (more bool)) error {
	var list []nilfs.Checkpoint
	for cp, err := range nilfs.AllCheckpoints(c, 0) {
		if err != nil {
			return err
		}
		list = append(list, cp)
	}
	for i := len(list) - 1; i > 0; i-- {
		g := gap{list[i-1], list[i], witnessOf(c)}
		last := Settled(list[i]).Add(-time.Nanosecond)
		if g.after.No == g.before.No+1 || !g.after.Time.After(g.before.Time) || g.fair(Settled(g.before), now) && g.fair(last, now) {
			continue
		}
		if between, err := g.between(last); err != nil || between == Dropped && !yield(list[i]) {
			return err
		}
	}
	if len(list) > 0 {
		yield(list[0])
	}
	return nil
}
