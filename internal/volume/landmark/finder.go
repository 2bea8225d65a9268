package landmark

import (
	"cmp"
	"fmt"
	"maps"
	"math"
	"slices"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/gc"
)

const (
	// maxNotable bounds the landmarks that are ranked one by one. Lesser ones count as routine.
	maxNotable = 24
	// backlogSeconds is how many seconds' checkpoints are gone through at a time, going back.
	backlogSeconds = 64
)

// Findings is what one Finder hands on to the next. Judging a loss takes the
// checkpoints around it, and those are soon thinned out.
type Findings struct {
	// Through is the newest checkpoint that has been compared with those before it.
	Through nilfs.CheckpointNo `json:"through,omitempty"`
	// Notable are the landmarks that are not routine, deleted ones too, by their number.
	Notable []Landmark `json:"notable,omitempty"`
}

// Finder follows the checkpoints of one volume. It keeps eight bytes for a routine
// landmark, and otherwise a bounded amount. The zero Finder has seen nothing.
// It is not safe for concurrent use.
type Finder struct {
	// Routine, if set, is told of each landmark that is or becomes routine.
	Routine func(Landmark)

	// The checkpoints from since to through have been compared. Of those before,
	// only the notable landmarks are known.
	since, through nilfs.CheckpointNo
	adopted        nilfs.CheckpointNo // where an earlier Finder ended
	// state is the first checkpoint that is known to equal through.
	state   nilfs.CheckpointNo
	recent  episodes
	stretch *stretch // nil between two
	census  census
	notable []Landmark
	routine map[nilfs.CheckpointNo]struct{}
}

// stretch is the part of the backlog that is being gone through. It ends at Finder.since.
type stretch struct {
	first, through nilfs.CheckpointNo
	episodes
}

// Adopt takes in the findings of another Finder. One that has not begun goes on where that ended.
func (f *Finder) Adopt(other Findings, list []nilfs.Checkpoint) {
	fresh := f.census == nil
	if fresh {
		f.census, f.routine, f.recent.closed = census{}, map[nilfs.CheckpointNo]struct{}{}, f.file
		// After a power cut, the newest numbers may have gone to other checkpoints.
		f.through = min(other.Through, list[len(list)-1].No)
		at := atOrBefore(list, f.through)
		f.adopted, f.since, f.state = f.through, list[at].No, list[firstEqual(list, at)].No
	}
	for _, l := range other.Notable {
		i, kept := indexOf(list, l.No)
		_, routine := f.routine[l.No]
		if !routine && i < len(list) && (kept && list[i].Time.Equal(l.Time) || !kept && i > 0) {
			f.note(l)
			// Else one accident would be two, and an undo of the second would bring back only half.
			if fresh && kept && list[atOrBefore(list, f.through)].Time.Sub(l.Ended) <= maxPause {
				f.recent.resume(l)
			}
		}
	}
}

func indexOf(list []nilfs.Checkpoint, no nilfs.CheckpointNo) (int, bool) {
	return slices.BinarySearchFunc(list, no, func(cp nilfs.Checkpoint, no nilfs.CheckpointNo) int { return cmp.Compare(cp.No, no) })
}

// atOrBefore gives the index of the newest checkpoint up to a number, or else of the oldest.
func atOrBefore(list []nilfs.Checkpoint, no nilfs.CheckpointNo) int {
	i, _ := indexOf(list, no+1)
	return max(i-1, 0)
}

// firstEqual gives the index of the first checkpoint that is known to equal the one at i.
func firstEqual(list []nilfs.Checkpoint, i int) int {
	for i > 0 && list[i].Minor && list[i-1].No+1 == list[i].No {
		i--
	}
	return i
}

// Pending reports whether Step has anything to read. The list is that of all the
// volume's checkpoints. Adopt must have been called.
func (f *Finder) Pending(list []nilfs.Checkpoint) bool {
	f.through = max(f.through, list[0].No)
	i, kept := indexOf(list, f.through)
	for ; kept && i+1 < len(list) && list[i+1].Minor && list[i+1].No == f.through+1; i++ {
		f.through++
	}
	return f.through < list[len(list)-1].No || f.since > list[0].No
}

