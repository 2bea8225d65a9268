package when

import (
	"time"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

// Order remembers how far a volume's checkpoints are known to be in the order of
// their times, which never change. The zero Order knows nothing.
type Order struct{ through nilfs.Checkpoint }

// extend reports whether all checkpoints are in order.
func (o *Order) extend(c nilfs.Control) (bool, error) {
	// After a crash or a repair, a number may have gone to another checkpoint.
	next, err := c.Checkpoints(o.through.No, 1)
	if err != nil {
		return false, err
	}
	if len(next) == 0 || next[0].No != o.through.No || !next[0].Time.Equal(o.through.Time) {
		*o = Order{}
	}
	for cp, err := range nilfs.AllCheckpoints(c, o.through.No+1) {
		if err != nil || o.through.No != 0 && cp.Time.Before(o.through.Time) {
			return false, err
		}
		o.through = cp
	}
	return true, nil
}

// latestSettled gives the zero Checkpoint if none had settled by the moment.
func latestSettled(c nilfs.Control, moment time.Time) (best nilfs.Checkpoint, _ error) {
	if h, ok := c.(History); ok && h.Order != nil {
		if ordered, err := h.Order.extend(c); err != nil {
			return best, err
		} else if ordered {
			return bisect(c, h.Order.through.No, moment)
		}
	}
	for cp, err := range nilfs.AllCheckpoints(c, 0) {
		if err != nil {
			return nilfs.Checkpoint{}, err
		}
		if !Settled(cp).After(moment) && (best.No == 0 || !cp.Time.Before(best.Time)) {
			best = cp
		}
	}
	return best, nil
}

func bisect(c nilfs.Control, high nilfs.CheckpointNo, moment time.Time) (best nilfs.Checkpoint, _ error) {
	for best.No < high {
		middle := best.No + (high-best.No+1)/2
		next, err := c.Checkpoints(middle, 1)
		if err != nil {
			return nilfs.Checkpoint{}, err
		}
		if len(next) > 0 && next[0].No <= high && !Settled(next[0]).After(moment) {
			best = next[0]
		} else {
			high = middle - 1
		}
	}
	return best, nil
}
