package nilfs

import (
	"errors"
	"fmt"
	"strings"
	"syscall"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/internal/redo"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/internal/xattr"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

// The store of extended attributes is a directory in the root, which a Tree hides. These are its files.
var storeFiles = [2]string{"inodes", "sets"}

// storePlace says where a tree's store is.
type storePlace struct {
	found bool // it has been looked for
	name  string
	dir   Ino                  // 0 if there is none
	files [len(storeFiles)]Ino // 0 for one that is missing
	known xattr.Known
}

func (f *file) marked() bool {
	return f.ino != RootIno && xattr.Marked(&f.Inode)
}

// ShowStore makes the tree show the store of extended attributes as the ordinary
// files that it is, for a copy that keeps inode numbers.
func (t *Tree) ShowStore() {
	t.v.mu.Lock()
	defer t.v.mu.Unlock()
	t.storeShown = true
}

func (t *Tree) hidesStore() bool { return !t.storeShown && !t.editing }

func (t *Tree) findStore() (*storePlace, error) {
	if t.storeAt.found {
		return &t.storeAt, nil
	}
	root, err := t.get(RootIno)
	if err != nil {
		return nil, err
	}
	place := storePlace{found: !t.editing, known: xattr.Known{}}
	left := int(root.Links) - 2 // subdirectories
	for off := BlockOff(0); off < root.blockCount() && left > 0 && place.dir == 0; off++ {
		for d, err := range root.records(off) {
			if err != nil {
				return nil, err
			}
			if d.Ino == 0 || d.Type != ondisk.ModeDir || isDots(string(d.Name)) || place.dir != 0 {
				continue
			}
			if left--; strings.HasPrefix(string(d.Name), xattr.DirName) {
				if err := t.tryStore(&place, d); err != nil {
					return nil, err
				}
			}
		}
	}
	t.storeAt = place
	return &t.storeAt, nil
}

func (t *Tree) tryStore(place *storePlace, d ondisk.Dirent) error {
	marked := func(ino Ino, kind Mode) (*file, error) {
		f, err := t.get(ino)
		if errors.Is(err, syscall.ENOENT) || err == nil && (!f.marked() || f.Mode.Type() != kind) {
			return nil, nil //nolint:nilnil // it is no part of a store
		}
		return f, err
	}
	dir, err := marked(d.Ino, ondisk.ModeDir)
	if dir == nil {
		return err
	}
	place.name, place.dir = string(d.Name), d.Ino
	for i, name := range storeFiles {
		r, err := t.findAny(dir, name)
		if err != nil {
			return err
		}
		if f, err := marked(r.Ino, ondisk.ModeRegular); err != nil {
			return err
		} else if f != nil {
			place.files[i] = f.ino
		}
	}
	return nil
}

// hides reports whether a file is part of a hidden store.
func (t *Tree) hides(f *file) (bool, error) {
	if !f.marked() || !t.hidesStore() {
		return false, nil
	}
	place, err := t.findStore()
	return err == nil && (f.ino == place.dir || f.ino == place.files[0] || f.ino == place.files[1]), err
}

// hidesName reports whether a name is that of a hidden store.
func (t *Tree) hidesName(dir *file, name string) (bool, error) {
	if dir.ino != RootIno || !strings.HasPrefix(name, xattr.DirName) || !t.hidesStore() {
		return false, nil
	}
	place, err := t.findStore()
	return err == nil && place.name == name, err
}

// describe leaves the store out of the root's count of links.
func (t *Tree) describe(f *file) Attr {
	a := f.attr()
	if f.ino == RootIno && t.hidesStore() {
		if place, err := t.findStore(); err == nil && place.dir != 0 { // whoever reads the root meets its damage
			a.Links--
		}
	}
	return a
}

// openStore gives nil if the tree has none. It is good until the mutex is released.
func (t *Tree) openStore() (*xattr.Store, error) {
	place, err := t.findStore()
	if err != nil || place.dir == 0 {
		return nil, err
	}
	var files [len(storeFiles)]storeFile
	for i, ino := range place.files {
		if ino == 0 {
			return nil, ondisk.Corruptf("the store of extended attributes lacks its file %q", storeFiles[i])
		}
		if files[i].file, err = t.get(ino); err != nil {
			return nil, err
		}
	}
	return &xattr.Store{Inodes: files[0], Sets: files[1], Known: place.known}, nil
}

// needStore makes the store if there is none.
func (t *Tree) needStore() (*xattr.Store, error) {
	if s, err := t.openStore(); s != nil || err != nil {
		return s, err
	}
	if err := t.makeStore([3]Ino{}); err != nil {
		return nil, err
	}
	place := &t.storeAt
	if err := t.v.record(&redo.Change{Kind: redo.MakeStore, Dir: place.dir, Ino: place.files[0], NewDir: place.files[1]}); err != nil {
		return nil, err
	}
	return t.openStore()
}

// makeStore gives its directory and files the numbers that are not 0.
func (t *Tree) makeStore(numbers [3]Ino) error {
	return t.inRoot(func(root *file) error {
		if root.Links >= maxDirLinks {
			return syscall.EMLINK
		}
		name, err := t.freeStoreName(root)
		if err != nil {
			return err
		}
		dir, err := t.makeMarked(root, name, ondisk.ModeDir|0o700, numbers[0])
		if err != nil {
			return err
		}
		root.Links++
		place := storePlace{found: true, name: name, dir: dir.ino, known: xattr.Known{}}
		for i, name := range storeFiles {
			f, err := t.makeMarked(dir, name, ondisk.ModeRegular|0o600, numbers[i+1])
			if err != nil {
				return err
			}
			place.files[i] = f.ino
		}
		t.storeAt = place
		s, err := t.openStore()
		if err != nil {
			return err
		}
		return s.Format()
	})
}

// inRoot changes the root's entries but not its times, since nobody sees the change.
func (t *Tree) inRoot(change func(root *file) error) error {
	root, err := t.get(RootIno)
	if err != nil {
		return err
	}
	before := root.attr()
	err = change(root)
	root.setMTime(before.MTime)
	root.setCTime(before.CTime)
	return err
}

func (t *Tree) makeMarked(dir *file, name string, mode Mode, number Ino) (*file, error) {
	if number != 0 {
		t.ifile.cursor = uint64(number)
	}
	ino, err := t.ifile.take()
	if err != nil {
		return nil, err
	} else if number != 0 && Ino(ino) != number {
		return nil, syscall.EEXIST
	}
	f, err := t.initFile(Ino(ino), ondisk.Inode{Mode: mode, Flags: xattr.Immutable}, dir.ino)
	if err != nil {
		return nil, err
	}
	f.Generation = xattr.Generation
	return f, t.addAnyName(dir, name, f)
}

func (t *Tree) freeStoreName(root *file) (string, error) {
	for i, name := 1, xattr.DirName; ; i, name = i+1, fmt.Sprint(xattr.DirName, ".", i) {
		if r, err := t.findAny(root, name); err != nil || r.Ino == 0 {
			return name, err
		}
	}
}

// renameStore frees the store's name for a user's entry.
func (t *Tree) renameStore(root *file) error {
	place := &t.storeAt
	name, err := t.freeStoreName(root)
	if err != nil {
		return err
	}
	dir, err := t.get(place.dir)
	if err != nil {
		return err
	}
	if err := inOrder(func() error { return t.removeAnyName(root, place.name) }, func() error { return t.addAnyName(root, name, dir) }); err != nil {
		return err
	}
	place.name = name
	return nil
}

func (t *Tree) removeAnyName(dir *file, name string) error {
	r, err := t.findAny(dir, name)
	if err != nil || r.Ino == 0 {
		return err
	}
	return t.removeName(dir, r)
}

// storeFile lets package xattr use a file as metadata.
type storeFile struct{ *file }

func (f storeFile) Length() int64 { return int64(f.Size) }

func (f storeFile) Read(p []byte, off int64) error {
	clear(p)
	for p = p[:max(min(int64(len(p)), f.Length()-off), 0)]; len(p) > 0; {
		block, skip := f.split(off)
		if err := f.verify(block); err != nil {
			return err
		}
		b, err := f.block(block)
		if err != nil {
			return err
		}
		n := min(len(p), f.v.blockSize-skip)
		if b != nil {
			copy(p, b[skip:])
		}
		p, off = p[n:], off+int64(n)
	}
	return nil
}

// verify counts the store as data, since its readers copy what it has.
func (f storeFile) verify(off BlockOff) error {
	if f.v.verifier.level < VerifyData || f.dirty[off] != nil {
		return nil
	}
	p, err := f.blocks.Get(off)
	if p == 0 {
		return err
	}
	at, err := f.locate(p)
	if err != nil || f.v.log.readPending(nil, f.v.geo.Offset(at)) {
		return err
	}
	return f.v.verifyBlocks(at, at+1, 0)
}

func (f storeFile) Write(p []byte, off int64) error { return f.tree.write(f.file, p, off) }

func (f storeFile) Resize(size int64) error {
	f.tree.touch(f.file)
	return f.resize(size)
}

func (f storeFile) NextData(off int64) (int64, error) {
	from, _ := f.split(off)
	first, _, err := f.nextRun(from)
	return max(off, int64(min(first, f.blockCount()))*int64(f.v.blockSize)), err
}
