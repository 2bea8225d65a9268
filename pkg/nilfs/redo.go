package nilfs

import (
	"errors"
	"time"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/internal/redo"
)

// maxRedoSync is the most that an Fsync flushes of the redo log. More is written
// only once, in a checkpoint.
const maxRedoSync = 2 << 20

// prepareLead is how long before the end of a synced second its checkpoint is prepared.
// From the end on, every change has to wait for it.
const prepareLead = 100 * time.Millisecond

// errRedoFull makes a change wait for a checkpoint.
var errRedoFull = errors.New("the redo log is full")

// recorder is a volume's side of its redo log.
type recorder struct {
	*redo.Writer // nil unless changes are recorded
	// committed is the end of the records that the newest checkpoint contains.
	committed redo.Mark
	// synced, unless zero, is the second of an Fsync since then. The next checkpoint
	// is dated in that second and has no later change, so that it answers for every
	// moment after the Fsync as one made at once would.
	synced time.Time
}

// RedoSize gives the size of the redo log for an image of the given size.
func RedoSize(imageSize int64) int64 {
	return min(max(imageSize/32&^(1<<20-1), redo.MinSize), redo.MaxSize)
}

// startRecording gives the redo log to the mount that the superblocks are about to name.
func (v *Volume) startRecording() error {
	dev, ok := v.dev.(Redoer)
	if !ok || !v.opts.Redo {
		return nil
	}
	log, err := dev.Redo()
	if log == nil {
		return err
	}
	size, err := log.Size()
	if err != nil || size < redo.MinSize {
		return err
	}
	mount := redo.MountOf(&v.supers.template)
	if err := dev.ExpectRedo(mount.String()); err != nil {
		return err
	}
	v.redo.Writer, err = redo.Start(log, size, mount, v.newest)
	v.writeStep = min(v.writeStep, redo.MaxData)
	return err
}

// Recording reports whether each change is in a redo log before its call returns.
func (v *Volume) Recording() bool { return v.redo.Writer != nil }

// record ends each change to the present tree, once it has succeeded in memory.
func (v *Volume) record(c *redo.Change) error {
	if !v.Recording() {
		return nil
	}
	c.Checkpoint, c.Time = v.nextCheckpoint(), v.changeTime
	if err := v.redo.Append(c); err != nil {
		return err
	}
	if v.redo.HalfSince(v.redo.committed) {
		v.commitWithin(0)
	}
	return nil
}

func (v *Volume) noteSync() {
	if v.redo.synced.IsZero() && !v.opts.Manual {
		now := v.opts.Now()
		v.redo.synced = now.Truncate(time.Second)
		left := time.Second - now.Sub(v.redo.synced)
		v.commitWithin(left)
		time.AfterFunc(left-prepareLead, func() { _ = v.prepareCommit() }) // a failure stops the volume
	}
}

// endSyncedSecond makes the checkpoint that is due before a change at the given time.
func (v *Volume) endSyncedSecond(now time.Time) error {
	if v.redo.synced.IsZero() || now.Unix() == v.redo.synced.Unix() {
		return nil
	}
	go func() { _ = v.durably(v.writable) }() // a failure stops the volume
	return v.commit()
}

// syncRedo makes all changes durable by the redo log alone, if they are few.
func (v *Volume) syncRedo() (done bool, _ error) {
	if !v.Recording() || v.opts.Strict {
		return false, nil
	}
	var end redo.Mark
	err := v.view(func() error {
		if done, end = v.redo.Unflushed() <= maxRedoSync, v.redo.Head(); done && end != v.redo.committed {
			v.noteSync()
		}
		return v.writable()
	})
	if err != nil || !done {
		return false, err
	}
	if err := v.redo.Sync(end); err != nil {
		return false, v.locked(func() error { return v.stop(err) })
	}
	return true, nil
}
