package check

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

const lostAndFound = "lost+found"

// name is an entry of a directory.
type name struct {
	text  string
	ino   nilfs.Ino
	kind  nilfs.Mode
	block ondisk.Ptr // that it was read from
}

// readNames gives the records of a directory, unused ones too, and the blocks
// that could not be read to their end.
func (m *mender) readNames(data []ondisk.Entry) (names []name, bad []ondisk.Ptr) {
	for _, e := range data {
		for d, err := range ondisk.Dirents(m.read(e.Ptr)) {
			if err != nil {
				bad = append(bad, e.Ptr)
			} else {
				names = append(names, name{string(d.Name), d.Ino, d.Type, e.Ptr})
			}
		}
	}
	return names, bad
}

func validName(text string) bool {
	return text != "" && text != "." && text != ".." && !strings.ContainsAny(text, "/\x00")
}

// mendNames finds a place for every file that can be kept.
func (t *treeMend) mendNames() {
	root := t.adopt(t.subject(nilfs.RootIno), ondisk.ModeDir)
	root.links++
	t.readDirectories()
	for i := 0; i < len(t.dirs); i++ { //nolint:intrange // recalling names may find more directories
		if dir := t.dirs[i]; dir.namesLostAt != 0 {
			t.recoverNames(dir)
			t.readDirectories()
		}
	}
	t.reconnectUnnamed(root)
}

func (t *treeMend) readDirectories() {
	for ; t.listed < len(t.dirs) && !t.stopped(); t.listed++ {
		t.readDirectory(t.dirs[t.listed])
	}
}

// invalidateDirBlock notes that a block of a directory is wrong, and may have lost names.
func (t *treeMend) invalidateDirBlock(dir *mendedFile, block ondisk.Ptr) {
	t.invalidate(block)
	created := cmp.Or(t.peek(nilfs.VBlockNo(block)).created, t.cp.No)
	dir.rewrite, dir.relinked, dir.namesLostAt = true, true, min(cmp.Or(dir.namesLostAt, created), created)
}

func (dir *mendedFile) parent() nilfs.Ino { return cmp.Or(dir.subject.parent, dir.subject).ino }

func (t *treeMend) readDirectory(dir *mendedFile) {
	data := t.data(dir)
	names, bad := t.readNames(data)
	if n := len(data); n == 0 || dir.namesLostAt != 0 || data[n-1].Key != nilfs.BlockOff(n-1) || dir.Size != uint64(n*t.g.BlockSize) {
		t.invalidate(t.blockOf(dir.subject.ino))
		t.invalidateDirBlock(dir, 0)
		t.lose(dir.subject, "the directory lacked blocks or had the wrong size, so names may be missing")
	}
	for _, block := range bad {
		t.invalidateDirBlock(dir, block)
	}
	if len(bad) > 0 {
		t.lose(dir.subject, "%d blocks of the directory were unreadable; a file that gets no name back goes to %s", len(bad), lostAndFound)
	}
	dots := len(names) >= 2 && names[0].text == "." && names[0].ino == dir.subject.ino &&
		names[1].text == ".." && names[1].ino == dir.parent() && names[1].block == names[0].block
	if !dots && !dir.rewrite {
		t.invalidate(data[0].Ptr)
		dir.rewrite = true
		t.mend(dir.subject, `"." and ".." were corrected`)
	}
	taken := map[string]bool{}
	for i, n := range names {
		switch {
		case n.ino == 0 || i < 2 && (n.text == "." || n.text == ".."):
		case !validName(n.text) || taken[n.text]:
			t.invalidateDirBlock(dir, n.block)
			t.lose(dir.subject, "the name %q was invalid or there twice, and was removed", n.text)
		case t.link(dir, n):
			taken[n.text] = true
		default:
			t.invalidateDirBlock(dir, n.block)
			t.lose(dir.child(n), "the name led to no file of its own, and was removed")
		}
	}
}

