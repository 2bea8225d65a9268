package nilfs

import (
	"fmt"
	"syscall"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

// Resize implements Control.
//
// The superblocks give the number of segments and the sufile counts the clean
// ones, and a crash can come between the two. They change in the order that
// leaves the count too low rather than too high, and recovery counts again.
func (v *Volume) Resize(size int64) error {
	return v.durably(func() error {
		if err := v.writable(); err != nil {
			return err
		}
		device, err := v.dev.Size()
		switch {
		case err != nil:
			return err
		case size > device:
			return fmt.Errorf("%w: the device has only %d bytes", syscall.ERANGE, device)
		case v.geo.SegmentsIn(size) < v.geo.Segments:
			return v.shrink(size)
		}
		if err := checkSegments(v.geo, size); err != nil {
			return err
		}
		return v.stop(inOrder(func() error { return v.grow(size) }, func() error { return v.settle(false) }))
	})
}

func checkSegments(g ondisk.Geometry, size int64) error {
	if g.SegmentsIn(size) > ondisk.MaxSegments {
		return fmt.Errorf("%w: %d bytes are more than %d segments of %d bytes", syscall.ERANGE, size, ondisk.MaxSegments, g.SegmentBytes())
	}
	return nil
}

func (v *Volume) setSize(size int64) {
	v.geo.Segments = v.geo.SegmentsIn(size)
	v.supers.template.Segments, v.supers.template.DeviceSize = v.geo.Segments, uint64(size)
	v.supers.place(v.geo, size)
	v.sufile.preferred = segmentRange{}
}

func (v *Volume) grow(size int64) error {
	v.setSize(size)
	return inOrder(
		func() error { return v.writeSuperblocks(false) },
		func() error { return v.sufile.recount(v.geo.Segments) },
	)
}

func (v *Volume) shrink(size int64) error {
	if err := v.commit(); err != nil {
		return err
	}
	after := v.geo
	after.Segments = v.geo.SegmentsIn(size)
	h, err := v.sufile.header()
	if err != nil {
		return err
	}
	if cut := v.geo.Segments - after.Segments; h.Clean < cut+after.ReservedSegments() {
		return fmt.Errorf("%w: cutting %d segments leaves too few of the %d clean ones", ErrNoSpace, cut, h.Clean)
	}
	for no := SegmentNo(after.Segments); uint64(no) < v.geo.Segments; no++ {
		if u, err := v.sufile.get(no); err != nil {
			return err
		} else if u.Flags != 0 {
			return fmt.Errorf("%w: segment %d is in use", ErrBusy, no)
		}
	}
	// From here on the log keeps out of the end, but the superblocks go on
	// naming it until the checkpoint is down.
	v.geo.Segments = after.Segments
	if err := inOrder(func() error { return v.sufile.recount(after.Segments) }, v.commit); err != nil {
		return v.stop(err)
	}
	v.setSize(size)
	return v.settle(false)
}

// PreferSegments implements Control. The log leaves other segments at once.
func (v *Volume) PreferSegments(start, end int64) error {
	return v.durably(func() error {
		if err := v.writable(); err != nil {
			return err
		}
		size := v.geo.SegmentBytes()
		r := segmentRange{SegmentNo((max(start, 0) + size - 1) / size), SegmentNo(max(end, 0) / size)}
		if r.start >= r.end {
			return fmt.Errorf("%w: no segment lies in bytes %d to %d", syscall.ERANGE, start, end)
		}
		v.sufile.preferred = r
		for range 2 {
			if r.contains(v.log.segment) && r.contains(v.log.next) || v.admit(shrinking) != nil {
				break
			}
			if err := v.stop(inOrder(v.commit, v.log.shift, v.commit)); err != nil {
				return err
			}
		}
		return nil
	})
}

// SizeFor gives the size of a device on which large files of fileBytes in all
// fit, beside the format's overhead and the reserved segments.
func SizeFor(fileBytes int64, o FormatOptions) int64 {
	o = o.withDefaults(fileBytes)
	blockSize, perSegment := int64(o.BlockSize), int64(o.BlocksPerSegment)
	blocks := ceilDiv(fileBytes, blockSize)
	blocks += ceilDiv(blocks, int64(ondisk.NodeCapacity(o.BlockSize)/2))
	blocks += ceilDiv(int64(virtualLimit(uint64(blocks)))*ondisk.DATEntrySize, blockSize) * 9 / 8
	blocks += ceilDiv(blocks, min(blockSize/16-8, perSegment-1)) // summaries
	blocks += 4 * ondisk.MinBlocksPerSegment                     // directories and tables
	// Two segments are active, and the kernel refuses writes two early.
	segments := ceilDiv(blocks, perSegment) + 4
	segments = max(segments+ondisk.MinReservedSegments, ceilDiv(segments*100, int64(100-o.ReservedPercent))+1, minSegments)
	return segments*perSegment*blockSize + superblockArea
}

func ceilDiv(a, b int64) int64 { return (a + b - 1) / b }
