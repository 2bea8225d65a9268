package archive

import (
	"cmp"
	"slices"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/replication"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

// level is the longest of the periods of which a point is the first. It builds on the
// last point of at least its own level, so that those in between can go.
type level int

var periods = [...]time.Duration{0, 5 * time.Minute, time.Hour, 24 * time.Hour}

const (
	// Points are thinned to a period once they are this many times as old.
	thinAfter = 10
	// maxChain bounds the streams of one restore.
	maxChain = 100
	// Increments of up to leastFullBytes never call for a full copy.
	leastFullBytes = 128 << 20
)

func (h head) levelOf(cp nilfs.Checkpoint) (l level) {
	if len(h.Points) == 0 {
		return level(len(periods) - 1)
	}
	if i, again := h.index(cp.No); again {
		return h.Points[i].Level
	}
	last := h.Points[len(h.Points)-1]
	for i, period := range periods {
		if i > 0 && cp.No > last.Checkpoint && !cp.Time.Truncate(period).Equal(last.Time.Truncate(period)) {
			l = level(i)
		}
	}
	return l
}

// next gives the transfer that is most needed: the present, then landmarks and snapshots from the
// newest back, then what keeps forgotten states in the store, and then a full copy that shortens restores.
func (h head) next(s replication.Source, now time.Time, history time.Duration) (*replication.Transfer, error) {
	resumed := h.resumed(s)
	if resumed != nil && !resumed.Background {
		return resumed, nil
	}
	if lacks, err := h.lacksPresent(s); err != nil {
		return nil, err
	} else if lacks {
		return &replication.Transfer{At: s.Newest(), From: h.baseFor(s.Newest(), s)}, nil
	}
	cp := h.missing(s, now.Add(-history))
	if resumed != nil && (cp == nil || cp.No == resumed.At.No) {
		return resumed, nil
	}
	if cp = cmp.Or(cp, h.toRebase(s)); cp != nil {
		return &replication.Transfer{At: *cp, From: h.baseFor(*cp, s), Background: true}, nil
	}
	if last := h.Points[len(h.Points)-1]; h.needsFull(last, history) {
		i, _ := s.Index(last.Checkpoint) // or the present would be lacking
		resumed = &replication.Transfer{At: s.Checkpoints[i], Background: true}
	}
	return resumed, nil
}

// resumed gives the unfinished transfer, if the source can go on with it.
func (h head) resumed(s replication.Source) *replication.Transfer {
	p := h.Pending
	if p == nil || !s.Has(p.Checkpoint) || p.Base != 0 && !s.Has(p.Base) {
		return nil
	}
	i, _ := s.Index(p.Checkpoint)
	later, _ := h.index(p.Checkpoint)
	return &replication.Transfer{At: s.Checkpoints[i], From: p.Base, Background: later < len(h.Points)}
}

func (h head) lacksPresent(s replication.Source) (bool, error) {
	if len(h.Points) == 0 {
		return true, nil
	}
	last := h.Points[len(h.Points)-1].Checkpoint
	if last == s.Newest().No || !s.Has(last) {
		return last != s.Newest().No, nil
	}
	same, err := s.Unchanged(last, s.Newest().No)
	return !same, err
}

// missing gives the newest snapshot or landmark that is no point.
func (h head) missing(s replication.Source, horizon time.Time) *nilfs.Checkpoint {
	for _, cp := range slices.Backward(s.Checkpoints) {
		if _, has := h.index(cp.No); !has && (cp.Snapshot || s.Landmarks[cp.No] != "" && cp.Time.After(horizon) && cp.No >= h.Forgotten) {
			return &cp
		}
	}
	return nil
}

// baseFor gives 0 if no point is left in the source.
func (h head) baseFor(cp nilfs.Checkpoint, s replication.Source) nilfs.CheckpointNo {
	own := h.levelOf(cp)
	_, again := h.index(cp.No)
	candidates := slices.DeleteFunc(slices.Clone(h.Points), func(p point) bool { return !s.Has(p.Checkpoint) || again && h.needsHidden(p) })
	if len(candidates) == 0 {
		return 0
	}
	return slices.MinFunc(candidates, func(a, b point) int {
		distance := func(p point) nilfs.CheckpointNo { return max(p.Checkpoint, cp.No) - min(p.Checkpoint, cp.No) }
		return cmp.Or(cmp.Compare(min(b.Level, own), min(a.Level, own)), cmp.Compare(distance(a), distance(b)))
	}).Checkpoint
}

// needsFull reports whether restoring what a point builds on takes long, or keeps old data for long beyond the history.
func (h head) needsFull(p point, history time.Duration) bool {
	chain, err := h.chain(p)
	if err != nil || len(chain) == 1 {
		return err != nil
	}
	var increments int64
	for _, p := range chain[1 : len(chain)-1] {
		increments += p.Bytes
	}
	return len(chain) > maxChain || p.Time.Sub(chain[0].Time) > max(history/2, periods[len(periods)-1]) || increments > max(chain[0].Bytes, leastFullBytes)
}

// bases gives the last point of each level or a higher one, and what an unfinished transfer needs.
func (h head) bases() (nos []nilfs.CheckpointNo) {
	next := level(0)
	for _, p := range slices.Backward(h.Points) {
		if p.Level >= next {
			nos, next = append(nos, p.Checkpoint), p.Level+1
		}
	}
	if p := h.Pending; p != nil {
		nos = append(nos, p.Checkpoint, cmp.Or(p.Base, p.Checkpoint))
	}
	return nos
}

// annotated gives the points with what the source says of them now.
func (h head) annotated(s replication.Source) []point {
	points := slices.Clone(h.Points)
	for i := range points {
		p := &points[i]
		at, found := s.Index(p.Checkpoint)
		p.Snapshot, p.Landmark = found && s.Checkpoints[at].Snapshot, cmp.Or(s.Landmarks[p.Checkpoint], p.Landmark)
		if !found || !p.Changed.IsZero() {
			continue
		}
		for n, cp := range s.Checkpoints[at+1:] {
			if cp.No != p.Checkpoint+1+nilfs.CheckpointNo(n) {
				break
			} else if !cp.Minor {
				p.Changed = cp.Time.UTC()
				break
			}
		}
	}
	return points
}

// thinned gives the points that are worth keeping, and all on which those build.
func (h head) thinned(now time.Time, history time.Duration) []point {
	kept := map[nilfs.CheckpointNo]bool{}
	keep := func(p point) {
		chain, _ := h.chain(p) // a writer has made them all
		for _, p := range chain {
			kept[p.Checkpoint] = true
		}
	}
	for i, p := range h.Points {
		if !h.hides(p) && (i == len(h.Points)-1 || p.Snapshot || p.worthKeeping(h.Points[i+1].Time, now, history)) {
			keep(p)
		}
	}
	if h.Pending != nil {
		keep(h.Pending.point)
		if i, again := h.index(h.Pending.Checkpoint); again {
			keep(h.Points[i])
		}
	}
	return slices.DeleteFunc(slices.Clone(h.Points), func(p point) bool { return !kept[p.Checkpoint] })
}

// worthKeeping judges a point by the time for which it stands, which ends at next.
func (p point) worthKeeping(next, now time.Time, history time.Duration) bool {
	if next.Before(p.Time) { // the clock went back
		next = p.Time
	}
	age, needed := now.Sub(next), level(0)
	for i, period := range periods {
		if age >= thinAfter*period {
			needed = level(i)
		}
	}
	return age < history && (p.Landmark != "" || p.Level >= needed || next.Sub(p.Time) >= periods[needed])
}
