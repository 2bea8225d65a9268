package cleaner

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/pool"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/gc"
)

// writerPatience is how long a writer waits for the maintenance lock or for
// room before it is refused after all.
const writerPatience = 2 * time.Minute

// Served cleans a volume inside the process that serves it through FUSE, so
// that a writer can wait for room whether or not any other cleaner runs.
type Served struct {
	volume *volume.Volume
	ctx    context.Context //nolint:containedctx // ends the calls of MakeRoom, which bring none
	stop   context.CancelFunc
	done   sync.WaitGroup

	mu     sync.Mutex
	worker *worker
}

// Serve takes v over and starts looking after it. With nil for settings, the image is a pool's
// volume: its record gives the settings, and all but making room for a waiting
// writer is left to the pool's cleaner.
func Serve(v *volume.Volume, image volume.Image, settings *Settings) *Served {
	s := &Served{volume: v}
	s.ctx, s.stop = context.WithCancel(context.Background())
	if settings != nil {
		s.worker = newWorker(opened{v}, *settings)
		s.done.Go(func() { newWorker(opened{v}, *settings).run(s.ctx) })
		return s
	}
	// Without a record, nothing says that any history may go.
	const always = 100 * 365 * 24 * time.Hour
	known := Settings{Config: gc.Config{History: always, MinHistory: always}}
	s.worker = newWorker(opened{v}, known)
	if view, key, ok := pool.ViewOf(image); ok {
		s.worker.settings = func() (Settings, error) {
			// This process outlives upgrades, and may meet a record that is too new.
			if record, err := view.Volume(key); err == nil {
				known = settingsOf(view, record)
			} else {
				known.account = nil
			}
			status := view.Status(key)
			s.worker.snapshotBytes, s.worker.requiredBytes = status.Snapshots, status.Required
			return known, nil
		}
		_, _ = s.worker.settings()
	}
	return s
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
	// The other cleaner has judged what came meanwhile, with more to go by.
	if time.Since(s.worker.judge.ended) > 2*noteInterval {
		s.worker.judge = judge{}
	}
	// What is still in memory counts against the room, but shows in no segment.
	_, err := s.volume.Control.Sync()
	room := false
	if err == nil {
		room, err = s.worker.unblock(ctx)
	}
	if !errors.Is(err, context.Canceled) {
		s.worker.noteError(err)
	}
	return room
}

// Close waits for the work under way, and closes the volume.
func (s *Served) Close() error {
	s.stop()
	s.done.Wait()
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.volume.Close()
}
