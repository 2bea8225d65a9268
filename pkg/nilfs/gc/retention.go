package gc

import (
	"cmp"
	"slices"
	"time"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

// A gap between checkpoints is at most its age divided by this.
const (
	normalDivisor   = 10
	pressureDivisor = 2
)

// recent is how far back ordinary checkpoints outlast routine ones. Without it
// those would in the end take all the room, and no mistake that leaves no
// landmark, such as a wrong UPDATE, could be undone.
const recent = 10 * time.Minute

// maxUnchanged is how many checkpoints equal to the present may pile up.
const maxUnchanged = 64

type timelineEntry struct {
	no       nilfs.CheckpointNo
	age      time.Duration
	snapshot bool
	rank     Rank
}

// timeline is a volume's checkpoints, oldest first.
type timeline struct {
	entries []timelineEntry
	// present is the first of the newest checkpoints that all contain the same
	// files. Deleting those frees nothing and makes yet another.
	present int
	now     time.Time
}

// newTimeline gives ages that never rise from one checkpoint to the next, even
// where the clock has jumped.
func newTimeline(list []nilfs.Checkpoint, now time.Time) timeline {
	t := timeline{entries: make([]timelineEntry, len(list)), present: len(list) - 1, now: now}
	var age time.Duration
	later := now
	for i, cp := range slices.Backward(list) {
		if cp.Time.After(now) {
			age += min(max(later.Sub(cp.Time), 0), time.Hour)
		} else {
			age = max(age, now.Sub(cp.Time))
		}
		t.entries[i], later = timelineEntry{no: cp.No, age: age, snapshot: cp.Snapshot}, cp.Time
		if i == t.present && i > 0 && cp.Minor && list[i-1].No+1 == cp.No {
			t.present--
		}
	}
	if len(list)-t.present > maxUnchanged {
		t.present = len(list) - 1
	}
	return t
}

// start is the checkpoint that contains the state at the start of a window.
func (t timeline) start(window time.Duration) int {
	if window == 0 {
		return len(t.entries) - 1
	}
	// A time of 12:00:00 may stand for 12:00:00.999.
	inside := slices.IndexFunc(t.entries, func(e timelineEntry) bool { return e.age < window+time.Second })
	if inside < 0 {
		return len(t.entries) - 1
	}
	return max(inside-1, 0)
}

// split parts the checkpoints [first, end) that are candidates into those that
// can go with no gap growing beyond its age over divisor, and the others.
// Snapshots are never candidates.
func (t timeline) split(first, end int, divisor time.Duration, candidate func(timelineEntry) bool) (thinned, kept []timelineEntry) {
	last := first
	for i := first; i < min(end, t.present); i++ {
		e, next := t.entries[i], t.entries[i+1]
		switch gap := t.entries[last].age - next.age + time.Second; {
		case e.snapshot || !candidate(e):
			last = i
		case i > first && gap <= (next.age-time.Second)/divisor:
			thinned = append(thinned, e)
		default:
			last, kept = i, append(kept, e)
		}
	}
	return thinned, kept
}

// expired gives the checkpoints that go although there is room.
func (t timeline) expired(history time.Duration) []nilfs.CheckpointNo {
	start := t.start(history)
	thinned, _ := t.split(start, len(t.entries), normalDivisor, func(e timelineEntry) bool { return e.rank.Class == Ordinary })
	before, alsoBefore := t.split(0, start, 1, func(e timelineEntry) bool {
		return e.rank.Class < Held && !e.rank.Ageless && (e.rank.Lasted.IsZero() || t.now.Sub(e.rank.Lasted).Abs() >= history)
	})
	return numbers(slices.Concat(before, alsoBefore, thinned))
}

// ranked gives the checkpoints that may go under pressure, in the order in which
// they do. Common ones first get coarser and then fewer, from the old end.
func (t timeline) ranked(minHistory time.Duration) (order []timelineEntry) {
	end := t.start(minHistory)
	for _, candidate := range []func(timelineEntry) bool{
		func(e timelineEntry) bool { return e.rank.Class == Ordinary && e.age > recent },
		func(e timelineEntry) bool { return e.rank.Class == Routine && e.age > recent },
		func(e timelineEntry) bool { return e.rank.Class == Ordinary },
		func(e timelineEntry) bool { return e.rank.Class == Routine },
	} {
		thinned, kept := t.split(0, end, pressureDivisor, candidate)
		order = slices.Concat(order, thinned, kept)
		// The gaps of the next round are those that this one leaves.
		gone := len(thinned) + len(kept)
		t.entries = slices.Concat(slices.DeleteFunc(slices.Clone(t.entries[:min(end, t.present)]), func(e timelineEntry) bool {
			return !e.snapshot && candidate(e)
		}), t.entries[min(end, t.present):])
		end, t.present = end-gone, t.present-gone
	}
	rare := slices.DeleteFunc(t.entries[:min(end, t.present)], func(e timelineEntry) bool { return e.snapshot })
	slices.SortStableFunc(rare, func(a, b timelineEntry) int {
		return cmp.Or(cmp.Compare(a.rank.Class, b.rank.Class), cmp.Compare(a.rank.Weight, b.rank.Weight))
	})
	return append(order, rare...)
}

// lifetime is the checkpoints [start, end) that use a block.
type lifetime struct{ start, end nilfs.CheckpointNo }

// checkpointSet is the checkpoints that exist, in ascending order. Those after
// its last count too, since they may have been made since it was listed.
type checkpointSet []nilfs.CheckpointNo

func (s checkpointSet) newest() nilfs.CheckpointNo { return s[len(s)-1] }

func (s checkpointSet) overlaps(l lifetime) bool {
	if l.end == ondisk.Forever || l.end > max(l.start, s.newest()+1) {
		return true
	}
	return anyWithin(s, l)
}

func anyWithin(sorted []nilfs.CheckpointNo, l lifetime) bool {
	i, _ := slices.BinarySearch(sorted, l.start)
	return i < len(sorted) && sorted[i] < l.end
}

func (s checkpointSet) without(gone []nilfs.CheckpointNo) checkpointSet {
	gone = slices.Sorted(slices.Values(gone))
	return slices.DeleteFunc(slices.Clone(s), func(no nilfs.CheckpointNo) bool {
		_, found := slices.BinarySearch(gone, no)
		return found
	})
}
