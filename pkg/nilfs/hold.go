package nilfs

import (
	"errors"
	"math"
	"syscall"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/internal/redo"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

// deleteStep is the most blocks that a deletion frees without letting other callers in.
const deleteStep = 2048

// dropLink notes that f has lost a name. With the last it becomes an orphan, for reap.
func (t *Tree) dropLink(f *file) {
	t.stamp(f, false)
	if f.Links--; f.isDir() {
		f.Links = 0
	}
	if f.Links == 0 {
		t.addOrphan(f.ino)
	}
}

func (t *Tree) addOrphan(ino Ino) {
	if t.orphans == nil {
		t.orphans = map[Ino]bool{}
	}
	t.orphans[ino] = true
}

// mayBeOrphan reports whether an earlier writer may have left a file without a name that is still in use.
func (t *Tree) mayBeOrphan(ino Ino) bool {
	return t.no == 0 && (t.v.replaying || t.v.opts.Held != nil && t.held[ino] > 0)
}

func (t *Tree) delete(f *file) error {
	if err := t.dropXAttrs(f); err != nil {
		return err
	}
	t.touch(f)
	if err := f.punchRange(0, math.MaxUint64); err != nil {
		return err
	}
	delete(t.orphans, f.ino)
	t.indexes.drop(f.ino)
	t.inodes--
	t.ifile.cursor = min(t.ifile.cursor, uint64(f.ino))
	f.Inode = ondisk.Inode{}
	if err := t.writeBack(f); err != nil {
		return err
	}
	return t.ifile.setAllocated(uint64(f.ino), false)
}

// Hold keeps a file alive after its last name is gone, as an open descriptor
// does, until it has been released as often as held or the volume is closed.
func (t *Tree) Hold(ino Ino) {
	t.v.mu.Lock()
	defer t.v.mu.Unlock()
	if t.readOnly() {
		return
	}
	if t.held == nil {
		t.held = map[Ino]uint64{}
	}
	t.held[ino]++
}

// Release undoes count calls of Hold. If it fails for lack of space, the holds
// are gone all the same, and releasing 0 tries the deletion again.
func (t *Tree) Release(ino Ino, count uint64) error {
	due := false
	err := t.v.locked(func() (err error) {
		if t.held[ino] > count {
			t.held[ino] -= count
			return nil
		}
		if t.mayBeOrphan(ino) && !t.v.closed {
			if _, err = t.get(ino); errors.Is(err, syscall.ENOENT) {
				err = nil
			}
		}
		delete(t.held, ino)
		due = t.unused(ino)
		return err
	})
	if err != nil || !due {
		return err
	}
	return t.reap(ino)
}

func (t *Tree) unused(ino Ino) bool { return t.orphans[ino] && t.held[ino] == 0 && !t.v.replaying }

// reapUnlinked follows a change that may have left a file unused. Where it cannot be deleted,
// for lack of room or a read error, the name is gone all the same, and Close tries again.
// So the change fails only if the volume has stopped.
func (t *Tree) reapUnlinked(ino Ino) error {
	if ino == 0 || t.reap(ino) == nil {
		return nil
	}
	return t.v.Err()
}

// reap deletes an unused file in steps.
func (t *Tree) reap(ino Ino) (err error) {
	for more := true; more && err == nil; {
		t.v.retiring.RLock()
		err = t.v.locked(func() error {
			if more = t.unused(ino); !more {
				return nil
			}
			return t.v.changeLocked(freeing, func() (err error) {
				more, err = t.reapStep(ino)
				return err
			})
		})
		if t.v.retiring.RUnlock(); more {
			t.v.queue.Throttle()
		}
		if errors.Is(err, errRedoFull) {
			_, err = t.v.Sync()
		}
	}
	return err
}

func (t *Tree) reapStep(ino Ino) (more bool, _ error) {
	f, err := t.get(ino)
	if err != nil {
		return false, err
	}
	if f.isUserData() {
		var step []ondisk.Entry
		err := f.blocks.Scan(0, func(e ondisk.Entry) bool {
			step = append(step, e)
			return len(step) < deleteStep
		})
		if err != nil {
			return false, err
		}
		if len(step) == deleteStep {
			t.touch(f)
			if err := f.punchRange(0, step[len(step)-1].Key+1); err != nil {
				return false, err
			}
			return true, t.v.dat.enterDense(step)
		}
	}
	if err := t.delete(f); err != nil {
		return false, err
	}
	return false, t.v.record(&redo.Change{Kind: redo.Delete, Ino: ino})
}

func (t *Tree) deleteOrphan(ino Ino) error {
	f, err := t.get(ino)
	if err != nil {
		return err
	}
	return t.delete(f)
}

// deleteOrphans deletes as many files without a name as there is room for, unless they are held.
func (t *Tree) deleteOrphans() error {
	for ino := range t.orphans {
		if t.held[ino] > 0 {
			continue
		}
		if t.v.admit(freeing) != nil {
			break
		}
		if err := inOrder(func() error { return t.deleteOrphan(ino) }, t.v.spill); err != nil {
			return err
		}
	}
	return nil
}
