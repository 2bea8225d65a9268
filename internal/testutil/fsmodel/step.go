package fsmodel

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

// Step makes one random change to the model and to t, which may also be one
// that both must refuse. An error means that t did something else. Where t is
// out of space, the model follows it.
func (m *Model) Step(t *nilfs.Tree, r *rand.Rand) error {
	m.Advance(time.Duration(1 + r.Int64N(int64(time.Second))))
	s := m.newStep(t, r)
	changes := []func() error{
		s.create, s.create, s.create, s.link, s.unlink, s.rmdir, s.rename, s.rename, s.exchange, s.setAttr, s.setXAttr, s.setACL, s.crowd, s.createUnnamed,
	}
	if len(s.files) > 0 {
		changes = append(changes, s.write, s.write, s.write, s.write, s.scatter, s.truncate, s.punch, s.read)
	}
	return pick(r, changes)()
}

// Call is Step with a single call, which a crash leaves done or not done. A write
// does not cross a multiple of window.
func (m *Model) Call(t *nilfs.Tree, r *rand.Rand, window int64) error {
	m.Advance(time.Duration(1 + r.Int64N(int64(time.Second))))
	s := m.newStep(t, r)
	write := func() error {
		f := pick(r, s.files)
		off := s.offset(f)
		return s.writeAt(f, off, min(s.length(), window-off%window))
	}
	changes := []func() error{s.create, s.create, s.create, s.link, s.unlink, s.rmdir, s.rename, s.rename, s.exchange, s.setAttr, s.setXAttr, s.setACL}
	if len(s.files) > 0 {
		changes = append(changes, write, write, write, write, s.truncate, s.punch)
	}
	return pick(r, changes)()
}

// Overwrite changes bytes inside one file, if any has some, and gives that file.
// Syncing its data need not make new times durable, so meanwhile the clock shows
// the file's own time, and only a file whose two times agree is taken.
func (m *Model) Overwrite(t *nilfs.Tree, r *rand.Rand) (nilfs.Ino, error) {
	s := m.newStep(t, r)
	files := slices.DeleteFunc(s.files, func(n *node) bool { return n.Size == 0 || n.MTime != n.CTime })
	if len(files) == 0 {
		return nilfs.RootIno, nil
	}
	f := pick(r, files)
	off := min(s.offset(f), f.Size-1)
	defer m.clock.Store(m.clock.Swap(f.MTime))
	return f.ino, s.writeAt(f, off, min(s.length(), f.Size-off))
}

type step struct {
	*Model
	t                *nilfs.Tree
	r                *rand.Rand
	all, dirs, files []*node
}

func (m *Model) newStep(t *nilfs.Tree, r *rand.Rand) *step {
	s := &step{Model: m, t: t, r: r}
	m.walk(func(_ string, n *node) {
		if n.Mode.Type() == ondisk.ModeFIFO && len(s.all) > 30 {
			return // or crowds would draw every change
		}
		s.all = append(s.all, n)
		if n.isDir() {
			s.dirs = append(s.dirs, n)
		} else if n.Mode.Type() == ondisk.ModeRegular {
			s.files = append(s.files, n)
		}
	})
	return s
}

func pick[T any](r *rand.Rand, from []T) T { return from[r.IntN(len(from))] }

// name gives a name in dir that is taken about as often as asked for.
func (s *step) name(dir *node, percentTaken int) string {
	if len(dir.children) > 0 && s.r.IntN(100) < percentTaken {
		return pick(s.r, slices.Sorted(maps.Keys(dir.children)))
	}
	padding := pick(s.r, []int{0, 0, 0, 3, 20, 250})
	return fmt.Sprintf("%s%d%s", pick(s.r, []string{"f", "é", "\xff", " \n"}), s.r.IntN(1000), strings.Repeat("x", padding))
}

