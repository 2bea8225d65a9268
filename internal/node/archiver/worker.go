package archiver

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"sync"
	"time"

	"golang.org/x/sync/semaphore"
	"k8s.io/klog/v2"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/pool"
	"github.com/nilfs-csi/nilfs-csi/internal/replication"
	"github.com/nilfs-csi/nilfs-csi/internal/replication/archive"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

const (
	// retryTime is the longest pause after a failure.
	retryTime = time.Minute
	// saveEvery is by how much the lag can be overstated after a restart.
	saveEvery = 5 * time.Minute
	// restTime is how often a volume that is not staged and has not changed is looked at, for its retention.
	restTime = time.Hour
	// stampSlack is coarser than the times of any pool's file system.
	stampSlack = 2 * time.Second
)

// worker archives one volume.
type worker struct {
	pool    *pool.Pool
	mu      *sync.Mutex // the Archiver's
	key     ids.Key
	started time.Time
	wake    chan struct{}
	leave   func()

	// These need mu.
	settings  pool.Settings
	state     pool.Archiving
	failure   error
	waiters   []chan result
	abort     context.CancelFunc // ends the round that is under way
	grant     *grant
	refusal   error
	askAt     time.Time
	confirmed chan struct{} // closed at the controller's next answer; nil if none is awaited
	doubted   time.Time     // zero while the grant can be relied on
	left      bool

	// The rest belongs to the holder of turn.
	turn       *semaphore.Weighted
	using      *grant // nil if there is no writer
	writer     *archive.Writer
	replicator replication.Replicator
	saved      time.Time
	// finished is when the archive was retired for the volume's deletion.
	finished time.Time
	// rested is the image's time of change, as it was before the whole push at restedAt.
	rested, restedAt time.Time
}

// result is that of one round.
type result struct {
	err       error
	lingering bool
}

func newWorker(a *Archiver, v pool.Volume) *worker {
	w := &worker{
		pool: a.pool, mu: &a.mu, key: v.Key, started: time.Now(), wake: make(chan struct{}, 1), leave: func() { delete(a.workers, v.Key) },
		settings: v.Settings, state: a.pool.Archiving(v.Key), abort: func() {}, turn: semaphore.NewWeighted(1),
	}
	w.enter(v.Settings.Archive)
	return w
}

// enter needs mu.
func (w *worker) enter(storeName string) {
	if w.state.Store != storeName {
		w.beginAnew()
		w.state.Store = storeName
	}
	w.refusal = nil
	w.doubt()
}

// beginAnew notes that the volume goes to another archive. It needs mu.
func (w *worker) beginAnew() {
	now := time.Now().UTC()
	if until := now.Add(history(w.settings)); w.state.NamespaceUID != "" && until.After(w.state.LeftUntil) {
		w.state.LeftUntil = until
	}
	w.state.Since, w.state.Current = now, time.Time{}
}

// notice takes a volume's new settings, which are zero if it is gone. It needs mu.
func (w *worker) notice(s pool.Settings) {
	if s.Archive != w.settings.Archive {
		if w.abort(); s.Archive != "" {
			w.enter(s.Archive)
		}
	}
	w.settings = s
	w.rouse()
}

func (w *worker) rouse() {
	select {
	case w.wake <- struct{}{}:
	default:
	}
}

func (w *worker) run(ctx context.Context) {
	for roused := true; w.turn.Acquire(ctx, 1) == nil; {
		next, goOn := w.step(ctx, roused)
		if w.turn.Release(1); !goOn {
			break
		}
		select {
		case <-ctx.Done():
		case <-w.wake:
			roused = true
		case <-time.After(time.Until(next)):
			roused = false
		}
	}
	_ = w.turn.Acquire(context.WithoutCancel(ctx), 1) // it cannot fail
	defer w.turn.Release(1)
	w.drop()
	w.mu.Lock()
	defer w.mu.Unlock()
	w.leave()
	w.left = true
	tell(w.waiters, result{err: errStopping})
}

