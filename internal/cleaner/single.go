package cleaner

import (
	"context"
	"errors"
	"sync"
	"time"

	"k8s.io/klog/v2"

	"github.com/nilfs-csi/nilfs-csi/internal/pool"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
	"github.com/nilfs-csi/nilfs-csi/internal/volume/freeze"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/gc"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/kernel"
)

// writerPatience is how long a writer waits for the maintenance lock or for
// room before it is refused after all.
const writerPatience = 2 * time.Minute

func newWorker(from source, s Settings) *worker {
	return &worker{source: from, settings: func() (Settings, error) { return s, nil }, report: &report{}, log: klog.Background()}
}

// unblock gains enough for writers to go on, and leaves the rest for later.
func (w *worker) unblock(ctx context.Context) (room bool, err error) {
	err = w.inSession(func(s *session) error {
		if _, err := w.look(s, 0); err != nil {
			return err
		}
		room, err = w.makeRoom(ctx, s, func(m marks) int64 { return min(m.stop, m.safe+4*unseenBytes) })
		return err
	})
	return room, err
}

// MakeRoom cleans a volume whose space is short, with history giving way, and
// reports whether writes have room.
func MakeRoom(ctx context.Context, t *volume.Volume, s Settings) (bool, error) {
	return newWorker(held{t}, s).unblock(ctx)
}

// Outcome is what one run of Clean achieved.
type Outcome struct {
	Before, After gc.Usage
	Moved         int64
}

// Clean applies retention once and frees every segment that is worth it.
// History beyond MinHistory gives way only if space is short.
func Clean(ctx context.Context, t *volume.Volume, settings Settings) (o Outcome, err error) {
	w := newWorker(held{t}, settings)
	err = w.inSession(func(s *session) error {
		if o.Before, err = gc.Survey(s.volume()); err != nil {
			return err
		}
		w.held = o.Before.Snapshots
		state, err := w.look(s, 0)
		if err != nil {
			return err
		}
		if m := w.marks(state); m.free < m.start {
			if _, err := w.makeRoom(ctx, s, func(m marks) int64 { return m.stop }); err != nil {
				return err
			}
		}
		w.cleaner.MinHistory = max(settings.History, settings.MinHistory)
		// The count ends the run where a writer keeps making garbage.
		for left := int(state.Segments); left > 0; {
			result, err := w.pass(ctx, s, gc.Goal{Bytes: int64(state.Segments) * w.geo.SegmentBytes()})
			if err != nil {
				return err
			}
			if left -= len(result.Cleaned); !result.Progress() && result.Deleted <= 1 {
				break
			}
		}
		if settings.Trim {
			if err := t.Trim(); err != nil {
				return err
			}
		}
		o.After, err = gc.Survey(s.volume())
		return err
	})
	o.Moved = w.report.read().moved
	return o, err
}

// Watch looks after the volume mounted at dir until ctx ends or it is unmounted.
func Watch(ctx context.Context, dir string, s Settings) {
	writes := newWriteWatch()
	defer writes.close()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	go func() {
		defer cancel()
		for changes := watchMounts(ctx); ctx.Err() == nil; {
			if all, _, err := ourMounts(); err == nil && !all[dir] {
				return
			}
			select {
			case <-changes:
			case <-ctx.Done():
			}
		}
	}()
	// The cleaner before this one may be unable to exit until the volume is thawed.
	if err := onKernel(dir, func(k *kernel.Client) error { return freeze.Clear(ctx, k) }); err != nil {
		klog.V(2).InfoS("Cannot thaw", "err", err)
	}
	newWorker(&mounted{dir: dir, writes: writes}, s).run(ctx)
}

// Served cleans a volume inside the process that serves it through FUSE, so
// that a writer can wait for room whether or not any other cleaner runs.
type Served struct {
	target *volume.Volume
	ctx    context.Context //nolint:containedctx // ends the calls of MakeRoom, which bring none
	stop   context.CancelFunc
	done   sync.WaitGroup

	mu     sync.Mutex
	worker *worker
}

// Serve starts looking after v. With nil for settings, the image is a pool's
// volume: its record gives the settings, and all but making room for a waiting
// writer is left to the pool's cleaner.
func Serve(v *nilfs.Volume, image string, settings *Settings) (*Served, error) {
	t, err := volume.Serve(v, image)
	if err != nil {
		return nil, err
	}
	s := &Served{target: t}
	s.ctx, s.stop = context.WithCancel(context.Background())
	if settings != nil {
		s.worker = newWorker(held{t}, *settings)
		s.done.Go(func() { newWorker(held{t}, *settings).run(s.ctx) })
		return s, nil
	}
	// Without a record, nothing says that any history may go.
	const always = 100 * 365 * 24 * time.Hour
	known := Settings{Config: gc.Config{History: always, MinHistory: always}}
	s.worker = newWorker(held{t}, known)
	if view, key, ok := pool.ViewOf(image); ok {
		s.worker.settings = func() (Settings, error) {
			// This process outlives upgrades, and may meet a record that is too new.
			if record, err := view.Volume(key); err == nil {
				known = ConfigOf(record.Settings)
			}
			s.worker.held = view.Status(key).Snapshots
			return known, nil
		}
		_, _ = s.worker.settings()
	}
	return s, nil
}

// MakeRoom is for fuse.Options.
func (s *Served) MakeRoom() bool {
	ctx, cancel := context.WithTimeout(s.ctx, writerPatience)
	defer cancel()
	s.mu.Lock()
	defer s.mu.Unlock()
	if ctx.Err() != nil {
		return false
	}
	// What is still in memory counts against the room, but shows in no segment.
	_, err := s.target.Control.Sync()
	room := false
	if err == nil {
		room, err = s.worker.unblock(ctx)
	}
	if !errors.Is(err, context.Canceled) {
		s.worker.noteError(err)
	}
	return room
}

// Close waits for the work under way. The volume stays open.
func (s *Served) Close() error {
	s.stop()
	s.done.Wait()
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.target.Close()
}
