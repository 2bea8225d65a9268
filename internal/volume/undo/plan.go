package undo

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"path"
	"slices"
	"strings"
	"syscall"

	"github.com/nilfs-csi/nilfs-csi/internal/volume"
	"github.com/nilfs-csi/nilfs-csi/internal/volume/export"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

// action is what is done at one path.
type action uint8

const (
	create  action = iota
	replace        // what is there, by a rename
	restamp        // only the owner, the mode, the extended attributes and the time
	remove         // what an undo has created
)

type step struct {
	action
	path string
	attr file // in the source; for remove, of what goes
}

// entry is a path with its file in each of the job's checkpoints, or the zero Attr.
type entry struct {
	path                    string
	source, present, undone file
}

func exists(a nilfs.Attr) bool { return a.Links > 0 }
func isDir(a nilfs.Attr) bool  { return exists(a) && a.Mode.Type() == ondisk.ModeDir }

// lookup gives the zero Attr where there is no such file.
func lookup(t *nilfs.Tree, dir nilfs.Attr, name string) (nilfs.Attr, error) {
	if !isDir(dir) {
		return nilfs.Attr{}, nil
	}
	a, err := t.Lookup(dir.Ino, name)
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ENAMETOOLONG) {
		return nilfs.Attr{}, nil
	}
	return a, err
}

// resolve is lookup for a clean path from the root.
func resolve(t *nilfs.Tree, name string) (nilfs.Attr, error) {
	a, err := t.Stat(nilfs.RootIno)
	for _, part := range parts(name) {
		if err == nil {
			a, err = lookup(t, a, part)
		}
	}
	return a, err
}

func parts(name string) []string {
	if name == "." {
		return nil
	}
	return strings.Split(name, "/")
}

func (j *job) entryAt(ctx context.Context, name string) (e entry, err error) {
	e.path = name
	err = j.past.Guard(ctx, func() error {
		var errs [3]error
		e.source, errs[0] = describe(j.source.Tree())(resolve(j.source.Tree(), name))
		e.present, errs[1] = describe(j.present.Tree())(resolve(j.present.Tree(), name))
		if t := j.undone.Tree(); t != nil {
			e.undone, errs[2] = describe(t)(resolve(t, name))
		}
		return errors.Join(errs[:]...)
	})
	return e, err
}

// eachChild visits the names that a directory has in a tree, in order.
func (j *job) eachChild(ctx context.Context, parent entry, t *nilfs.Tree, dir file, visit func(entry) error) error {
	if strings.Count(parent.path, "/") > maxDepth {
		return fmt.Errorf("%.200q: %w", parent.path, syscall.ELOOP)
	}
	var names []string
	err := j.past.Guard(ctx, func() error {
		for e, err := range t.ReadDir(dir.Ino, 0) {
			if err == nil && strings.Contains(e.Name, "/") {
				err = ondisk.Corruptf("the name %q holds a slash", e.Name)
			}
			if err != nil {
				return fmt.Errorf("%q: %w", parent.path, err)
			}
			if e.Name != "." && e.Name != ".." {
				names = append(names, e.Name)
			}
		}
		return nil
	})
	slices.Sort(names)
	for i := 0; err == nil && i < len(names); i++ {
		child := entry{path: path.Join(parent.path, names[i])}
		err = j.past.Guard(ctx, func() error {
			var errs [3]error
			child.source, errs[0] = describe(j.source.Tree())(lookup(j.source.Tree(), parent.source.Attr, names[i]))
			child.present, errs[1] = describe(j.present.Tree())(lookup(j.present.Tree(), parent.present.Attr, names[i]))
			child.undone, errs[2] = describe(j.undone.Tree())(lookup(j.undone.Tree(), parent.undone.Attr, names[i]))
			return errors.Join(errs[:]...)
		})
		if err == nil {
			err = visit(child)
		}
	}
	return err
}

// maxDepth is beyond any real tree, and ends the walk of a damaged one that has a loop.
const maxDepth = 4096

