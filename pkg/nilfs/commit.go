package nilfs

import (
	"errors"
	"time"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/internal/queue"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/internal/redo"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

const defaultCommitInterval = 5 * time.Second

// nextCheckpoint is the number of the checkpoint that will contain the present changes.
func (v *Volume) nextCheckpoint() CheckpointNo {
	switch {
	case v.copying != nil:
		return v.copying.no
	case v.amending():
		return v.newest
	}
	return v.newest + 1
}

// nextNewest is the newest checkpoint once the present changes are committed.
func (v *Volume) nextNewest() CheckpointNo { return max(v.newest, v.nextCheckpoint()) }

// scheduleCommit schedules a checkpoint, unless one is scheduled.
func (v *Volume) scheduleCommit() {
	if v.timer != nil {
		return
	}
	interval := defaultCommitInterval
	if seconds := v.supers.template.CommitInterval; seconds != 0 {
		interval = time.Duration(seconds) * time.Second
	}
	v.commitWithin(interval)
}

// commitWithin schedules a checkpoint, unless an earlier one is scheduled.
func (v *Volume) commitWithin(interval time.Duration) {
	due := time.Now().Add(interval)
	if v.opts.Manual || v.replaying || v.timer != nil && !due.Before(v.commitDue) {
		return
	}
	v.cancelCommit()
	v.commitDue = due
	newest := v.newest
	v.timer = time.AfterFunc(interval, func() { _, _ = v.sync(newest) }) // a failure stops the volume
}

func (v *Volume) cancelCommit() {
	if v.timer != nil {
		v.timer.Stop()
		v.timer = nil
	}
}

// Sync implements Control.
func (v *Volume) Sync() (CheckpointNo, error) { return v.sync(ondisk.Forever) }

// sync makes no checkpoint if one after the given one has been made meanwhile.
func (v *Volume) sync(after CheckpointNo) (no CheckpointNo, err error) {
	if err := v.prepareCommit(); err != nil {
		return 0, err
	}
	err = v.durably(func() (err error) {
		if v.newest <= after {
			err = v.commit()
		}
		if no = v.newest; err != nil || v.opts.ReadOnly {
			return err
		}
		return v.stop(v.updateSuperblock(true))
	})
	return no, err
}

// durably runs fn, then waits outside the lock until all logs are durable.
func (v *Volume) durably(fn func() error) error {
	var last queue.Ticket
	var newest CheckpointNo
	var committed redo.Mark
	err := v.view(func() error {
		if err := v.stop(v.queue.Err()); err != nil {
			return err
		}
		err := fn()
		last, newest, committed = v.queue.Last(), v.newest, v.redo.committed
		return err
	})
	if err != nil {
		return err
	}
	if v.queue.Sync(last) != nil {
		return v.Err()
	}
	if v.Recording() {
		v.redo.Release(committed, newest)
	}
	return nil
}

// commit queues a checkpoint if anything has changed.
func (v *Volume) commit() error {
	if v.edits == v.committed {
		return nil
	}
	if v.present.editing {
		return errors.New("an editor's transaction is unfinished")
	}
	v.cancelCommit()
	err := inOrder(v.present.flush, v.addCheckpoint, v.cpfile.flush, v.dat.enterRetired, v.finishInsertion, v.writeRoot)
	if err != nil {
		return v.stop(err)
	}
	v.newest, v.copying = v.nextNewest(), nil
	v.committed, v.present.changed = v.edits, false
	if v.Recording() {
		v.redo.committed, v.redo.synced = v.redo.Head(), time.Time{}
	}
	return v.stop(v.updateSuperblock(false))
}

func (v *Volume) addCheckpoint() error {
	if v.amending() {
		return nil
	}
	t := v.present
	cp := ondisk.Checkpoint{
		No: v.nextCheckpoint(), Time: v.opts.Now().Unix(), NewBlocks: v.log.newBlocks + uint64(v.dirty),
		Inodes: t.inodes, Blocks: t.blocks, IFile: t.ifile.Inode,
	}
	if !v.redo.synced.IsZero() {
		cp.Time = v.redo.synced.Unix()
	}
	if v.copying != nil {
		cp.Time = v.copying.time.Unix()
	}
	if !t.changed {
		cp.Flags = ondisk.CheckpointMinor
	}
	if err := v.cpfile.add(cp); err != nil || !v.markNext {
		return err
	}
	v.markNext = false
	return v.cpfile.markSnapshot(cp.No)
}

// writeRoot logs the sufile, the DAT and the super root. The sufile has to
// describe these very logs, so they stay unsealed until their size is known
// and its blocks are then copied in again.
func (v *Volume) writeRoot() error {
	su := &v.sufile
	for prepared := -1; prepared != len(su.dirty); {
		prepared = len(su.dirty)
		if err := su.prepare(v.segmentsForRoot()); err != nil {
			return err
		}
	}
	v.log.deferSeal = true
	defer func() { v.log.deferSeal = false }()

	offsets := su.dirtyOffsets()
	copies := make([]written, len(offsets))
	for i, off := range offsets {
		var err error
		if copies[i], err = su.writeBlock(off); err != nil {
			return err
		}
	}
	if err := inOrder(su.writeNodes, v.dat.flush); err != nil {
		return err
	}
	root, err := v.log.appendRoot()
	if err != nil {
		return err
	}
	if len(su.dirty) != len(offsets) {
		return errors.New("a checkpoint took more segments than were prepared for it")
	}
	for i, off := range offsets {
		copy(copies[i].data, su.dirty[off])
		su.setClean(off, copies[i].at)
	}
	v.geo.EncodeSuperRoot(root.data, &ondisk.SuperRoot{
		WriteTime: v.log.writeTime, DAT: v.dat.Inode, CPFile: v.cpfile.Inode, SUFile: su.Inode,
	})
	return v.log.seal()
}

// segmentsForRoot is the most segments that writeRoot moves on by.
func (v *Volume) segmentsForRoot() int {
	// Each block and node of the sufile dirties two entry blocks, a bitmap and
	// a descriptor block of the DAT, and each block of the DAT a path of nodes.
	sufile := len(v.sufile.dirty) * (v.sufile.blocks.Levels() + 1)
	blocks := withSummaries((v.dirty + 5*sufile) * (v.dat.blocks.Levels() + 1))
	if blocks < v.log.rest() {
		return 0
	}
	return blocks/(v.geo.BlocksPerSegment-int(v.geo.FirstDataBlock)) + 2
}

// withSummaries is the most room that some blocks take in logs, with a super root.
func withSummaries(blocks int) int { return blocks + blocks/7 + 4 }

// Fsync makes a file durable. With dataOnly it may leave out times and
// permissions, as fdatasync(2) does, and then needs no checkpoint. With a redo
// log neither does, and a checkpoint follows at the end of the second.
func (t *Tree) Fsync(ino Ino, dataOnly bool) error {
	v := t.v
	if t.readOnly() {
		return nil
	}
	if done, err := v.syncRedo(); done || err != nil {
		return err
	}
	if v.Recording() && t.waitsForCheckpoint(ino) {
		if err := v.prepareCommit(); err != nil {
			return err
		}
	}
	return v.durably(func() error {
		f := t.files[ino]
		switch {
		case v.log.begun: // some of the file may be in logs that nothing commits yet
			return v.commit()
		case f == nil:
			return nil
		case !dataOnly || v.opts.Strict || v.Recording() || f.needsCheckpoint || !f.isUserData():
			return v.commit()
		case f.Links == 0: // nothing leads to it after a crash, and the kernel refuses to replay into it
			return nil
		}
		return v.stop(v.writeDataSync(f))
	})
}

func (t *Tree) waitsForCheckpoint(ino Ino) bool {
	t.v.mu.Lock()
	defer t.v.mu.Unlock()
	return t.v.log.begun || t.files[ino] != nil
}

func (v *Volume) writeDataSync(f *file) error {
	if len(f.dirty) == 0 {
		return nil
	}
	v.log.kind = ondisk.LogDataSync
	defer func() { v.log.kind = 0 }()
	return inOrder(f.writeData, func() error { return v.log.closeLog(ondisk.LogEnd) }, v.log.seal)
}
