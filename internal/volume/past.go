package volume

import (
	"context"
	"errors"
	"fmt"
	"sync"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

// Past reads one checkpoint of an image, whether or not the image is or
// becomes mounted. It is safe for concurrent use.
type Past struct {
	reader *reader
	no     nilfs.CheckpointNo
	tree   *nilfs.Tree

	mu     sync.Mutex
	pinned []nilfs.CheckpointNo
}

// OpenPast pins a checkpoint, which must have reached the image, and opens it.
// 0 means the newest. Neither OpenPast nor Do may be called inside Exclusive.
func (i Image) OpenPast(ctx context.Context, no nilfs.CheckpointNo) (*Past, error) {
	return i.OpenPastWith(ctx, no, nilfs.Options{})
}

// OpenPastWith is OpenPast with options for the read-only engine.
func (i Image) OpenPastWith(ctx context.Context, no nilfs.CheckpointNo, o nilfs.Options) (*Past, error) {
	r, err := openReader(ctx, string(i), o)
	if err != nil {
		return nil, err
	}
	p := &Past{reader: r, no: no}
	if err := r.do(ctx, p.open); err != nil {
		return nil, errors.Join(err, r.Close())
	}
	// The cleaner deletes even a pinned checkpoint rather than have a write
	// refused, and so may a tool that knows nothing of pins. Its blocks are then anyone's.
	r.verify = func() error {
		p.mu.Lock()
		defer p.mu.Unlock()
		for _, no := range p.pinned {
			if _, err := find(r.volume, no); errors.Is(err, nilfs.ErrNoCheckpoint) {
				return fmt.Errorf("%w any more: it gave way to writes while it was being read, which a snapshot never does", err)
			} else if err != nil {
				return err
			}
		}
		return nil
	}
	return p, nil
}

func (p *Past) open() (err error) {
	if p.no == 0 {
		if err := redoLost(p.reader.volume); err != nil {
			return err
		}
		stat, err := p.reader.volume.CheckpointStat()
		if err != nil {
			return err
		}
		p.no = stat.Newest
	}
	p.tree, err = p.Pin(p.no)
	return err
}

// Pin opens one more checkpoint until Close. Call it, and use the tree, only
// inside Do.
func (p *Past) Pin(no nilfs.CheckpointNo) (*nilfs.Tree, error) {
	tree, err := p.reader.volume.At(no)
	if err != nil {
		return nil, err
	}
	if err := p.reader.locks.pin(no); err != nil {
		return nil, errors.Join(err, tree.Close())
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.pinned = append(p.pinned, no)
	return tree, nil
}

// Guard is Do for a step that brings its own trees.
func (p *Past) Guard(ctx context.Context, step func() error) error { return p.reader.do(ctx, step) }

// Checkpoint gives the number of the checkpoint.
func (p *Past) Checkpoint() nilfs.CheckpointNo { return p.no }

// Volume gives the read-only volume, whose blocks stay put only inside Do.
func (p *Past) Volume() *nilfs.Volume { return p.reader.volume }

// Device gives the image under Volume.
func (p *Past) Device() nilfs.Device { return p.reader.volume.Device() }

// Do runs one step of reading. The cleaner and snapshots wait for it, so it
// should be short, and must not call Do.
func (p *Past) Do(ctx context.Context, step func(*nilfs.Tree) error) error {
	return p.reader.do(ctx, func() error { return step(p.tree) })
}

// Close takes the pins away.
func (p *Past) Close() error { return errors.Join(p.tree.Close(), p.reader.Close()) }

// Idle reads the present of an unmounted image, and keeps writers out
// meanwhile. After a crash the present may hold data from fdatasync that no
// checkpoint does.
type Idle struct{ volume *Volume }

// OpenIdle fails with nilfs.ErrLocked if the image is in use.
func (i Image) OpenIdle() (Idle, error) {
	v, err := i.OpenEngine(nilfs.Options{ReadOnly: true})
	return Idle{v}, err
}

// Do runs one step of reading.
func (i Idle) Do(ctx context.Context, step func(*nilfs.Tree) error) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	return step(i.Volume().Present())
}

// Volume gives the read-only volume.
func (i Idle) Volume() *nilfs.Volume { return i.volume.Engine() }

// Close lets writers in again.
func (i Idle) Close() error { return i.volume.Close() }

// Pin is Volume.Pin for any number of checkpoints, and keeps no mount busy. It also sets WeakPins.
func (i Image) Pin(nos, weak []nilfs.CheckpointNo) (unpin func(), _ error) {
	l, err := openLockFile(string(i))
	if err != nil {
		return nil, err
	}
	if err := l.pinWeakly(weak); err != nil {
		return nil, errors.Join(err, l.Close())
	}
	return l.pinAll(nos...)
}