// Current reports whether only checkpoints are left that an earlier Finder has judged.
func (f *Finder) Current(list []nilfs.Checkpoint) bool { return f.through >= list[len(list)-1].No }

// Step does one second of the pending work, the newest checkpoints first. The volume
// must have all of the list, and nothing may clean it meanwhile. Checkpoints that
// cannot be read are passed over, and kept as routine landmarks are.
func (f *Finder) Step(v *nilfs.Volume, list []nilfs.Checkpoint) error {
	w := walker{v, list}
	if !f.Current(list) {
		from := atOrBefore(list, f.through)
		to, err := f.second(w, &f.recent, from, len(list)-1)
		f.through, f.state = list[to].No, list[firstEqual(list, to)].No
		f.recent.expire(list[to].Time)
		return err
	}
	return f.stepInBacklog(w)
}

func (f *Finder) stepInBacklog(w walker) (err error) {
	// If that checkpoint has gone, the one before it has yet to be compared with the one after.
	end, _ := indexOf(w.list, f.since)
	end = min(end, len(w.list)-1)
	if f.stretch == nil {
		first := end
		for seconds := 0; first > 0 && seconds < backlogSeconds; first-- {
			if !w.list[first-1].Time.Equal(w.list[first].Time) {
				seconds++
			}
		}
		f.stretch = &stretch{w.list[first].No, w.list[first].No, episodes{closed: f.refile}}
	}
	at := atOrBefore(w.list, f.stretch.through)
	if at < end {
		at, err = f.second(w, &f.stretch.episodes, at, end)
	}
	if f.stretch.through = w.list[at].No; at < end {
		return err
	}
	for family := range family(families) {
		f.stretch.close(family)
	}
	f.since, f.stretch = f.stretch.first, nil
	return err
}

// second compares a checkpoint with the last one of the next second, and gives that one's index.
func (f *Finder) second(w walker, into *episodes, from, end int) (to int, _ error) {
	changed := false
	for to = from + 1; ; to++ {
		changed = changed || !w.list[to].Minor || w.list[to].No != w.list[to-1].No+1
		// A file that first shows after a gap may be of any age, so its loss within that second counts.
		afterGap := to == from+1 && w.list[to].No != w.list[from].No+1
		if to == end || afterGap || !w.list[to+1].Time.Equal(w.list[to].Time) {
			break
		}
	}
	if !changed {
		return to, nil
	}
	deaths, err := w.deaths(from, to)
	for i := 0; err == nil && i < len(deaths); i++ {
		err = into.take(w, deaths[i])
	}
	if err != nil {
		f.routine[w.list[from].No] = struct{}{}
		err = fmt.Errorf("comparing checkpoints %d and %d: %w", w.list[from].No, w.list[to].No, err)
	}
	return to, err
}

// file judges a landmark that has just been completed, and those like it anew.
func (f *Finder) file(l Landmark) {
	l.Similar = f.census.like(l)
	f.census.add(l)
	for i, other := range f.notable {
		if other.Pattern == l.Pattern && other.No != l.No {
			f.notable[i].Similar = max(other.Similar, f.census.like(other)-1)
		}
	}
	f.note(l)
}

// refile takes a landmark that an earlier Finder has judged, and had more to go by.
func (f *Finder) refile(l Landmark) {
	if slices.ContainsFunc(f.notable, func(other Landmark) bool {
		return other.No == l.No && other.Pattern.kind().family() == l.Pattern.kind().family()
	}) {
		return
	}
	f.census.add(l)
	for i, other := range f.notable {
		if other.Pattern == l.Pattern && other.No >= f.adopted {
			f.notable[i].Similar = max(other.Similar, f.census.like(other)-1)
		}
	}
	l.Similar = routineAfter
	f.note(l)
}

