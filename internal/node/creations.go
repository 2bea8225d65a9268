package node

import (
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/pool"
)

// abandonAfter is three times the provisioner's longest pause between tries.
const abandonAfter = 15 * time.Minute

// creations runs one job for each volume name. A copy can take far longer than
// its caller waits, so the job goes on alone and a retry joins it. One that
// nobody has asked after for a long time is stopped, and leaves nothing.
type creations struct {
	start func(job func(context.Context))

	mu   sync.Mutex
	jobs map[string]*creation
}

type creation struct {
	done    chan struct{}
	callers int
	abandon *time.Timer // runs while there are no callers
	volume  pool.Volume
	err     error
}

// join gives the volume that create finds or makes.
func (c *creations) join(ctx context.Context, name string, create func(context.Context) (pool.Volume, error)) (pool.Volume, error) {
	job, running := c.job(name, create)
	v, err := c.await(ctx, name, job)
	if err != nil || !running {
		return v, err
	}
	// That job may have looked before this call came, and before a deletion or
	// an expansion. Any job that runs by now began later.
	job, _ = c.job(name, create)
	return c.await(ctx, name, job)
}

func (c *creations) await(ctx context.Context, name string, job *creation) (pool.Volume, error) {
	defer c.leave(job)
	select {
	case <-job.done:
		c.forget(name, job)
		return job.volume, job.err
	case <-ctx.Done():
		return pool.Volume{}, fmt.Errorf("volume %q is still being made: %w", name, ctx.Err())
	}
}

func (c *creations) job(name string, create func(context.Context) (pool.Volume, error)) (_ *creation, running bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if job := c.jobs[name]; job != nil {
		job.callers++
		job.abandon.Stop()
		return job, true
	}
	if c.jobs == nil {
		c.jobs = map[string]*creation{}
	}
	job := &creation{done: make(chan struct{}), callers: 1}
	wanted, abandon := context.WithCancel(context.Background())
	job.abandon = time.AfterFunc(abandonAfter, func() {
		abandon()
		<-job.done
		c.forget(name, job)
	})
	job.abandon.Stop()
	c.jobs[name] = job
	c.start(func(ctx context.Context) {
		defer close(job.done)
		ctx, cancel := context.WithCancel(ctx)
		defer cancel()
		defer context.AfterFunc(wanted, cancel)()
		// A failure stays until a caller has seen it. Otherwise a slow one
		// would only ever show as time-outs.
		if job.volume, job.err = create(ctx); job.err == nil {
			c.forget(name, job)
		}
	})
	return job, false
}

func (c *creations) leave(job *creation) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if job.callers--; job.callers == 0 {
		job.abandon.Reset(abandonAfter)
	}
}

func (c *creations) forget(name string, job *creation) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.jobs[name] == job {
		delete(c.jobs, name)
	}
}
