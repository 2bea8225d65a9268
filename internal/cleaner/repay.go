package cleaner

import (
	"context"
	"errors"
	"time"

	"golang.org/x/sys/unix"

	"github.com/nilfs-csi/nilfs-csi/internal/volume"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/gc"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/kernel"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

// owed gives the part of the loan for which history must give way.
func (w *worker) owed() int64 {
	return min(max(w.lending.Owed, w.loan.Borrowed+w.loan.Charged-w.loan.Limit), w.loan.Borrowed)
}

// unneeded gives the part of the loan that has long been free.
func (w *worker) unneeded() int64 {
	if w.loan.Borrowed == 0 || time.Since(w.borrowed) < idleLoan {
		return 0
	}
	m := w.watermarks(w.last)
	// Less than a step is left alone, so that a steady writer does not borrow and repay in turn.
	if spare := m.free - 2*m.stop + m.shown; spare >= min(w.loan.Borrowed, 2*max(w.current.account.record.Size/borrowShare, minRepay)) {
		return min(w.loan.Borrowed, spare)
	}
	return 0
}

// giveBackDue reports whether the pool needs something of the volume. It costs
// nothing unless the volume is thin or has a loan.
func (w *worker) giveBackDue(s state) bool {
	a := w.current.account
	if a == nil {
		return false
	}
	// A FUSE server borrows for its own writers, too.
	if s.Segments != w.segments || w.chargeInDoubt(s) {
		return true
	}
	if w.loan.Borrowed+w.loan.Charged == 0 && !a.record.Settings.Thin {
		return false
	}
	if time.Since(w.lookedAt) > lendingInterval {
		w.lookAtPool()
	}
	return w.repayDue() || w.shedDue()
}

// chargeInDoubt reports whether a snapshot has come or gone since the loan was last measured.
func (w *worker) chargeInDoubt(s state) bool {
	return w.loan.Borrowed+w.loan.Charged > 0 && s.snapshots != w.surveyed
}

func (w *worker) repayDue() bool { return w.owed()+w.unneeded() > 0 && time.Now().After(w.repayAfter) }

// shedDue is patient with a volume that had nothing to shed, since claims can keep a pool short for good.
func (w *worker) shedDue() bool {
	waited := time.Since(w.shedAfter)
	return w.current.Trim && w.lending.Short > 0 && waited > 0 && (w.report.read().written >= w.shedFrom || waited > maxHousekeepingPause)
}

// giveBack does one step of what the pool needs, and reports whether that got anywhere.
// Large landmarks and held checkpoints give way to a loan only atAnyCost.
func (w *worker) giveBack(ctx context.Context, s *session, atAnyCost bool) (progress bool, err error) {
	began := time.Now()
	if err := w.lookAtLoan(s); err != nil {
		return false, err
	}
	if w.chargeInDoubt(w.last) {
		if err := errors.Join(w.survey(ctx, s), w.lookAtLoan(s)); err != nil {
			return false, err
		}
	}
	if w.repayDue() {
		switch progress, err = w.repay(ctx, s, atAnyCost); {
		case progress:
		case atAnyCost || w.owed() == 0:
			w.repayAfter = time.Now().Add(max(fullPause, quietShare*time.Since(began)))
		default:
			w.repayAfter = time.Now().Add(idlePoll)
		}
	}
	if err == nil && w.shedDue() {
		var shed bool
		if shed, err = w.shed(ctx, s); !shed {
			w.shedAfter, w.shedFrom = time.Now().Add(time.Since(began)), w.report.read().written+2*w.geo.SegmentBytes()
		}
		progress = progress || shed
	}
	return progress, err
}

// repay shrinks the volume by one step.
func (w *worker) repay(ctx context.Context, s *session, atAnyCost bool) (progress bool, _ error) {
	segment := w.geo.SegmentBytes()
	next := func() int64 {
		step := min(max(w.owed(), w.unneeded()), min(max(w.loan.Size()/repayShare, minRepay), maxRepay))
		return min((step+segment-1)/segment*segment, w.loan.Borrowed)
	}
	if w.owed() > 0 {
		// History must not give way for room that a new snapshot holds.
		if err := w.survey(ctx, s); err != nil {
			return false, err
		}
		if err := w.lookAtLoan(s); err != nil {
			return false, err
		}
	}
	for began, urgent := time.Now(), false; w.owed() > 0 && time.Since(began) < fullPause; {
		m := w.watermarks(w.last)
		missing := m.start + next() - m.free
		if missing <= 0 {
			break
		}
		result, err := w.pass(ctx, s, gc.Goal{Bytes: missing, Urgent: urgent})
		if err != nil {
			return false, err
		}
		// What is valuable gives way only when nothing else is left to return.
		if m = w.watermarks(w.last); !result.Progress() && (urgent || !atAnyCost || m.free-m.safe >= min(next(), 2*segment)) {
			break
		}
		urgent, progress = !result.Progress(), progress || result.Progress()
	}
	err := w.withLoan(ctx, s, func() error {
		m := w.watermarks(w.last)
		step := next()
		if spare := m.free - m.safe; spare < step {
			step = spare - spare%segment
		}
		if step <= 0 {
			return nil
		}
		w.log.V(2).Info("Returning borrowed room", "bytes", step)
		err := s.volume.SetSizeThrough(ctx, leaving{s.gcVolume().Control, w.geo, m.danger}, w.loan.Size()-step, volume.AsBefore)
		// Writers have taken the room meanwhile, and the next step makes more.
		if progress = true; volume.OutOfRoom(err) || errors.Is(err, nilfs.ErrBusy) {
			progress, err = w.changed.After(w.lookedAt.Add(-idlePoll)), nil
		}
		return err
	})
	return progress && err == nil, err
}

// leaving is a Control that shrinks a volume only if that leaves writers some bytes.
type leaving struct {
	nilfs.Control
	geo   ondisk.Geometry
	bytes int64
}

func (l leaving) Resize(size int64) error {
	stat, err := l.SegmentStat()
	if err != nil {
		return err
	}
	l.geo.Segments = l.geo.SegmentsIn(size)
	cut := int64(stat.Segments) - int64(l.geo.Segments)
	if cut > 0 && (int64(stat.Clean)-cut-int64(l.geo.ReservedSegments()))*l.geo.SegmentBytes() < l.bytes/2 {
		return nilfs.ErrNoSpace
	}
	return l.Control.Resize(size)
}

// shed gives a thin volume's history up for the pool's sake, for a while.
func (w *worker) shed(ctx context.Context, s *session) (progress bool, _ error) {
	for began, more := time.Now(), true; ; {
		if err := s.volume.Trim(); errors.Is(err, errors.ErrUnsupported) {
			return false, nil
		} else if err != nil {
			return false, err
		}
		if w.lookAtPool(); !more || w.lending.Short == 0 || time.Since(began) > idlePoll {
			return progress, nil
		}
		result, err := w.pass(ctx, s, gc.Goal{Bytes: w.lending.Short, Cheap: true})
		if err != nil {
			return false, err
		}
		more, progress = result.Progress(), progress || result.Progress()
	}
}

// passCouldHang reports whether a thin volume's pool lacks the room for a pass under the kernel.
// That retries the cleaner's write until it succeeds, and keeps all writers out meanwhile.
func (w *worker) passCouldHang(s *session) bool {
	const largestPass = 48 << 20
	if _, onKernel := s.volume.Control.(*kernel.Client); !onKernel || !w.current.Trim || w.current.account == nil {
		return false
	}
	var st unix.Statfs_t
	err := unix.Statfs(string(w.current.account.view), &st)
	return err == nil && int64(st.Bavail)*st.Frsize < min(largestPass, int64(w.last.Segments)*w.geo.SegmentBytes()/2)
}
