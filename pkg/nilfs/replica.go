package nilfs

import (
	"errors"
	"fmt"
	"syscall"
	"time"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/internal/bmap"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

// maxCopiedNo leaves room to count on.
const maxCopiedNo = 1 << 46

// copying is the number and the time that a replica's next checkpoint has in its source.
type copying struct {
	no   CheckpointNo
	time time.Time
}

// amending reports whether the changes in memory go under the newest checkpoint's number.
func (v *Volume) amending() bool { return v.opts.Replica && v.copying == nil && !v.present.changed }

// inserting reports whether they make a checkpoint that is older than the newest.
func (v *Volume) inserting() bool { return v.copying != nil && v.copying.no < v.newest }

// EditAs is Edit on a Replica, for a result with the given number and time. It
// starts from an earlier checkpoint, or for 0 from an empty tree.
//
// A number below the newest fills a gap in the history, and the present stays as it
// is. With any other, a start from an empty tree discards all checkpoints.
func (v *Volume) EditAs(no CheckpointNo, at time.Time, from CheckpointNo) (*Editor, error) {
	return v.edit(func() error {
		_, err := v.cpfile.get(no)
		anew := from == 0 && no >= v.newest
		switch {
		case !v.opts.Replica || no <= from || no > maxCopiedNo:
			return fmt.Errorf("%w: checkpoint %d cannot follow %d here", syscall.EINVAL, no, from)
		case err == nil && !anew:
			return fmt.Errorf("checkpoint %d: %w", no, syscall.EEXIST)
		case err != nil && !errors.Is(err, ErrNoCheckpoint):
			return err
		}
		start := ondisk.Checkpoint{IFile: v.emptyInode()}
		if from != 0 {
			if start, err = v.cpfile.get(from); err != nil {
				return err
			}
		}
		old := &Tree{v: v, no: from}
		if err := old.load(&start); err != nil {
			return err
		}
		if no >= v.newest && from != v.newest {
			if err := v.checkRollback(old); err != nil {
				return err
			}
		}
		v.copying = &copying{no, at}
		return v.stop(v.startCopy(old, &start, anew))
	})
}

func (v *Volume) startCopy(old *Tree, start *ondisk.Checkpoint, anew bool) (err error) {
	t := v.present
	switch {
	case v.inserting():
		err = t.load(start)
	case old.no != v.newest:
		err = v.rollBack(old, start, true)
	}
	// A minor checkpoint is taken to equal the one whose number comes before its own.
	t.changed = t.changed || old.no+1 != v.copying.no
	if err == nil && anew {
		err = v.cpfile.removeAll()
	}
	if err != nil || old.no != 0 {
		return err
	}
	return t.addRoot()
}

func (c cpfile) removeAll() error {
	for no := CheckpointNo(0); ; {
		list, err := c.list(no+1, listBatch)
		if err != nil || len(list) == 0 {
			return err
		}
		for _, cp := range list {
			if no = cp.No; cp.Snapshot {
				if err := c.unmarkSnapshot(no); err != nil {
					return err
				}
			}
			if err := c.remove(no); err != nil {
				return err
			}
		}
	}
}

// finishInsertion makes the lifetimes of an inserted checkpoint's blocks take it in, and
// no later one that lacks them. The present is then the newest checkpoint again.
func (v *Volume) finishInsertion() error {
	if !v.inserting() {
		return nil
	}
	cp, err := v.cpfile.get(v.newest)
	if err != nil {
		return err
	}
	no, newest := v.copying.no, &Tree{v: v, no: v.newest}
	if err := newest.load(&cp); err != nil {
		return err
	}
	err = eachUnshared(newest, v.present, func(d bmap.Difference) error {
		if d.New == 0 {
			return nil
		}
		err := v.dat.update(VBlockNo(d.New), func(e *ondisk.DATEntry) {
			if e.Start == no || e.End <= no {
				e.End = no + 1
			}
		})
		if err != nil {
			return err
		}
		return v.dat.boundMemory()
	})
	if err != nil {
		return err
	}
	return v.present.load(&cp)
}