// expect compares an outcome with the refusals that apply, by errno. It
// reports whether the change took place.
func expect(what string, err error, refusals map[syscall.Errno]bool) (bool, error) {
	var errno syscall.Errno
	errors.As(err, &errno)
	maps.DeleteFunc(refusals, func(_ syscall.Errno, applies bool) bool { return !applies })
	if err == nil && len(refusals) == 0 || refusals[errno] || errno == syscall.ENOSPC {
		return err == nil, nil
	}
	if err == nil {
		err = errors.New("success")
	}
	return false, fmt.Errorf("%s: expected refusals %v, got %w", what, slices.Collect(maps.Keys(refusals)), err)
}

func (s *step) attach(dir *node, name string, n *node) {
	dir.children[name] = n
	s.stamp(dir, true)
	s.stamp(n, false)
	if n.Links++; n.isDir() {
		n.parent = dir
		dir.Links++
	}
}

func (s *step) detach(dir *node, name string) {
	n := dir.children[name]
	delete(dir.children, name)
	s.stamp(dir, true)
	s.stamp(n, false)
	if n.Links--; n.isDir() {
		dir.Links--
	}
}

func (s *step) create() error {
	dir := pick(s.r, s.dirs)
	return s.createIn(dir, s.name(dir, 5), pick(s.r, []nilfs.Mode{
		ondisk.ModeRegular, ondisk.ModeRegular, ondisk.ModeRegular, ondisk.ModeRegular, ondisk.ModeDir, ondisk.ModeDir,
		ondisk.ModeSymlink, ondisk.ModeChar, ondisk.ModeBlock, ondisk.ModeSocket,
	}))
}

func (s *step) createIn(dir *node, name string, kind nilfs.Mode) error {
	f := nilfs.NewFile{Mode: kind | nilfs.Mode(s.r.IntN(0o10000)), UID: s.r.Uint32N(1 << 31), GID: s.r.Uint32N(1 << 31), Umask: 0o002}
	switch kind {
	case ondisk.ModeSymlink:
		f.Mode, f.Target = kind|0o777, strings.Repeat("../t\xfe", 1+s.r.IntN(200))
	case ondisk.ModeChar, ondisk.ModeBlock:
		f.Device = s.r.Uint32()
	default:
	}
	a, err := s.t.Create(dir.ino, name, f)
	if done, err := expect("create", err, nameRefusals(dir, name)); !done {
		return err
	}
	s.attach(dir, name, s.made(dir, a.Ino, f))
	return nil
}

// made gives a file that has just been made in dir, before it has a name.
func (s *step) made(dir *node, ino nilfs.Ino, f nilfs.NewFile) *node {
	n := &node{ino: ino, pages: map[int64]*page{}}
	n.Mode, n.UID, n.GID, n.Device, n.Target, n.Size = f.Mode, f.UID, f.GID, f.Device, f.Target, int64(len(f.Target))
	if n.isDir() {
		n.children, n.Links = map[string]*node{}, 1
	}
	if dir.Mode&syscall.S_ISGID != 0 {
		if n.GID = dir.GID; n.isDir() {
			n.Mode |= syscall.S_ISGID
		}
	}
	n.inherit(dir, f.Umask)
	s.stamp(n, true)
	return n
}

func nameRefusals(dir *node, name string) map[syscall.Errno]bool {
	return map[syscall.Errno]bool{syscall.EEXIST: dir.children[name] != nil, syscall.ENAMETOOLONG: len(name) > ondisk.MaxNameLen}
}

// crowd grows a directory to many blocks, or thins one out.
func (s *step) crowd() error {
	dir := pick(s.r, s.dirs)
	change := func() error { return s.createIn(dir, s.name(dir, 0), ondisk.ModeFIFO) }
	if len(dir.children) > 60 {
		change = func() error { return s.remove(dir, s.name(dir, 100), false) }
	}
	for range s.r.IntN(120) {
		if err := change(); err != nil {
			return err
		}
	}
	return nil
}

func (s *step) link() error {
	dir, n := pick(s.r, s.dirs), pick(s.r, s.all)
	name := s.name(dir, 5)
	refusals := nameRefusals(dir, name)
	refusals[syscall.EPERM] = n.isDir()
	_, err := s.t.Link(dir.ino, name, n.ino)
	done, err := expect("link", err, refusals)
	if done {
		s.attach(dir, name, n)
	}
	return err
}

