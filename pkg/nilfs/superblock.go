package nilfs

import (
	"time"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/internal/chain"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

// Recovery, and whoever opens a mounted image to read it, verifies every log
// since the newer superblock. So one is rewritten after this much time or
// writing, and at each Sync that finds the log in another segment.
const (
	superblockInterval = 10 * time.Second
	superblockBytes    = 64 << 20
)

// superblocks tracks the two copies on the device.
type superblocks struct {
	template ondisk.Superblock
	second   int64  // the offset of the second copy, or 0 if it has no room
	seq      [2]Seq // where each copy points
	written  time.Time
}

func (s *superblocks) load(head *chain.Head) {
	s.template = *head.Super()
	for i, sb := range head.Supers {
		s.seq[i] = s.template.LastSeq
		if sb.Err == nil {
			s.seq[i] = sb.LastSeq
		}
	}
}

// place finds the second copy's place on a device of the given size.
func (s *superblocks) place(g ondisk.Geometry, size int64) {
	s.second = 0
	if g.SegmentsIn(size) >= g.Segments {
		s.second = ondisk.SecondSuperblockOffset(size)
	}
}

func (s *superblocks) protected() Seq { return min(s.seq[0], s.seq[1]) }

// writeSuperblock queues one copy that points at the newest checkpoint. The
// barriers keep it from landing before that checkpoint or beside its twin.
func (v *Volume) writeSuperblock(i int, clean bool) error {
	h, err := v.sufile.header()
	if err != nil {
		return err
	}
	s := &v.supers
	sb := &s.template
	sb.LastCheckpoint, sb.LastLog, sb.LastSeq = v.newest, v.log.lastRoot.start, v.log.lastRoot.seq
	sb.FreeBlocks, sb.WriteTime = h.Clean*uint64(v.geo.BlocksPerSegment), v.opts.Now().Unix()
	if sb.State &^= ondisk.StateValid; clean {
		sb.State |= ondisk.StateValid
	}
	off := int64(ondisk.SuperblockOffset)
	if i == 1 && s.second != 0 {
		off = s.second
	}
	s.seq[i], s.written = sb.LastSeq, time.Now()
	v.queue.Barrier()
	defer v.queue.Barrier()
	return v.queue.Write(off, sb.Encode(), nil)
}

// updateSuperblock moves the older copy up when it is due.
func (v *Volume) updateSuperblock(now bool) error {
	s := &v.supers
	behind := int64(v.log.lastRoot.seq-max(s.seq[0], s.seq[1])) * v.geo.SegmentBytes()
	if behind == 0 || !now && behind < superblockBytes && time.Since(s.written) < superblockInterval {
		return nil
	}
	if s.seq[1] < s.seq[0] {
		return v.writeSuperblock(1, false)
	}
	return v.writeSuperblock(0, false)
}

// writeSuperblocks queues both copies.
func (v *Volume) writeSuperblocks(clean bool) error {
	if err := v.writeSuperblock(0, clean); err != nil {
		return v.stop(err)
	}
	return v.stop(v.writeSuperblock(1, clean))
}

// settle makes a checkpoint, points both copies at it and waits for them.
func (v *Volume) settle(clean bool) error {
	return v.stop(inOrder(v.commit, func() error { return v.writeSuperblocks(clean) }, v.queue.Drain))
}

// Settle implements Control.
func (v *Volume) Settle() error {
	if err := v.prepareCommit(); err != nil {
		return err
	}
	return v.durably(func() error {
		return inOrder(v.writable, v.commit, func() error { return v.writeSuperblocks(false) })
	})
}
