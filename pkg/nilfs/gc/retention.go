package gc

import (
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

// maxUnchanged is how many checkpoints equal to the present may pile up.
const maxUnchanged = 64

type timelineEntry struct {
	no       nilfs.CheckpointNo
	age      time.Duration
	snapshot bool
}

// timeline is a volume's checkpoints, oldest first.
type timeline struct {
	entries []timelineEntry
	// present is the first of the newest checkpoints that all contain the same
	// files. Deleting those frees nothing and makes yet another.
	present int
}

// newTimeline gives ages that never rise from one checkpoint to the next, even
// where the clock has jumped.
func newTimeline(list []nilfs.Checkpoint, now time.Time) timeline {
	t := timeline{entries: make([]timelineEntry, len(list)), present: len(list) - 1}
	var age time.Duration
	later := now
	for i, cp := range slices.Backward(list) {
		if cp.Time.After(now) {
			age += min(max(later.Sub(cp.Time), 0), time.Hour)
		} else {
			age = max(age, now.Sub(cp.Time))
		}
		t.entries[i], later = timelineEntry{cp.No, age, cp.Snapshot}, cp.Time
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

// split parts the checkpoints [first, end) that may be deleted into those that
// can go with no gap growing beyond its age over divisor, and the others.
func (t timeline) split(first, end int, divisor time.Duration) (thinned, kept []nilfs.CheckpointNo) {
	last := first
	for i := first; i < min(end, t.present); i++ {
		e, next := t.entries[i], t.entries[i+1]
		switch gap := t.entries[last].age - next.age + time.Second; {
		case e.snapshot:
			last = i
		case i > first && gap <= (next.age-time.Second)/divisor:
			thinned = append(thinned, e.no)
		default:
			last, kept = i, append(kept, e.no)
		}
	}
	return thinned, kept
}

// expired gives the checkpoints that go although there is room.
func (t timeline) expired(history time.Duration) []nilfs.CheckpointNo {
	start := t.start(history)
	thinned, _ := t.split(start, len(t.entries), normalDivisor)
	before, alsoBefore := t.split(0, start, 1)
	return slices.Concat(before, alsoBefore, thinned)
}

// evictionOrder gives the checkpoints that may go under pressure, in the order in
// which they do: history first gets coarser and then shorter, from its old end.
func (t timeline) evictionOrder(minHistory time.Duration) []nilfs.CheckpointNo {
	thinned, kept := t.split(0, t.start(minHistory), pressureDivisor)
	return append(thinned, kept...)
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
