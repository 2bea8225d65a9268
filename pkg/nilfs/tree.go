package nilfs

import (
	"maps"
	"math"
	"slices"
	"syscall"
	"time"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

// Tree is the files of the present or of one checkpoint, named by inode
// number. It checks no permissions. Its methods fail with the syscall.Errno
// that POSIX gives, or with an error that wraps ErrCorrupt or the device's.
type Tree struct {
	v              *Volume
	no             CheckpointNo // 0 for the present
	ifile          allocator
	inodes, blocks uint64
	indexes        dirIndexes
	storeAt        storePlace
	storeShown     bool
	glance         bool // it does not keep its checkpoint
	closed         bool
	damage         error // why the present of a read-only volume cannot be read

	files    map[Ino]*file // changed, and not yet in the ifile
	editing  bool          // an Editor is at work
	changed  bool          // since the newest checkpoint
	held     map[Ino]uint64
	orphans  map[Ino]bool // without a name, and not yet deleted
	replayed map[Ino]map[BlockOff]BlockNo
}

// Present gives the tree as it is now. It is writable unless the volume is
// read-only.
func (v *Volume) Present() *Tree { return v.present }

// At gives the read-only tree of a checkpoint, which cannot be deleted through
// this Volume until the tree is closed.
func (v *Volume) At(no CheckpointNo) (*Tree, error) { return v.openTree(&Tree{v: v, no: no}) }

// Glance is At for a tree that keeps nothing, and needs no closing. Once its
// checkpoint is deleted, it fails with ErrNoCheckpoint.
func (v *Volume) Glance(no CheckpointNo) (*Tree, error) {
	return v.openTree(&Tree{v: v, no: no, glance: true})
}

func (v *Volume) openTree(t *Tree) (*Tree, error) {
	no := t.no
	err := v.view(func() error {
		if no > v.newest && no <= v.head.Lost {
			return v.head.Loss()
		}
		cp, err := v.cpfile.get(no)
		if err == nil {
			err = t.load(&cp)
		}
		if err == nil && !t.glance {
			v.readers[no]++
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	return t, nil
}

func (t *Tree) load(cp *ondisk.Checkpoint) (err error) {
	t.inodes, t.blocks, t.indexes, t.storeAt = cp.Inodes, cp.Blocks, dirIndexes{}, storePlace{}
	t.ifile = allocator{layout: t.v.geo.IFileLayout(), cursor: uint64(ondisk.FirstUserIno)}
	t.ifile.file, err = t.v.newFile(t, ondisk.IFileIno, cp.IFile)
	return err
}

// Close releases the tree of a checkpoint. It does nothing to the present one.
func (t *Tree) Close() error {
	v := t.v
	v.mu.Lock()
	defer v.mu.Unlock()
	if t.no != 0 && !t.closed && !t.glance {
		t.closed = true
		if v.readers[t.no]--; v.readers[t.no] == 0 {
			delete(v.readers, t.no)
		}
	}
	return nil
}

func (t *Tree) readOnly() bool { return t.no != 0 || t.v.opts.ReadOnly }

func (t *Tree) readable() (err error) {
	if t.closed {
		return ErrClosed
	} else if t.glance {
		_, err = t.v.cpfile.get(t.no)
	}
	return err
}

// view runs fn on one inode under the volume's mutex.
func (t *Tree) view(ino Ino, get func(Ino) (*file, error), fn func(*file) error) error {
	return t.v.view(func() error {
		if err := t.readable(); err != nil {
			return err
		}
		f, err := get(ino)
		if err != nil {
			return err
		}
		return fn(f)
	})
}

// change is view for a change.
func (t *Tree) change(need spaceRequest, ino Ino, get func(Ino) (*file, error), fn func(*file) error) error {
	if t.readOnly() {
		return ErrReadOnly
	}
	return t.v.change(need, func() error {
		f, err := get(ino)
		if err != nil {
			return err
		}
		return fn(f)
	})
}

// get gives an inode. Until it is touched, each call gives a new copy.
func (t *Tree) get(ino Ino) (*file, error) {
	if f := t.files[ino]; f != nil {
		return f, nil
	}
	if t.damage != nil {
		return nil, t.damage
	}
	if ino != RootIno && ino < ondisk.FirstUserIno {
		return nil, syscall.ENOENT
	}
	b, err := t.ifile.entry(uint64(ino))
	if err != nil {
		return nil, err
	}
	var inode ondisk.Inode
	if b != nil {
		inode = ondisk.DecodeInode(b)
	}
	if ino == RootIno && (inode.Mode.Type() != ondisk.ModeDir || inode.Links == 0) {
		return nil, ondisk.Corruptf("the root is missing or not a directory")
	}
	exists := inode.Links > 0 || t.orphans[ino]
	if !exists && inode.Mode != 0 && (t.editing || t.mayBeOrphan(ino)) {
		if exists, err = t.ifile.allocated(uint64(ino)); err != nil {
			return nil, err
		}
		if exists && !t.editing {
			t.addOrphan(ino)
		}
	}
	if inode.Mode == 0 || !exists {
		return nil, syscall.ENOENT
	}
	return t.open(ino, inode)
}

func (t *Tree) open(ino Ino, inode ondisk.Inode) (*file, error) {
	if inode.Size > math.MaxInt64 {
		return nil, ondisk.Corruptf("inode %d has size %d", ino, inode.Size)
	}
	return t.v.newFile(t, ino, inode)
}

func (t *Tree) regular(ino Ino) (*file, error) {
	f, err := t.get(ino)
	switch {
	case err != nil:
		return nil, err
	case f.isDir():
		return nil, syscall.EISDIR
	case f.Mode.Type() != ondisk.ModeRegular:
		return nil, syscall.EINVAL
	}
	return f, nil
}

func (t *Tree) directory(ino Ino) (*file, error) {
	f, err := t.get(ino)
	if err == nil && !f.isDir() {
		return nil, syscall.ENOTDIR
	}
	return f, err
}

// touch must come before any change to f.
func (t *Tree) touch(f *file) {
	t.v.edits++
	t.changed = true
	if t.files[f.ino] == nil {
		if t.files == nil {
			t.files = map[Ino]*file{}
		}
		t.files[f.ino] = f
		t.v.dirty++
	}
}

// stamp is touch for a change that sets the change time, and with modified
// also the modification time.
func (t *Tree) stamp(f *file, modified bool) {
	if t.touch(f); t.editing {
		return
	}
	f.setCTime(t.v.changeTime)
	if modified {
		f.setMTime(t.v.changeTime)
	}
}

func (t *Tree) store(ino Ino, inode *ondisk.Inode) error {
	b, err := t.ifile.editEntry(uint64(ino))
	if err == nil {
		inode.Encode(b)
	}
	return err
}

// writeBack moves an inode from files into the ifile.
func (t *Tree) writeBack(f *file) error {
	delete(t.files, f.ino)
	t.v.dirty--
	return t.store(f.ino, &f.Inode)
}

// writeData logs the changed blocks of all files.
func (t *Tree) writeData() error {
	for _, ino := range slices.Sorted(maps.Keys(t.files)) {
		if err := t.files[ino].writeData(); err != nil {
			return err
		}
	}
	return nil
}

// flush logs everything that has changed in the tree.
func (t *Tree) flush() error {
	for _, ino := range slices.Sorted(maps.Keys(t.files)) {
		f := t.files[ino]
		if err := f.flush(); err != nil {
			return err
		}
		if err := t.writeBack(f); err != nil {
			return err
		}
	}
	return t.ifile.flush()
}

func (f *file) isDir() bool { return f.Mode.Type() == ondisk.ModeDir }

func (f *file) setMTime(t time.Time) { f.MTime, f.MTimeNsec = t.Unix(), uint32(t.Nanosecond()) }

func (f *file) setCTime(t time.Time) { f.CTime, f.CTimeNsec = t.Unix(), uint32(t.Nanosecond()) }