func (s *step) unlink() error {
	dir := pick(s.r, s.dirs)
	return s.remove(dir, s.name(dir, 95), false)
}

func (s *step) rmdir() error {
	dir := pick(s.r, s.dirs)
	return s.remove(dir, s.name(dir, 95), true)
}

func removalRefusals(n *node, wantDir bool) map[syscall.Errno]bool {
	return map[syscall.Errno]bool{
		syscall.ENOTDIR:   n != nil && wantDir && !n.isDir(),
		syscall.EISDIR:    n != nil && !wantDir && n.isDir(),
		syscall.ENOTEMPTY: n != nil && len(n.children) > 0,
	}
}

func (s *step) remove(dir *node, name string, wantDir bool) error {
	refusals := removalRefusals(dir.children[name], wantDir)
	refusals[syscall.ENOENT], refusals[syscall.ENAMETOOLONG] = dir.children[name] == nil, len(name) > ondisk.MaxNameLen
	remove := s.t.Unlink
	if wantDir {
		remove = s.t.Rmdir
	}
	done, err := expect("remove", remove(dir.ino, name), refusals)
	if done {
		s.detach(dir, name)
	}
	return err
}

func (s *step) rename() error {
	from, to := pick(s.r, s.dirs), pick(s.r, s.dirs)
	oldName, newName, replace := s.name(from, 95), s.name(to, 40), s.r.IntN(8) > 0
	n, old := from.children[oldName], to.children[newName]
	refusals := map[syscall.Errno]bool{}
	if n != nil && n != old {
		refusals = removalRefusals(old, n.isDir())
	}
	refusals[syscall.ENOENT], refusals[syscall.EEXIST] = n == nil, old != nil && !replace
	refusals[syscall.ENAMETOOLONG] = max(len(oldName), len(newName)) > ondisk.MaxNameLen
	refusals[syscall.EINVAL] = to.within(n)
	var err error
	whiteout := s.r.IntN(6) == 0
	if whiteout {
		err = s.t.RenameLeavingWhiteout(from.ino, oldName, to.ino, newName, replace, 1, 2)
	} else {
		err = s.t.Rename(from.ino, oldName, to.ino, newName, replace)
	}
	if done, err := expect("rename", err, refusals); !done || n == old {
		return err
	}
	if old != nil {
		s.detach(to, newName)
	}
	s.detach(from, oldName)
	if s.attach(to, newName, n); !whiteout {
		return nil
	}
	a, err := s.t.Lookup(from.ino, oldName)
	s.attach(from, oldName, s.made(from, a.Ino, nilfs.NewFile{Mode: ondisk.ModeChar, UID: 1, GID: 2}))
	return err
}

func (n *node) within(dir *node) bool { return n != nil && (n == dir || n.parent.within(dir)) }

func (s *step) exchange() error {
	dirA, dirB := pick(s.r, s.dirs), pick(s.r, s.dirs)
	nameA, nameB := s.name(dirA, 95), s.name(dirB, 95)
	a, b := dirA.children[nameA], dirB.children[nameB]
	done, err := expect("exchange", s.t.Exchange(dirA.ino, nameA, dirB.ino, nameB), map[syscall.Errno]bool{
		syscall.ENOENT:       a == nil || b == nil,
		syscall.ENAMETOOLONG: max(len(nameA), len(nameB)) > ondisk.MaxNameLen,
		syscall.EINVAL:       dirB.within(a) || dirA.within(b),
	})
	if done && a != b {
		s.detach(dirA, nameA)
		s.detach(dirB, nameB)
		s.attach(dirA, nameA, b)
		s.attach(dirB, nameB, a)
	}
	return err
}

