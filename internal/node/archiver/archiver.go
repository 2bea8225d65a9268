// Package archiver archives the volumes of a pool whose settings ask for that.
//
// The controller hands over each volume's key and its store's credentials, which
// stay in memory. So after a restart nothing is archived until a controller is up.
package archiver

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/api"
	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/pool"
	"github.com/nilfs-csi/nilfs-csi/internal/replication"
	"github.com/nilfs-csi/nilfs-csi/internal/replication/archive"
)

const (
	// tick is how often the records are compared with the workers, and the workers' wants collected.
	tick = 500 * time.Millisecond
	// stopTime is how long Run waits for a worker that a stopped FUSE server holds up.
	stopTime = 10 * time.Second
	// An archive is behind once it lacks this many intervals, and either has failed or lacks slack more.
	behindIntervals, slack = 3, time.Minute
)

func interval(s pool.Settings) time.Duration {
	return cmp.Or(time.Duration(s.ArchiveInterval), archive.DefaultInterval)
}

func history(s pool.Settings) time.Duration {
	return cmp.Or(time.Duration(s.ArchiveHistory), archive.DefaultHistory)
}

func archived(v pool.Volume) bool { return v.Settings.Archive != "" && !v.Shared() }

// Archiver is safe for concurrent use.
type Archiver struct {
	pool *pool.Pool
	node ids.Node
	rate replication.Rate

	stopped context.Context //nolint:containedctx // workers start on demand, and end with Run
	stop    context.CancelFunc
	running sync.WaitGroup

	mu      sync.Mutex // also guards the shared fields of each worker
	workers map[ids.Key]*worker
	stores  map[string]*store
}

// New gives an archiver whose pushes keep to a rate, which others may share.
func New(p *pool.Pool, node ids.Node, rate replication.Rate) *Archiver {
	a := &Archiver{pool: p, node: node, rate: rate, workers: map[ids.Key]*worker{}, stores: map[string]*store{}}
	a.stopped, a.stop = context.WithCancel(context.Background())
	return a
}

// Run archives until ctx ends.
func (a *Archiver) Run(ctx context.Context) {
	for ticks := time.Tick(tick); ctx.Err() == nil; {
		a.reconcile()
		select {
		case <-ctx.Done():
		case <-ticks:
		}
	}
	a.mu.Lock()
	a.stop()
	a.mu.Unlock()
	ended := make(chan struct{})
	go func() {
		a.running.Wait()
		close(ended)
	}()
	select {
	case <-ended:
	case <-time.After(stopTime):
	}
}

func (a *Archiver) reconcile() {
	volumes, _ := a.pool.Volumes(pool.Page{})
	for _, v := range volumes {
		a.worker(v)
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	for key, w := range a.workers {
		if v, err := a.pool.Volume(key); err != nil || v.Settings != w.settings {
			w.notice(v.Settings)
		}
	}
}

// worker gives a volume's worker, which it starts if need be, or nil if the volume has no archive.
func (a *Archiver) worker(v pool.Volume) *worker {
	if a == nil || !archived(v) {
		return nil
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	w := a.workers[v.Key]
	if w == nil && a.stopped.Err() == nil {
		w = newWorker(a, v)
		a.workers[v.Key] = w
		a.running.Go(func() { w.run(a.stopped) })
	}
	return w
}

// Status says how a volume's archive is doing.
type Status struct {
	Store string
	// Current is when the archive last lacked nothing, and zero if it has never been whole.
	Current time.Time
	// Lag is the most work that it can lack.
	Lag time.Duration
	// Failure is that of the last push.
	Failure error
	// Behind says that someone should look at it.
	Behind bool
}

// Status reports false for a volume that has no archive. A nil Archiver has none, here and below.
func (a *Archiver) Status(v pool.Volume) (Status, bool) {
	w := a.worker(v)
	if w == nil {
		return Status{}, false
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	s := Status{Store: v.Settings.Archive, Current: w.state.Current, Lag: time.Since(cmp.Or(w.state.Current, w.state.Since)), Failure: w.failure}
	late := s.Lag - behindIntervals*interval(v.Settings)
	s.Behind = late > 0 && s.Failure != nil || min(late, time.Since(w.started)) > slack
	return s, true
}

// Staged holds all pushes until the controller has said whose the volume is now.
func (a *Archiver) Staged(v pool.Volume) {
	if w := a.worker(v); w != nil {
		w.reconfirm()
	}
}

// Unstaged has the volume's last state pushed at once.
func (a *Archiver) Unstaged(key ids.Key) {
	if a == nil {
		return
	}
	v, _ := a.pool.Volume(key) // the zero one has no archive
	if w := a.worker(v); w != nil {
		w.rouse()
	}
}

// Finish archives the last state of a volume that is about to be deleted, and dates the
// archive's end. It fails only while trying again can save something that would be lost.
func (a *Archiver) Finish(ctx context.Context, v pool.Volume) error {
	w := a.worker(v)
	if w == nil {
		return nil
	}
	if err := w.finish(ctx); err != nil {
		return fmt.Errorf("its archive in %s is %w, and the volume stays until that has its last state: %v", v.Settings.Archive, api.ErrUnavailable, err) //nolint:errorlint // the cause must not decide the code
	}
	return nil
}

// Outcome is how far an archive has come with forgetting.
type Outcome int

// The outcomes.
const (
	// NoArchive means that the volume has never had one.
	NoArchive Outcome = iota
	// Erased means that the store has none of the forgotten states.
	Erased
	// Hidden means that they cannot be restored, but that later moments still build on their objects.
	Hidden
	// Pending means that the archive will forget when it has caught up.
	Pending
	// Unreached means that an archive that the volume has left still has them.
	Unreached
)

// forgetTime is how long Forget waits for the archive.
const forgetTime = 20 * time.Second

// Forget runs local, which forgets in the volume, while no push pins anything. The archive then forgets the same.
func (a *Archiver) Forget(ctx context.Context, v pool.Volume, local func() (replication.Forgotten, error)) (Outcome, error) {
	w := a.worker(v)
	if w == nil {
		f, err := local()
		if a == nil || err != nil {
			return NoArchive, err
		}
		if state := a.pool.Archiving(v.Key); state.NamespaceUID != "" {
			return Unreached, a.pool.SetArchiving(v.Key, withForgotten(state, f))
		}
		return NoArchive, nil
	}
	err := w.interrupt(ctx, func() error {
		f, err := local()
		if err != nil {
			return err
		}
		return w.save(func(s *pool.Archiving) { *s = withForgotten(*s, f) })
	})
	if err != nil {
		return Pending, err
	}
	ctx, cancel := context.WithTimeout(ctx, forgetTime)
	defer cancel()
	a.mu.Lock()
	left := time.Now().Before(w.state.LeftUntil)
	a.mu.Unlock()
	switch r := w.push(ctx); {
	case r.err != nil:
		return Pending, nil //nolint:nilerr // status tells of it
	case left:
		return Unreached, nil
	case r.lingering:
		return Hidden, nil
	}
	return Erased, nil
}

func withForgotten(s pool.Archiving, f replication.Forgotten) pool.Archiving {
	if s.ForgottenCheckpoint = max(s.ForgottenCheckpoint, f.Checkpoint); f.Time.After(s.ForgottenTime) {
		s.ForgottenTime = f.Time.UTC()
	}
	return s
}

var errStopping = errors.New("the driver is stopping")
