package property

import (
	"bytes"
	"slices"

	"pgregory.net/rapid"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

func changes(t *rapid.T, old, tree *nilfs.Tree) (all []nilfs.Change) {
	const limit = 7
	for from := nilfs.Ino(0); ; from = all[len(all)-1].Ino + 1 {
		page, err := tree.Changes(old, from, limit)
		ok(t, err)
		if all = append(all, page...); len(page) < limit {
			return all
		}
	}
}

func ranges(t *rapid.T, old, tree *nilfs.Tree, ino nilfs.Ino) (all []nilfs.Range) {
	const limit = 5
	for from := int64(0); ; from = all[len(all)-1].End {
		page, err := tree.ChangedRanges(old, ino, from, limit)
		ok(t, err)
		if all = append(all, page...); len(page) < limit {
			return all
		}
	}
}

// compare checks that whatever is not reported as changed between two
// checkpoints is the same in both.
func (m *machine) compare(t *rapid.T) {
	var trees [2]*nilfs.Tree
	for i := range trees {
		var err error
		trees[i], err = m.v.At(m.pick(t))
		ok(t, err)
		defer trees[i].Close()
	}
	old, tree := trees[0], trees[1]
	reported := changes(t, old, tree)
	for _, c := range slices.Concat(changes(t, nil, old), changes(t, nil, tree)) {
		before, _ := old.Stat(c.Ino) // zero if it is not there
		after, _ := tree.Stat(c.Ino)
		i := slices.IndexFunc(reported, func(r nilfs.Change) bool { return r.Ino == c.Ino })
		if i < 0 && before != after || i >= 0 && (reported[i].Old != before || reported[i].New != after) {
			t.Fatalf("inode %d went from %v to %v, and is change %d of %v", c.Ino, before, after, i, reported)
		}
		if before.Mode.Type() == ondisk.ModeRegular && after.Mode.Type() == ondisk.ModeRegular {
			compareData(t, old, tree, c.Ino, min(before.Size, after.Size))
		}
	}
}

func compareData(t *rapid.T, old, tree *nilfs.Tree, ino nilfs.Ino, size int64) {
	const step = 1024
	changed := ranges(t, old, tree, ino)
	for _, r := range slices.Concat(ranges(t, nil, old, ino), ranges(t, nil, tree, ino)) {
		for off := r.Start; off < min(r.End, size); off += step {
			if slices.ContainsFunc(changed, func(c nilfs.Range) bool { return c.Start <= off && off < c.End }) {
				continue
			}
			before, after := make([]byte, min(step, size-off)), make([]byte, min(step, size-off))
			_, err := old.ReadAt(ino, before, off)
			ok(t, err)
			_, err = tree.ReadAt(ino, after, off)
			if ok(t, err); !bytes.Equal(before, after) {
				t.Fatalf("inode %d differs at %d, outside %v", ino, off, changed)
			}
		}
	}
}
