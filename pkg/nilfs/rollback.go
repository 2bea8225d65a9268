package nilfs

import (
	"cmp"
	"fmt"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/internal/bmap"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

// Rollback makes the present equal to an earlier checkpoint, durably and all at
// once. The state before it becomes a snapshot, whose number it gives, so that
// another Rollback can undo it. All other checkpoints stay. It copies no data.
// It fails with ErrBusy while any file is held.
func (v *Volume) Rollback(no CheckpointNo) (undo CheckpointNo, err error) {
	err = v.durably(func() error {
		if err := inOrder(v.writable, v.commit); err != nil {
			return err
		}
		undo = v.newest
		if err := v.startRollback(no); err != nil {
			return err
		}
		err := inOrder(v.present.freeStoredOrphans, v.commit)
		if err == nil && v.Recording() {
			err = v.queue.Sync(v.queue.Last()) // no record repeats it, and the next one builds on it
		}
		return v.stop(err)
	})
	return undo, err
}

// startRollback does a rollback in memory. Nothing may have changed since the
// newest checkpoint.
func (v *Volume) startRollback(no CheckpointNo) error {
	if len(v.present.held) > 0 {
		return fmt.Errorf("%w: files are open", ErrBusy)
	}
	target, err := v.cpfile.get(no)
	if err != nil {
		return err
	}
	newest, err := v.cpfile.get(v.newest)
	if err != nil {
		return err
	}
	old := &Tree{v: v, no: no}
	if err := old.load(&target); err != nil {
		return err
	}
	if err := v.checkRollback(old); err != nil {
		return err
	}
	return v.stop(v.rollBack(old, &target, newest.Snapshot()))
}

// eachUnshared visits the blocks and nodes that only one of two trees has.
func eachUnshared(old, t *Tree, visit func(bmap.Difference) error) error {
	diff := func(before, after *file) (_ bool, err error) {
		diffErr := bmap.Diff(&before.blocks, &after.blocks, 0, func(d bmap.Difference) bool {
			err = visit(d)
			return err == nil
		})
		return true, cmp.Or(err, diffErr)
	}
	if _, err := diff(old.ifile.file, t.ifile.file); err != nil {
		return err
	}
	return changedInodes(old, t, 0, diff)
}

// checkRollback reads all that a rollback will, so that damage or a lack of
// space refuses it instead of stopping the volume.
func (v *Volume) checkRollback(old *Tree) error {
	touched := map[BlockOff]bool{}
	err := eachUnshared(old, v.present, func(d bmap.Difference) error {
		for _, p := range []ondisk.Ptr{d.Old, d.New} {
			if p != 0 {
				touched[v.dat.layout.Entry(uint64(p)).Block] = true
			}
		}
		if d.Old == 0 {
			return nil
		}
		e, err := v.dat.get(VBlockNo(d.Old))
		if err == nil && (e.Start > old.no || e.End <= old.no) {
			err = ondisk.Corruptf("checkpoint %d points at virtual block %d, which is not its own", old.no, d.Old)
		}
		return err
	})
	if err != nil {
		return err
	}
	need := freeing
	need.blocks = 2 * len(touched)
	return v.admit(need)
}

// rollBack takes over the old inode file. The blocks that come back with it
// have had their lifetimes ended, and any cleaner would free them, so those
// are opened again. They then also span checkpoints that do not contain the block,
// which only keeps it a while longer.
func (v *Volume) rollBack(old *Tree, cp *ondisk.Checkpoint, marked bool) error {
	if !marked {
		if err := v.cpfile.markSnapshot(v.newest); err != nil {
			return err
		}
	}
	t := v.present
	err := eachUnshared(old, t, func(d bmap.Difference) error {
		if d.New != 0 {
			v.dat.retire(VBlockNo(d.New))
		}
		if d.Old != 0 {
			if err := v.dat.update(VBlockNo(d.Old), func(e *ondisk.DATEntry) { e.End = ondisk.Forever }); err != nil {
				return err
			}
		}
		return inOrder(v.dat.boundRetired, v.dat.boundMemory)
	})
	if err != nil {
		return err
	}
	v.edits++
	t.changed, t.orphans = true, nil
	return t.load(cp)
}
