package cleaner

import (
	"context"

	"k8s.io/klog/v2"

	"github.com/nilfs-csi/nilfs-csi/internal/volume"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/gc"
)

func newWorker(from source, s Settings) *worker {
	return &worker{source: from, settings: func() (Settings, error) { return s, nil }, report: &report{}, log: klog.Background()}
}

// unblock gains enough for writers to go on, and leaves the rest for later.
func (w *worker) unblock(ctx context.Context) (room bool, err error) {
	err = w.inSession(func(s *session) error {
		if _, err := w.look(s, 0); err != nil {
			return err
		}
		room, err = w.makeRoom(ctx, s, func(m watermarks) int64 { return min(m.stop, m.safe+4*unseenBytes) })
		return err
	})
	return room, err
}

// Outcome is what one run of Clean achieved.
type Outcome struct {
	Before, After gc.Usage
	Moved         int64
}

// Clean applies retention once and frees every segment that is worth it.
// History beyond MinHistory gives way only if space is short.
func Clean(ctx context.Context, v *volume.Volume, settings Settings) (o Outcome, err error) {
	w := newWorker(opened{v}, settings)
	err = w.inSession(func(s *session) error {
		if o.Before, err = gc.Survey(s.gcVolume()); err != nil {
			return err
		}
		w.snapshotBytes = o.Before.Snapshots
		state, err := w.look(s, 0)
		if err != nil {
			return err
		}
		if m := w.watermarks(state); m.free < m.start {
			if _, err := w.makeRoom(ctx, s, func(m watermarks) int64 { return m.stop }); err != nil {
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
			if left -= len(result.Cleaned); !result.Progress() && result.Deleted <= 1 && !w.judge.behind {
				break
			}
		}
		if settings.Trim {
			if err := v.Trim(); err != nil {
				return err
			}
		}
		o.After, err = gc.Survey(s.gcVolume())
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
	if err := volume.ClearFreeze(ctx, dir); err != nil {
		klog.V(2).InfoS("Cannot thaw", "err", err)
	}
	newWorker(&mounted{dir: dir, writes: writes}, s).run(ctx)
}