func (j *job) plan(ctx context.Context, r Request) error {
	planned := map[string]bool{}
	for _, name := range j.paths {
		e, err := j.entryAt(ctx, name)
		switch {
		case err != nil:
			return err
		case !r.Revert.IsZero():
			_, err = j.planRevert(ctx, e)
		case !e.source.exists():
			err = fmt.Errorf("%q in cp:%d: %w; %s", name, j.source.No, fs.ErrNotExist, export.RootHint)
		default:
			if err = j.planParents(ctx, name, planned); err == nil {
				err = j.planUndo(ctx, e, r.Overwrite)
			}
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// planParents brings back the directories above a path, without their other files.
func (j *job) planParents(ctx context.Context, name string, planned map[string]bool) error {
	if name = path.Dir(name); name == "." || planned[name] {
		return nil
	}
	planned[name] = true
	e, err := j.entryAt(ctx, name)
	switch {
	case err != nil || e.present.isDir():
		return err
	case e.present.exists():
		return fmt.Errorf("%q is no longer a directory, and undo follows no link: %w", name, syscall.ENOTDIR)
	}
	err = j.planParents(ctx, name, planned)
	j.steps = append(j.steps, step{create, name, e.source})
	return err
}

func (j *job) planUndo(ctx context.Context, e entry, overwrite bool) error {
	todo, differs := create, true
	switch {
	case e.source.Mode.Type() == ondisk.ModeSocket:
		return nil // only its program can make it work again
	case !e.present.exists():
	case e.source.isDir() && e.present.isDir():
		// Its time says only that its entries have changed, and one that a program has made anew is in use.
		todo, differs = restamp, overwrite && !sameAccess(e.source, e.present)
	case e.present.isDir():
		j.result.Left.Add(e.path) // even Overwrite removes no directory
		return nil
	default:
		same, err := j.sameContents(ctx, j.source, e.source, e.present)
		if err != nil {
			return err
		}
		if todo = replace; same {
			todo, differs = restamp, !sameStamps(e.source, e.present)
		}
		if differs && !overwrite {
			j.result.Left.Add(e.path)
			return nil
		}
	}
	if differs {
		j.steps = append(j.steps, step{todo, e.path, e.source})
	}
	if !e.source.isDir() {
		return nil
	}
	return j.eachChild(ctx, e, j.source.Tree(), e.source, func(child entry) error { return j.planUndo(ctx, child, overwrite) })
}

// planRevert takes back what an undo has done at a path, unless that has changed
// since. It reports whether the path will then be gone.
func (j *job) planRevert(ctx context.Context, e entry) (gone bool, err error) {
	if !e.undone.exists() || !e.present.exists() {
		return !e.present.exists(), nil
	}
	if e.undone.isDir() && e.present.isDir() {
		return j.planRevertDir(ctx, e)
	}
	if e.source.exists() && sameStamps(e.source, e.present) {
		if same, err := j.sameContents(ctx, j.source, e.source, e.present); same || err != nil {
			return false, err
		}
	}
	ours, err := j.sameContents(ctx, j.undone, e.undone, e.present)
	switch {
	case err != nil:
		return false, err
	case !ours || !sameStamps(e.undone, e.present) || e.source.isDir():
		j.result.Left.Add(e.path)
	case e.source.exists():
		j.steps = append(j.steps, step{replace, e.path, e.source})
	default:
		j.steps, gone = append(j.steps, step{remove, e.path, e.present}), true
	}
	return gone, nil
}

func (j *job) planRevertDir(ctx context.Context, e entry) (gone bool, _ error) {
	empty := true
	err := j.eachChild(ctx, e, j.present.Tree(), e.present, func(child entry) error {
		gone, err := j.planRevert(ctx, child)
		empty = empty && gone
		return err
	})
	switch {
	case e.source.isDir():
		if !sameAccess(e.source, e.present) && sameAccess(e.undone, e.present) {
			j.steps = append(j.steps, step{restamp, e.path, e.source})
		}
		return false, err
	case !empty:
		return false, err
	}
	if j.steps = append(j.steps, step{remove, e.path, e.present}); e.source.exists() {
		j.steps = append(j.steps, step{create, e.path, e.source})
	}
	return !e.source.exists(), err
}

func sameAccess(a, b file) bool {
	return a.Mode == b.Mode && a.UID == b.UID && a.GID == b.GID && maps.Equal(a.xattrs, b.xattrs)
}

func sameStamps(a, b file) bool { return sameAccess(a, b) && a.MTime.Equal(b.MTime) }

// sameContents compares a file of the past with one of the present. It reads them
// only if they are as long, and do not share their blocks.
func (j *job) sameContents(ctx context.Context, from volume.Recollection, old, now file) (same bool, _ error) {
	if old.Mode.Type() != now.Mode.Type() || old.Size != now.Size || old.Device != now.Device {
		return false, nil
	}
	known := false
	err := j.past.Guard(ctx, func() error {
		switch {
		case old.Mode.Type() == ondisk.ModeSymlink:
			a, errA := from.Tree().ReadLink(old.Ino)
			b, errB := j.present.Tree().ReadLink(now.Ino)
			same, known = a == b, true
			return errors.Join(errA, errB)
		case old.Mode.Type() != ondisk.ModeRegular:
			same, known = true, true
		case old.Ino == now.Ino && old.Generation == now.Generation:
			ranges, err := j.present.Tree().ChangedRanges(from.Tree(), now.Ino, 0, 1)
			same, known = len(ranges) == 0, len(ranges) == 0
			return err
		}
		return nil
	})
	if known || err != nil {
		return same, err
	}
	a, b := make([]byte, min(old.Size, chunkBytes)), make([]byte, min(old.Size, chunkBytes))
	same = true
	for off := int64(0); same && err == nil && off < old.Size; off += chunkBytes {
		err = j.past.Guard(ctx, func() error {
			// A sparse file may be far larger than its volume.
			nextA, errA := nextData(from.Tree(), old.Attr, off)
			nextB, errB := nextData(j.present.Tree(), now.Attr, off)
			if off = min(nextA.Start, nextB.Start); errA != nil || errB != nil || off >= old.Size {
				return errors.Join(errA, errB)
			}
			n := min(old.Size-off, chunkBytes)
			_, errA = from.Tree().ReadAt(old.Ino, a[:n], off)
			_, errB = j.present.Tree().ReadAt(now.Ino, b[:n], off)
			same = bytes.Equal(a[:n], b[:n])
			return errors.Join(errA, errB)
		})
	}
	return same, err
}

// nextData gives the first bytes from off on that are no hole, or an empty range at the file's end.
func nextData(t *nilfs.Tree, a nilfs.Attr, off int64) (r nilfs.Range, err error) {
	r.Start, r.End, err = t.NextData(a.Ino, off)
	return r, err
}
