package nilfs_test

import (
	"syscall"
	"testing"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/memdev"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

// The blocks of a file are freed after its name has gone, and that reads more.
func TestARemovalThatFailsLeavesTheName(t *testing.T) {
	sound := formatted(t, 16<<20, nilfs.FormatOptions{BlockSize: 1024, BlocksPerSegment: 64})
	v := open(t, sound, nilfs.Options{Manual: true})
	old := create(t, v, "old", make([]byte, 300<<10))
	create(t, v, "new", nil)
	ok(t, v.Close())
	inodes := fsck(t, sound).Inodes
	for name, remove := range map[string]func(*nilfs.Tree) error{
		"unlink": func(tree *nilfs.Tree) error { return tree.Unlink(nilfs.RootIno, "old") },
		"rename": func(tree *nilfs.Tree) error { return tree.Rename(nilfs.RootIno, "new", nilfs.RootIno, "old", true) },
	} {
		t.Run(name, func(t *testing.T) {
			for failing, fired := 1, true; fired; failing++ {
				dev := sound.Clone()
				v := open(t, dev, nilfs.Options{Manual: true})
				reads := 0
				dev.Hook(func(memdev.Op, int64, []byte) error {
					if reads++; reads == failing {
						return syscall.EIO
					}
					return nil
				})
				err := remove(v.Present())
				dev.Hook(nil)
				fired = reads >= failing
				_ = v.Close() // the error may have stopped the volume
				want := inodes
				if err == nil {
					want--
				}
				v = open(t, dev, nilfs.Options{ReadOnly: true})
				a, _ := v.Present().Lookup(nilfs.RootIno, "old")
				if got := fsck(t, dev).Inodes; (a.Ino == old) != (err != nil) || got != want {
					t.Errorf("read %d failed: the call gave %v, the name leads to inode %d, and %d of %d inodes are left", failing, err, a.Ino, got, inodes)
				}
				ok(t, v.Close())
			}
		})
	}
}
