package nilfs

import "slices"

const (
	// A run that is used up in order is followed by one of twice the size.
	minAheadBytes, maxAheadBytes = 64 << 10, 512 << 10
	// nearBlocks is how far past its end a run still counts as continued.
	nearBlocks = 8
)

// readAhead contains runs of blocks, for the last few places from which single
// blocks were asked for. The one used last comes first.
type readAhead [8]run

// run is the blocks from start to end. Before its first read it has no data,
// and only says where one was asked for.
type run struct {
	start, end BlockNo
	data       []byte
}

// nearbyBlock gives a block that has been read ahead or is worth reading ahead
// from, or else nil. It is good until the next call.
//
// Only a read-only volume reads ahead: its device may bypass the page cache, and
// it drops what it has read before it takes on anything newly written.
func (v *Volume) nearbyBlock(at BlockNo) []byte {
	if !v.opts.ReadOnly {
		return nil
	}
	runs := v.cache.ahead[:]
	i := slices.IndexFunc(runs, func(r run) bool { return at >= r.start && at < r.end })
	if i < 0 {
		i = slices.IndexFunc(runs, func(r run) bool { return r.end != 0 && at >= r.end && at < r.end+nearBlocks })
	}
	if i < 0 {
		copy(runs[1:], runs)
		runs[0] = run{start: at + 1, end: at + 1}
		return nil
	}
	r := runs[i]
	copy(runs[1:], runs[:i])
	if at >= r.end {
		_, end := v.geo.SegmentRange(v.geo.SegmentOf(at))
		size := int(min(v.geo.Offset(end-at), int64(max(min(2*cap(r.data), maxAheadBytes), minAheadBytes, v.blockSize))))
		if size > cap(r.data) {
			r.data = make([]byte, size)
		}
		r.start, r.end, r.data = at, at+BlockNo(size/v.blockSize), r.data[:size]
		if v.readDevice(r.data, v.geo.Offset(at)) != nil {
			runs[0] = run{}
			return nil // the block itself may still be readable
		}
	}
	runs[0] = r
	b := r.data[v.geo.Offset(at-r.start):][:v.blockSize]
	if v.checker != nil && v.checker.check(v.dev, at, b) != nil {
		return nil // reading it by itself reports that
	}
	return b
}

// takeNearby serves a read of a single block if it can, since small files lie
// side by side in the log. It gives what is left to read.
func (v *Volume) takeNearby(extents []extent) []extent {
	if len(extents) != 1 {
		return extents
	}
	e, size := extents[0], int64(v.blockSize)
	if e.off%size+int64(len(e.data)) <= size {
		if b := v.nearbyBlock(BlockNo(e.off / size)); b != nil {
			copy(e.data, b[e.off%size:])
			return nil
		}
	}
	return extents
}
