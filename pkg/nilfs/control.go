package nilfs

import (
	"iter"
	"time"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

// Control manages a volume's checkpoints and segments. It follows the
// kernel's ioctls. A Volume implements it, and so do the clients for kernel
// and FUSE mounts. All methods are safe for concurrent use.
//
// Changes are durable only after the next Sync, unless a method says otherwise.
type Control interface {
	// Sync makes everything written so far durable, as a checkpoint if
	// anything changed, and gives the number of the newest checkpoint.
	Sync() (CheckpointNo, error)
	// CheckpointStat counts the checkpoints.
	CheckpointStat() (CheckpointStat, error)
	// Checkpoints lists at most limit checkpoints numbered from or higher, in
	// ascending order. A shorter list is the last.
	Checkpoints(from CheckpointNo, limit int) ([]Checkpoint, error)
	// Snapshots is like Checkpoints, for snapshots only.
	Snapshots(from CheckpointNo, limit int) ([]Checkpoint, error)
	// SetSnapshot marks a checkpoint as a snapshot or takes the mark away.
	// Asking for the state that it already has is no error. It fails with
	// ErrNoCheckpoint, or with ErrBusy to unmark a snapshot that is mounted.
	SetSnapshot(no CheckpointNo, snapshot bool) error
	// DeleteCheckpoints deletes all of the given checkpoints that it can. It
	// passes over those that are gone. If some is a snapshot, the newest or
	// being read, it stays, and the error is ErrBusy.
	DeleteCheckpoints(nos []CheckpointNo) error

	// SegmentStat counts the segments.
	SegmentStat() (SegmentStat, error)
	// Segments lists at most limit segments from the given one on.
	Segments(from SegmentNo, limit int) ([]Segment, error)
	// SetSegmentFlags replaces the flags of a segment that is not active.
	SetSegmentFlags(no SegmentNo, flags ondisk.SegmentFlags) error
	// Lifetimes gives the DAT entry of each virtual block, which must be
	// allocated.
	Lifetimes(blocks []VBlockNo) ([]ondisk.DATEntry, error)
	// LocateDAT gives the present place of each of the DAT's own blocks, named
	// by Offset, Node and Level, or 0 where the DAT no longer has it.
	LocateDAT(blocks []ondisk.BlockInfo) ([]BlockNo, error)
	// CleanSegments carries out a cleaning pass and makes it durable. The
	// kernel checks nothing of it: a live block that is left out is lost.
	CleanSegments(pass Pass) error
	// Settle does a Sync and points both superblocks at the newest checkpoint,
	// so that every segment before its own may be cleaned.
	Settle() error
	// Trim gives the clean segments back to the device: in a file they become
	// holes. It fails with errors.ErrUnsupported where that cannot be done safely.
	Trim() error
	// PreferSegments asks that new logs go to the given bytes [start, end) of
	// the device while a segment there is clean.
	PreferSegments(start, end int64) error
	// Resize makes the file system end at size bytes, durably. To grow, the
	// device must be that large already. To shrink, the segments cut off must
	// be clean, or the error is ErrBusy.
	Resize(size int64) error
}

// CheckpointStat counts a volume's checkpoints.
type CheckpointStat struct {
	Newest      CheckpointNo
	Checkpoints uint64 // snapshots included
	Snapshots   uint64
}

// Checkpoint describes one checkpoint.
type Checkpoint struct {
	No        CheckpointNo
	Time      time.Time // in whole seconds
	Snapshot  bool
	Minor     bool   // no file changed since the one before
	NewBlocks uint64 // written for it
	Blocks    uint64 // that its tree uses
	Inodes    uint64
}

// SegmentStat counts a volume's segments.
type SegmentStat struct {
	Segments, Clean, Dirty uint64
	// WriteTime is when the last log was written that no cleaner wrote.
	WriteTime time.Time
	// Protected is the oldest sequence number that recovery may still need.
	// Segments from it on must not be cleaned.
	Protected Seq
}

// Segment describes one segment.
type Segment struct {
	No     SegmentNo
	Time   time.Time // of the last write, in whole seconds
	Blocks uint32    // written, whether live or not
	Flags  ondisk.SegmentFlags
}

// Pass is the plan of one cleaning pass.
type Pass struct {
	// Segments become clean.
	Segments []SegmentNo
	// Move lists every block in them that is still needed, those of the DAT
	// too, in the order in which they are best written.
	Move []ondisk.BlockInfo
	// Free lists every other virtual block in them, in ascending order.
	Free []VBlockNo
}

const listBatch = 512

// AllCheckpoints yields c's checkpoints from the given number on.
func AllCheckpoints(c Control, from CheckpointNo) iter.Seq2[Checkpoint, error] {
	return pages(c.Checkpoints, from, func(c Checkpoint) CheckpointNo { return c.No })
}

// AllSnapshots yields c's snapshots in ascending order.
func AllSnapshots(c Control) iter.Seq2[Checkpoint, error] {
	return pages(c.Snapshots, 0, func(c Checkpoint) CheckpointNo { return c.No })
}

// AllSegments yields c's segments in ascending order.
func AllSegments(c Control) iter.Seq2[Segment, error] {
	return pages(c.Segments, 0, func(s Segment) SegmentNo { return s.No })
}

func pages[N ~uint64, T any](list func(N, int) ([]T, error), from N, number func(T) N) iter.Seq2[T, error] {
	return func(yield func(T, error) bool) {
		for next := from; ; {
			page, err := list(next, listBatch)
			if err != nil {
				var none T
				yield(none, err)
				return
			}
			for _, item := range page {
				if !yield(item, nil) {
					return
				}
			}
			if len(page) < listBatch {
				return
			}
			next = number(page[len(page)-1]) + 1
		}
	}
}
