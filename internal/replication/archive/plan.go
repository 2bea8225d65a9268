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
	leastFullBytes = 16 << 20
)

func (h head) levelOf(cp nilfs.Checkpoint) (l level) {
	if len(h.Points) == 0 {
		return level(len(periods) - 1)
	}
	last := h.Points[len(h.Points)-1]
	for i, period := range periods {
		if i > 0 && cp.No > last.Checkpoint && !cp.Time.Truncate(period).Equal(last.Time.Truncate(period)) {
			l = level(i)
		}
	}
	return l
}

// wanted gives the checkpoint that is most needed: the present, and then landmarks and snapshots from the newest back.
func (h head) wanted(s replication.Source, horizon time.Time) (*nilfs.Checkpoint, error) {
	newest := s.Newest()
	if len(h.Points) == 0 {
		return &newest, nil
	}
	if last := h.Points[len(h.Points)-1].Checkpoint; !s.Has(last) {
		return &newest, nil
	} else if last != newest.No {
		if same, err := s.Unchanged(last, newest.No); err != nil || !same {
			return &newest, err
		}
	}
	for _, cp := range slices.Backward(s.Checkpoints) {
		if _, has := h.index(cp.No); !has && (cp.Snapshot || s.Landmarks[cp.No] != "" && cp.Time.After(horizon)) {
			return &cp, nil
		}
	}
	return nil, nil //nolint:nilnil // as for Destination.Next
}

// baseFor gives 0 where a full copy is due: no point is left in the source, or restoring
// the best one would take long, or would keep old data for long beyond the history.
func (h head) baseFor(cp nilfs.Checkpoint, s replication.Source, history time.Duration) nilfs.CheckpointNo {
	own := h.levelOf(cp)
	candidates := slices.DeleteFunc(slices.Clone(h.Points), func(p point) bool { return !s.Has(p.Checkpoint) })
	if len(candidates) == 0 {
		return 0
	}
	base := slices.MinFunc(candidates, func(a, b point) int {
		distance := func(p point) nilfs.CheckpointNo { return max(p.Checkpoint, cp.No) - min(p.Checkpoint, cp.No) }
		return cmp.Or(cmp.Compare(min(b.Level, own), min(a.Level, own)), cmp.Compare(distance(a), distance(b)))
	})
	chain, err := h.chain(base)
	if err != nil || len(chain) >= maxChain || cp.Time.Sub(chain[0].Time) > max(history/2, periods[len(periods)-1]) {
		return 0
	}
	var increments int64
	for _, p := range chain[1:] {
		increments += p.Bytes
	}
	if increments > max(chain[0].Bytes, leastFullBytes) {
		return 0
	}
	return base.Checkpoint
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
		if i == len(h.Points)-1 || p.Snapshot || p.worthKeeping(h.Points[i+1].Time, now, history) {
			keep(p)
		}
	}
	if h.Pending != nil {
		keep(h.Pending.point)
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
