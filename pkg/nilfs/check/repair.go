package check

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/internal/chain"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

// Outcome is the account of a repair. In its own findings, checkpoint 0 stands
// for the present.
type Outcome struct {
	// If After has problems, the repair was given up.
	Before, After *Report
	// Repairs is what was done. If it is empty, the volume is as it was.
	Repairs []Finding
	// Losses is all that is gone, or that no checksum vouches for.
	Losses []Finding

	after *checker // that has made After
}

// Repair checks a volume and mends what it finds. It also frees the files that
// were deleted while open, and clears the flags of past errors. Errors are as
// for Run, or wrap nilfs.ErrNoSpace where the device must first be enlarged.
//
// It writes one new checkpoint, with new metadata files, to segments that the
// volume does not use, and checks the result. Only then do the superblocks lead
// there, so it may be interrupted at any point. Before that it brings in the redo
// log. One that cannot be brought in is given up, as a loss. After it, the engine
// rebuilds a damaged store of extended attributes in one more checkpoint.
func Repair(ctx context.Context, dev nilfs.Device, options ...Option) (*Outcome, error) {
	replayed, lost, err := replayRedo(dev)
	if err != nil {
		return nil, err
	}
	o, err := repairImage(ctx, dev, options)
	if err != nil || len(o.After.Problems) > 0 {
		return o, err
	}
	o.Repairs = append(replayed, o.Repairs...)
	defer func() { o.after = nil }() // it is large
	if err := giveUpRedo(dev, o, lost); err != nil {
		return o, err
	}
	return o, repairStore(ctx, dev, o, options)
}

// giveUpRedo does so if the log is lost, or no longer fits.
func giveUpRedo(dev nilfs.Device, o *Outcome, lost error) error {
	// The repair may have gone back to an older checkpoint, or have found one at all.
	switch changes, _, err := nilfs.PendingRedo(dev); {
	case lost != nil:
	case errors.Is(err, nilfs.ErrRedoLost):
		lost = err
	case changes > 0:
		lost = fmt.Errorf("its %d changes may not fit the repaired image", changes)
	default:
		return nil
	}
	o.Repairs = append(o.Repairs, Finding{Message: "the redo log was given up"})
	o.Losses = append(o.Losses, Finding{Message: fmt.Sprint("what only the redo log had: ", lost)})
	return dropRedo(dev)
}

func repairImage(ctx context.Context, dev nilfs.Device, options []Option) (*Outcome, error) {
	c, err := run(ctx, dev, options)
	if err != nil {
		return nil, err
	}
	if c.head == nil || c.faults == 0 && !c.needsCleanup && c.head.Super().State&ondisk.StateError == 0 {
		return &Outcome{Before: &c.report, After: &c.report, after: c}, nil
	}
	size, err := dev.Size()
	if err != nil {
		return nil, err
	}
	o, sb := &Outcome{Before: &c.report}, *c.head.Super()
	if c.faults > c.superFaults || c.needsCleanup || c.head.Loss() != nil {
		every := slices.Contains(options, EveryCheckpoint)
		err := rebuild(c, dev, &sb, o, every)
		if _, short := errors.AsType[noRoom](err); short && c.g.SegmentsIn(size) > sb.Segments {
			sb.Segments, sb.DeviceSize = c.g.SegmentsIn(size), uint64(size)
			o.Repairs, o.Losses = []Finding{{Message: "the file system was grown over the whole device"}}, nil
			err = rebuild(c, dev, &sb, o, every)
		}
		if err != nil {
			return nil, err
		}
	} else {
		sb.LastCheckpoint, sb.LastLog, sb.LastSeq = c.head.Checkpoint, c.head.Log.Start, c.head.Log.Seq
		if len(c.head.Replay) > 0 {
			sb.State &^= ondisk.StateValid
		}
		o.Repairs = append(o.Repairs, Finding{Message: "both superblocks were written anew"})
	}
	if sb.State&ondisk.StateError != 0 {
		o.Repairs = append(o.Repairs, Finding{Message: "the kernel's mark of an error was cleared"})
	}
	sb.State &^= ondisk.StateError
	sb.LastCheck = time.Now().Unix()

	// The copy that led here goes last.
	places := []int64{c.head.Supers[1-c.head.Chosen].Offset, c.head.Supers[c.head.Chosen].Offset}
	if sb.Geometry().SegmentsIn(size) < sb.Segments {
		places = []int64{ondisk.SuperblockOffset}
	}
	trial := overlay{dev, map[int64][]byte{}}
	for _, off := range places {
		trial.patches[off] = sb.Encode()
	}
	after, err := run(ctx, trialDevice{dev, trial}, options)
	if err != nil {
		return nil, err
	} else if o.After = &after.report; len(o.After.Problems) > 0 {
		return &Outcome{Before: o.Before, After: o.After}, nil
	}
	o.after = after
	for _, off := range places {
		if err := writeDurably(dev, trial.patches[off], off); err != nil {
			return nil, fmt.Errorf("writing a superblock: %w", err)
		}
	}
	return o, nil
}

