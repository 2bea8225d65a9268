package cleaner

import (
	"reflect"
	"slices"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/pool"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/fuse"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/gc"
)

func (w *worker) noteResult(r gc.Result) {
	now := time.Now()
	w.report.update(func(f *stats) {
		f.moved += r.Moved
		f.scrubErrors += len(r.Damaged)
		if len(r.Cleaned) > 0 {
			f.LastPass, w.cleaned = now, true
		}
		if r.Cut > 0 {
			f.HistoryCut = now
			f.cuts++
		}
	})
	if r.Progress() {
		w.log.V(3).Info("Pass", "cleaned", len(r.Cleaned), "moved", r.Moved, "deleted", r.Deleted, "cut", r.Cut)
	}
	for _, d := range r.Damaged {
		w.log.Error(d.Err, "Set a damaged segment aside", "segment", d.Segment)
		w.setStatus(func(s *pool.Status) { s.Damaged = append(slices.Clone(s.Damaged), d.Segment) })
	}
}

// noteCache does nothing for the kernel, or for a server that is too old to count.
func (w *worker) noteCache(c nilfs.Control) {
	if server, ok := c.(*fuse.Client); ok {
		if cache, err := server.CacheStat(); err == nil {
			w.report.update(func(f *stats) { f.cache = cache })
		}
	}
}

func (w *worker) noteError(err error) {
	text := ""
	if err != nil {
		text = err.Error()
		w.report.update(func(f *stats) { f.errors++ })
	}
	if text != w.report.status().Error {
		if err != nil {
			w.log.Error(err, "Cleaning failed")
		}
		w.setStatus(func(s *pool.Status) { s.Error = text })
	}
}

// setStatus changes the status, and publishes it if that made a difference.
func (w *worker) setStatus(change func(*pool.Status)) {
	before := w.report.status()
	after := before
	if change(&after); reflect.DeepEqual(before, after) {
		return
	}
	after.Updated = time.Now()
	w.report.update(func(f *stats) { f.Status = after })
	if w.publish == nil {
		return
	}
	if err := w.publish(after); err != nil { // a full pool must not stop cleaning
		w.log.V(2).Info("Cannot write the status", "err", err)
	}
}