func (dir *mendedFile) child(n name) *subject {
	return &subject{checkpoint: dir.subject.checkpoint, ino: n.ino, parent: dir.subject, name: n.text}
}

// link gives a directory a name, and reports whether that leads to a file.
func (t *treeMend) link(dir *mendedFile, n name) bool {
	f := t.files[n.ino]
	if !nameable(n.ino) || f != nil && f.isDir() {
		return false
	}
	if f == nil {
		if f = t.adopt(dir.child(n), n.kind); f == nil {
			return false
		}
	}
	if n.kind != 0 && n.kind != f.Mode.Type() {
		t.invalidate(n.block)
		dir.rewrite = true
		t.mend(dir.child(n), "its type in the directory was corrected")
	}
	if f.links++; f.isDir() {
		dir.links++
	}
	n.kind = f.Mode.Type()
	dir.names = append(dir.names, n)
	return true
}

// recoverNames gives files that lack a name the one that they had in an earlier
// version of a damaged directory.
func (t *treeMend) recoverNames(dir *mendedFile) {
	old, found := t.earlier(dir.subject.ino, dir.namesLostAt, doubtfulToo, func(i *ondisk.Inode) bool {
		return i.Generation == dir.Generation && i.Mode.Type() == ondisk.ModeDir
	})
	if !found {
		return
	}
	taken := map[string]bool{}
	for _, n := range dir.names {
		taken[n.text] = true
	}
	names, _ := t.readNames(t.data(&mendedFile{Inode: old.Inode}))
	for _, n := range names {
		if !validName(n.text) || taken[n.text] || !nameable(n.ino) || !t.lacksName(n, old.no) {
			continue
		}
		if n.block = 0; t.link(dir, n) {
			taken[n.text] = true
			t.mend(dir.child(n), "it got its name back from checkpoint %d", old.no)
		}
	}
}

// lacksName reports whether the file that had a name in an earlier checkpoint
// still exists, with fewer names than it should have.
func (t *treeMend) lacksName(n name, then nilfs.CheckpointNo) bool {
	inode := t.storedInode(n.ino)
	if set, known := t.allocated(n.ino); known && !set {
		return false
	} else if !t.usable(n.ino, &inode, n.kind) {
		return t.files[n.ino] == nil
	}
	if f := t.files[n.ino]; inode.Links == 0 || f != nil && f.links >= int(inode.Links) {
		return false
	}
	// The number may have gone to another file since.
	same := true
	t.earlier(n.ino, then+1, verifiedOnly, func(i *ondisk.Inode) bool {
		same = i.Generation == inode.Generation
		return false
	})
	return same
}

// reconnectUnnamed deals with the files that no path leads to.
func (t *treeMend) reconnectUnnamed(root *mendedFile) {
	unnamed := slices.Collect(t.unnamed())
	inside := bitset[nilfs.Ino]{} // some unnamed directory has a name for it
	for _, ino := range unnamed {
		if inode := t.storedInode(ino); inode.Mode.Type() == ondisk.ModeDir && inode.Links > 0 {
			data, _ := t.salvage(t.cp.No, ino, &inode)
			names, _ := t.readNames(data)
			for _, n := range names {
				if validName(n.text) {
					inside.add(n.ino)
				}
			}
		}
	}
	var lostFoundDir *mendedFile
	for _, last := range []bool{false, true} { // what is left for the second round forms cycles
		for _, ino := range unnamed {
			inode := t.storedInode(ino)
			switch {
			case t.files[ino] != nil || inside.has(ino) != last:
			case inode.Links == 0 && knownType(inode.Mode) && (!t.doubtful(t.blockOf(ino)) || !t.present):
				t.mendOrphan(ino, inode)
			case !knownType(inode.Mode) && !t.hasTraces(ino):
				t.invalidate(t.blockOf(ino))
				t.mend(t.subject(ino), "the inode held no file, and was freed")
			default:
				if lostFoundDir == nil {
					lostFoundDir = t.lostFoundDir(root)
				}
				t.reconnect(lostFoundDir, ino)
			}
		}
	}
}

