package nilfs

import (
	"errors"
	"fmt"
	"maps"
	"syscall"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/internal/chain"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

// CleanSegments implements Control. Unlike the kernel, it refuses a pass that
// does not fit, that names a block outside its segments or that frees a block
// of the present tree.
func (v *Volume) CleanSegments(pass Pass) error {
	if err := v.catchUp(); err != nil {
		return err
	}
	blocks, err := v.fetch(pass)
	if err != nil {
		return err
	}
	defer blocks.free()
	if err := inOrder(v.prepareCommit, v.catchUp); err != nil {
		return err
	}
	gained := 0
	defer func() { _ = v.locked(func() error { v.unsettled -= gained; return nil }) }()
	return v.durably(func() error {
		if err := v.writable(); err != nil {
			return err
		}
		// Fresh data goes first, to lie apart from the old.
		if err := v.stop(v.present.flush()); err != nil {
			return err
		}
		victims, err := v.checkVictims(pass.Segments)
		if err != nil {
			return err
		}
		if !maps.Equal(victims, blocks.from) {
			return fmt.Errorf("%w: another pass has cleaned some of these segments", ErrBusy)
		}
		if err := v.checkPass(pass, victims); err != nil {
			return err
		}
		before, err := v.freeBlocks()
		if err != nil {
			return err
		}
		if err := v.stop(v.clean(pass, blocks)); err != nil || !v.Recording() {
			return err
		}
		after, err := v.freeBlocks()
		gained = max(after-before, 0)
		v.unsettled += gained
		return err
	})
}

// catchUp waits for the queue outside the mutex, so that a wait under it is short.
func (v *Volume) catchUp() error {
	if v.queue.Drain() != nil {
		return v.Err()
	}
	return nil
}

func (v *Volume) checkVictims(segments []SegmentNo) (victims, error) {
	victims := make(victims, len(segments))
	logs := chain.NewReader(v.dev, v.geo)
	if err := v.queue.Drain(); err != nil {
		return nil, v.stop(err)
	}
	for _, no := range segments {
		u, err := v.idleSegment(no)
		if err != nil {
			return nil, err
		}
		if u.Flags&ondisk.SegmentDirty == 0 {
			return nil, fmt.Errorf("%w: segment %d is not in use", syscall.EINVAL, no)
		}
		if victims[no] = 0; u.Blocks > 0 {
			start, _ := v.geo.SegmentRange(no)
			log, err := logs.Header(start)
			if err != nil {
				return nil, err
			}
			if log.Seq >= v.supers.protected() {
				return nil, fmt.Errorf("%w: recovery may still need segment %d", ErrBusy, no)
			}
			victims[no] = log.Seq
		}
	}
	return victims, nil
}

func (v *Volume) checkPass(pass Pass, victims victims) error {
	datBlocks := map[BlockOff]bool{} // that the pass makes dirty
	lookUp := func(n VBlockNo) (ondisk.DATEntry, error) {
		e, err := v.dat.get(n)
		if err != nil {
			return e, err
		}
		used, err := v.dat.allocated(uint64(n))
		if err == nil && (!used || !victims.has(v.geo.SegmentOf(e.Block))) {
			err = fmt.Errorf("%w: virtual block %d is not in the segments to clean", syscall.EINVAL, n)
		}
		return e, err
	}
	for _, b := range pass.Move {
		if b.Ino == ondisk.DATIno {
			continue
		}
		if e, err := lookUp(b.VBlock); err != nil {
			return err
		} else if e.Block != b.Block {
			return fmt.Errorf("%w: virtual block %d is not at block %d", syscall.EINVAL, b.VBlock, b.Block)
		}
		datBlocks[v.dat.layout.Entry(uint64(b.VBlock)).Block] = true
	}
	for i, n := range pass.Free {
		if e, err := lookUp(n); err != nil {
			return err
		} else if e.End == ondisk.Forever || i > 0 && n <= pass.Free[i-1] {
			return fmt.Errorf("%w: virtual block %d is live or out of order", syscall.EINVAL, n)
		}
		group, _ := v.dat.layout.Locate(uint64(n))
		datBlocks[v.dat.layout.Bitmap(group)] = true
	}
	free, err := v.freeBlocks()
	if err != nil {
		return err
	}
	// Beside what is counted here come the nodes above it and the few blocks
	// of any checkpoint.
	metadata := min(2*len(datBlocks), v.dat.sizeInBlocks()) + len(victims)/4 + ondisk.MinBlocksPerSegment
	if need := withSummaries(len(pass.Move) + metadata + v.dirty + v.pendingBlocks()); need > free {
		return fmt.Errorf("%w: the pass may take %d blocks, and %d are free", ErrNoSpace, need, free)
	}
	return nil
}

func (v *Volume) clean(pass Pass, blocks *fetched) error {
	if !v.present.changed {
		v.log.kind = ondisk.LogCleaner
	}
	defer func() { v.log.kind, v.sufile.freeing = 0, nil }()
	for _, b := range pass.Move {
		if err := v.move(b, blocks); err != nil {
			return err
		}
	}
	for _, n := range pass.Free {
		if err := v.dat.free(n); err != nil {
			return err
		}
	}
	v.sufile.freeing = blocks.from
	for no := range blocks.from {
		if err := v.sufile.set(no, ondisk.SegmentUsage{}); err != nil {
			return err
		}
	}
	if err := v.commit(); err != nil {
		return err
	}
	// The victims may be overwritten from now on.
	v.queue.Barrier()
	v.awaitReads()
	return nil
}

// move gives a block a new place. A block of the DAT is made dirty instead,
// since no table stands between it and its parent.
func (v *Volume) move(b ondisk.BlockInfo, blocks *fetched) error {
	if b.Ino == ondisk.DATIno {
		at, err := v.dat.placeOf(b)
		switch {
		case err != nil || at != b.Block:
			return err
		case b.Node:
			return v.dat.blocks.Touch(b.Offset, int(b.Level))
		}
		_, _, err = v.dat.edit(b.Offset)
		return err
	}
	moved, err := v.log.append(b)
	if err != nil {
		return err
	}
	if !blocks.fill(moved.data, b.Block) {
		if err := v.readBlock(moved.data, b.Block, b.Ino); err != nil {
			return err
		}
	}
	return v.dat.update(b.VBlock, func(e *ondisk.DATEntry) { e.Block = moved.at })
}

// Trim implements Control.
func (v *Volume) Trim() error {
	dev, ok := v.dev.(Discarder)
	if !ok {
		return fmt.Errorf("the device cannot discard: %w", errors.ErrUnsupported)
	}
	for next, more := SegmentNo(0), true; more; {
		err := v.view(func() (err error) {
			// A segment is free only once the checkpoint that says so is durable.
			if err := inOrder(v.writable, v.queue.Drain); err != nil {
				return err
			}
			next, err = v.trimRun(dev, next)
			more = uint64(next) < v.geo.Segments
			return err
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// trimRun discards the clean segments from first on, a bounded number of
// them, and gives where to go on.
func (v *Volume) trimRun(dev Discarder, first SegmentNo) (SegmentNo, error) {
	const maxRun = 32
	end := first
	for ; uint64(end) < v.geo.Segments && end-first < maxRun; end++ {
		if u, err := v.sufile.get(end); err != nil {
			return 0, err
		} else if u.Flags != 0 {
			break
		}
	}
	if end == first {
		return first + 1, nil
	}
	from, _ := v.geo.SegmentRange(first)
	_, to := v.geo.SegmentRange(end - 1)
	return end, dev.Discard(v.geo.Offset(from), v.geo.Offset(to-from))
}
