package check

import (
	"bytes"
	"encoding/binary"
	"iter"
	"maps"
	"slices"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

// treeMend mends the files of one checkpoint.
type treeMend struct {
	*mender
	cp       ondisk.Checkpoint
	present  bool
	layout   ondisk.AllocLayout
	ifile    map[nilfs.BlockOff]ondisk.Ptr
	files    map[nilfs.Ino]*mendedFile
	dirs     []*mendedFile // in the order in which they were found
	listed   int           // how many of them have been read
	replayed map[nilfs.Ino]bool
	flaws    int
	altered  bool // for a reason other than damage
}

// mendTree gives a sound tree, which shares all that it can with the old one,
// and reports whether that one is unfit to keep.
func (m *mender) mendTree(cp ondisk.Checkpoint, present bool) (_ keptCheckpoint, flawed bool) {
	t := &treeMend{
		mender: m, cp: cp, present: present, layout: m.g.IFileLayout(),
		ifile: map[nilfs.BlockOff]ondisk.Ptr{}, files: map[nilfs.Ino]*mendedFile{}, replayed: map[nilfs.Ino]bool{},
	}
	entries, all := m.salvage(cp.No, ondisk.IFileIno, &cp.IFile)
	if all.guessed {
		t.lose(t.subject(ondisk.IFileIno), "nothing vouches for the rebuilt block map, so any file may be as in another checkpoint")
	} else if all.broken {
		t.mend(t.subject(ondisk.IFileIno), "the block map was rebuilt")
	}
	for _, e := range entries {
		t.ifile[e.Key] = e.Ptr
	}
	t.mendNames()
	if present {
		t.replay()
		t.reportRollback()
	}
	// Only now is it known which logs the mended blocks have cleared of doubt.
	t.resolveDoubts()
	inodes, blocks := t.finishFiles()

	stored := t.storeInodes()
	if changed := !slices.Equal(stored, entries); changed || all.broken {
		if t.flaws == 0 && !t.altered {
			t.invalidateReplaced(stored)
			t.mend(t.subject(ondisk.IFileIno), "the bitmaps and their counts were corrected")
		}
		all.blocks = m.remap(ondisk.IFileIno, &cp.IFile, stored)
	}
	if cp.IFile.Mode.Type() != ondisk.ModeRegular || cp.IFile.Links == 0 {
		cp.IFile.Mode, cp.IFile.Links = ondisk.ModeRegular, 1
		t.mend(t.subject(ondisk.IFileIno), "the type and link count were corrected")
	}
	if blocks += all.blocks; t.flaws == 0 && !t.altered && (cp.Inodes != inodes || cp.Blocks != blocks) {
		t.mend(t.subject(0), "the counts of inodes and blocks were corrected")
	}
	cp.Inodes, cp.Blocks = inodes, blocks
	used := bitset[nilfs.Ino]{}
	for ino := range t.files {
		used.add(ino)
	}
	return keptCheckpoint{cp, used.has}, t.flaws > 0
}

func (t *treeMend) subject(ino nilfs.Ino) *subject {
	if t.present {
		return &subject{ino: ino}
	}
	return &subject{checkpoint: t.cp.No, ino: ino}
}

// mend reports a repair that loses nothing.
func (t *treeMend) mend(s *subject, format string, args ...any) {
	t.flaws++
	t.repaired(s, format, args...)
}

func (t *treeMend) lose(s *subject, format string, args ...any) {
	t.flaws++
	t.lost(s, format, args...)
}

func (t *treeMend) blockOf(ino nilfs.Ino) ondisk.Ptr {
	return t.ifile[t.layout.Entry(uint64(ino)).Block]
}

// storedInode gives an inode as the old ifile has it, or zeros.
func (t *treeMend) storedInode(ino nilfs.Ino) ondisk.Inode {
	if p := t.blockOf(ino); p != 0 {
		return ondisk.DecodeInode(t.read(p)[t.layout.Entry(uint64(ino)).Byte:])
	}
	return ondisk.Inode{}
}

// allocated gives an inode's bit, and whether its bitmap is there to be asked.
func (t *treeMend) allocated(ino nilfs.Ino) (set, known bool) {
	group, bit := t.layout.Locate(uint64(ino))
	p := t.ifile[t.layout.Bitmap(group)]
	if p == 0 {
		return false, false
	}
	set = hasBit(t.read(p), bit)
	return set, set || !t.doubtful(p)
}

// unnamed yields the inodes that may be in use, and that no name has led to.
func (t *treeMend) unnamed() iter.Seq[nilfs.Ino] {
	return func(yield func(nilfs.Ino) bool) {
		for _, off := range slices.Sorted(maps.Keys(t.ifile)) {
			for ino, inode := range t.inodesIn(ondisk.Entry{Key: off, Ptr: t.ifile[off]}) {
				if t.files[ino] != nil {
					continue
				}
				set, known := t.allocated(ino)
				if (set || !known && inode.Links > 0) && !yield(ino) {
					return
				}
			}
		}
	}
}

func (t *treeMend) resolveDoubts() {
	for _, ino := range slices.Sorted(maps.Keys(t.files)) {
		f := t.files[ino]
		// Where the earlier copy is the same, it vouches for this one.
		if p := t.blockOf(ino); p != 0 && t.doubtful(p) {
			if old, found := t.earlier(ino, t.cp.No, verifiedOnly, func(*ondisk.Inode) bool { return true }); !found || old.Inode != f.Inode {
				t.lost(f.subject, "nothing vouches for its inode: its size, owner, mode and times are kept, but may be wrong")
			}
		}
		t.resolveDoubt(f)
	}
}

// finishFiles brings directories and link counts up to date, and counts.
func (t *treeMend) finishFiles() (inodes, blocks uint64) {
	for _, dir := range t.dirs {
		if dir.rewrite {
			t.writeDirectory(dir)
		}
	}
	for _, ino := range slices.Sorted(maps.Keys(t.files)) {
		f := t.files[ino]
		if int(f.Links) != f.links && !f.relinked {
			t.invalidate(t.blockOf(ino))
			t.mend(f.subject, "the link count was %d, and is now %d", f.Links, f.links)
		}
		f.Links = uint16(f.links)
		blocks += f.blocks
	}
	return uint64(len(t.files)), blocks
}

// storeInodes gives the blocks of the new ifile.
func (t *treeMend) storeInodes() (entries []ondisk.Entry) {
	tables := allocation{layout: t.layout, blockSize: t.g.BlockSize}
	for ino := range ondisk.FirstUserIno {
		tables.add(uint64(ino))
	}
	offsets := slices.Collect(maps.Keys(t.ifile))
	for ino := range t.files {
		if ino != nilfs.RootIno {
			tables.add(uint64(ino))
		}
		offsets = append(offsets, t.layout.Entry(uint64(ino)).Block)
	}
	offsets = slices.AppendSeq(offsets, maps.Keys(tables.blocks))
	slices.Sort(offsets)
	runBlocks := t.layout.Descriptor(ondisk.Group(t.layout.GroupsPerDesc)).Block
	for _, off := range slices.Compact(offsets) {
		if tables.blocks[off-off%runBlocks] == nil {
			continue
		}
		p, block := t.ifile[off], tables.blocks[off]
		if block == nil {
			block = t.inodeBlock(off)
		}
		if p == 0 || !bytes.Equal(block, t.read(p)) {
			p = t.create(identity{ino: ondisk.IFileIno, offset: off}, block)
		}
		entries = append(entries, ondisk.Entry{Key: off, Ptr: p})
	}
	return entries
}

// inodeBlock gives a block of inodes, or zeros for the bitmap of an empty group.
func (t *treeMend) inodeBlock(off nilfs.BlockOff) []byte {
	block := make([]byte, t.g.BlockSize)
	first, count := t.layout.EntriesIn(off)
	if p := t.ifile[off]; p != 0 && count > 0 {
		copy(block, t.read(p))
	}
	for ino := nilfs.Ino(first); ino < nilfs.Ino(first+count); ino++ {
		slot := block[t.layout.Entry(uint64(ino)).Byte:][:t.layout.EntrySize]
		stored := ondisk.DecodeInode(slot)
		if f := t.files[ino]; f != nil && f.Inode != stored {
			f.Encode(slot)
		} else if set, _ := t.allocated(ino); f == nil && nameable(ino) && (set || stored.Links > 0) {
			clear(slot)
		}
	}
	return block
}

func (t *treeMend) invalidateReplaced(stored []ondisk.Entry) {
	for _, e := range stored {
		if old := t.ifile[e.Key]; old != e.Ptr {
			t.invalidate(old)
		}
	}
}

// allocation builds the descriptors and bitmaps of the DAT or an ifile.
type allocation struct {
	layout    ondisk.AllocLayout
	blockSize int
	blocks    map[nilfs.BlockOff][]byte
}

func (a *allocation) add(n uint64) {
	if a.blocks == nil {
		a.blocks = map[nilfs.BlockOff][]byte{}
	}
	group, bit := a.layout.Locate(n)
	desc, bitmap := a.layout.Descriptor(group), a.layout.Bitmap(group)
	if a.blocks[desc.Block] == nil {
		free := binary.LittleEndian.AppendUint32(nil, uint32(a.layout.EntriesPerGroup))
		a.blocks[desc.Block] = bytes.Repeat(free, a.blockSize/len(free))
	}
	if a.blocks[bitmap] == nil {
		a.blocks[bitmap] = make([]byte, a.blockSize)
	}
	a.blocks[bitmap][bit/8] |= 1 << (bit % 8)
	count := a.blocks[desc.Block][desc.Byte:]
	binary.LittleEndian.PutUint32(count, binary.LittleEndian.Uint32(count)-1)
}

// replay applies the data-sync logs, as a mount would have.
func (t *treeMend) replay() {
	places := map[nilfs.Ino]map[nilfs.BlockOff]nilfs.BlockNo{}
	for _, log := range t.head.Replay {
		for _, info := range t.infos(log) {
			f := t.files[info.Ino]
			if f == nil || info.Node || f.Mode.Type() != ondisk.ModeRegular || info.Offset >= t.blocksIn(f.Size) {
				continue
			}
			if places[info.Ino] == nil {
				places[info.Ino] = map[nilfs.BlockOff]nilfs.BlockNo{}
			}
			places[info.Ino][info.Offset] = info.Block
		}
	}
	for _, ino := range slices.Sorted(maps.Keys(places)) {
		f := t.files[ino]
		var newer []ondisk.Entry
		for _, off := range slices.Sorted(maps.Keys(places[ino])) {
			newer = append(newer, ondisk.Entry{Key: off, Ptr: ondisk.Ptr(t.reserve(identity{ino: ino, offset: off}, places[ino][off]))})
		}
		f.blocks, t.altered = t.remap(ino, &f.Inode, merge(newer, t.data(f))), true
		t.replayed[ino] = true
	}
}

// reportRollback names the files that the lost checkpoints are known to have changed.
func (t *treeMend) reportRollback() {
	if t.head.Lost == 0 {
		return
	}
	written := map[nilfs.Ino]bool{}
	for _, log := range t.later {
		for _, info := range t.infos(log) {
			if nameable(info.Ino) && info.Checkpoint > t.cp.No && !slices.Contains(t.head.Replay, log) {
				written[info.Ino] = true
			}
		}
	}
	for _, ino := range slices.Sorted(maps.Keys(written)) {
		if f := t.files[ino]; f != nil {
			t.lost(f.subject, "what was written after checkpoint %d is lost", t.cp.No)
		} else {
			t.lost(t.subject(ino), "the file was made after checkpoint %d, and is lost", t.cp.No)
		}
	}
}
