package cleaner

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/pool"
)

const (
	// A loan grows by at least this share of the claim, since each step resizes the file system.
	borrowShare = 8
	// It comes back in steps of this share of the image, within limits, since
	// each step keeps the cleaner out.
	repayShare, minRepay, maxRepay = 32, 64 << 20, 1 << 30
	// idleLoan is how long room that history does not use stays borrowed.
	idleLoan = 10 * time.Minute
	// lendingInterval is how often a worker looks at its pool's disk.
	lendingInterval = 100 * time.Millisecond
)

// account is a volume's place in the pool from which it may borrow.
type account struct {
	view   pool.View
	record pool.Volume
}

// borrower is what a worker remembers about its volume's loan.
type borrower struct {
	loan     pool.Loan   // at the last look
	undoing  bool        // then, if the loan was charged
	segments uint64      // that the volume had then
	surveyed snapshotSet // that it had at the last survey
	lending  pool.Lending
	recall   pool.Recall
	lookedAt time.Time
	borrowed time.Time // last, or else when the worker first saw the loan
	// After an attempt that got nowhere, the next waits until then.
	repayAfter, shedAfter time.Time
	// shedFrom is how much must have been written before there can be history to shed again.
	shedFrom int64
}

// lookAtLoan measures the loan and the pool. Outside a pool both are zero.
func (w *worker) lookAtLoan(s *session) error {
	a := w.current.account
	if a == nil {
		w.loan, w.lending = pool.Loan{}, pool.Lending{}
		return nil
	}
	size, err := s.device.Size()
	if err != nil {
		return err
	}
	w.loan = a.record.LoanFor(size, w.geo, int64(w.last.newest.Blocks)*int64(w.geo.BlockSize)+w.snapshotBytes+w.requiredBytes)
	w.segments, w.borrowed = w.last.Segments, cmp.Or(w.borrowed, time.Now())
	w.lookAtPool()
	if w.undoing = false; w.loan.Charged > 0 {
		w.undoing, err = s.volume.Undoing()
	}
	return err
}

func (w *worker) lookAtPool() {
	var err error
	if w.lending, err = w.current.account.view.Lending(); err != nil {
		w.log.V(2).Info("Cannot tell what the pool lends", "err", err)
	}
	w.lookedAt = time.Now()
}

// credit gives the bytes that the volume could borrow now, in whole segments.
func (w *worker) credit() int64 {
	loan := w.loan
	// An undo has counted on all of the credit, and its own files are what gets charged.
	if w.undoing {
		loan.Borrowed, loan.Charged = loan.Borrowed+loan.Charged, 0
	}
	credit := loan.Credit(w.lending.Spare)
	return credit - credit%w.geo.SegmentBytes()
}

// borrow grows the volume so that it has at least some bytes more, if it can.
// Where it cannot, history gives way, so a failure is only logged.
func (w *worker) borrow(ctx context.Context, s *session, bytes int64) (grown bool) {
	err := w.withLoan(ctx, s, func() error {
		a, segment := w.current.account, w.geo.SegmentBytes()
		step := min(w.credit(), (max(bytes+bytes/8, a.record.Size/borrowShare, int64(w.rate))/segment+1)*segment)
		if step == 0 {
			return nil
		}
		w.log.V(2).Info("Borrowing room for history", "bytes", step)
		err := s.volume.SetSizeThrough(ctx, s.gcVolume().Control, w.loan.Size()+step, a.view.Lend(a.record.Settings.Thin))
		grown = err == nil
		return err
	})
	if w.borrowed = time.Now(); err != nil && ctx.Err() == nil && !errors.Is(err, pool.ErrFull) {
		w.log.Error(err, "Cannot borrow room for history")
	}
	return grown
}

// withLoan runs a change of the volume's size. It reads the record under the lock,
// since an expansion turns a loan into the volume's own.
func (w *worker) withLoan(ctx context.Context, s *session, resize func() error) error {
	err := s.exclusive(ctx, func() (err error) {
		if w.current, err = w.settings(); err != nil || w.current.account == nil {
			return err
		}
		if _, err := w.look(s, 0); err != nil {
			return err
		}
		if err := w.lookAtLoan(s); err != nil {
			return err
		}
		return resize()
	})
	_, lookErr := w.look(s, 0)
	w.cleaned = true // so that the status follows
	return errors.Join(err, lookErr, w.lookAtLoan(s))
}
