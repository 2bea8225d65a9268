package check

import (
	"bytes"
	"fmt"
	"slices"
	"testing"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

// newRolledBack gives a volume whose snapshot is a state that a rollback has left. The
// lifetimes of the blocks that came back span that snapshot, though it does not have them.
func newRolledBack(t *testing.T, again bool, work func(*fixture, *nilfs.Tree)) *fixture {
	f := newFixture(t)
	f.change(func(v *nilfs.Volume, tree *nilfs.Tree) {
		work(f, tree)
		first, err := v.Rollback(f.newest)
		if f.snapshot = first; again && err == nil {
			f.write(tree, "/dir/big", []byte("between"), 200<<10)
			f.write(tree, "/dir/two", []byte("between"), 0)
			f.snapshot, err = v.Rollback(first)
		}
		f.must(err)
	})
	return f.fresh(t)
}

func TestRepairOfAStateThatARollbackLeft(t *testing.T) {
	works := map[string]func(*fixture, *nilfs.Tree){
		"overwritten": func(f *fixture, tree *nilfs.Tree) {
			f.write(tree, "/dir/big", bytes.Repeat([]byte{2}, 100<<10), 0)
			f.write(tree, "/dir/one", []byte("new"), 0)
			f.write(tree, "/empty3", []byte("new"), 0)
		},
		"punched": func(f *fixture, tree *nilfs.Tree) {
			f.must(tree.PunchHole(f.inos["/dir/big"], 10<<10, 10<<10))
		},
	}
	harms := map[string]func(*fixture){
		"top node": func(f *fixture) { clear(f.topBlock(f.snapshot, "/dir/big")) },
		"leaf": func(f *fixture) {
			clear(f.block(f.locate(nilfs.VBlockNo(ondisk.Node(f.topBlock(f.snapshot, "/dir/big")).Ptr(0)))))
		},
		"map in the inode": func(f *fixture) {
			change(f.inodeBytes(f.snapshot, "/dir/big"), ondisk.DecodeInode, (*ondisk.Inode).Encode, func(i *ondisk.Inode) { i.BMap[1] = 99 })
		},
		"map of the ifile": func(f *fixture) {
			f.editCheckpoint(f.snapshot, func(c *ondisk.Checkpoint) { clear(c.IFile.BMap[:]) })
		},
	}
	for workName, work := range works {
		for _, again := range []bool{false, true} {
			sound := newRolledBack(t, again, work)
			for harmName, harm := range harms {
				for _, sealed := range []bool{false, true} {
					t.Run(fmt.Sprintf("%s/%s/again=%t,sealed=%t", workName, harmName, again, sealed), func(t *testing.T) {
						f := sound.fresh(t)
						if harm(f); sealed {
							f.seal()
						}
						f.mustAccountFor(f.repair())
					})
				}
			}
		}
	}
}

func TestAChecksumProvesARebuiltNodeOfASnapshot(t *testing.T) {
	f := newFixture(t)
	f.change(func(_ *nilfs.Volume, tree *nilfs.Tree) { f.write(tree, "/dir/big", []byte("new"), 0) })
	clear(f.topBlock(f.snapshot, "/dir/big"))
	o := f.repair()
	f.mustFind(o.Repairs, big, "nodes of its block map were rebuilt")
	if len(f.mustAccountFor(o)) > 0 || slices.ContainsFunc(o.Losses, func(l Finding) bool { return l.Checkpoint == f.snapshot }) {
		t.Errorf("lost %v", o.Losses)
	}
}