// writeDurably writes p after all earlier writes are durable, and waits for it.
func writeDurably(dev nilfs.Device, p []byte, off int64) error {
	if err := dev.Flush(); err != nil {
		return err
	}
	if _, err := dev.WriteAt(p, off); err != nil {
		return err
	}
	return dev.Flush()
}

// overlay reads as if some bytes had been written.
type overlay struct {
	base    io.ReaderAt
	patches map[int64][]byte
}

func (o overlay) ReadAt(p []byte, off int64) (int, error) {
	n, err := o.base.ReadAt(p, off)
	for at, patch := range o.patches {
		if at < off+int64(n) && off < at+int64(len(patch)) {
			copy(p[max(at-off, 0):n], patch[max(off-at, 0):])
		}
	}
	return n, err
}

type trialDevice struct {
	nilfs.Device
	view overlay
}

func (d trialDevice) ReadAt(p []byte, off int64) (int, error) { return d.view.ReadAt(p, off) }

// mender works out the new checkpoint in memory.
type mender struct {
	*inventory
	outcome *Outcome
	past    []ondisk.Checkpoint          // as the old cpfile has them, ascending
	shapes  [2]map[nilfs.VBlockNo]extent // of whole subtrees: found by mending, and strictly
	// reverted says that the present took an earlier copy in place of bytes
	// that may yet be right.
	reverted bool
}

// rebuild writes a mended checkpoint, and makes sb lead to it.
func rebuild(c *checker, dev nilfs.Device, sb *ondisk.Superblock, o *Outcome, every bool) error {
	head := *c.head
	// Where the log and the superblock disagree, the newer checkpoint that may exist counts.
	if no := head.Log.Checkpoint; no != 0 && no < maxNumber && (no > head.Checkpoint || c.report.Inodes == 0) {
		head.Checkpoint = no
	}
	m := &mender{inventory: takeInventory(newDisk(c.ctx, dev, c.g), &head), outcome: o}
	m.shapes = [2]map[nilfs.VBlockNo]extent{{}, {}}
	checkpoints := m.mendCheckpoints(every)
	if m.stopped() {
		return m.err
	}
	w := newWriter(m.inventory, checkpoints)
	if m.stopped() {
		return m.err
	}
	if err := w.write(dev, sb); err != nil {
		return err
	}
	m.repaired(nil, "the DAT, cpfile and sufile were rebuilt, and the present is now checkpoint %d", sb.LastCheckpoint)
	return nil
}

func (m *mender) repaired(s *subject, format string, args ...any) {
	m.outcome.Repairs = append(m.outcome.Repairs, s.finding(format, args...))
}

func (m *mender) lost(s *subject, format string, args ...any) {
	m.outcome.Losses = append(m.outcome.Losses, s.finding(format, args...))
}

// locate finds the head to check. Where the log that a superblock leads to is
// damaged but still has its super root, that is the head: all else in the
// newest checkpoint is worth more than an older one.
func locate(dev io.ReaderAt, size int64) (head *chain.Head, cause, err error) {
	head, cause = chain.Find(dev, size)
	if cause == nil {
		if cause = head.Loss(); cause == nil {
			return head, nil, nil
		}
	} else if !isDamage(cause) {
		return nil, nil, cause
	}
	if head, err = head.Unverified(dev); isDamage(err) {
		head, err = chain.Salvage(dev, size)
	}
	if isDamage(err) {
		return nil, cause, nil
	}
	return head, cause, err
}