func (t *treeMend) hasTraces(ino nilfs.Ino) bool {
	data, _ := t.alive(ino, t.cp.No)
	return len(data) > 0
}

// mendOrphan frees a file that was deleted while open. The past keeps a whole one.
func (t *treeMend) mendOrphan(ino nilfs.Ino, inode ondisk.Inode) {
	f, s := &mendedFile{Inode: inode, subject: t.subject(ino)}, survey{mender: t.mender, no: t.cp.No, ino: ino, strict: true}
	if !t.present && (!inode.Mode.HasBlocks() || s.whole(&inode)) {
		if t.files[ino] = f; inode.Mode.HasBlocks() {
			f.blocks = s.run(&inode).blocks
		}
		return
	}
	t.altered = true
	t.repaired(f.subject, "the file had been deleted while open, and its %d bytes were freed", inode.Sectors*ondisk.SectorBytes)
}

func (t *treeMend) reconnect(lostFoundDir *mendedFile, ino nilfs.Ino) {
	n := name{text: fmt.Sprint("#", ino), ino: ino}
	for slices.ContainsFunc(lostFoundDir.names[:lostFoundDir.stored], func(old name) bool { return old.text == n.text }) {
		n.text += "+"
	}
	if !t.link(lostFoundDir, n) {
		t.lose(t.subject(ino), "the file had no name, and is lost")
		return
	}
	f := t.files[ino]
	f.rewrite, f.relinked = f.isDir(), true
	t.lose(f.subject, "the file has lost its name")
	t.readDirectories()
}

// lostFoundDir gives the directory for files without a name, and makes it if need be.
func (t *treeMend) lostFoundDir(root *mendedFile) *mendedFile {
	n := name{text: lostAndFound, ino: ondisk.FirstUserIno, kind: ondisk.ModeDir}
	for {
		i := slices.IndexFunc(root.names, func(old name) bool { return old.text == n.text })
		if i < 0 {
			break
		}
		if dir := t.files[root.names[i].ino]; dir.isDir() {
			dir.rewrite, dir.relinked, dir.stored = true, true, len(dir.names)
			return dir
		}
		n.text += "+"
	}
	for ; ; n.ino++ {
		if set, _ := t.allocated(n.ino); !set && t.files[n.ino] == nil && t.storedInode(n.ino).Links == 0 && !t.hasTraces(n.ino) {
			break
		}
	}
	dir := &mendedFile{Inode: t.newInode(ondisk.ModeDir), subject: root.child(n), links: 2, rewrite: true, relinked: true}
	dir.Generation = uint32(t.cp.No)
	t.files[n.ino], t.dirs = dir, append(t.dirs, dir)
	t.listed++
	root.names, root.rewrite, root.relinked = append(root.names, n), true, true
	root.links++
	return dir
}

func (t *treeMend) writeDirectory(dir *mendedFile) {
	ino, size := dir.subject.ino, t.g.BlockSize
	names := append([]name{{text: ".", ino: ino, kind: ondisk.ModeDir}, {text: "..", ino: dir.parent(), kind: ondisk.ModeDir}}, dir.names...)
	var data []ondisk.Entry
	block, pos := make([]byte, size), 0
	for i, n := range names {
		d := ondisk.Dirent{Pos: pos, Len: ondisk.DirentLen(len(n.text)), Ino: n.ino, Type: n.kind, Name: []byte(n.text)}
		if i+1 == len(names) || pos+d.Len+ondisk.DirentLen(len(names[i+1].text)) > size {
			d.Len = size - pos
		}
		d.Encode(block)
		if pos += d.Len; pos == size {
			off := nilfs.BlockOff(len(data))
			data = append(data, ondisk.Entry{Key: off, Ptr: t.create(identity{ino: ino, offset: off}, block)})
			block, pos = make([]byte, size), 0
		}
	}
	dir.Size, dir.blocks = uint64(len(data)*size), t.remap(ino, &dir.Inode, data)
}
