package cleaner

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/pool"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/gc"
)

// housekeepingDue spaces out the work that no writer is waiting for, by what it costs.
func (w *worker) housekeepingDue() bool {
	since := time.Since(w.housekeepingDone)
	pause := func(share int, least time.Duration) time.Duration {
		return min(max(time.Duration(share)*w.housekeepingTook, least), maxHousekeepingPause)
	}
	switch {
	case w.changed.Before(w.housekeepingDone) && !w.cleaned:
		return since > pause(busyShare, retentionInterval)
	case time.Since(w.changed) > quietTime:
		return since > min(max(w.quietPause, idlePoll), maxHousekeepingPause)
	}
	return since > pause(busyShare, quietTime)
}

// housekeeping applies retention, frees the segments that cost next to nothing,
// gives them back to the device and measures what fills the volume.
func (w *worker) housekeeping(ctx context.Context, s *session) error {
	began, before := time.Now(), w.last.newest.No
	stale := w.cleaned || !w.changed.Before(w.housekeepingDone)
	more, busy := true, began.Sub(w.changed) <= quietTime
	defer func() {
		w.housekeepingDone, w.housekeepingTook = began, time.Since(began)
		// Chasing a writer takes long, and is no measure of what the rest will cost.
		if w.quietPause = quietShare * w.housekeepingTook; busy || more {
			w.quietPause = catchUpShare * w.housekeepingTook
		}
	}()
	w.noteCache(s.volume.Control)
	for more && time.Since(began) < fullPause {
		result, err := w.pass(ctx, s, gc.Goal{})
		if err != nil {
			return err
		}
		if m := w.watermarks(w.last); w.roomDue(m) {
			if _, err := w.makeRoom(ctx, s, func(m watermarks) int64 { return m.stop }); err != nil {
				return err
			}
			break
		}
		// Calls come in bursts, and the next would wait for the next pass.
		if more = result.Progress() || w.judge.behind; w.awaited {
			break
		}
	}
	if !stale && w.last.newest.No == before {
		return nil
	}
	if w.cleaned = more; w.current.Trim {
		if err := s.volume.Trim(); err != nil && !errors.Is(err, errors.ErrUnsupported) {
			return err
		}
	}
	return w.survey(ctx, s)
}

func (w *worker) survey(ctx context.Context, s *session) error {
	defer w.scheduler.take(ctx, maxSlack)()
	u, err := w.cleaner.Survey(s.gcVolume(), w.clock.now())
	if err != nil {
		return err
	}
	w.snapshotBytes, w.requiredBytes, w.surveyed = u.Snapshots, u.Required, w.last.snapshots
	m := w.watermarks(w.last)
	w.setStatus(func(s *pool.Status) {
		setUsage(s, u)
		s.Full = s.Full && m.free < m.danger
	})
	return nil
}

func setUsage(s *pool.Status, u gc.Usage) {
	s.Live, s.Snapshots, s.History, s.Required, s.Free = u.Live, u.Snapshots, u.History, u.Required, u.Free
	s.Oldest, s.Damaged = u.Oldest, u.SetAside
}

// scrub verifies as many segments as are due for all to be done in one period.
func (w *worker) scrub(ctx context.Context, s *session) error {
	each := max(cmp.Or(w.current.ScrubPeriod, DefaultScrubPeriod)/time.Duration(w.last.Segments), time.Millisecond)
	pause := max(each, idlePoll)
	first := w.scrubDue.IsZero()
	if w.scrubDue = time.Now().Add(pause); first {
		return nil
	}
	next := w.report.status().ScrubFrom
	for range pause / each {
		var result gc.Result
		err := s.exclusive(ctx, func() (err error) {
			next, result.Damaged, err = gc.Scrub(s.gcVolume(), next)
			return err
		})
		w.noteResult(result)
		// Not worth a write of its own: it goes out with the next real change.
		w.report.update(func(f *stats) { f.ScrubFrom = next })
		if err != nil || next == 0 {
			return err
		}
	}
	return nil
}
