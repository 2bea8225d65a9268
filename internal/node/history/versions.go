package history

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/api/kubectlapi"
	"github.com/nilfs-csi/nilfs-csi/internal/api/when"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
	"github.com/nilfs-csi/nilfs-csi/internal/volume/export"
	"github.com/nilfs-csi/nilfs-csi/internal/volume/undo"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/diff"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

// Versions lists the kept versions of a path, oldest first, and only the newest
// if there are very many. It follows no symbolic link.
func (open Reader) Versions(ctx context.Context, name string) (versions []kubectlapi.Version, err error) {
	f := follower{names: strings.FieldsFunc(path.Clean("/"+name), func(r rune) bool { return r == '/' })}
	err = open.read(ctx, false, func(past *volume.Past) error {
		list, err := states(ctx, past)
		for i := 0; err == nil && i < len(list); i++ {
			err = past.Guard(ctx, func() error { return f.visit(past.Volume(), list[i]) })
		}
		if err != nil {
			return err
		}
		if err := f.finish(ctx, past); err != nil {
			return err
		}
		var shown []nilfs.CheckpointNo
		for _, v := range f.versions[max(len(f.versions)-volume.MaxListed/2, 0):] {
			shown = append(shown, v.Checkpoint, cmp.Or(v.Last, v.Point).Checkpoint)
		}
		keepListed(ctx, past, slices.Compact(shown)...)
		return nil
	})
	switch {
	case err != nil:
		return nil, err
	case len(f.versions) == 0:
		return nil, fmt.Errorf("%q: %w in any kept checkpoint; %s", name, fs.ErrNotExist, export.RootHint)
	}
	return f.versions, nil
}

// follower follows a path from one checkpoint to the next.
type follower struct {
	names    []string
	versions []kubectlapi.Version

	previous nilfs.CheckpointNo
	chain    []nilfs.Attr // from the root, as far as the path led in previous
}

func (f *follower) visit(v *nilfs.Volume, cp nilfs.Checkpoint) error {
	tree, err := openIfKept(v, cp.No)
	if tree == nil {
		return err
	}
	defer tree.Close()
	old, err := openIfKept(v, f.previous)
	if err != nil {
		return err
	} else if old != nil {
		defer old.Close()
	}
	chain, err := f.resolve(tree, old)
	if err != nil {
		return err
	}
	last := len(f.names)
	switch existed := len(f.chain) > last; {
	case len(chain) > last:
		a := chain[last]
		same := existed && sameAttr(f.chain[last], a)
		if same && old != nil {
			if same, err = sameBlocks(tree, old, f.chain[last], a); err != nil {
				return err
			}
		}
		if !same {
			f.add(kubectlapi.Version{Point: kubectlapi.PointOf(cp), Type: diff.TypeOf(a.Mode), Size: a.Size, Modified: a.MTime.UTC()})
		}
		f.versions[len(f.versions)-1].Last = kubectlapi.PointOf(cp)
	case existed:
		f.add(kubectlapi.Version{Point: kubectlapi.PointOf(cp), Gone: true})
	}
	f.previous, f.chain = cp.No, chain
	return nil
}

// finish sees to it that a directory that is gone leads to its last whole state,
// since its removal may have taken several checkpoints.
func (f *follower) finish(ctx context.Context, past *volume.Past) error {
	n := len(f.versions)
	if n < 2 || !f.versions[n-1].Gone || f.versions[n-2].Type != diff.TypeOf(ondisk.ModeDir) {
		return nil
	}
	no, err := undo.BeforeLoss(ctx, past, []string{path.Join(f.names...)})
	if errors.Is(err, when.ErrOutOfRange) {
		f.versions[n-2].Last = kubectlapi.Point{} // its last state has been dropped, so none is to be suggested
		return nil
	} else if err != nil {
		return err
	}
	return past.Guard(ctx, func() error {
		cp, err := when.Checkpoint(no).Nearest(past.Volume(), time.Now())
		// The versions after it are only stages of the removal.
		whole := max(slices.IndexFunc(f.versions, func(v kubectlapi.Version) bool { return v.Checkpoint > no }), 1)
		f.versions = append(f.versions[:whole], f.versions[n-1])
		f.versions[whole-1].Last = kubectlapi.PointOf(cp)
		return err
	})
}

func (f *follower) add(v kubectlapi.Version) {
	f.versions = append(f.versions[max(len(f.versions)+1-maxRows, 0):], v)
}

// resolve searches only the directories that have changed since old, if that is given.
func (f *follower) resolve(tree, old *nilfs.Tree) ([]nilfs.Attr, error) {
	a, err := tree.Stat(nilfs.RootIno)
	if err != nil {
		return nil, err
	}
	chain := []nilfs.Attr{a}
	for i, name := range f.names {
		if a.Mode.Type() != ondisk.ModeDir {
			break
		}
		same := false
		if old != nil && i < len(f.chain) {
			if same, err = sameBlocks(tree, old, f.chain[i], a); err != nil {
				return nil, err
			}
		}
		switch {
		case !same:
			a, err = tree.Lookup(a.Ino, name)
		case i+1 < len(f.chain):
			a, err = tree.Stat(f.chain[i+1].Ino)
		default:
			return chain, nil
		}
		if errors.Is(err, syscall.ENOENT) || errors.Is(err, syscall.ENAMETOOLONG) {
			break
		} else if err != nil {
			return nil, err
		}
		chain = append(chain, a)
	}
	return chain, nil
}

// openIfKept gives nil for a checkpoint that the cleaner has taken meanwhile.
func openIfKept(v *nilfs.Volume, no nilfs.CheckpointNo) (tree *nilfs.Tree, err error) {
	if no != 0 {
		if tree, err = v.At(no); errors.Is(err, nilfs.ErrNoCheckpoint) {
			err = nil
		}
	}
	return tree, err
}

func sameFile(a, b nilfs.Attr) bool {
	return a.Ino == b.Ino && a.Generation == b.Generation && a.Size == b.Size
}

func sameAttr(a, b nilfs.Attr) bool {
	return sameFile(a, b) && a.Mode == b.Mode && a.UID == b.UID && a.GID == b.GID && a.MTime.Equal(b.MTime)
}

func sameBlocks(tree, old *nilfs.Tree, before, after nilfs.Attr) (bool, error) {
	if !sameFile(before, after) {
		return false, nil
	}
	ranges, err := tree.ChangedRanges(old, after.Ino, 0, 1)
	return len(ranges) == 0, err
}
