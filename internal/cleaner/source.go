package cleaner

import (
	"context"
	"errors"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/volume"
	"github.com/nilfs-csi/nilfs-csi/internal/volume/freeze"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/fuse"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/gc"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/kernel"
)

// state is what can be learnt of a volume at almost no cost.
type state struct {
	nilfs.SegmentStat
	newest nilfs.Checkpoint
}

func readState(c nilfs.Control) (s state, err error) {
	if s.SegmentStat, err = c.SegmentStat(); err != nil {
		return s, err
	}
	stat, err := c.CheckpointStat()
	if err != nil {
		return s, err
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
	target *volume.Volume
	device *nilfs.Image
	brake  *brake // nil unless the kernel has the volume
	owned  bool   // whether the target ends with the session
}

func newSession(t *volume.Volume) (*session, error) {
	if !t.Writable() {
		return nil, nilfs.ErrReadOnly
	}
	device, err := t.Device()
	return &session{target: t, device: device}, err
}

func (s *session) volume() gc.Volume {
	return gc.Volume{Control: control{s.target, s.brake}, Device: s.device}
}

// exclusive runs f under the volume's maintenance lock.
func (s *session) exclusive(ctx context.Context, f func() error) error {
	// Whoever has the lock may need the volume thawed to finish.
	acquired := s.brake.yield()
	defer acquired()
	return s.target.Exclusive(ctx, func() error {
		acquired()
		return f()
	})
}

func (s *session) close() error {
	err := s.device.Close()
	if s.owned {
		err = errors.Join(err, s.target.Close())
	}
	return err
}

// held is a source whose target stays open.
type held struct{ target *volume.Volume }

func (h held) probe() (state, error)            { return readState(h.target) }
func (h held) open() (*session, error)          { return newSession(h.target) }
func (held) await(ctx context.Context, p pause) { sleep(ctx, p.steady) }
func (held) close()                             {}

// mounted is a source that keeps nothing open which would make its mount busy.
type mounted struct {
	dir, image string
	writes     *writeWatch
	socket     *fuse.Client
	onKernel   bool
	thawed     bool
	written    <-chan struct{}
}

func (m *mounted) probe() (state, error) {
	if m.socket != nil {
		s, err := readState(m.socket)
		if err != nil {
			m.close()
		}
		return s, err
	}
	k, err := kernel.Open(m.dir)
	if m.onKernel = err == nil; m.onKernel {
		defer k.Close()
		m.written = m.writes.arm(m.dir)
		return readState(k)
	}
	if !errors.Is(err, nilfs.ErrNotNILFS) {
		return state{}, err
	}
	id, err := fuse.Identify(m.dir)
	if err == nil {
		m.socket, err = id.Dial()
	}
	if err != nil {
		return state{}, err
	}
	return m.probe()
}

func (m *mounted) open() (*session, error) {
	t, err := volume.OpenMount(m.dir, m.image)
	if err != nil {
		return nil, err
	}
	s, err := newSession(t)
	if err != nil {
		return nil, errors.Join(err, t.Close())
	}
	s.owned = true
	if k, ok := t.Control.(*kernel.Client); ok {
		s.brake = &brake{client: k, image: m.image}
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
