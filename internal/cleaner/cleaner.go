// Package cleaner decides which volume to clean, when and how hard. What to
// keep and which segments to take is for package gc.
//
// Each volume has a worker of its own, so one that hangs holds up no other. A
// worker looks at its volume's free space the more often the less there is, and
// has the volume open only while it works on it.
package cleaner

import (
	"context"
	"maps"
	"path/filepath"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"k8s.io/klog/v2"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/pool"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/gc"
)

// DefaultScrubPeriod is how long it takes to verify every checksum once.
const DefaultScrubPeriod = 7 * 24 * time.Hour

const (
	// rescanInterval is how often the pool is searched, in case its watch misses something.
	rescanInterval = 5 * time.Second
	// stopPatience is how long a worker gets to thaw its volume at the end.
	stopPatience = 20 * time.Second
)

// Settings say how to look after one volume.
type Settings struct {
	gc.Config
	// Trim gives cleaned segments back to the device.
	Trim bool
	// ScrubPeriod is how long verifying the whole volume takes. 0 means DefaultScrubPeriod.
	ScrubPeriod time.Duration

	account *account // nil outside a pool
}

// settingsOf gives the settings of a pool's volume.
func settingsOf(view pool.View, record pool.Volume) Settings {
	s := record.Settings
	return Settings{
		Config:  gc.Config{History: time.Duration(s.History), MinHistory: time.Duration(s.MinHistory), Policy: gc.Policy(s.CleanerPolicy)},
		Trim:    s.Thin,
		account: &account{view, record},
	}
}

// Config describes the cleaner of a node.
type Config struct {
	Pool string
	// Pools are further ones, which need not be there yet.
	Pools         []pool.Named
	WearLevelling bool
	ScrubPeriod   time.Duration
	Metrics       prometheus.Registerer // may be nil
}

// sidecar looks after one pool, so that a slow disk holds up no other.
type sidecar struct {
	Config
	view      pool.View
	reports   *reports
	scheduler scheduler
	writes    *writeWatch
	running   map[ids.Key]*assignment
	finished  sync.WaitGroup

	staged  map[ids.Key]string // as the pool said when it was scanned
	scanned time.Time
	oldest  map[string]bool // as ourMounts last gave it
}

// assignment is a worker for one stage record.
type assignment struct {
	dir  string
	stop context.CancelFunc
}

// Run looks after every staged volume of the pools until ctx ends.
func Run(ctx context.Context, c Config) error {
	dir, err := filepath.Abs(c.Pool)
	if err != nil {
		return err
	}
	reports := newReports()
	if c.Metrics != nil {
		if err := c.Metrics.Register(reports); err != nil {
			return err
		}
	}
	var pools sync.WaitGroup
	for _, dir := range pool.Dirs(dir, c.Pools) {
		s := &sidecar{Config: c, view: pool.View(dir), reports: reports, running: map[ids.Key]*assignment{}}
		pools.Go(func() { s.run(ctx) })
	}
	pools.Wait()
	return nil
}

func (s *sidecar) run(ctx context.Context) {
	s.finished.Go(func() { ThawAbandoned(ctx, s.view) })
	s.writes = newWriteWatch()
	defer s.writes.close()
	// Staging ends with a mount, and a writer may be at work right after it.
	mounts := watchMounts(ctx)
	for ctx.Err() == nil {
		s.assign(ctx)
		select {
		case <-ctx.Done():
		case <-mounts:
		case <-time.After(rescanInterval):
		}
	}
	done := make(chan struct{})
	go func() {
		s.finished.Wait()
		close(done)
	}()
	select {
	case <-done:
	case <-time.After(stopPatience):
		klog.InfoS("Leaving a volume that does not answer")
	}
}

// stagedAndMounted reads the whole pool only if it is time to, or a volume has
// been mounted. Pods come and go far more often than that.
func (s *sidecar) stagedAndMounted() (map[ids.Key]string, error) {
	all, oldest, err := ourMounts()
	if err != nil {
		return nil, err
	}
	due := time.Since(s.scanned) >= rescanInterval
	for dir := range oldest {
		due = due || !s.oldest[dir]
	}
	if due {
		s.scanned = time.Now()
		if s.staged, err = s.view.Staged(); err != nil {
			s.scanned = time.Time{}
			return nil, err
		}
	}
	s.oldest = oldest
	staged := maps.Clone(s.staged)
	maps.DeleteFunc(staged, func(_ ids.Key, dir string) bool { return !all[dir] })
	return staged, nil
}

// assign makes the workers match the volumes that are staged and mounted.
func (s *sidecar) assign(ctx context.Context) {
	staged, err := s.stagedAndMounted()
	if err != nil {
		klog.V(2).InfoS("Cannot list the pool", "err", err)
		return
	}
	maps.DeleteFunc(s.running, func(key ids.Key, a *assignment) bool {
		gone := staged[key] != a.dir
		if gone {
			a.stop()
		}
		return gone
	})
	for key, dir := range staged {
		if s.running[key] == nil {
			workerCtx, stop := context.WithCancel(ctx)
			s.running[key] = &assignment{dir, stop}
			s.finished.Go(func() { s.serve(workerCtx, key, dir) })
		}
	}
}

func (s *sidecar) serve(ctx context.Context, key ids.Key, dir string) {
	report := s.reports.add(key, s.view.Status(key))
	defer s.reports.remove(key, report)
	source := &mounted{dir: dir, image: s.view.Image(key), writes: s.writes}
	if record, err := s.view.Volume(key); err != nil || record.Block {
		source.writes = nil // not every kernel reports a loop device's writes
	}
	w := &worker{
		source: source, scheduler: &s.scheduler, report: report,
		log: klog.LoggerWithValues(klog.Background(), "volume", key),
		settings: func() (Settings, error) {
			record, err := s.view.Volume(key)
			report.update(func(r *stats) { r.claim = record.Claim })
			settings := settingsOf(s.view, record)
			settings.WearLevelling, settings.ScrubPeriod = s.WearLevelling, s.ScrubPeriod
			return settings, err
		},
		beat:    func() error { return s.view.Beat(key) },
		publish: func(status pool.Status) error { return s.view.SetStatus(key, status) },
	}
	w.run(ctx)
}
