package replication

import (
	"context"
	"io"
	"slices"

	"golang.org/x/sync/semaphore"
	"golang.org/x/time/rate"
)

const (
	// These bound the memory of a node's transfers to one destination. Full streams
	// have a queue of their own, since they can take hours.
	maxFull, maxIncrements = 1, 3

	rateBurst = 64 << 10
)

// Rate limits the bytes of any number of transfers together.
type Rate struct{ limiter *rate.Limiter }

// NewRate takes 0 for no limit.
func NewRate(bytesPerSecond int64) Rate {
	if bytesPerSecond <= 0 {
		return Rate{rate.NewLimiter(rate.Inf, rateBurst)}
	}
	return Rate{rate.NewLimiter(rate.Limit(bytesPerSecond), rateBurst)}
}

// Meter gives a writer that keeps nothing, and takes as long as the rate asks.
func (r Rate) Meter(ctx context.Context) io.Writer {
	return writerFunc(func(p []byte) (int, error) {
		for part := range slices.Chunk(p, rateBurst) {
			if err := r.limiter.WaitN(ctx, len(part)); err != nil {
				return 0, err
			}
		}
		return len(p), nil
	})
}

type writerFunc func([]byte) (int, error)

func (f writerFunc) Write(p []byte) (int, error) { return f(p) }

// Limits is shared by the replicators whose destinations are in one place.
type Limits struct {
	rate             Rate
	full, increments *semaphore.Weighted
}

// NewLimits may be given a rate that others share too.
func NewLimits(r Rate) *Limits {
	return &Limits{r, semaphore.NewWeighted(maxFull), semaphore.NewWeighted(maxIncrements)}
}

// admit waits for a transfer's turn. It gives nil for a full one in the background that would have to wait.
func (l *Limits) admit(ctx context.Context, t Transfer, within *Transfer) (done func(), _ error) {
	if l == nil || within != nil && within.From != 0 { // which has a turn, and lends it
		return func() {}, nil
	}
	queue := l.increments
	if t.From == 0 {
		queue = l.full
	}
	if t.From == 0 && t.Background {
		if !queue.TryAcquire(1) {
			return done, nil
		}
	} else if err := queue.Acquire(ctx, 1); err != nil {
		return nil, err
	}
	return func() { queue.Release(1) }, nil
}
