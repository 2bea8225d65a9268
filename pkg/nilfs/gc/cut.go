package gc

import (
	"slices"
	"sort"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

// stage is one attempt to gain space, in which the classes up to one may give way.
type stage struct {
	upTo  Class
	limit float64 // the highest live fraction of a victim
}

// stages gives the attempts that a goal allows, the mildest first.
func (g Goal) stages() []stage {
	switch {
	case g.Cheap:
		return []stage{{Routine, historyLimit}, {Unusual, historyLimit}, {Large, historyLimit}, {Held, historyLimit}}
	case g.Urgent:
		return []stage{{Routine, normalLimit}, {Unusual, normalLimit}, {Large, urgentLimit}, {Held, urgentLimit}}
	}
	return []stage{{Routine, normalLimit}, {Unusual, normalLimit}}
}

// cutter decides which checkpoints give way to a goal.
type cutter struct {
	*Cleaner
	p    *pass
	want int // blocks
	// enough is the part of want that the table must promise.
	enough int
}

func (c *Cleaner) newCutter(p *pass, goal Goal) cutter {
	// The table may be a sample, and then stands for many times its own size.
	// An urgent pass must gain more than writers take between two of them.
	share := 16
	if goal.Urgent {
		share = 4
	}
	want := p.blocksIn(goal.Bytes)
	return cutter{c, p, want, min(want, max(len(c.table.segments)/share, 2)*p.geo.BlocksPerSegment)}
}

// gain estimates the blocks that cleaning would win once some checkpoints were gone.
func (c cutter) gain(gone []timelineEntry, limit float64) int {
	return c.table.gain(c.p, c.p.existing.without(numbers(gone)), limit)
}

func (c cutter) worthASegment(gone []timelineEntry, limit float64) bool {
	return len(gone) > 0 && c.gain(gone, limit)-c.gain(nil, limit) >= c.p.geo.BlocksPerSegment
}

func (c cutter) deletable(order []timelineEntry) []timelineEntry {
	return slices.DeleteFunc(order, func(e timelineEntry) bool { return c.p.busy[e.no] })
}

// sparing chooses victims with all history kept, unless history stands in the way.
func (c cutter) sparing(t timeline, goal Goal) (*batch, error) {
	last := goal.stages()[len(goal.stages())-1]
	if !c.worthASegment(t.ranked(0), last.limit) {
		return c.choose(c.p, c.want, last.limit)
	}
	victims, err := newBatch(c.p), error(nil)
	if c.gain(nil, historyLimit) >= c.enough {
		victims, err = c.choose(c.p, c.want, historyLimit)
	}
	c.p.result.Crowded = err == nil && len(victims.victims) == 0
	return victims, err
}

// cutting deletes as little history as makes the gain affordable, and chooses victims.
func (c cutter) cutting(t timeline, goal Goal) (*batch, error) {
	order, stages := c.deletable(t.ranked(c.MinHistory)), goal.stages()
	// A pass that gains less than this cannot keep up with a writer.
	least := min(c.enough, max(len(c.table.segments)/32, 2)*c.p.geo.BlocksPerSegment)
	for i, s := range stages {
		count := sort.Search(len(order), func(i int) bool { return order[i].rank.Class > s.upTo })
		last := i == len(stages)-1 || count == len(order)
		if last {
			s.limit = stages[len(stages)-1].limit
		} else if c.gain(order[:count], s.limit) < least {
			continue
		}
		enough := c.enough
		if count > 0 && order[count-1].rank.Class > Routine {
			enough = least
		}
		victims, err := c.attempt(order[:count], enough, s.limit)
		if err != nil || last || len(victims.victims) > 0 || c.p.result.Cut > 0 {
			return victims, err
		}
	}
	return newBatch(c.p), nil
}

// attempt cuts and chooses. The estimates leave out what a pass itself writes, so
// where they promise enough and it finds nothing, it asks them for more.
func (c cutter) attempt(order []timelineEntry, enough int, most float64) (*batch, error) {
	for ; ; enough *= 2 {
		limit, err := c.cut(order, enough, most)
		if err != nil {
			return nil, err
		}
		victims, err := c.choose(c.p, c.want, limit)
		if err != nil || len(victims.victims) > 0 || c.p.result.Cut > 0 || len(order) == 0 || enough > c.gain(order, most) {
			return victims, err
		}
	}
}

// cut deletes the fewest checkpoints from the start of order that let enough
// blocks be gained, and gives the limit for victims.
func (c cutter) cut(order []timelineEntry, enough int, limit float64) (float64, error) {
	if len(order) == 0 {
		return limit, nil
	}
	// Only common checkpoints give way just to make cleaning cheaper.
	if order[len(order)-1].rank.Class <= Routine && c.gain(order, historyLimit) >= enough {
		limit = historyLimit
	}
	if !c.worthASegment(order, limit) {
		return limit, nil
	}
	enough = min(enough, c.gain(order, limit))
	gone := order[:sort.Search(len(order), func(count int) bool { return c.gain(order[:count], limit) >= enough })]
	// A rare checkpoint that frees little need not go with a costlier one after it.
	for i := len(gone) - 2; i >= max(len(gone)-maxReprieves, 0) && gone[i].rank.Class > Routine; i-- {
		if others := slices.Delete(slices.Clone(gone), i, i+1); c.gain(others, limit) >= enough {
			gone = others
		}
	}
	before := c.p.result.Deleted
	err := c.p.delete(numbers(gone))
	c.p.result.Cut += c.p.result.Deleted - before
	return limit, err
}

// maxReprieves bounds the estimates that one pass makes for single checkpoints.
const maxReprieves = 64

func numbers(entries []timelineEntry) []nilfs.CheckpointNo {
	nos := make([]nilfs.CheckpointNo, len(entries))
	for i, e := range entries {
		nos[i] = e.no
	}
	return nos
}
