package nilfs

import (
	"errors"
	"fmt"
	"math"
	"syscall"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

// maxEditedIno is far above the inodes of any real volume.
const maxEditedIno = math.MaxUint32

// Editor makes the present tree a copy of another, inode number for inode
// number, in one transaction. Files and their names come and go separately and
// in any order, and no time changes unless it is set. Whatever it is asked, what
// it commits is a sound tree.
//
// Until Commit, the volume may be used only to write data and punch holes, or
// be aborted. An Editor is not safe for concurrent use.
type Editor struct {
	t       *Tree
	unnamed int // files with no name. Such a directory is its own parent.
	// memo is a pointer so that an Editor stays comparable.
	memo *editorMemo
}

type editorMemo struct {
	// above leads from a directory deep in the tree to one far above it.
	above map[Ino]Ino
}

// Edit begins a transaction on a volume that was opened with Manual. It starts
// from the given checkpoint, as Rollback would, or for 0 from the present.
func (v *Volume) Edit(from CheckpointNo) (*Editor, error) {
	return v.edit(func() error {
		if from == 0 {
			return nil
		}
		return v.startRollback(from)
	})
}

func (v *Volume) edit(start func() error) (*Editor, error) {
	err := v.view(func() error {
		if !v.opts.Manual || v.opts.Redo || v.present.editing {
			return errors.New("editing needs a volume opened with Manual and without Redo, and one editor at a time")
		}
		if err := inOrder(v.writable, v.commit, start); err != nil {
			return err
		}
		v.present.editing, v.present.storeAt = true, storePlace{}
		return nil
	})
	if err != nil {
		return nil, err
	}
	return &Editor{t: v.present, memo: &editorMemo{map[Ino]Ino{}}}, nil
}

// Put creates the file a.Ino, without a name, or updates it. It sets all of a
// but Links and Sectors, and a directory's Size. The type cannot change.
func (e *Editor) Put(a Attr, target string) error {
	t := e.t
	return t.change(growing, RootIno, t.get, func(root *file) error {
		if a.Ino > maxEditedIno || a.Ino != RootIno && a.Ino < ondisk.FirstUserIno || a.Size < 0 {
			return syscall.EINVAL
		}
		inode, target, err := NewFile{Mode: a.Mode, Device: a.Device, Target: target}.inode(&file{v: root.v})
		if err != nil {
			return err
		}
		f, err := t.get(a.Ino)
		switch {
		case errors.Is(err, syscall.ENOENT):
			f, err = e.create(a.Ino, inode)
		case err == nil && f.Mode.Type() != a.Mode.Type():
			err = syscall.EEXIST
		}
		if err != nil {
			return err
		}
		t.touch(f)
		f.Mode, f.UID, f.GID, f.Flags, f.Generation = a.Mode, a.UID, a.GID, a.Flags, a.Generation
		f.setMTime(a.MTime)
		f.setCTime(a.CTime)
		switch a.Mode.Type() {
		case ondisk.ModeDir:
		case ondisk.ModeRegular:
			err = f.resize(a.Size)
		case ondisk.ModeSymlink:
			err = f.setTarget(target)
		default:
			f.BMap = inode.BMap
		}
		return err
	})
}

func (e *Editor) create(ino Ino, inode ondisk.Inode) (*file, error) {
	if err := e.t.ifile.setAllocated(uint64(ino), true); err != nil {
		return nil, err
	}
	f, err := e.t.initFile(ino, inode, ino)
	if err == nil {
		f.Links--
		e.unnamed++
	}
	return f, err
}

func (e *Editor) named(f *file) (bool, error) {
	if !f.isDir() {
		return f.Links > 0, nil
	}
	parent, err := e.t.parentOf(f)
	return err == nil && (f.ino == RootIno || parent.ino != f.ino), err
}

// shortWalk is the longest way up that is not worth remembering.
const shortWalk = 8

// top gives the root, or the directory without a name in which dir lies.
func (e *Editor) top(dir *file) (_ Ino, err error) {
	var walked []Ino
	for below := Ino(0); dir.ino != below; {
		if uint64(len(walked)) > e.t.inodes {
			return 0, ondisk.Corruptf("directory inode %d lies inside itself", dir.ino)
		}
		below, walked = dir.ino, append(walked, dir.ino)
		if far, known := e.memo.above[dir.ino]; known {
			dir, err = e.t.directory(far)
		} else {
			dir, err = e.t.parentOf(dir)
		}
		if err != nil {
			return 0, err
		}
	}
	for _, ino := range walked[:max(len(walked)-shortWalk, 0)] {
		e.memo.above[ino] = dir.ino
	}
	return dir.ino, nil
}

// Delete deletes a file that has no name and, if it is a directory, contains none.
func (e *Editor) Delete(ino Ino) error {
	return e.t.change(shrinking, ino, e.t.get, func(f *file) error {
		if named, err := e.named(f); err != nil || named {
			return errors.Join(err, fmt.Errorf("%w: it still has a name", ErrBusy))
		}
		if err := f.checkRemovable(f.isDir()); err != nil {
			return err
		}
		e.unnamed--
		return e.t.delete(f)
	})
}

// Attach gives a file a name. A directory can have only one.
func (e *Editor) Attach(dir Ino, name string, ino Ino) error {
	t := e.t
	return t.change(growing, dir, t.directory, func(d *file) error {
		f, err := t.get(ino)
		if err != nil {
			return err
		}
		named, err := e.named(f)
		switch {
		case err != nil:
			return err
		case f.Links >= ondisk.MaxLinks && !f.isDir(), f.isDir() && (named || d.Links >= maxDirLinks):
			return syscall.EMLINK
		case f.isDir():
			var top Ino
			if top, err = e.top(d); err == nil && top == f.ino {
				err = syscall.EINVAL
			}
		}
		if err := errors.Join(err, t.checkNew(d, name)); err != nil {
			return err
		}
		if err := t.addName(d, name, f); err != nil {
			return err
		}
		if !named {
			e.unnamed--
		}
		return e.relink(d, f, 1, d)
	})
}

// Detach takes a name away. The file stays.
func (e *Editor) Detach(dir Ino, name string) error {
	t := e.t
	return t.change(shrinking, dir, t.directory, func(d *file) error {
		if isDots(name) {
			return syscall.EINVAL
		}
		r, f, err := t.child(d, name)
		if err != nil {
			return err
		}
		if err := t.removeName(d, r); err != nil {
			return err
		}
		if f.isDir() || f.Links == 1 {
			e.unnamed++
		}
		if f.isDir() {
			clear(e.memo.above)
		}
		return e.relink(d, f, -1, f)
	})
}

// relink counts a name of f in dir, and gives a directory its new parent.
func (e *Editor) relink(dir, f *file, delta int, parent *file) error {
	e.t.touch(f)
	if f.Links += uint16(delta); !f.isDir() {
		return nil
	}
	dir.Links += uint16(delta)
	up, _, err := e.t.child(f, "..")
	if err != nil {
		return err
	}
	return f.repoint(up, parent)
}

// Checkpoint gives the number that the result will have.
func (e *Editor) Checkpoint() CheckpointNo {
	v := e.t.v
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.nextCheckpoint()
}

// Commit makes the result a durable checkpoint, and if asked a snapshot in the
// same step. It fails while a file has no name.
func (e *Editor) Commit(snapshot bool) error {
	v := e.t.v
	return v.durably(func() error {
		if e.unnamed != 0 {
			return fmt.Errorf("%w: %d files have no name", syscall.EINVAL, e.unnamed)
		}
		v.edits++
		e.t.editing, e.t.storeAt, v.markNext = false, storePlace{}, snapshot
		return v.commit()
	})
}