// createUnnamed writes a file that has no name, and then mostly gives it one.
func (s *step) createUnnamed() error {
	dir, f := pick(s.r, s.dirs), nilfs.NewFile{Mode: ondisk.ModeRegular | 0o600, UID: 3, GID: 4}
	a, err := s.t.CreateUnnamed(dir.ino, f)
	if done, err := expect("create unnamed", err, nil); !done {
		return err
	}
	s.t.Hold(a.Ino)
	n, name := s.made(dir, a.Ino, f), s.name(dir, 20)
	writeErr := s.writeAt(n, 0, s.length())
	_, err = s.t.LinkHeld(dir.ino, name, a.Ino)
	done, nameErr := expect("name", err, nameRefusals(dir, name))
	if done {
		s.attach(dir, name, n)
	}
	_, err = expect("release", s.t.Release(a.Ino, 1), nil)
	return errors.Join(writeErr, nameErr, err)
}

func (s *step) setAttr() error {
	n := pick(s.r, s.all)
	perm, uid, mtime := nilfs.Mode(s.r.IntN(0o10000)), s.r.Uint32N(1<<31), time.Unix(s.r.Int64N(1<<33), s.r.Int64N(1e9))
	_, err := s.t.SetAttr(n.ino, nilfs.AttrChange{Perm: &perm, UID: &uid, MTime: &mtime})
	done, err := expect("setattr", err, nil)
	if done {
		s.stamp(n, false)
		n.Mode, n.UID, n.MTime = n.Mode.Type()|perm, uid, mtime.UnixNano()
	}
	return err
}

// offset favours the ends of the file and of direct maps, but also goes far out.
func (s *step) offset(f *node) int64 {
	return pick(s.r, []int64{
		0, f.Size, s.r.Int64N(f.Size + 1), s.r.Int64N(f.Size + 1), s.r.Int64N(32 << 10), s.r.Int64N(32 << 10),
		s.r.Int64N(300) * 4096, s.r.Int64N(1 << 20), s.r.Int64N(1 << 40),
	})
}

func (s *step) length() int64 {
	return 1 + s.r.Int64N(pick(s.r, []int64{1, 100, 5000, 5000, 30_000, 400_000}))
}

func (s *step) write() error {
	f := pick(s.r, s.files)
	return s.writeAt(f, s.offset(f), s.length())
}

// scatter makes a block map deep with little data.
func (s *step) scatter() error {
	f := pick(s.r, s.files)
	for range s.r.IntN(300) {
		if err := s.writeAt(f, s.r.Int64N(4<<20), 1); err != nil {
			return err
		}
	}
	return nil
}

func (s *step) writeAt(f *node, off, length int64) error {
	p := make([]byte, length)
	for i, word := 0, s.r.Uint64(); i < len(p); i++ {
		word = word*6364136223846793005 + 1
		p[i] = byte(word >> 56)
	}
	n, err := s.t.WriteAt(f.ino, p, off)
	if n > 0 {
		f.put(p[:n], off)
		f.Size = max(f.Size, off+int64(n))
		s.stamp(f, true)
	}
	_, err = expect("write", err, nil)
	return err
}

func (s *step) truncate() error {
	f := pick(s.r, s.files)
	size := s.offset(f)
	_, err := s.t.SetAttr(f.ino, nilfs.AttrChange{Size: &size})
	done, err := expect("truncate", err, nil)
	if done {
		s.stamp(f, size != f.Size)
		f.zero(size, math.MaxInt64)
		f.Size = size
	}
	return err
}

func (s *step) punch() error {
	f := pick(s.r, s.files)
	off, length := s.offset(f), s.length()*pick(s.r, []int64{1, 20})
	done, err := expect("punch", s.t.PunchHole(f.ino, off, length), nil)
	if done && off < f.Size {
		s.stamp(f, true)
		f.zero(off, off+length)
	}
	return err
}

func (s *step) read() error {
	f := pick(s.r, s.files)
	off, p := s.offset(f), bytes.Repeat([]byte{0xaa}, int(s.length()))
	n, err := s.t.ReadAt(f.ino, p, off)
	if err == nil && !bytes.Equal(p[:n], f.read(off, int64(len(p)))) {
		err = fmt.Errorf("reading %d bytes at %d of inode %d gave other bytes", len(p), off, f.ino)
	}
	return err
}
