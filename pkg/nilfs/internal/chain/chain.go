// Package chain finds the newest state of a NILFS2 device: it chooses between
// the superblocks and follows the logs from there. It never writes.
package chain

import (
	"errors"
	"fmt"
	"io"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

// Super is one copy of the superblock.
type Super struct {
	ondisk.Superblock
	Offset int64
	Err    error // why the copy is unusable

	wrongCheckpoint bool // its log is another checkpoint's
}

// ReadSupers reads both copies from a device of the given size.
func ReadSupers(r io.ReaderAt, size int64) [2]Super {
	supers := [2]Super{{Offset: ondisk.SuperblockOffset}, {Offset: ondisk.SecondSuperblockOffset(size)}}
	for i := range supers {
		s := &supers[i]
		s.Err = s.read(r, size)
		if s.Err == nil && i == 1 && s.Segments > s.Geometry().SegmentsIn(size) {
			s.Err = ondisk.Corruptf("the second superblock lies inside the segments")
		}
	}
	return supers
}

func (s *Super) read(r io.ReaderAt, size int64) (err error) {
	if s.Offset <= 0 || s.Offset+ondisk.SuperblockSize > size {
		return ondisk.ErrNoMagic
	}
	b := make([]byte, ondisk.SuperblockSize)
	if _, err := r.ReadAt(b, s.Offset); err != nil {
		return fmt.Errorf("reading the superblock: %w", err)
	}
	if s.Superblock, err = ondisk.DecodeSuperblock(b); err != nil {
		return err
	}
	if need := int64(s.Segments) * s.Geometry().SegmentBytes(); need > size {
		return ondisk.Corruptf("the file system needs %d bytes, but the device has %d", need, size)
	}
	return nil
}

// anomalies counts what no known writer would put in a superblock. Of two copies
// with good checksums, it tells the one that contains nonsense.
func (s *Super) anomalies() (n int) {
	g := s.Geometry()
	for _, odd := range [...]bool{
		s.wrongCheckpoint, s.Revision != ondisk.Revision, g.Segments != g.SegmentsIn(int64(s.DeviceSize)),
		g.Offset(g.FirstDataBlock) != max(4096, int64(g.BlockSize)), g.InodeSize != ondisk.InodeSize,
		g.DATEntrySize != ondisk.DATEntrySize, g.CheckpointSize != ondisk.CheckpointSize,
		g.SegmentUsageSize != ondisk.SegmentUsageSize, s.FirstIno != uint32(ondisk.FirstUserIno),
	} {
		if odd {
			n++
		}
	}
	return n
}

// rejectImplausible gives up the odder of two usable copies.
func (h *Head) rejectImplausible(r io.ReaderAt) error {
	a, b := &h.Supers[0], &h.Supers[1]
	if a.Err != nil || b.Err != nil {
		return nil
	}
	for _, s := range []*Super{a, b} {
		if a.LastCheckpoint == b.LastCheckpoint {
			break
		}
		log, err := NewReader(r, s.Geometry()).described(s.LastLog)
		if err != nil && !errors.Is(err, ondisk.ErrCorrupt) {
			return err
		}
		s.wrongCheckpoint = err == nil && log.Seq == s.LastSeq && log.Checkpoint != 0 && log.Checkpoint != s.LastCheckpoint
	}
	if a.anomalies() < b.anomalies() {
		a, b = b, a
	}
	if a.anomalies() > b.anomalies() {
		a.Err = ondisk.Corruptf("superblock holds nonsense under a good checksum")
	}
	return nil
}

// ErrUnsupported is wrapped by the error for a revision or feature that is
// newer than this code.
var ErrUnsupported = errors.New("unsupported NILFS2 format")

// Head is the newest committed state of a device, and what follows it.
type Head struct {
	Supers     [2]Super
	Chosen     int // the index of the superblock that led here
	Geometry   ondisk.Geometry
	Checkpoint ondisk.CheckpointNo
	Log        Log // contains the super root
	Root       ondisk.SuperRoot
	// Replay lists the complete data-sync logs after the super root, in order.
	Replay []Log
	// Lost, unless 0, is a newer checkpoint that a superblock vouches for. It
	// was durable once, so going on from the head discards data.
	Lost ondisk.CheckpointNo
	// Searched says that no superblock leads to the head.
	Searched bool
}

// Loss says why writing must not go on from the head, or is nil.
func (h *Head) Loss() error {
	switch {
	case h.Lost != 0:
		return ondisk.Corruptf("checkpoint %d is damaged, and the newest whole one is %d; only fsck --repair goes back to that", h.Lost, h.Checkpoint)
	case h.Searched:
		return ondisk.Corruptf("no superblock leads to the newest checkpoint, %d; fsck --repair mends that", h.Checkpoint)
	}
	return nil
}

func (h *Head) noteLost() {
	h.Lost = 0
	for _, s := range h.Supers {
		if s.Err == nil && s.UUID == h.Super().UUID && s.LastCheckpoint > h.Checkpoint {
			h.Lost = max(h.Lost, s.LastCheckpoint)
		}
	}
}

// Super is the superblock that led to the head.
func (h *Head) Super() *ondisk.Superblock { return &h.Supers[h.Chosen].Superblock }

// Clean reports whether the last writer closed the device.
func (h *Head) Clean() bool { return h.Super().State&ondisk.StateValid != 0 }

// Find locates the head of a device of the given size. An I/O error is never
// taken for the end of the chain, since that would drop what follows it.
func Find(r io.ReaderAt, size int64) (*Head, error) {
	h := &Head{Supers: ReadSupers(r, size)}
	if err := h.rejectImplausible(r); err != nil {
		return h, err
	}
	order := []int{0, 1}
	if a, b := &h.Supers[0], &h.Supers[1]; b.Err == nil && (a.Err != nil || b.LastCheckpoint > a.LastCheckpoint) {
		order = []int{1, 0}
	}
	var failure error
	for attempt, i := range order {
		err := h.Supers[i].Err
		if err == nil {
			h.Chosen = i
			// The other copy may be newer, so this one's word that nothing
			// follows counts only where it won against a readable twin.
			trusted := attempt == 0 && h.Supers[1-i].Err == nil
			if err = h.follow(r, trusted); !errors.Is(err, ondisk.ErrCorrupt) {
				h.noteLost()
				return h, err
			}
		}
		if failure == nil || errors.Is(failure, ondisk.ErrNoMagic) {
			failure = err
		}
	}
	return h, failure
}

func (h *Head) follow(r io.ReaderAt, trusted bool) error {
	sb := h.Super()
	if sb.Revision != ondisk.Revision || sb.FeatureIncompat != 0 {
		return fmt.Errorf("%w: revision %d, incompatible features %#x", ErrUnsupported, sb.Revision, sb.FeatureIncompat)
	}
	h.Geometry, h.Checkpoint, h.Replay = sb.Geometry(), sb.LastCheckpoint, nil
	logs := NewReader(r, h.Geometry)
	log, err := logs.Verified(sb.LastLog, sb.LastSeq)
	if err != nil {
		return err
	}
	if log.Flags&ondisk.LogSuperRoot == 0 {
		return ondisk.Corruptf("the superblock's log at block %d has no super root", log.Start)
	}
	h.Log = log
	if !trusted || !h.Clean() {
		if err := h.walk(logs); err != nil {
			return err
		}
	}
	h.Root, err = logs.SuperRoot(h.Log)
	return err
}

// Advance gives the head after whatever another writer has added since h.
func (h Head) Advance(r io.ReaderAt, size int64) (_ *Head, err error) {
	for i, s := range ReadSupers(r, size) {
		if h.Loss() != nil && s.Superblock == h.Supers[i].Superblock {
			continue
		}
		// Once a superblock has passed h, the cleaner may have taken its log.
		if s.Err == nil && (s.LastCheckpoint > h.Checkpoint || s.LastSeq > h.Log.Seq || s.Segments != h.Geometry.Segments) {
			return Salvage(r, size)
		}
	}
	logs := NewReader(r, h.Geometry)
	if err := h.walk(logs); err != nil {
		return nil, err
	}
	h.Root, err = logs.SuperRoot(h.Log)
	return &h, err
}

// next gives the log after last: in the same segment, or else at the start of
// the following one.
func (h *Head) next(logs *Reader, last Log) (Log, error) {
	g := h.Geometry
	_, end := g.SegmentRange(g.SegmentOf(last.Start))
	if last.End() < end {
		if log, err := logs.Verified(last.End(), last.Seq); !errors.Is(err, ondisk.ErrCorrupt) {
			return log, err
		}
	}
	start, _ := g.SegmentRange(g.SegmentOf(last.Next))
	log, err := logs.Verified(start, last.Seq+1)
	// The kernel takes this log even where the one before it never reached the
	// disk, and so may accept a checkpoint with a part missing.
	resumes := log.Flags&ondisk.LogBegin != 0 && (log.Checkpoint == 0 || log.Checkpoint == h.Checkpoint+1)
	if err == nil && end-last.End() > ondisk.MinLogBlocks && !resumes {
		err = ondisk.Corruptf("the log at block %d is missing", last.End())
	}
	return log, err
}

// walk follows the logs after h.Log. Like the kernel, it numbers checkpoints by
// counting super roots, except where a replica's log says that it repeats or skips a number.
func (h *Head) walk(logs *Reader) error {
	var open []Log
	h.Replay = nil
	for last := h.Log; ; {
		log, err := h.next(logs, last)
		if errors.Is(err, ondisk.ErrCorrupt) {
			return nil
		} else if err != nil {
			return err
		}
		switch {
		case log.Flags&ondisk.LogSuperRoot != 0:
			if log.Checkpoint < h.Checkpoint || log.Checkpoint >= maxCheckpoint {
				h.Checkpoint++
			} else {
				h.Checkpoint = log.Checkpoint
			}
			h.Log, h.Replay, open = log, nil, nil
		case log.Flags&ondisk.LogDataSync == 0:
			open = nil
		case log.Flags&ondisk.LogBegin != 0:
			open = []Log{log}
		case open != nil:
			open = append(open, log)
		}
		if log.Flags&ondisk.LogEnd != 0 {
			h.Replay, open = append(h.Replay, open...), nil
		}
		last = log
	}
}
