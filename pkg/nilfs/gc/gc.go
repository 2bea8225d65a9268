// Package gc decides which checkpoints a NILFS2 volume keeps and which
// segments to clean, and carries that out through nilfs.Control. It works alike
// on a kernel mount, a FUSE mount and an unmounted image.
//
// A block is live while the present or any remaining checkpoint uses it. A
// pass first deletes the checkpoints that retention gives up, then lists what
// remains, and frees only what none of those needs. So every listed checkpoint
// stays whole, and one that becomes a snapshot during a pass is safe.
//
// Nothing else may clean or resize the volume during a call: a stale plan
// destroys data. Writers may go on.
package gc

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

// Policy ranks the segments that could be cleaned.
type Policy string

// The policies, where u is the live fraction of a segment.
const (
	CostBenefit Policy = "cost-benefit" // the highest (1-u)*age/(1+u); the default
	Greedy      Policy = "greedy"       // the lowest u
	Timestamp   Policy = "timestamp"    // the one written first
)

// ParsePolicy checks the name of a policy.
func ParsePolicy(name string) (Policy, error) {
	if p := Policy(name); p == CostBenefit || p == Greedy || p == Timestamp {
		return p, nil
	}
	return "", fmt.Errorf("%q is not a cleaner policy: use %s, %s or %s", name, CostBenefit, Greedy, Timestamp)
}

// Config says what to keep and how to clean.
type Config struct {
	// History is how far back checkpoints are kept while there is room. A gap
	// between two is then at most a tenth of its age.
	History time.Duration
	// MinHistory is kept even where writes are refused for it.
	MinHistory time.Duration
	Policy     Policy
	// WearLevelling makes about one victim in a hundred a fully live segment.
	WearLevelling bool
}

// Volume is what a cleaner works on.
type Volume struct {
	nilfs.Control
	// Device is only read, and must show what the file system has written: for
	// a mounted image, open it with nilfs.ReadBeside.
	Device nilfs.Device
}

// Cleaner cleans one volume. Between passes it remembers a bounded amount,
// about half a MiB at most. It is not safe for concurrent use.
type Cleaner struct {
	Config
	// Rank, if set, is asked about every checkpoint in each pass.
	Rank  Ranker
	table table
	picks int // since the last one for wear levelling
	// underPressure says that space was needed since the volume last had nothing to clean.
	underPressure bool
	// idleAt is the newest checkpoint at which nothing was left to clean.
	idleAt nilfs.CheckpointNo
	// unreadable segments are left alone until the given time, so that one of
	// them does not fail every pass.
	unreadable map[nilfs.SegmentNo]time.Time
}

// Goal says how hard a pass tries.
type Goal struct {
	// Bytes is the space to gain, for which history gives way. With 0, only
	// segments that are nearly dead are cleaned.
	Bytes int64
	// Urgent accepts any gain, because writes are about to be refused.
	Urgent bool
	// Cheap lets every class of checkpoint give way, but cleans only segments
	// that are well worth it. It is for space that no writer is waiting for.
	Cheap bool
	// KeepHistory lets no history give way. Where some would have to, the pass
	// cleans nothing and reports Crowded, so that its caller can grow the volume.
	KeepHistory bool
}

// Damage is a segment that failed its checks and was set aside, unchanged.
type Damage struct {
	Segment nilfs.SegmentNo
	Err     error
}

// Result says what a pass did.
type Result struct {
	Cleaned []nilfs.SegmentNo
	Moved   int64 // bytes of live blocks
	Deleted int   // checkpoints
	Cut     int   // of Deleted, those that would have stayed if there had been room
	Damaged []Damage
	Crowded bool // see Goal.KeepHistory
}

// Progress reports whether another pass may achieve more.
func (r Result) Progress() bool { return len(r.Cleaned) > 0 || r.Cut > 0 || len(r.Damaged) > 0 }

// The highest live fraction of a victim. Cleaning at u writes u/(1-u) bytes
// for each byte that it gains.
const (
	idleLimit    = 0.15 // when no space is needed
	historyLimit = 0.73 // beyond this, history gives way first
	normalLimit  = 0.90
	urgentLimit  = 0.98
)

// Pass applies retention and then cleans one batch of segments, as many as the
// goal needs and as safely fit into the free space.
func (c *Cleaner) Pass(v Volume, now time.Time, goal Goal) (Result, error) {
	p, err := newPass(v)
	if err != nil {
		return Result{}, err
	}
	if len(p.writeFailed) > 0 {
		err := p.reuseWriteFailed()
		return p.result, err
	}
	maps.DeleteFunc(c.unreadable, func(_ nilfs.SegmentNo, until time.Time) bool { return now.After(until) })
	p.idle = slices.DeleteFunc(p.idle, func(s nilfs.Segment) bool { return !c.unreadable[s.No].IsZero() })
	err = c.run(p, now, goal)
	for _, no := range p.failed {
		if c.unreadable == nil {
			c.unreadable = map[nilfs.SegmentNo]time.Time{}
		}
		c.unreadable[no] = now.Add(time.Hour)
	}
	if p.result.Deleted > 0 && len(p.result.Cleaned) == 0 {
		_, syncErr := v.Sync()
		err = errors.Join(err, syncErr)
	}
	return p.result, err
}

func (c *Cleaner) run(p *pass, now time.Time, goal Goal) error {
	if err := p.listCheckpoints(); err != nil {
		return err
	}
	if p.budget < fixedCost {
		return nil // even a checkpoint may not fit
	}
	if err := p.delete(c.timeline(p, now).expired(max(c.History, c.MinHistory))); err != nil {
		return err
	}
	if goal.Bytes == 0 && p.result.Deleted == 0 && p.existing.newest() == c.idleAt {
		c.table = table{} // an idle volume costs no memory
		return nil
	}
	if err := c.table.refresh(p); err != nil {
		return err
	}
	want := p.blocksIn(goal.Bytes)
	victims, err := c.victims(p, now, goal)
	if err != nil {
		return err
	}
	if len(victims.victims) == 0 && !p.result.Crowded {
		// The table is worth its memory only while space keeps running short.
		if c.idleAt = p.existing.newest(); want == 0 && !c.underPressure {
			c.table = table{}
		}
		c.underPressure = false
	}
	c.underPressure = c.underPressure || want > 0
	return p.clean(victims)
}

func (c *Cleaner) victims(p *pass, now time.Time, goal Goal) (*batch, error) {
	switch {
	case goal.Bytes <= 0:
		return c.choose(p, 0, idleLimit)
	case goal.KeepHistory:
		return c.newCutter(p, goal).sparing(c.timeline(p, now), goal)
	}
	return c.newCutter(p, goal).cutting(c.timeline(p, now), goal)
}

func (c *Cleaner) timeline(p *pass, now time.Time) timeline {
	t := newTimeline(p.checkpoints, now)
	if c.Rank != nil {
		for i := range t.entries {
			t.entries[i].rank = c.Rank(t.entries[i].no)
		}
	}
	return t
}
