package volume

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

// batchTime is how long a reader keeps the cleaner out before it lets go, so
// that many small steps share the cost of one Refresh.
const batchTime = 250 * time.Millisecond

// reader reads an image that another process may be writing and cleaning.
type reader struct {
	device *nilfs.Image
	volume *nilfs.Volume
	locks  *lockFile
	// verify, if set, says after each Refresh whether reading may go on.
	verify func() error

	turn   chan struct{} // held to start a batch; a mutex whose wait can be cancelled
	mu     sync.RWMutex  // shared by steps, exclusive to start or end a batch
	batch  *time.Timer   // ends the batch; nil between batches
	closed bool
	// batches counts the times that the cleaner may have had a turn.
	batches atomic.Uint64
}

func openReader(ctx context.Context, path string, o nilfs.Options) (*reader, error) {
	device, err := nilfs.OpenImage(path, nilfs.ReadBeside)
	if err != nil {
		return nil, err
	}
	locks, err := openLockFile(path)
	if err != nil {
		return nil, errors.Join(err, device.Close())
	}
	r := &reader{device: device, locks: locks, turn: make(chan struct{}, 1)}
	if err = locks.enter(ctx, shared); err == nil {
		o.ReadOnly = true
		if r.volume, err = nilfs.Open(device, o); err != nil {
			err = fmt.Errorf("%s: %w", path, err)
		}
	}
	if err != nil {
		return nil, errors.Join(err, locks.Close(), device.Close())
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.batch = time.AfterFunc(batchTime, r.endBatch)
	return r, nil
}

func (r *reader) image() (*lockFile, error) { return r.locks, nil }

// do runs one step while no cleaner can move a block.
func (r *reader) do(ctx context.Context, step func() error) error {
	for {
		if err := ctx.Err(); err != nil {
			return err
		}
		if ran, err := r.inBatch(step); ran {
			return err
		}
		if err := r.startBatch(ctx); err != nil {
			return err
		}
	}
}

func (r *reader) inBatch(step func() error) (ran bool, _ error) {
	r.mu.RLock()
	defer r.mu.RUnlock()
	if r.batch == nil {
		return false, nil
	}
	return true, step()
}

func (r *reader) startBatch(ctx context.Context) error {
	select {
	case r.turn <- struct{}{}:
		defer func() { <-r.turn }()
	case <-ctx.Done():
		return ctx.Err()
	}
	r.mu.RLock()
	closed, started := r.closed, r.batch != nil
	r.mu.RUnlock()
	if closed {
		return nilfs.ErrClosed
	}
	if started {
		return nil
	}
	if err := r.locks.enter(ctx, shared); err != nil {
		return err
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.batches.Add(1)
	err := r.volume.Refresh()
	if err == nil && r.verify != nil {
		err = r.verify()
	}
	if err != nil {
		return errors.Join(err, r.locks.leave())
	}
	r.batch = time.AfterFunc(batchTime, r.endBatch)
	return nil
}

func (r *reader) endBatch() {
	r.mu.Lock()
	defer r.mu.Unlock()
	if !r.closed {
		_ = r.locks.leave() // unlocking an open file does not fail
	}
	r.batch = nil
}

func (r *reader) Close() error {
	r.turn <- struct{}{}
	defer func() { <-r.turn }()
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.closed {
		return nil
	}
	if r.batch != nil {
		r.batch.Stop()
	}
	r.closed, r.batch = true, nil
	return errors.Join(r.volume.Close(), r.locks.Close(), r.device.Close())
}

// readOnly is the Control of an image that may be mounted: its lists are steps
// of a reader.
type readOnly struct {
	nilfs.Control
	reader *reader
}

func step[T any](r *reader, read func() (T, error)) (result T, _ error) {
	err := r.do(context.Background(), func() (err error) {
		result, err = read()
		return err
	})
	return result, err
}

func (c readOnly) CheckpointStat() (nilfs.CheckpointStat, error) {
	return step(c.reader, c.Control.CheckpointStat)
}

func (c readOnly) Checkpoints(from nilfs.CheckpointNo, limit int) ([]nilfs.Checkpoint, error) {
	return step(c.reader, func() ([]nilfs.Checkpoint, error) { return c.Control.Checkpoints(from, limit) })
}

func (c readOnly) Snapshots(from nilfs.CheckpointNo, limit int) ([]nilfs.Checkpoint, error) {
	return step(c.reader, func() ([]nilfs.Checkpoint, error) { return c.Control.Snapshots(from, limit) })
}

func (c readOnly) SegmentStat() (nilfs.SegmentStat, error) {
	return step(c.reader, c.Control.SegmentStat)
}

func (c readOnly) Segments(from nilfs.SegmentNo, limit int) ([]nilfs.Segment, error) {
	return step(c.reader, func() ([]nilfs.Segment, error) { return c.Control.Segments(from, limit) })
}

func (c readOnly) Lifetimes(blocks []nilfs.VBlockNo) ([]ondisk.DATEntry, error) {
	return step(c.reader, func() ([]ondisk.DATEntry, error) { return c.Control.Lifetimes(blocks) })
}

func (c readOnly) LocateDAT(blocks []ondisk.BlockInfo) ([]nilfs.BlockNo, error) {
	return step(c.reader, func() ([]nilfs.BlockNo, error) { return c.Control.LocateDAT(blocks) })
}
