package cleaner

import (
	"cmp"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/volume"
	"github.com/nilfs-csi/nilfs-csi/internal/volume/freeze"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/kernel"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

// brake makes writers on a kernel mount wait for the cleaner, where the kernel
// would refuse them, by freezing the file system.
//
// Freezing also blocks the cleaner's own ioctls. To run one, the brake thaws and
// at once freezes again. The new freeze shuts out new changes and waits for those
// under way, so the ioctl finishes while each writer gets little more than one call.
type brake struct {
	client  *kernel.Client
	image   string       // for the lease; empty outside a pool, where nobody watches
	release func()       // ends the lease, if there is one
	waiting atomic.Int32 // calls of the cleaner that a freeze may be holding up
	frozen  bool
}

// yield asks for thaws until the returned function is first called.
func (b *brake) yield() (done func()) {
	if b == nil {
		return func() {}
	}
	b.waiting.Add(1)
	return sync.OnceFunc(func() { b.waiting.Add(-1) })
}

// during runs work, and meanwhile holds writers back whenever space is
// dangerously short. It always ends with the volume thawed.
func (b *brake) during(work func() error, level func(nilfs.SegmentStat) watermarks) error {
	if b == nil {
		return work()
	}
	done := make(chan error, 1)
	go func() { done <- work() }()
	var failure error
	for {
		pause := idlePoll
		if stat, err := b.client.SegmentStat(); err != nil || failure != nil {
			failure = errors.Join(b.set(false), cmp.Or(failure, err))
		} else {
			m := level(stat)
			pause, failure = m.pause(0).sudden, b.steer(m)
		}
		if b.frozen {
			pause = busyPoll
		}
		select {
		case err := <-done:
			return errors.Join(err, failure, b.end())
		case <-time.After(pause):
		}
	}
}

func (b *brake) end() error {
	err := b.set(false)
	if b.release != nil {
		b.release()
		b.release = nil
	}
	return err
}

func (b *brake) steer(m watermarks) error {
	if !b.frozen {
		return b.set(m.free < m.danger)
	}
	if m.free >= m.safe {
		return b.set(false)
	}
	if b.waiting.Load() == 0 {
		return nil
	}
	if err := b.set(false); err != nil {
		return err
	}
	// Time for a row of quick calls, such as deleting checkpoints. Writers get it
	// too, so it ends once they have taken more than the passes give.
	for until := time.Now().Add(busyPoll); m.free > m.danger*3/4 && b.waiting.Load() > 0 && time.Now().Before(until); {
		time.Sleep(busyPoll / 10)
	}
	return b.set(true)
}

func (b *brake) set(frozen bool) error {
	switch {
	case frozen == b.frozen:
		return nil
	case !frozen:
		b.frozen = false
		return freeze.Thaw(b.client)
	}
	if b.release == nil && b.image != "" {
		// A disk too full for the lease is no reason to have writes refused.
		b.release, _ = freeze.Lease(b.image, freeze.Brake)
	}
	err := b.client.Freeze()
	if b.frozen = err == nil; errors.Is(err, nilfs.ErrBusy) {
		return nil // someone else's freeze, and theirs to end
	}
	return err
}

// control is the Control for a cleaner: its changes get through the brake.
type control struct {
	*volume.Volume
	brake *brake
}

// Sync leaves out the pages of mappings, which may be waiting for room.
func (c control) Sync() (nilfs.CheckpointNo, error) {
	defer c.brake.yield()()
	return c.Control.Sync()
}

// DeleteCheckpoints spares no pinned checkpoint. Those are ranked to go last.
func (c control) DeleteCheckpoints(nos []nilfs.CheckpointNo) error {
	defer c.brake.yield()()
	return c.Control.DeleteCheckpoints(nos)
}

func (c control) SetSegmentFlags(no nilfs.SegmentNo, flags ondisk.SegmentFlags) error {
	defer c.brake.yield()()
	return c.Volume.SetSegmentFlags(no, flags)
}

func (c control) CleanSegments(pass nilfs.Pass) error {
	defer c.brake.yield()()
	return c.Volume.CleanSegments(pass)
}

func (c control) Settle() error {
	defer c.brake.yield()()
	return c.Volume.Settle()
}

func (c control) Resize(size int64) error {
	defer c.brake.yield()()
	return c.Volume.Resize(size)
}

func (c control) SetSnapshot(no nilfs.CheckpointNo, snapshot bool) error {
	defer c.brake.yield()()
	return c.Volume.SetSnapshot(no, snapshot)
}
