package cleaner

import (
	"time"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

const (
	// topSpeed is the fastest that a writer is taken to use up space, in bytes per second.
	topSpeed = 2 << 30
	// unseenBytes is what the kernel may hold dirty before it writes any out.
	// It refuses writes as if that had been written.
	unseenBytes = 16 << 20

	busyPoll   = 2 * time.Millisecond
	steadyPoll = 20 * time.Millisecond
	idlePoll   = time.Second
)

// watermarks are levels of the space that writers may take, in bytes.
type watermarks struct {
	free   int64 // the level now
	danger int64 // below this, writers are held back
	safe   int64 // and from this on they are let go
	start  int64 // below this, cleaning starts
	stop   int64 // and it ends here
	floor  int64 // at or below this, writes are refused
	// shown is the part of start and stop that is there only for df to show.
	shown int64
}

// shownPercent of a volume stays free where df counts history as used, since programs
// that watch their disk stop at 90%.
const shownPercent = 13

// newWatermarks keeps as little free as is safe: whatever is free can neither hold
// history nor let garbage ripen. snapshotBytes is what only snapshots hold, and rate is how
// many bytes are written in a second. With watched, it also keeps shownPercent.
func newWatermarks(g ondisk.Geometry, s state, snapshotBytes, rate int64, watched bool) watermarks {
	g.Segments = s.Segments
	segment, reserved := g.SegmentBytes(), int64(g.ReservedSegments())
	capacity := (int64(s.Segments) - reserved) * segment
	spare := max(capacity-int64(s.newest.Blocks)*int64(g.BlockSize)-snapshotBytes, 0)

	danger := unseenBytes + 2*segment + min(capacity/200, 256<<20)
	start := danger + max(unseenBytes/2, 2*segment, capacity/100, min(rate, spare/16))
	stop := start + max(4*segment, capacity/100)
	// A nearly full volume gets a share of what it has to spare.
	scale := min(1, 0.6*float64(spare)/float64(stop))
	level := func(bytes, leastSegments int64) int64 { return max(int64(float64(bytes)*scale), leastSegments*segment) }
	m := watermarks{
		free: (int64(s.Clean) - reserved) * segment, floor: segment,
		danger: level(danger, 3), start: level(start, 4), stop: level(stop, 5),
	}
	m.safe = min(m.start, m.danger+unseenBytes)
	if watched {
		m.shown = max(min(capacity*shownPercent/100-m.start, spare*6/10-m.stop), 0)
		m.start, m.stop = m.start+m.shown, m.stop+m.shown
	}
	return m
}

// pause is how long a worker may leave its volume alone.
type pause struct {
	sudden time.Duration // until the fastest writer is in danger
	steady time.Duration // until the writers at work are halfway to where cleaning starts
}

// pause takes the bytes that are written in a second.
func (m watermarks) pause(rate float64) pause {
	lasts := func(bytes int64, speed float64, least time.Duration) time.Duration {
		return max(time.Duration(min(float64(bytes)/speed, idlePoll.Seconds())*float64(time.Second)), least)
	}
	return pause{
		sudden: lasts(m.free-m.danger, topSpeed, busyPoll),
		steady: lasts(max(m.free-m.start, m.floor), 2*max(rate, 1), steadyPoll),
	}
}
