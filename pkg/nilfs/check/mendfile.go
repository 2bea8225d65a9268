package check

import (
	"bytes"
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/internal/xattr"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/internal/zero"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

// mendedFile is a file of the new tree.
type mendedFile struct {
	ondisk.Inode
	subject  *subject
	blocks   uint64
	links    int  // as counted
	relinked bool // the stored count is not expected to fit

	names   []name // of a directory
	stored  int    // how many of them a lost+found had before
	rewrite bool
	// namesLostAt, unless 0, says that a directory has lost names, and is a
	// checkpoint before which it may still have had them.
	namesLostAt nilfs.CheckpointNo
}

func (f *mendedFile) isDir() bool { return f.Mode.Type() == ondisk.ModeDir }

func knownType(mode nilfs.Mode) bool {
	switch mode.Type() {
	case ondisk.ModeChar, ondisk.ModeBlock, ondisk.ModeFIFO, ondisk.ModeSocket:
		return true
	default:
		return mode.HasBlocks()
	}
}

func (m *mender) blocksIn(size uint64) nilfs.BlockOff {
	per := uint64(m.g.BlockSize)
	return nilfs.BlockOff(size/per + min(size%per, 1))
}

// data lists the data blocks of a file whose map is sound.
func (t *treeMend) data(f *mendedFile) (entries []ondisk.Entry) {
	t.reachFile(&f.Inode, func(*vblock) bool { return true }, func(e ondisk.Entry) { entries = append(entries, e) })
	return entries
}

// usable reports whether the stored inode can be the file that a directory
// lists with the given type, or 0 for any.
func (t *treeMend) usable(ino nilfs.Ino, inode *ondisk.Inode, listed nilfs.Mode) bool {
	if set, _ := t.allocated(ino); !knownType(inode.Mode) || inode.Links == 0 && !set {
		return false
	}
	agrees := listed == 0 || listed == inode.Mode.Type()
	if ino == nilfs.RootIno && !agrees {
		return false
	}
	return agrees && inode.CTimeNsec < 1e9 && inode.MTimeNsec < 1e9 || !t.doubtful(t.blockOf(ino))
}

// adopt takes a file into the new tree, or gives nil if nothing is left of it.
func (t *treeMend) adopt(s *subject, listed nilfs.Mode) *mendedFile {
	f := &mendedFile{Inode: t.storedInode(s.ino), subject: s}
	if !t.usable(s.ino, &f.Inode, listed) {
		if !t.recoverInode(f, listed) {
			return nil
		}
	} else if f.Mode.HasBlocks() {
		t.mendContent(f)
	}
	if f.Mode.Type() == ondisk.ModeSymlink && !t.mendTarget(f) {
		old, found := t.earlierCopy(f, t.cp.No)
		if !found {
			return nil
		}
		t.revert(f, old, "its target was lost")
	}
	if t.files[s.ino] = f; f.isDir() {
		t.dirs, f.links = append(t.dirs, f), 1
	}
	return f
}

// recoverInode makes up for a lost inode from an earlier one, or from its blocks.
func (t *treeMend) recoverInode(f *mendedFile, listed nilfs.Mode) bool {
	ino := f.subject.ino
	if set, _ := t.allocated(ino); set {
		t.invalidate(t.blockOf(ino))
	}
	data, _ := t.alive(ino, t.cp.No)
	old, found := t.earlier(ino, t.cp.No, doubtfulToo, func(i *ondisk.Inode) bool { return listed == 0 || listed == i.Mode.Type() })
	f.relinked = true
	if found && (len(data) == 0 || !old.Mode.HasBlocks() || old.Size > 0 && old.Mode.Type() != ondisk.ModeDir) {
		t.revert(f, old, "its inode was lost")
		return true
	}
	switch {
	case found:
		f.Inode = old.Inode
		t.lose(f.subject, "its inode was lost: it has its newest blocks, and the owner, mode and times of checkpoint %d", old.no)
	case ino == nilfs.RootIno || len(data) > 0 && (listed == 0 || listed.HasBlocks()):
		f.Inode = t.newInode(listed)
		t.lose(f.subject, "its inode was lost: it has its newest blocks, but belongs to root with mode %#o", f.Mode&ondisk.ModePerm)
	default:
		return false
	}
	if f.Size = 0; len(data) > 0 {
		f.Size = uint64(data[len(data)-1].Key+1) * uint64(t.g.BlockSize)
	}
	if f.Mode.Type() == ondisk.ModeRegular {
		t.lost(f.subject, "its exact size is lost, and is rounded up to %d bytes", f.Size)
	}
	data, _ = t.complete(nil, data)
	f.blocks = t.remap(ino, &f.Inode, data)
	return true
}

func (t *treeMend) newInode(kind nilfs.Mode) ondisk.Inode {
	inode := ondisk.Inode{Mode: ondisk.ModeRegular | 0o600, Links: 1, CTime: t.cp.Time, MTime: t.cp.Time}
	switch kind {
	case ondisk.ModeDir:
		inode.Mode = kind | 0o700
	case ondisk.ModeSymlink:
		inode.Mode = kind | 0o777
	default:
	}
	return inode
}

func (t *treeMend) revert(f *mendedFile, old version, why string) {
	f.Inode, f.relinked, f.blocks = old.Inode, true, 0
	if old.Mode.HasBlocks() {
		s := survey{mender: t.mender, no: old.no, ino: f.subject.ino}
		f.blocks = s.run(&old.Inode).blocks
	}
	t.lose(f.subject, "%s, so it is back as it was in checkpoint %d", why, old.no)
}

// earlierCopy gives a good version of a file that is worth going back to.
func (t *treeMend) earlierCopy(f *mendedFile, before nilfs.CheckpointNo) (version, bool) {
	old, found := t.earlier(f.subject.ino, before, verifiedOnly, func(i *ondisk.Inode) bool {
		return i.Generation == f.Generation && i.Mode.Type() == f.Mode.Type()
	})
	return old, found && old.Size > 0
}

func (t *treeMend) mendContent(f *mendedFile) {
	ino := f.subject.ino
	s := survey{mender: t.mender, no: t.cp.No, ino: ino}
	all := s.run(&f.Inode)
	if f.blocks = all.blocks; s.rebuilt > 0 {
		t.repaired(f.subject, "%d nodes of its block map were rebuilt from the summaries", s.rebuilt)
	}
	if all.broken || !sectorsFit(t.g, ino, f.Sectors, all.blocks) {
		t.rebuildMap(f, all.broken)
	} else if !f.isDir() && (f.Size > math.MaxInt64 || all.blocks > 0 && all.last >= t.blocksIn(f.Size) && f.Links > 0) {
		t.coverData(f, t.data(f))
	}
}

func (t *treeMend) coverData(f *mendedFile, data []ondisk.Entry) {
	size := uint64(0)
	if len(data) > 0 {
		size = uint64(data[len(data)-1].Key+1) * uint64(t.g.BlockSize)
	}
	t.invalidate(t.blockOf(f.subject.ino))
	t.lose(f.subject, "its size of %d bytes was wrong, and is now %d, the end of its last block", f.Size, size)
	f.Size = size
}

// rebuildMap gives a file all the blocks that can still be found.
func (t *treeMend) rebuildMap(f *mendedFile, broken bool) {
	ino := f.subject.ino
	s := survey{mender: t.mender, no: t.cp.No, ino: ino, keep: true}
	s.run(&f.Inode)
	alive, nodes := t.alive(ino, t.cp.No)
	alive = slices.DeleteFunc(alive, func(e ondisk.Entry) bool { return e.Key >= t.blocksIn(f.Size) })
	data := merge(s.entries, alive)
	exact := sectorsFit(t.g, ino, f.Sectors, uint64(len(data)+len(nodes)))
	if !broken && !exact {
		data = s.entries
	} else {
		data, _ = t.complete(s.entries, alive)
	}
	if !broken {
		t.invalidate(t.blockOf(ino))
	}
	if added := withoutData(spansOf(data), s.entries, maxNumber); len(added) > 0 && !t.exactAt(t.cp.No) {
		t.lose(f.subject, "nothing vouches for its rebuilt block map, so bytes %s may be as in another checkpoint", t.byteRanges(added, f.Size))
	}
	missing := withoutData(s.gaps, data, t.blocksIn(f.Size))
	switch {
	case exact || broken && len(missing) == 0:
		t.mend(f.subject, "its block map was rebuilt from the summaries")
	case !broken:
		t.mend(f.subject, "its count of blocks was corrected")
	case f.isDir():
		f.namesLostAt = t.cp.No
		t.flaws++
	default:
		if old, found := t.earlierCopy(f, t.cp.No); found && t.newestOf(data) <= old.no {
			t.revert(f, old, "its last changes were lost")
			return
		}
		t.lose(f.subject, "bytes %s are lost, and read as zeros", t.byteRanges(missing, f.Size))
	}
	f.blocks = t.remap(ino, &f.Inode, data)
	if !f.isDir() && (f.Size > math.MaxInt64 || len(data) > 0 && data[len(data)-1].Key >= t.blocksIn(f.Size)) {
		t.coverData(f, data)
	}
}

func (t *treeMend) newestOf(data []ondisk.Entry) (created nilfs.CheckpointNo) {
	for _, e := range data {
		created = max(created, t.peek(nilfs.VBlockNo(e.Ptr)).created)
	}
	return created
}

func (t *treeMend) doubtfulAmong(data []ondisk.Entry) []ondisk.Entry {
	return slices.DeleteFunc(slices.Clone(data), func(e ondisk.Entry) bool { return !t.doubtful(e.Ptr) })
}

// suspect reports whether a doubtful block may itself be what is wrong.
func (t *treeMend) suspect(e ondisk.Entry) bool {
	if log := t.logAt(t.peek(nilfs.VBlockNo(e.Ptr)).at); log != nil && !log.hasBadBlock && t.verify(log) == damaged {
		return true
	}
	return zero.All(t.read(e.Ptr))
}

// resolveDoubt deals with data that no checksum vouches for. A file of the present
// goes back where that undoes only the damaged write. Old blocks are never mixed
// with new ones: a program's own checksums would pass them.
func (t *treeMend) resolveDoubt(f *mendedFile) {
	s := survey{mender: t.mender, no: t.cp.No, ino: f.subject.ino, strict: true}
	if !f.Mode.HasBlocks() || f.Links == 0 && f.links == 0 || s.whole(&f.Inode) {
		return
	}
	data := t.data(f)
	doubted := t.doubtfulAmong(data)
	// The files of the store of extended attributes fit only each other's versions.
	if t.present && !f.isDir() && !xattr.Marked(&f.Inode) && !t.replayed[f.subject.ino] && slices.ContainsFunc(doubted, t.suspect) {
		written := t.newestOf(doubted)
		older := slices.ContainsFunc(doubted, func(e ondisk.Entry) bool { return t.peek(nilfs.VBlockNo(e.Ptr)).created < written })
		if old, found := t.earlierCopy(f, written); found && !older && t.newestOf(data) == written {
			t.revert(f, old, "its last write lay in a damaged log")
			t.reverted = true
			return
		}
	}
	t.reportDoubt(f, doubted)
}

func (t *treeMend) reportDoubt(f *mendedFile, doubted []ondisk.Entry) {
	switch {
	case len(doubted) == 0:
	case f.isDir():
		t.lost(f.subject, "nothing vouches for the directory: its names are kept, but some may be wrong or missing")
	default:
		t.lost(f.subject, "nothing vouches for bytes %s: they are kept, but may be wrong", t.byteRanges(spansOf(doubted), f.Size))
	}
}

// mendTarget reports whether a symbolic link still has a target.
func (t *treeMend) mendTarget(f *mendedFile) bool {
	data := t.data(f)
	if len(data) == 0 || data[0].Key != 0 {
		return false
	}
	target, _, _ := bytes.Cut(t.read(data[0].Ptr)[:t.g.BlockSize-1], []byte{0})
	if f.Size == 0 || f.Size > uint64(len(target)) || len(data) > 1 {
		t.invalidate(t.blockOf(f.subject.ino))
		f.Size, f.blocks = uint64(len(target)), t.remap(f.subject.ino, &f.Inode, data[:1])
		if f.Size > 0 {
			t.mend(f.subject, "the length of its target was corrected")
		}
	}
	return f.Size > 0
}

func addSpan(spans []span, s span) []span {
	switch last := len(spans) - 1; {
	case s.start >= s.end:
	case last >= 0 && spans[last].end == s.start:
		spans[last].end = s.end
	default:
		spans = append(spans, s)
	}
	return spans
}

func spansOf(data []ondisk.Entry) (spans []span) {
	for _, e := range data {
		spans = addSpan(spans, span{e.Key, e.Key + 1})
	}
	return spans
}

// withoutData gives the parts of the gaps, below end, in which no block was found.
func withoutData(gaps []span, data []ondisk.Entry, end nilfs.BlockOff) (left []span) {
	for _, gap := range gaps {
		for gap.end = min(gap.end, end); len(data) > 0 && data[0].Key < gap.end; data = data[1:] {
			if key := data[0].Key; key >= gap.start {
				left, gap.start = addSpan(left, span{gap.start, key}), key+1
			}
		}
		left = addSpan(left, gap)
	}
	return left
}

func (t *treeMend) byteRanges(spans []span, size uint64) string {
	parts, per := make([]string, len(spans)), uint64(t.g.BlockSize)
	for i, s := range spans {
		parts[i] = fmt.Sprintf("%d to %d", uint64(s.start)*per, min(uint64(s.end)*per, max(size, 1))-1)
	}
	return strings.Join(parts, ", ")
}
