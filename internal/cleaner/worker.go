package cleaner

import (
	"context"
	"errors"
	"time"

	"k8s.io/klog/v2"

	"github.com/nilfs-csi/nilfs-csi/internal/pool"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/gc"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

const (
	// quietTime without a checkpoint means that the writers have stopped.
	quietTime = 7 * time.Second
	// retentionInterval is how often an idle volume's checkpoints are looked at.
	retentionInterval = time.Minute
	// Housekeeping pauses for this many times what it took, within limits.
	catchUpShare, quietShare, busyShare = 3, 10, 100
	maxHousekeepingPause                = 10 * time.Minute
	// fullPause is the longest wait before a full volume is tried again.
	fullPause = 10 * time.Second
	// beatInterval is how often a worker that gets on shows that it does.
	beatInterval = 30 * time.Second
)

// worker looks after one volume.
type worker struct {
	source    source
	settings  func() (Settings, error)
	scheduler *scheduler
	report    *report
	publish   func(pool.Status) error // may be nil
	beat      func() error            // may be nil
	log       klog.Logger

	current       Settings
	cleaner       gc.Cleaner
	geo           ondisk.Geometry // zero until the first session
	snapshotBytes int64           // what only snapshots hold, at the last survey
	requiredBytes int64           // and what only minHistory does
	watched       bool            // it is a claim under the kernel, whose pods see history as used
	clock         clock
	judge         judge
	borrower

	last     state
	lastLook time.Time
	rate     float64   // bytes written in a second
	changed  time.Time // when someone else last made a checkpoint
	cleaned  bool      // since the last housekeeping
	awaited  bool      // another change had to wait for the last pass

	lastBeat         time.Time
	housekeepingDone time.Time
	housekeepingTook time.Duration
	quietPause       time.Duration // from its start to the next, once the writers have stopped
	scrubDue         time.Time
	fullSince        time.Time // when cleaning last gave up
	fullTook         time.Duration
}

func (w *worker) run(ctx context.Context) {
	defer w.source.close()
	for backoff := idlePoll / 10; ctx.Err() == nil; {
		rest, err := w.step(ctx)
		if ctx.Err() != nil {
			return
		}
		w.noteError(err)
		if err == nil {
			w.heartbeat()
			if backoff = idlePoll / 10; rest != (pause{}) {
				w.source.await(ctx, rest)
			}
			continue
		}
		sleep(ctx, backoff)
		backoff = min(2*backoff, fullPause)
	}
}

func (w *worker) heartbeat() {
	if w.beat != nil && time.Since(w.lastBeat) >= beatInterval && w.beat() == nil {
		w.lastBeat = time.Now()
	}
}

// step does what is due, and says how long nothing can become urgent.
func (w *worker) step(ctx context.Context) (pause, error) {
	s, err := w.source.probe()
	if err != nil {
		return pause{}, err
	}
	if s.newest.No != w.last.newest.No {
		w.changed = time.Now()
	}
	w.observe(s, 0)
	if w.geo.BlockSize != 0 {
		if m := w.watermarks(s); !w.roomDue(m) && !w.giveBackDue(s) && !w.housekeepingDue() && time.Now().Before(w.scrubDue) {
			return m.pause(w.rate), nil
		}
	}
	return pause{}, w.inSession(func(session *session) error {
		s, err := w.look(session, 0)
		if err == nil && w.roomDue(w.watermarks(s)) {
			_, err = w.makeRoom(ctx, session, func(m watermarks) int64 { return m.stop })
		}
		if err == nil {
			_, err = w.giveBack(ctx, session, w.recall.Stalled(w.lending.Owed) || w.lending.Owed == 0)
		}
		if err == nil && w.housekeepingDue() {
			err = w.housekeeping(ctx, session)
		}
		if err == nil && time.Now().After(w.scrubDue) {
			err = w.scrub(ctx, session)
		}
		return err
	})
}

func (w *worker) inSession(work func(*session) error) (err error) {
	if w.current, err = w.settings(); err != nil {
		return err
	}
	w.cleaner.Config = w.current.Config
	s, err := w.source.open()
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, s.close()) }()
	w.watched = s.brake != nil && w.current.account != nil && !w.current.account.record.Block
	if w.geo.BlockSize == 0 {
		if w.geo, err = s.gcVolume().Geometry(); err != nil {
			return err
		}
	}
	// The brake runs beside the work, and so gets its own copy of what it needs.
	geo, last, snapshotBytes, rate := w.geo, w.last, w.snapshotBytes, int64(w.rate)
	return s.brake.during(func() error { return work(s) }, func(stat nilfs.SegmentStat) watermarks {
		return newWatermarks(geo, state{SegmentStat: stat, newest: last.newest}, snapshotBytes, rate, false)
	})
}

func (w *worker) watermarks(s state) watermarks {
	return newWatermarks(w.geo, s, w.snapshotBytes, int64(w.rate), w.watched)
}

