package cleaner

import (
	"context"

	"github.com/nilfs-csi/nilfs-csi/internal/pool"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
)

// Nothing mounts a standby, so the node plugin cleans it between two streams.

// MakeRoom sees to it that a standby can take so many bytes in one transaction. If cleaning and
// borrowing do not give that, the image grows at the pool's expense, and gives that back later.
func MakeRoom(ctx context.Context, p *pool.Pool, record pool.Volume, v *volume.Volume, bytes int64) error {
	w := poolWorker(p, record, v)
	return w.inSession(func(s *session) error {
		state, err := w.look(s, 0)
		if m := w.watermarks(state); err != nil || m.free >= m.start+bytes {
			return err
		}
		if _, err := w.makeRoom(ctx, s, func(m watermarks) int64 { return m.stop + bytes }); err != nil {
			return err
		}
		m := w.watermarks(w.last)
		missing := m.floor + bytes - m.free
		if missing <= 0 {
			return nil
		}
		size, err := s.device.Size()
		if err != nil {
			return err
		}
		// Part of any new room joins the reserve.
		return v.Grow(ctx, size+missing+missing/8+2*w.geo.SegmentBytes(), p.Budget(record).Enlarge)
	})
}

// Tend applies retention to a standby, and brings its status up to date.
func Tend(ctx context.Context, p *pool.Pool, record pool.Volume, v *volume.Volume) error {
	w := poolWorker(p, record, v)
	w.publish = func(s pool.Status) error { return p.View().SetStatus(record.Key, s) }
	return w.inSession(func(s *session) error {
		if _, err := w.look(s, 0); err != nil {
			return err
		}
		if err := w.housekeeping(ctx, s); err != nil {
			return err
		}
		_, err := w.giveBack(ctx, s, false)
		return err
	})
}