func tell(waiters []chan result, r result) {
	for _, waiter := range waiters {
		waiter <- r
	}
}

// step runs one round, and reports whether the volume still has an archive.
func (w *worker) step(ctx context.Context, roused bool) (next time.Time, goOn bool) {
	v, err := w.pool.Volume(w.key)
	if err != nil {
		return next, false
	} else if !archived(v) {
		w.retireUsed(ctx, v)
		return next, false
	}
	round, abort := context.WithCancel(ctx)
	defer abort()
	w.mu.Lock()
	// A push now would take the archive's end back.
	if until := w.finished.Add(retryTime); len(w.waiters) == 0 && time.Now().Before(until) {
		w.mu.Unlock()
		return until, true
	}
	if v.Settings != w.settings {
		w.notice(v.Settings)
	}
	waiters := w.waiters
	w.waiters, w.abort = nil, abort
	w.mu.Unlock()

	next, err = w.round(round, v, roused || len(waiters) > 0)
	tell(waiters, result{err, w.using != nil && w.writer.Lingering()})
	if err == nil || round.Err() == nil {
		w.report(err)
	}
	switch {
	case errors.Is(err, replication.ErrRefused):
		next = time.Now().Add(retryTime)
	case err != nil:
		next = time.Now().Add(min(interval(v.Settings), retryTime))
	}
	return next, true
}

func (w *worker) report(err error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	switch {
	case err != nil && (w.failure == nil || w.failure.Error() != err.Error()):
		klog.ErrorS(err, "Cannot archive a volume", "volume", w.key)
	case err == nil && w.failure != nil:
		klog.InfoS("The archive has caught up", "volume", w.key)
	}
	w.failure = err
}

func (w *worker) round(ctx context.Context, v pool.Volume, roused bool) (next time.Time, _ error) {
	g, err := w.awaitGrant(ctx, v.Settings.Archive)
	if err != nil {
		return next, err
	}
	w.use(ctx, v, g)
	began, stamp := time.Now(), w.restingSince()
	if next = began.Add(interval(v.Settings)); roused || stamp.IsZero() || !stamp.Equal(w.rested) || time.Since(w.restedAt) > restTime {
		w.rested = time.Time{}
		if next, err = w.replicator.Round(ctx, interval(v.Settings)); err != nil {
			return next, err
		}
		// A round that took all its time may have left old states to the next.
		if time.Now().Before(next) {
			w.rested, w.restedAt = stamp, began
		}
	} else {
		w.replicator.Current(began)
	}
	return next, nil
}

func (w *worker) setCurrent(storeName string, at time.Time) {
	w.mu.Lock()
	if w.state.Store == storeName {
		w.state.Current = at.UTC()
	}
	w.mu.Unlock()
	if time.Since(w.saved) > saveEvery {
		_ = w.save(func(*pool.Archiving) {}) // a full pool must not stop the archive
	}
}

// restingSince gives when the image of a volume that is not staged last changed. It is zero if that cannot be relied on.
func (w *worker) restingSince() time.Time {
	stage, stageErr := w.pool.Stage(w.key)
	info, err := os.Stat(string(w.pool.Image(w.key)))
	if err != nil || stageErr != nil || stage.Path != "" || time.Since(info.ModTime()) < stampSlack {
		return time.Time{}
	}
	return info.ModTime()
}

