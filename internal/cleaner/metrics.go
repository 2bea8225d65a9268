package cleaner

import (
	"maps"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/pool"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

// stats is what is known of one volume.
type stats struct {
	pool.Status
	claim                     pool.Claim
	checked                   time.Time
	written, moved            int64
	cuts, scrubErrors, errors int
	cache                     nilfs.CacheStat // of a FUSE server
}

// report is stats that can be read while a worker hangs.
type report struct {
	mu    sync.Mutex
	stats stats
}

func (r *report) update(change func(*stats)) {
	r.mu.Lock()
	defer r.mu.Unlock()
	change(&r.stats)
}

func (r *report) read() stats {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.stats
}

func (r *report) status() pool.Status { return r.read().Status }

type metric struct {
	desc  *prometheus.Desc
	kind  prometheus.ValueType
	value func(*stats) float64
}

// reports is the Prometheus collector of all volumes.
type reports struct {
	metrics []metric
	mu      sync.Mutex
	byKey   map[ids.Key]*report
}

func seconds(t time.Time) float64 {
	if t.IsZero() {
		return 0
	}
	return float64(t.Unix())
}

func newReports() *reports {
	r := &reports{byKey: map[ids.Key]*report{}}
	define := func(kind prometheus.ValueType) func(name, help string, value func(*stats) float64) {
		return func(name, help string, value func(*stats) float64) {
			desc := prometheus.NewDesc("nilfs_"+name, help, []string{"volume", "namespace", "claim"}, nil)
			r.metrics = append(r.metrics, metric{desc, kind, value})
		}
	}
	gauge, counter := define(prometheus.GaugeValue), define(prometheus.CounterValue)
	gauge("volume_live_bytes", "Bytes that the present holds.", func(f *stats) float64 { return float64(f.Live) })
	gauge("volume_snapshot_bytes", "Estimated bytes that snapshots hold and the present does not.", func(f *stats) float64 { return float64(f.Snapshots) })
	gauge("volume_history_bytes", "Estimated bytes that only ordinary checkpoints hold.", func(f *stats) float64 { return float64(f.History) })
	gauge("volume_free_bytes", "Bytes that can be written without cleaning.", func(f *stats) float64 { return float64(f.Free) })
	gauge("volume_oldest_checkpoint_timestamp_seconds", "The oldest time that can be restored.", func(f *stats) float64 { return seconds(f.Oldest) })
	gauge("volume_write_amplification", "Bytes written with cleaning, over bytes written without.", func(f *stats) float64 {
		return 1 + float64(f.moved)/float64(max(f.written, f.moved/100, 1))
	})
	gauge("volume_full", "1 if space is short and nothing more can be reclaimed.", func(f *stats) float64 {
		if f.Full {
			return 1
		}
		return 0
	})
	gauge("volume_damaged_segments", "Segments set aside for a wrong checksum.", func(f *stats) float64 { return float64(len(f.Damaged)) })
	gauge("cleaner_last_pass_timestamp_seconds", "When segments were last cleaned.", func(f *stats) float64 { return seconds(f.LastPass) })
	gauge("cleaner_last_check_timestamp_seconds", "When the volume last answered. The cleaner is stalled if this is old.", func(f *stats) float64 { return seconds(f.checked) })
	counter("volume_history_cuts_total", "Passes in which history gave way to writes.", func(f *stats) float64 { return float64(f.cuts) })
	counter("scrub_errors_total", "Damaged segments found.", func(f *stats) float64 { return float64(f.scrubErrors) })
	counter("cleaner_errors_total", "Attempts that failed.", func(f *stats) float64 { return float64(f.errors) })
	counter("cleaner_moved_bytes_total", "Live bytes that were moved.", func(f *stats) float64 { return float64(f.moved) })
	counter("fuse_cache_hits_total", "Blocks of metadata that the FUSE server had in memory.", func(f *stats) float64 { return float64(f.cache.Hits) })
	counter("fuse_cache_misses_total", "Blocks of metadata that the FUSE server read from the image.", func(f *stats) float64 { return float64(f.cache.Misses) })
	gauge("fuse_cache_bytes", "Memory that the FUSE server uses for metadata.", func(f *stats) float64 { return float64(f.cache.Bytes) })
	return r
}

func (r *reports) add(key ids.Key, last pool.Status) *report {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.byKey[key] = &report{stats: stats{Status: last, checked: time.Now()}}
	return r.byKey[key]
}

func (r *reports) remove(key ids.Key, old *report) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.byKey[key] == old {
		delete(r.byKey, key)
	}
}

// Describe implements prometheus.Collector.
func (r *reports) Describe(out chan<- *prometheus.Desc) {
	for _, m := range r.metrics {
		out <- m.desc
	}
}

// Collect implements prometheus.Collector.
func (r *reports) Collect(out chan<- prometheus.Metric) {
	r.mu.Lock()
	all := maps.Clone(r.byKey)
	r.mu.Unlock()
	for key, report := range all {
		f := report.read()
		for _, m := range r.metrics {
			out <- prometheus.MustNewConstMetric(m.desc, m.kind, m.value(&f), string(key), f.claim.Namespace, f.claim.Name)
		}
	}
}
