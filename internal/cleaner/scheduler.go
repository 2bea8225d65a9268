package cleaner

import (
	"cmp"
	"context"
	"math"
	"slices"
	"sync"
	"time"
)

const (
	// maxTurns bounds the memory and I/O of all passes together.
	maxTurns = 3
	// turnTime is how long a pass counts against that, so that one which hangs
	// holds up nobody for longer.
	turnTime = 5 * time.Second

	// maxSlack is the slack of work that nothing waits for.
	maxSlack = math.MaxFloat64
)

// scheduler lets a few workers work at a time, those in most danger first. A nil
// *scheduler lets all.
type scheduler struct {
	mu      sync.Mutex
	taken   int
	waiting []*waiter
}

type waiter struct {
	slack float64
	ready chan struct{}
}

// take waits for a turn or the end of ctx. The lower slack, the sooner.
func (t *scheduler) take(ctx context.Context, slack float64) (release func()) {
	if t == nil {
		return func() {}
	}
	me := &waiter{slack, make(chan struct{})}
	t.mu.Lock()
	t.waiting = append(t.waiting, me)
	t.grant()
	t.mu.Unlock()
	select {
	case <-me.ready:
	case <-ctx.Done():
	}
	end := sync.OnceFunc(func() {
		t.mu.Lock()
		defer t.mu.Unlock()
		if i := slices.Index(t.waiting, me); i >= 0 {
			t.waiting = slices.Delete(t.waiting, i, i+1)
			return
		}
		t.taken--
		t.grant()
	})
	timer := time.AfterFunc(turnTime, end)
	return func() {
		timer.Stop()
		end()
	}
}

func (t *scheduler) grant() {
	slices.SortStableFunc(t.waiting, func(a, b *waiter) int { return cmp.Compare(a.slack, b.slack) })
	for ; t.taken < maxTurns && len(t.waiting) > 0; t.taken++ {
		close(t.waiting[0].ready)
		t.waiting = t.waiting[1:]
	}
}