// use prepares the replicator for a round.
func (w *worker) use(ctx context.Context, v pool.Volume, g *grant) {
	if w.using != nil && (w.using.storeName != g.storeName || w.using.name != g.name) {
		w.retireUsed(ctx, v)
	}
	if w.using == nil || !w.using.same(g) {
		w.drop()
		w.writer = archive.NewWriter(g.store.claims.Store(g.name), g.key, history(v.Settings))
		w.replicator = replication.Replicator{Image: w.pool.Image(w.key), To: w.writer, Limits: g.store.limits}
		w.replicator.Current = func(at time.Time) { w.setCurrent(g.storeName, at) }
		_ = w.save(func(s *pool.Archiving) { // as in setCurrent
			if s.NamespaceUID != g.name.NamespaceUID {
				w.beginAnew()
				s.NamespaceUID = g.name.NamespaceUID
			}
		})
		w.saved = time.Time{}
	}
	w.using, w.writer.History, w.writer.Claim = g, history(v.Settings), g.claim
	w.writer.Claim.Size, w.writer.Claim.Block = v.Size, v.Block
	w.mu.Lock()
	defer w.mu.Unlock()
	w.replicator.Forgotten = replication.Forgotten{Checkpoint: w.state.ForgottenCheckpoint, Time: w.state.ForgottenTime}
}

func (w *worker) drop() {
	w.replicator.Close()
	w.using, w.rested = nil, time.Time{}
}

func (w *worker) save(change func(*pool.Archiving)) error {
	w.mu.Lock()
	change(&w.state)
	state := w.state
	w.mu.Unlock()
	w.saved = time.Now()
	return w.pool.SetArchiving(w.key, state)
}

// retire dates the end of the archive that is in use. If the volume lives on, its next writer takes that back.
func (w *worker) retire(ctx context.Context, v pool.Volume) error {
	g := w.using
	w.mu.Lock()
	refused := errors.Is(w.failure, replication.ErrRefused)
	w.mu.Unlock()
	if g == nil || refused {
		return nil
	}
	w.drop()
	return g.store.claims.Retire(ctx, g.name, g.key, time.Now().Add(history(v.Settings)))
}

// retireUsed is for an archive that the volume leaves, perhaps because its store is gone for good.
func (w *worker) retireUsed(ctx context.Context, v pool.Volume) {
	ctx, cancel := context.WithTimeout(ctx, grantTime)
	defer cancel()
	if w.using != nil {
		v.Settings.ArchiveHistory = pool.Duration(w.writer.History)
	}
	if err := w.retire(ctx, v); err != nil {
		klog.ErrorS(err, "The archive that a volume has left will not expire by itself", "volume", w.key)
	}
}

// push waits for a round that begins after the call.
func (w *worker) push(ctx context.Context) result {
	done := make(chan result, 1)
	w.mu.Lock()
	if w.waiters = append(w.waiters, done); w.left {
		done <- result{err: errStopping}
	}
	w.mu.Unlock()
	w.rouse()
	select {
	case r := <-done:
		return r
	case <-ctx.Done():
		return result{err: ctx.Err()}
	}
}

// interrupt runs f in place of the round that is under way, with nothing pinned.
func (w *worker) interrupt(ctx context.Context, f func() error) error {
	for !w.turn.TryAcquire(1) {
		w.mu.Lock()
		w.abort()
		w.mu.Unlock()
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(10 * time.Millisecond):
		}
	}
	defer w.rouse()
	defer w.turn.Release(1)
	w.replicator.Close()
	return f()
}

func (w *worker) finish(ctx context.Context) error {
	w.reconfirm()
	switch err := w.push(ctx).err; {
	case errors.Is(err, errNoPlace), errors.Is(err, replication.ErrRefused), errors.Is(err, nilfs.ErrCorrupt), w.imageLost():
		klog.ErrorS(err, "Deleting a volume whose last state cannot be archived", "volume", w.key)
	case err != nil:
		return err
	}
	if err := w.turn.Acquire(ctx, 1); err != nil {
		return err
	}
	defer w.turn.Release(1)
	v, err := w.pool.Volume(w.key)
	if err != nil {
		return nil //nolint:nilerr // another call has deleted it
	}
	w.finished = time.Now()
	if w.mu.Lock(); w.grant == nil { // its store has been taken away
		w.using = nil
	}
	w.mu.Unlock()
	return w.retire(ctx, v)
}

func (w *worker) imageLost() bool {
	_, err := os.Stat(string(w.pool.Image(w.key)))
	return errors.Is(err, fs.ErrNotExist)
}