// note adds a landmark, and keeps only the most notable.
func (f *Finder) note(l Landmark) {
	f.notable = slices.DeleteFunc(merge(f.notable, l), func(l Landmark) bool {
		if l.Routine() {
			f.demote(l)
		}
		return l.Routine()
	})
	if len(f.notable) > maxNotable {
		least := slices.MinFunc(f.notable, byWorth)
		f.notable = slices.DeleteFunc(f.notable, func(l Landmark) bool { return l == least })
		least.Similar = routineAfter
		f.demote(least)
	}
}

func byWorth(a, b Landmark) int {
	return cmp.Or(cmp.Compare(a.Rank().Class, b.Rank().Class), cmp.Compare(a.Rank().Weight, b.Rank().Weight))
}

// merge keeps a list in order. One checkpoint can be the last before several losses,
// and one loss can be reported twice, the second time in full.
func merge(list []Landmark, l Landmark) []Landmark {
	i := slices.IndexFunc(list, func(other Landmark) bool { return other.No == l.No && other.Pattern == l.Pattern })
	if i < 0 {
		at, _ := slices.BinarySearchFunc(list, l, func(a, b Landmark) int { return cmp.Compare(a.No, b.No) })
		return slices.Insert(list, at, l)
	}
	similar := max(list[i].Similar, l.Similar)
	if l.Loss.weight() > list[i].Loss.weight() {
		list[i] = l
	}
	list[i].Similar = similar
	return list
}

func (f *Finder) demote(l Landmark) {
	// Routine overwriting is what a database does all day. Ordinary history is for that.
	if l.Loss.Total() == l.Loss.Overwritten {
		return
	}
	if f.routine[l.No] = struct{}{}; f.Routine != nil {
		f.Routine(l)
	}
}

// UnderWay gives the landmarks whose losses may still be going on.
func (f *Finder) UnderWay() (list []Landmark) {
	for _, e := range f.recent.open {
		if e != nil {
			l := e.Landmark
			l.Similar = f.census.like(l)
			list = append(list, l)
		}
	}
	return list
}

// Findings gives what to hand on.
func (f *Finder) Findings() Findings {
	notable := slices.Clone(f.notable)
	for _, l := range f.UnderWay() {
		notable = merge(notable, l)
	}
	return Findings{f.through, slices.DeleteFunc(notable, Landmark.Routine)}
}

// Forget drops what is known of the checkpoints before the oldest one, and of routine ones that are gone.
func (f *Finder) Forget(list []nilfs.Checkpoint) {
	f.notable = slices.DeleteFunc(f.notable, func(l Landmark) bool { return l.No < list[0].No })
	maps.DeleteFunc(f.routine, func(no nilfs.CheckpointNo, _ struct{}) bool {
		_, kept := indexOf(list, no)
		return !kept
	})
}

// Ranker gives the worth of each checkpoint, by what is known now. One that has not
// been judged yet may hold anything, and so counts as the largest of landmarks.
func (f *Finder) Ranker() gc.Ranker {
	best := map[nilfs.CheckpointNo]Landmark{}
	for _, l := range slices.Concat(f.Findings().Notable, f.UnderWay()) {
		if other, ok := best[l.No]; !ok || byWorth(l, other) > 0 {
			best[l.No] = l
		}
	}
	return func(no nilfs.CheckpointNo) gc.Rank {
		if no == f.state || no >= f.through {
			return gc.Rank{Class: gc.Large, Weight: math.MaxInt64}
		}
		if l, ok := best[no]; ok {
			return l.Rank()
		}
		if _, routine := f.routine[no]; routine || no < f.since {
			return gc.Rank{Class: gc.Routine}
		}
		return gc.Rank{}
	}
}

// Backlog counts the checkpoints that an earlier Finder has judged, and this one has gone back over.
func (f *Finder) Backlog(list []nilfs.Checkpoint) int {
	return atOrBefore(list, f.adopted) - atOrBefore(list, f.since)
}
