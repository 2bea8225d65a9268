package nilfs

import (
	"cmp"
	"fmt"
	"syscall"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/internal/bmap"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

// Change is an inode number whose file differs between two checkpoints. Where
// one of them has no file with a name under that number, its Attr is zero.
type Change struct {
	Ino      Ino
	Old, New Attr
	// Written says that the size or some block differs, which does not always
	// show in the times.
	Written bool
}

// Range is the bytes [Start, End) of a file.
type Range struct {
	Start, End int64
	Hole       bool
}

// compare runs fn on two checkpoints of one volume. Nil stands for an empty tree.
func (t *Tree) compare(old *Tree, fn func(old *Tree) error) error {
	if t.no == 0 || old != nil && (old.no == 0 || old.v != t.v) {
		return fmt.Errorf("%w: only checkpoints of one volume can be compared", syscall.EINVAL)
	}
	return t.v.view(func() error {
		if old == nil {
			old = &Tree{v: t.v}
			if err := old.load(&ondisk.Checkpoint{}); err != nil {
				return err
			}
		}
		return inOrder(t.readable, old.readable, func() error { return fn(old) })
	})
}

// Changes lists at most limit inodes, from the given one on, that differ
// between an older checkpoint and this one, or with nil all inodes. A shorter
// list is the last. It takes time for what differs, not for what is shared.
func (t *Tree) Changes(old *Tree, from Ino, limit int) (list []Change, err error) {
	err = t.compare(old, func(old *Tree) error {
		return changedInodes(old, t, from, func(before, after *file) (bool, error) {
			c := Change{Ino: after.ino, Written: before.Size != after.Size || before.BMap != after.BMap}
			had, beforeErr := old.shows(before)
			has, afterErr := t.shows(after)
			if had {
				c.Old = old.describe(before)
			} else if after.Size > 0 {
				c.Written = true
			}
			if has {
				c.New = t.describe(after)
			}
			if had || has {
				list = append(list, c)
			}
			return len(list) < limit, cmp.Or(beforeErr, afterErr)
		})
	})
	return list[:min(len(list), max(limit, 0))], err
}

func (t *Tree) shows(f *file) (bool, error) {
	hidden, err := t.hides(f)
	return f.Links > 0 && !hidden, err
}

// changedInodes visits both versions of each user's inode that differs, in order.
func changedInodes(old, t *Tree, from Ino, visit func(before, after *file) (more bool, err error)) (err error) {
	layout := t.ifile.layout
	diffErr := bmap.Diff(&old.ifile.blocks, &t.ifile.blocks, layout.Entry(uint64(from)).Block, func(d bmap.Difference) bool {
		first, count := layout.EntriesIn(d.Key)
		more := true
		for ino := max(Ino(first), from); !d.Node && more && err == nil && ino < Ino(first+count); ino++ {
			if ino != RootIno && ino < ondisk.FirstUserIno {
				continue
			}
			var before, after *file
			if before, after, err = bothVersions(old, t, ino); err == nil && before.Inode != after.Inode {
				more, err = visit(before, after)
			}
		}
		return more && err == nil
	})
	return cmp.Or(err, diffErr)
}

// bothVersions includes files without a name, whose blocks a rollback has to account for.
func bothVersions(old, t *Tree, ino Ino) (before, after *file, err error) {
	if before, err = old.stored(ino); err == nil {
		after, err = t.stored(ino)
	}
	return before, after, err
}

// stored gives an inode as the ifile has it, and all zero if it is unused.
func (t *Tree) stored(ino Ino) (*file, error) {
	var inode ondisk.Inode
	used, err := t.ifile.allocated(uint64(ino))
	if err != nil {
		return nil, err
	}
	if used {
		b, err := t.ifile.entry(uint64(ino))
		if b == nil {
			return nil, orCorrupt(err, "a block of the inode file is missing")
		}
		inode = ondisk.DecodeInode(b)
	}
	return t.open(ino, inode)
}

// ChangedRanges lists at most limit ranges of a file or directory, from the
// block of the given byte on, in which it may differ from an older checkpoint's,
// or with nil where it has data. They are whole blocks, cut off at the size. A
// shorter list is the last. It reads no data.
func (t *Tree) ChangedRanges(old *Tree, ino Ino, from int64, limit int) (list []Range, err error) {
	if from < 0 || limit <= 0 {
		return nil, syscall.EINVAL
	}
	err = t.compare(old, func(old *Tree) error {
		before, after, err := bothVersions(old, t, ino)
		switch {
		case err != nil:
			return err
		case after.Links == 0:
			return syscall.ENOENT
		case uint64(from) >= after.Size:
			return nil
		case before.Links == 0: // whatever it had then was in no tree
			if before, err = old.open(ino, ondisk.Inode{}); err != nil {
				return err
			}
		}
		first, _ := after.split(from)
		size := int64(t.v.blockSize)
		return bmap.Diff(&before.blocks, &after.blocks, first, func(d bmap.Difference) bool {
			if d.Key >= after.blockCount() || d.Node {
				return d.Key < after.blockCount()
			}
			start := int64(d.Key) * size
			r := Range{start, start + min(size, int64(after.Size)-start), d.New == 0}
			if last := len(list) - 1; last >= 0 && list[last].End == r.Start && list[last].Hole == r.Hole {
				list[last].End = r.End
				return true
			}
			if len(list) == limit {
				return false
			}
			list = append(list, r)
			return true
		})
	})
	return list, err
}

// WrittenIn gives the checkpoint in which the block at a byte of a file was
// written, or 0 for a hole. The tree must be that of a checkpoint.
func (t *Tree) WrittenIn(ino Ino, off int64) (no CheckpointNo, err error) {
	if t.no == 0 || off < 0 {
		return 0, syscall.EINVAL
	}
	err = t.view(ino, t.get, func(f *file) error {
		block, _ := f.split(off)
		p, err := f.blocks.Get(block)
		if p == 0 {
			return err
		}
		e, err := t.v.dat.get(VBlockNo(p))
		no = e.Start
		return err
	})
	return no, err
}
