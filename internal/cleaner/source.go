package cleaner

import (
	"context"
	"errors"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/mount"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
	"github.com/nilfs-csi/nilfs-csi/internal/volume/freeze"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/gc"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/kernel"
)

// state is what can be learnt of a volume at almost no cost.
type state struct {
	nilfs.SegmentStat
	newest    nilfs.Checkpoint
	snapshots snapshotSet
}

// snapshotSet changes with nearly every snapshot that comes or goes.
type snapshotSet struct {
	count  uint64
	oldest nilfs.CheckpointNo
}

func readState(c nilfs.Control) (s state, err error) {
	if s.SegmentStat, err = c.SegmentStat(); err != nil {
		return s, err
	}
	stat, err := c.CheckpointStat()
	if err != nil {
		return s, err
	}
	if s.snapshots.count = stat.Snapshots; stat.Snapshots > 0 {
		first, err := c.Snapshots(0, 1)
		if err != nil {
			return s, err
		} else if len(first) > 0 {
			s.snapshots.oldest = first[0].No
		}
	}
	list, err := c.Checkpoints(stat.Newest, 1)
	if len(list) > 0 {
		s.newest = list[0]
	}
	return s, err
}

// source leads to a volume.
type source interface {
	// probe must be cheap, and need not make sure that it is the right volume.
	probe() (state, error)
	open() (*session, error)
	// await returns after a pause, once the volume may have been written to.
	await(ctx context.Context, p pause)
	close()
}

// session is a volume that is open for cleaning.
type session struct {
	volume *volume.Volume
	device *nilfs.Image
	brake  *brake // nil unless the kernel has the volume
	owned  bool   // whether the volume ends with the session
}

func newSession(v *volume.Volume) (*session, error) {
	if !v.Writable() {
		return nil, nilfs.ErrReadOnly
	}
	device, err := v.Device()
	return &session{volume: v, device: device}, err
}

func (s *session) gcVolume() gc.Volume {
	return gc.Volume{Control: control{s.volume, s.brake}, Device: s.device}
}

// exclusive runs f under the volume's maintenance lock.
func (s *session) exclusive(ctx context.Context, f func() error) error {
	// Whoever has the lock may need the volume thawed to finish.
	acquired := s.brake.yield()
	defer acquired()
	return s.volume.Exclusive(ctx, func() error {
		acquired()
		return f()
	})
}

func (s *session) close() error {
	err := s.device.Close()
	if s.owned {
		err = errors.Join(err, s.volume.Close())
	}
	return err
}

// opened is a source whose volume stays open.
type opened struct{ volume *volume.Volume }

func (o opened) probe() (state, error)            { return readState(o.volume) }
func (o opened) open() (*session, error)          { return newSession(o.volume) }
func (opened) await(ctx context.Context, p pause) { sleep(ctx, p.steady) }
func (opened) close()                             {}

// mounted is a source that keeps nothing open which would make its mount busy.
type mounted struct {
	dir      string
	image    volume.Image
	writes   *writeWatch
	socket   volume.Probe // of a FUSE server
	onKernel bool
	thawed   bool
	written  <-chan struct{}
}

func (m *mounted) probe() (state, error) {
	if m.socket != nil {
		s, err := readState(m.socket)
		if err != nil {
			m.close()
		}
		return s, err
	}
	probe, backend, err := volume.OpenProbe(m.dir)
	if m.onKernel = err == nil && backend == mount.Kernel; err != nil {
		return state{}, err
	}
	if m.onKernel {
		defer probe.Close()
		m.written = m.writes.arm(m.dir)
		return readState(probe)
	}
	m.socket = probe
	return m.probe()
}

func (m *mounted) open() (*session, error) {
	v, err := volume.OpenMount(m.dir, m.image)
	if err != nil {
		return nil, err
	}
	s, err := newSession(v)
	if err != nil {
		return nil, errors.Join(err, v.Close())
	}
	s.owned = true
	if k, ok := v.Control.(*kernel.Client); ok {
		s.brake = &brake{client: k, image: string(m.image)}
		if !m.thawed {
			if err := freeze.Thaw(k); err != nil {
				return nil, errors.Join(err, s.close())
			}
			m.thawed = true
		}
	}
	return s, nil
}

// await expects a sudden writer only under the kernel. On FUSE one waits for room.
func (m *mounted) await(ctx context.Context, p pause) {
	if !m.onKernel {
		sleep(ctx, p.steady)
		return
	}
	if sleep(ctx, p.sudden); m.written != nil {
		select {
		case <-ctx.Done():
		case <-m.written:
		case <-time.After(idlePoll - p.sudden):
		}
	}
}

func (m *mounted) close() {
	if m.socket != nil {
		_ = m.socket.Close() // only a path
		m.socket = nil
	}
}

func sleep(ctx context.Context, d time.Duration) {
	select {
	case <-ctx.Done():
	case <-time.After(d):
	}
}