// look reads the state after the worker itself has gained some bytes.
func (w *worker) look(s *session, gained int64) (state, error) {
	now, err := readState(s.volume)
	if err == nil {
		w.observe(now, gained)
	}
	return now, err
}

// observe follows the writers' speed, by the space that went beside our gain.
func (w *worker) observe(s state, gained int64) {
	const memory = 2 * time.Second
	var written int64
	if s.Segments == w.last.Segments {
		written = max((int64(w.last.Clean)-int64(s.Clean))*w.geo.SegmentBytes()+gained, 0)
	}
	now := time.Now()
	elapsed := max(now.Sub(w.lastLook), time.Microsecond)
	w.rate += (float64(written)/elapsed.Seconds() - w.rate) * min(elapsed.Seconds()/memory.Seconds(), 1)
	if written > 0 {
		w.changed = now
	}
	w.last, w.lastLook = s, now
	w.report.update(func(f *stats) { f.checked, f.written = now, f.written+written })
}

func (w *worker) roomDue(m watermarks) bool {
	switch since := time.Since(w.fullSince); {
	case m.free >= m.start:
		return false
	case w.changed.After(w.fullSince):
		return m.free < m.danger || since > quietShare*w.fullTook
	default:
		// Only time can help: history ages, and a reader lets go of its checkpoint.
		return since > max(fullPause, busyShare*w.fullTook)
	}
}

// makeRoom cleans up to a level, and reports whether writes have room. To let
// other work in it may stop early, but not while the volume is in danger.
func (w *worker) makeRoom(ctx context.Context, s *session, level func(watermarks) int64) (bool, error) {
	began, synced := time.Now(), false
	for {
		m := w.watermarks(w.last)
		if m.free >= level(m) || m.free >= m.safe && time.Since(began) > fullPause {
			w.fullSince, w.fullTook = time.Time{}, 0
			w.setStatus(func(s *pool.Status) { s.Full = false })
			return true, nil
		}
		attempt, urgent := time.Now(), m.free < m.danger
		result, err := w.gain(ctx, s, gc.Goal{Bytes: level(m) - m.free, Urgent: urgent})
		switch {
		case err != nil:
			return false, err
		case result.Progress() || result.Crowded:
			synced = false
		case !synced && urgent:
			// The newest checkpoint may still hold what has since been deleted.
			if _, err := s.gcVolume().Sync(); err != nil {
				return false, err
			}
			if _, err := w.look(s, 0); err != nil {
				return false, err
			}
			synced = true
		default:
			w.fullSince, w.fullTook = time.Now(), time.Since(attempt)
			m = w.watermarks(w.last)
			// Whoever reads that it is full wants to know of what.
			if m.free < m.danger && !w.report.status().Full {
				if err := w.survey(ctx, s); err != nil {
					return false, err
				}
			}
			w.setStatus(func(s *pool.Status) {
				if s.Full = m.free < m.danger; s.Full {
					s.Live = int64(w.last.newest.Blocks) * int64(w.geo.BlockSize)
				}
			})
			return m.free > m.floor, nil
		}
	}
}

// gain is a pass in which history gives way only if the volume cannot borrow.
// Its result is Crowded if the volume has grown instead.
func (w *worker) gain(ctx context.Context, s *session, goal gc.Goal) (gc.Result, error) {
	segments := w.last.Segments
	if err := w.lookAtLoan(s); err != nil {
		return gc.Result{}, err
	}
	if goal.KeepHistory = w.credit() > 0; goal.KeepHistory {
		if result, err := w.pass(ctx, s, goal); err != nil || !result.Crowded || w.borrow(ctx, s, goal.Bytes) {
			return result, err
		}
	}
	// A FUSE volume has two cleaners. If the other has just taken the last of the credit, the goal is out of date.
	if _, err := w.look(s, 0); err != nil || w.last.Segments > segments {
		return gc.Result{Crowded: true}, err
	}
	goal.KeepHistory = false
	return w.pass(ctx, s, goal)
}

func (w *worker) pass(ctx context.Context, s *session, goal gc.Goal) (result gc.Result, err error) {
	m := w.watermarks(w.last)
	defer w.scheduler.take(ctx, float64(m.free)/float64(m.danger))()
	err = s.exclusive(ctx, func() (err error) {
		if w.passCouldHang(s) {
			return nil
		}
		if w.cleaner.Rank, err = w.rank(ctx, s, goal); err != nil || w.passCouldHang(s) {
			return err
		}
		if result, err = w.cleaner.Pass(s.gcVolume(), w.clock.now(), goal); err == nil {
			w.awaited, err = s.volume.Awaited()
		}
		return err
	})
	w.noteResult(result)
	if err != nil {
		return result, err
	}
	w.heartbeat()
	_, err = w.look(s, int64(len(result.Cleaned))*w.geo.SegmentBytes()-result.Moved)
	return result, err
}
