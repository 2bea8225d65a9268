package nilfs

import (
	"fmt"
	"iter"
	"syscall"
	"time"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

// sufile is the table of segments, and hands out clean ones.
type sufile struct {
	*file
	preferred segmentRange // empty if there is no preference
	// freeing contains the segments that the checkpoint being built makes clean.
	// The one before still needs them.
	freeing victims
}

// segmentRange is the segments [start, end).
type segmentRange struct{ start, end SegmentNo }

func (r segmentRange) contains(s SegmentNo) bool { return s >= r.start && s < r.end }

func (s *sufile) header() (ondisk.SUHeader, error) {
	b, err := s.block(0)
	if b == nil {
		return ondisk.SUHeader{}, orCorrupt(err, "the segment usage file has no header")
	}
	return ondisk.DecodeSUHeader(b), nil
}

func (s *sufile) updateHeader(change func(*ondisk.SUHeader)) error {
	b, _, err := s.edit(0)
	if err != nil {
		return err
	}
	h := ondisk.DecodeSUHeader(b)
	change(&h)
	h.Encode(b)
	return nil
}

func (s *sufile) get(no SegmentNo) (u ondisk.SegmentUsage, err error) {
	slot := s.v.geo.SegmentSlot(no)
	b, err := s.block(slot.Block)
	if b != nil {
		u = ondisk.DecodeSegmentUsage(b[slot.Byte:])
		u.Flags &^= ondisk.SegmentActive
	}
	return u, err
}

// set stores a segment's entry and keeps the header's counts in step.
func (s *sufile) set(no SegmentNo, u ondisk.SegmentUsage) error {
	old, err := s.get(no)
	if err != nil {
		return err
	}
	slot := s.v.geo.SegmentSlot(no)
	b, _, err := s.edit(slot.Block)
	if err != nil {
		return err
	}
	u.Encode(b[slot.Byte:])
	if old.Flags == u.Flags {
		return nil
	}
	return s.updateHeader(func(h *ondisk.SUHeader) {
		tally(h, old.Flags, -1)
		tally(h, u.Flags, 1)
	})
}

func tally(h *ondisk.SUHeader, flags ondisk.SegmentFlags, n int) {
	if flags == 0 {
		h.Clean += uint64(n)
	} else if flags&ondisk.SegmentDirty != 0 {
		h.Dirty += uint64(n)
	}
}

// recount sets the header's counts from the first segments of the table.
func (s *sufile) recount(segments uint64) error {
	var counts ondisk.SUHeader
	for no := range SegmentNo(segments) {
		u, err := s.get(no)
		if err != nil {
			return err
		}
		tally(&counts, u.Flags, 1)
	}
	return s.updateHeader(func(h *ondisk.SUHeader) {
		h.Clean, h.Dirty, h.LastAlloc = counts.Clean, counts.Dirty, min(h.LastAlloc, SegmentNo(segments-1))
	})
}

// clean yields the clean segments in the order in which they are handed out:
// round from the last one, the preferred ones first.
func (s *sufile) clean() iter.Seq2[SegmentNo, error] {
	return func(yield func(SegmentNo, error) bool) {
		h, err := s.header()
		if err != nil {
			yield(0, err)
			return
		}
		count, left := SegmentNo(s.v.geo.Segments), h.Clean-uint64(len(s.freeing))
		for _, preferred := range []bool{true, false} {
			if preferred && s.preferred.start >= s.preferred.end {
				continue
			}
			for i := SegmentNo(1); i <= count && left > 0; i++ {
				no := (h.LastAlloc + i) % count
				if s.preferred.contains(no) != preferred {
					continue
				}
				u, err := s.get(no)
				if err == nil && (u.Flags != 0 || s.freeing.has(no)) {
					continue
				}
				if left--; !yield(no, err) || err != nil {
					return
				}
			}
		}
	}
}

func (s *sufile) allocate() (SegmentNo, error) {
	for no, err := range s.clean() {
		if err != nil {
			return 0, err
		}
		if err := s.set(no, ondisk.SegmentUsage{Flags: ondisk.SegmentDirty}); err != nil {
			return 0, err
		}
		return no, s.updateHeader(func(h *ondisk.SUHeader) { h.LastAlloc = no })
	}
	return 0, fmt.Errorf("%w: no segment is clean", ErrNoSpace)
}

// prepare makes dirty every block that the log changes while it moves on
// through the given number of further segments.
func (s *sufile) prepare(segments int) error {
	touch := []SegmentNo{s.v.log.segment}
	if segments > 0 {
		touch = append(touch, s.v.log.next)
		for no, err := range s.clean() {
			if err != nil {
				return err
			}
			if touch = append(touch, no); len(touch) == segments+2 {
				break
			}
		}
		if _, _, err := s.edit(0); err != nil {
			return err
		}
	}
	for _, no := range touch {
		if _, _, err := s.edit(s.v.geo.SegmentSlot(no).Block); err != nil {
			return err
		}
	}
	return nil
}

// SegmentStat implements Control.
func (v *Volume) SegmentStat() (stat SegmentStat, err error) {
	err = v.view(func() error {
		h, err := v.sufile.header()
		stat = SegmentStat{
			Segments: v.geo.Segments, Clean: h.Clean, Dirty: h.Dirty,
			WriteTime: time.Unix(v.log.writeTime, 0), Protected: v.supers.protected(),
		}
		return err
	})
	return stat, err
}

// Segments implements Control.
func (v *Volume) Segments(from SegmentNo, limit int) (list []Segment, err error) {
	err = v.view(func() error {
		for no := from; uint64(no) < v.geo.Segments && len(list) < limit; no++ {
			u, err := v.sufile.get(no)
			if err != nil {
				return err
			}
			if v.log.active(no) {
				u.Flags |= ondisk.SegmentActive
			}
			list = append(list, Segment{No: no, Time: time.Unix(u.Time, 0), Blocks: u.Blocks, Flags: u.Flags})
		}
		return nil
	})
	// The caller may go on to read these segments from the device.
	if err == nil && v.queue.Drain() != nil {
		err = v.Err()
	}
	return list, err
}

// SetSegmentFlags implements Control.
func (v *Volume) SetSegmentFlags(no SegmentNo, flags ondisk.SegmentFlags) error {
	return v.change(freeing, func() error {
		u, err := v.idleSegment(no)
		if err != nil {
			return err
		}
		if flags &^= ondisk.SegmentActive; flags&^(ondisk.SegmentDirty|ondisk.SegmentError) != 0 {
			return fmt.Errorf("%w: segment flags %#x", syscall.EINVAL, flags)
		}
		u.Flags = flags
		return v.sufile.set(no, u)
	})
}

// idleSegment gives the entry of a segment that the log is not using.
func (v *Volume) idleSegment(no SegmentNo) (u ondisk.SegmentUsage, err error) {
	switch {
	case uint64(no) >= v.geo.Segments:
		return u, fmt.Errorf("%w: there is no segment %d", syscall.EINVAL, no)
	case v.log.active(no):
		return u, fmt.Errorf("%w: segment %d is active", ErrBusy, no)
	}
	return v.sufile.get(no)
}
