package nilfs

import (
	"cmp"
	"math"
	"slices"
	"syscall"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/internal/redo"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

// stepBlocks is the most blocks of one call that are handled without letting
// other callers in.
const stepBlocks = 256

// streamBlocks is the shortest write that goes straight to the log.
const streamBlocks = 32

// blockCount is the number of blocks that the file's size covers.
func (f *file) blockCount() BlockOff {
	size := uint64(f.v.blockSize)
	return BlockOff((f.Size + size - 1) / size)
}

// extent is a part of a read that comes from the device.
type extent struct {
	off  int64
	data []byte
}

// ReadAt reads from a regular file. It reads less than len(p) only at the end
// of the file, which is no error.
func (t *Tree) ReadAt(ino Ino, p []byte, off int64) (n int, err error) {
	if off < 0 {
		return 0, syscall.EINVAL
	}
	v := t.v
	for {
		step := p[n:min(len(p), n+stepBlocks*v.blockSize)]
		wanted := len(step)
		var extents []extent
		err := t.view(ino, t.regular, func(f *file) (err error) {
			at := off + int64(n)
			step = step[:max(min(int64(wanted), int64(f.Size)-at), 0)]
			if extents, err = f.readFromMemory(step, at); err == nil {
				extents = v.takeNearby(extents)
				v.reading.RLock()
			}
			return err
		})
		if err != nil {
			return n, err
		}
		for i := 0; i < len(extents) && err == nil; i++ {
			err = v.readChecked(extents[i].data, extents[i].off, t.blame(ino))
		}
		v.reading.RUnlock()
		if err != nil {
			return n, err
		}
		if n += len(step); n == len(p) || len(step) < wanted {
			return n, nil
		}
	}
}

// readFromMemory fills the parts of p that need no device, and gives the rest.
func (f *file) readFromMemory(p []byte, off int64) ([]extent, error) {
	if len(p) == 0 {
		return nil, nil
	}
	v, size := f.v, int64(f.v.blockSize)
	first := BlockOff(off / size)
	var room [stepBlocks + 1]BlockNo
	places := room[:BlockOff((off+int64(len(p))-1)/size)-first+1]
	if err := f.locateRun(first, places); err != nil {
		return nil, err
	}
	var extents []extent
	joinable := false
	for i, skip := 0, int(off%size); len(p) > 0; i, skip = i+1, 0 {
		part := p[:min(len(p), v.blockSize-skip)]
		p = p[len(part):]
		at, wasJoinable := v.geo.Offset(places[i])+int64(skip), joinable
		joinable = false
		if b := f.dirty[first+BlockOff(i)]; b != nil {
			copy(part, b[skip:])
		} else if places[i] == 0 {
			clear(part)
		} else if !v.log.readPending(part, at) {
			if joinable = true; wasJoinable && places[i] == places[i-1]+1 {
				last := &extents[len(extents)-1]
				last.data = last.data[:len(last.data)+len(part)]
			} else {
				extents = append(extents, extent{at, part})
			}
		}
	}
	return extents, f.verifyData(extents)
}

// locateRun gives the places of the blocks from first on, with 0 for holes.
func (f *file) locateRun(first BlockOff, places []BlockNo) (err error) {
	end := first + BlockOff(len(places))
	scanErr := f.blocks.Scan(first, func(e ondisk.Entry) bool {
		if e.Key < end {
			places[e.Key-first], err = f.locate(e.Ptr)
		}
		return err == nil && e.Key+1 < end
	})
	if replayed := f.tree.replayed[f.ino]; replayed != nil {
		for i := range places {
			places[i] = cmp.Or(replayed[first+BlockOff(i)], places[i])
		}
	}
	return cmp.Or(err, scanErr)
}

// NextData gives a run [start, end) of a regular file that is no hole, at or
// after off. The next run may touch it. If there is none, both are the size.
func (t *Tree) NextData(ino Ino, off int64) (start, end int64, err error) {
	if off < 0 {
		return 0, 0, syscall.EINVAL
	}
	err = t.view(ino, t.regular, func(f *file) error {
		size := uint64(t.v.blockSize)
		first, count, err := f.nextRun(BlockOff(uint64(off) / size))
		if start, end = int64(f.Size), int64(f.Size); first < f.blockCount() && uint64(off) < f.Size {
			start, end = max(off, int64(uint64(first)*size)), int64(min(uint64(first+count)*size, f.Size))
		}
		return err
	})
	return start, end, err
}

// nextRun finds blocks that are no holes. first is the highest offset if there
// are none.
func (f *file) nextRun(from BlockOff) (first, count BlockOff, err error) {
	const maxRun = 16 * stepBlocks
	first = math.MaxUint64
	err = f.blocks.Scan(from, func(e ondisk.Entry) bool {
		if first = min(first, e.Key); e.Key != first+count {
			return false
		}
		count++
		return count < maxRun
	})
	replayed := f.tree.replayed[f.ino]
	earlier := func(off BlockOff) {
		if off >= from && off < first {
			first, count = off, 1
		}
	}
	for off := range f.dirty {
		earlier(off)
	}
	for off := range replayed {
		earlier(off)
	}
	for count > 0 && (f.dirty[first+count] != nil || replayed[first+count] != 0) {
		count++
	}
	return first, count, err
}

// WriteAt writes to a regular file. A checkpoint may fall inside a long
// write, but only at a multiple of 16 blocks from the start of the file.
func (t *Tree) WriteAt(ino Ino, p []byte, off int64) (n int, err error) {
	switch {
	case off < 0:
		return 0, syscall.EINVAL
	case int64(len(p)) > math.MaxInt64-off:
		return 0, syscall.EFBIG
	}
	for err == nil && n < len(p) {
		at, size := off+int64(n), t.v.writeStep
		step := p[n : n+int(min(int64(len(p)-n), size-at%size))]
		need := growing
		need.blocks = len(step) / t.v.blockSize
		err = t.change(need, ino, t.regular, func(f *file) error {
			if err := f.prefetch(min(at, int64(f.Size)), at+int64(len(step))); err != nil {
				return err
			}
			if err := t.write(f, step, at); err != nil {
				return err
			}
			return t.v.record(&redo.Change{Kind: redo.Write, Ino: ino, Offset: at, Data: step})
		})
		if err == nil {
			n += len(step)
		}
	}
	return n, err
}

// Fitting gives how much of a write can be done before it would fill more than room
// bytes of holes, and how many it then fills.
func (t *Tree) Fitting(ino Ino, off, length, room int64) (fits, filled int64, err error) {
	err = t.view(ino, t.regular, func(f *file) error {
		size := int64(t.v.blockSize)
		for fits < length {
			block, skip := f.split(off + fits)
			if p, err := f.blocks.Get(block); err != nil {
				return err
			} else if p == 0 && f.dirty[block] == nil {
				if filled+size > room {
					break
				}
				filled += size
			}
			fits = min(fits+size-int64(skip), length)
		}
		return nil
	})
	return fits, filled, err
}

func (t *Tree) write(f *file, p []byte, off int64) error {
	t.stamp(f, true)
	streaming, err := f.streams(off, len(p))
	if err != nil {
		return err
	}
	end, old := off+int64(len(p)), int64(f.Size)
	switch last := old - old%int64(t.v.blockSize); {
	case end <= old:
	case off <= last && end-last >= int64(t.v.blockSize): // the old last block is not read, and may be damaged
		f.Size, f.needsCheckpoint = uint64(end), true
	default:
		if err := f.resize(end); err != nil {
			return err
		}
	}
	for len(p) > 0 {
		block, skip := f.split(off)
		partial := skip > 0 || len(p) < t.v.blockSize
		if streaming && !partial && f.dirty[block] == nil {
			if err := f.writeThrough(block, p[:t.v.blockSize]); err != nil {
				return err
			}
			p, off = p[t.v.blockSize:], off+int64(t.v.blockSize)
			continue
		}
		b, _, err := f.makeDirty(block, partial)
		if err != nil {
			return err
		}
		n := copy(b[skip:], p)
		p, off = p[n:], off+int64(n)
	}
	return nil
}

// streams reports whether a write is a long one into new territory. That is
// seldom overwritten soon, so its blocks need not wait in memory.
func (f *file) streams(off int64, size int) (bool, error) {
	if size < streamBlocks*f.v.blockSize {
		return false, nil
	}
	last, _ := f.split(off + int64(size) - 1)
	p, err := f.blocks.Get(last)
	return p == 0, err
}

// resize sets the size. Whatever lies past the smaller of the two sizes
// becomes zero: the kernel can leave bytes there that came through a mapping.
func (f *file) resize(size int64) error {
	old := int64(f.Size)
	f.Size, f.needsCheckpoint = uint64(size), true
	if size < old {
		if err := f.punchRange(f.blockCount(), math.MaxUint64); err != nil {
			return err
		}
	}
	if off, pos := f.split(min(old, size)); pos > 0 {
		return f.zero(off, pos, f.v.blockSize)
	}
	return nil
}

// split gives the block of a byte and its position in it.
func (f *file) split(off int64) (BlockOff, int) {
	size := int64(f.v.blockSize)
	return BlockOff(off / size), int(off % size)
}

// zero clears the bytes [from, to) of a block, unless it is a hole.
func (f *file) zero(off BlockOff, from, to int) error {
	if f.dirty[off] == nil {
		if p, err := f.blocks.Get(off); p == 0 || from == to {
			return err
		}
	}
	b, _, err := f.edit(off)
	if err == nil {
		clear(b[from:to])
	}
	return err
}

// PunchHole makes a range of a regular file zero and frees the whole blocks in
// it. The size stays.
func (t *Tree) PunchHole(ino Ino, off, length int64) error {
	if off < 0 || length < 0 {
		return syscall.EINVAL
	}
	return t.change(shrinking, ino, t.regular, func(f *file) error {
		if length = min(length, int64(f.Size)-off); length <= 0 {
			return nil
		}
		if err := f.prefetch(off, off+length); err != nil {
			return err
		}
		t.stamp(f, true)
		if err := f.punchHole(off, length); err != nil {
			return err
		}
		return t.v.record(&redo.Change{Kind: redo.PunchHole, Ino: ino, Offset: off, Size: length})
	})
}

func (f *file) punchHole(off, length int64) error {
	f.needsCheckpoint = true
	first, from := f.split(off)
	end, to := f.split(off + length)
	if to > 0 && uint64(off+length) == f.Size {
		end, to = end+1, 0
	}
	if first == end {
		return f.zero(first, from, to)
	}
	if from > 0 {
		if err := f.zero(first, from, f.v.blockSize); err != nil {
			return err
		}
		first++
	}
	if err := f.zero(end, 0, to); err != nil {
		return err
	}
	return f.punchRange(first, end)
}

// punchRange makes the blocks [first, end) holes.
func (f *file) punchRange(first, end BlockOff) error {
	for off := range f.dirty {
		if off >= first && off < end {
			if err := f.punch(off); err != nil {
				return err
			}
		}
	}
	for {
		var room [stepBlocks]BlockOff
		batch := room[:0]
		err := f.blocks.Scan(first, func(e ondisk.Entry) bool {
			if e.Key < end {
				batch = append(batch, e.Key)
			}
			return e.Key < end && len(batch) < cap(batch)
		})
		if err != nil || len(batch) == 0 {
			return err
		}
		for _, off := range slices.Backward(batch) {
			if err := f.punch(off); err != nil {
				return err
			}
		}
		first = batch[len(batch)-1] + 1
		if err := f.v.dat.boundRetired(); err != nil {
			return err
		}
	}
}
