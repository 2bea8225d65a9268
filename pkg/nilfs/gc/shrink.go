package gc

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

// Shrink moves everything out of the end of a volume and makes the file system
// end at size bytes. It deletes no checkpoint, and fails with nilfs.ErrNoSpace
// if they do not all fit. The caller cuts the device afterwards.
func Shrink(ctx context.Context, v Volume, size int64) (err error) {
	p, err := newPass(v)
	if err != nil {
		return err
	}
	after := p.geo
	if after.Segments = p.geo.SegmentsIn(size); after.Segments >= p.geo.Segments {
		return v.Resize(size)
	}
	if after.Segments < after.ReservedSegments()+ondisk.MinReservedSegments {
		return fmt.Errorf("%w: %d bytes hold too few segments of %d bytes", nilfs.ErrNoSpace, size, p.geo.SegmentBytes())
	}
	whole := int64(p.geo.Segments) * p.geo.SegmentBytes()
	if err := v.PreferSegments(0, int64(after.Segments)*p.geo.SegmentBytes()); err != nil {
		return err
	}
	defer func() {
		if err != nil {
			err = errors.Join(err, v.PreferSegments(0, whole))
		}
	}()
	s := shrinker{v: v, after: after}
	// Writers can undo the work, so the number of steps is bounded.
	for range 4*p.geo.Segments + uint64(p.geo.BlocksPerSegment) {
		if done, err := s.step(); err != nil {
			return err
		} else if done {
			return v.Resize(size)
		}
		if err := ctx.Err(); err != nil {
			return err
		}
	}
	return fmt.Errorf("%w: the end of the volume keeps filling up", nilfs.ErrBusy)
}

type shrinker struct {
	v       Volume
	after   ondisk.Geometry
	cleaner Cleaner
}

func (s *shrinker) step() (done bool, err error) {
	p, err := newPass(s.v)
	if err != nil {
		return false, err
	}
	if err := p.listCheckpoints(); err != nil {
		return false, err
	}
	end := nilfs.SegmentNo(s.after.Segments)
	if len(p.writeFailed) > 0 {
		return false, p.reuseWriteFailed()
	}
	if i := slices.IndexFunc(p.setAside, func(no nilfs.SegmentNo) bool { return no >= end }); i >= 0 {
		return false, ondisk.Corruptf("segment %d is damaged and cannot be moved", p.setAside[i])
	}
	inUse := p.geo.Segments - p.stat.Clean
	if short := int(inUse+s.after.ReservedSegments()+2) - int(s.after.Segments); short > 0 {
		return false, s.compact(p, short)
	}
	b := newBatch(p)
	for _, segment := range p.idle {
		if segment.No < end || b.full() {
			continue
		}
		v, err := p.measure(segment)
		if err != nil {
			return false, err
		}
		if added, err := b.add(v); err != nil {
			return false, err
		} else if !added {
			break
		}
	}
	if len(b.victims) > 0 {
		return false, p.clean(b)
	}
	return s.pushLogOut(p)
}

// compact gains some of the segments that are short, from garbage alone.
func (s *shrinker) compact(p *pass, short int) error {
	if err := s.cleaner.table.refresh(p); err != nil {
		return err
	}
	b, err := s.cleaner.choose(p, short*p.geo.BlocksPerSegment, urgentLimit)
	if err != nil {
		return err
	}
	if len(b.victims) == 0 {
		return fmt.Errorf("%w: files, snapshots and history need about %d bytes more", nilfs.ErrNoSpace, int64(short)*p.geo.SegmentBytes())
	}
	return p.clean(b)
}

// pushLogOut reports whether the end is clean. Where the log still stands
// there, it moves it on by an empty checkpoint: the kernel leaves a segment
// only when it is full.
func (s *shrinker) pushLogOut(p *pass) (done bool, err error) {
	tail, err := p.Segments(nilfs.SegmentNo(s.after.Segments), int(p.geo.Segments-s.after.Segments))
	if err != nil || !slices.ContainsFunc(tail, func(s nilfs.Segment) bool { return s.Flags != 0 }) {
		return err == nil, err
	}
	if len(p.idle) > 0 {
		err = p.SetSegmentFlags(p.idle[0].No, p.idle[0].Flags)
	} else {
		oldest := p.checkpoints[0]
		err = errors.Join(p.SetSnapshot(oldest.No, true), p.SetSnapshot(oldest.No, oldest.Snapshot))
	}
	if err == nil {
		_, err = p.Sync()
	}
	return false, err
}
