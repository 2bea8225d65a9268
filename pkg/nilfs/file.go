package nilfs

import (
	"maps"
	"slices"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/internal/bmap"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

// file is an inode in memory with its blocks, of a user's file or of a
// metadata file. A changed block waits in dirty and enters the block map only
// when it is written to a log.
type file struct {
	ondisk.Inode
	ino    Ino
	v      *Volume
	tree   *Tree // nil for the DAT, cpfile and sufile, which no checkpoint owns
	blocks bmap.Map
	dirty  map[BlockOff][]byte
	// needsCheckpoint is set by changes that replaying data blocks cannot repeat.
	needsCheckpoint bool

	lastOff BlockOff // of last, the clean block that was read last
	last    []byte
}

func (v *Volume) newFile(tree *Tree, ino Ino, inode ondisk.Inode) (f *file, err error) {
	f = &file{Inode: inode, ino: ino, v: v, tree: tree}
	root := &f.BMap
	if ino >= ondisk.FirstUserIno && !f.Mode.HasBlocks() {
		root = new([ondisk.BMapSize]byte)
	}
	f.blocks, err = bmap.New(root, v.blockSize, nodeStore{f})
	return f, err
}

// isUserData reports whether the blocks are left to the caller's cache.
func (f *file) isUserData() bool {
	return f.ino >= ondisk.FirstUserIno && f.Mode.Type() == ondisk.ModeRegular
}

func (f *file) locate(p ondisk.Ptr) (BlockNo, error) {
	if f.ino == ondisk.DATIno {
		return f.v.checkPlace(BlockNo(p))
	}
	return f.v.dat.translate(VBlockNo(p))
}

// block gives a metadata block for reading, or nil for a hole.
func (f *file) block(off BlockOff) ([]byte, error) {
	if f.last != nil && f.lastOff == off {
		return f.last, nil
	}
	if b := f.dirty[off]; b != nil {
		return b, nil
	}
	p, err := f.blocks.Get(off)
	if p == 0 {
		return nil, err
	}
	b, err := f.stored(p)
	f.lastOff, f.last = off, b
	return b, err
}

func (f *file) stored(p ondisk.Ptr) ([]byte, error) {
	at, err := f.locate(p)
	if err != nil {
		return nil, err
	}
	return f.v.metadataBlock(at, f.tree.blame(f.ino))
}

// edit gives a block for changing, and reports whether it was a hole.
func (f *file) edit(off BlockOff) (b []byte, fresh bool, err error) { return f.makeDirty(off, true) }

// makeDirty is edit, but leaves the content undefined unless keep is set.
func (f *file) makeDirty(off BlockOff, keep bool) (b []byte, fresh bool, err error) {
	if b := f.dirty[off]; b != nil {
		f.v.edits++
		return b, false, nil
	}
	p, err := f.blocks.Get(off)
	if err != nil {
		return nil, false, err
	}
	if f.isUserData() {
		b = f.v.blockBuffers.Get()
	} else {
		b = make([]byte, f.v.blockSize) // it ends up in the cache
	}
	if keep {
		if err := f.fill(b, p); err != nil {
			return nil, false, err
		}
	}
	if p == 0 {
		f.countBlocks(1)
	}
	if f.dirty == nil {
		f.dirty = map[BlockOff][]byte{}
	}
	f.dirty[off], f.last = b, nil
	f.v.dirty++
	f.v.edits++
	return b, p == 0, nil
}

func (f *file) fill(b []byte, p ondisk.Ptr) error {
	if p == 0 {
		clear(b)
		return nil
	}
	at, err := f.locate(p)
	if err != nil {
		return err
	}
	if cached := f.v.cache.get(at); cached != nil {
		copy(b, cached)
		f.v.cache.forget(at) // only the past needs it from now on
		return nil
	}
	return f.v.readBlock(b, at, f.ino)
}

// prefetch brings the blocks that a change will cut at the given bytes into the cache.
// Damage in one then refuses the change before it has begun, and does not stop the volume.
func (f *file) prefetch(cuts ...int64) error {
	for _, cut := range cuts {
		off, pos := f.split(cut)
		if f.v.checker == nil || pos == 0 || f.dirty[off] != nil {
			continue
		}
		p, err := f.blocks.Get(off)
		if err == nil && p != 0 {
			_, err = f.stored(p)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// punch makes a block a hole.
func (f *file) punch(off BlockOff) error {
	f.v.edits++
	f.last = nil
	p, err := f.blocks.Delete(off)
	if err != nil {
		return err
	}
	b, dirty := f.dirty[off]
	if dirty {
		if f.isUserData() {
			f.v.blockBuffers.Put(b)
		}
		delete(f.dirty, off)
		f.v.dirty--
	}
	if dirty || p != 0 {
		f.countBlocks(-1)
	}
	return f.retire(p)
}

func (f *file) countBlocks(n int) {
	// mkfs.nilfs2 starts the counts too low, so they must not wrap.
	f.Sectors = uint64(max(int64(f.Sectors)+int64(n*f.v.blockSize/ondisk.SectorBytes), 0))
	if f.tree != nil {
		f.tree.blocks = uint64(max(int64(f.tree.blocks)+int64(n), 0))
	}
}

// retire ends the life of a block that the file no longer points at.
func (f *file) retire(p ondisk.Ptr) error {
	switch {
	case p == 0 || f.ino == ondisk.DATIno:
		return nil
	case f.tree == nil:
		return f.v.dat.kill(VBlockNo(p))
	}
	f.v.dat.retire(VBlockNo(p))
	return nil
}

// written is a block in a log, with the pointer that leads to it.
type written struct {
	ptr ondisk.Ptr
	logged
}

// write appends one of the file's blocks to the log.
func (f *file) write(info ondisk.BlockInfo, b []byte) (w written, err error) {
	v := f.v
	info.Ino = f.ino
	if f.tree != nil {
		info.Checkpoint = v.nextCheckpoint()
	}
	if f.ino != ondisk.DATIno {
		if info.VBlock, err = v.dat.allocate(); err != nil {
			return w, err
		}
	}
	if w.logged, err = v.log.append(info); err != nil {
		return w, err
	}
	copy(w.data, b)
	if f.ino == ondisk.DATIno {
		w.ptr = ondisk.Ptr(w.at)
		return w, nil
	}
	w.ptr = ondisk.Ptr(info.VBlock)
	return w, v.dat.set(info.VBlock, ondisk.DATEntry{Block: w.at, Start: v.nextCheckpoint(), End: ondisk.Forever})
}

// writeBlock logs a dirty block and maps it, but leaves it in dirty.
func (f *file) writeBlock(off BlockOff) (written, error) {
	w, err := f.write(ondisk.BlockInfo{Offset: off}, f.dirty[off])
	if err != nil {
		return w, err
	}
	old, err := f.blocks.Set(off, w.ptr)
	if err != nil {
		return w, err
	}
	return w, f.retire(old)
}

// writeThrough logs and maps a block that is not dirty.
func (f *file) writeThrough(off BlockOff, b []byte) error {
	f.v.edits++
	f.last = nil
	w, err := f.write(ondisk.BlockInfo{Offset: off}, b)
	if err != nil {
		return err
	}
	old, err := f.blocks.Set(off, w.ptr)
	if err != nil {
		return err
	}
	if old == 0 {
		f.countBlocks(1)
	}
	return f.retire(old)
}

// setClean takes a block that was logged at the given place out of dirty.
func (f *file) setClean(off BlockOff, at BlockNo) {
	b := f.dirty[off]
	delete(f.dirty, off)
	f.v.dirty--
	if f.isUserData() {
		f.v.blockBuffers.Put(b)
	} else {
		f.v.cache.put(at, b)
	}
}

func (f *file) dirtyOffsets() []BlockOff { return slices.Sorted(maps.Keys(f.dirty)) }

// writeData logs the dirty blocks. The nodes above them stay in memory.
func (f *file) writeData() error {
	for _, off := range f.dirtyOffsets() {
		if err := f.writeDirty(off); err != nil {
			return err
		}
	}
	return nil
}

func (f *file) writeDirty(off BlockOff) error {
	w, err := f.writeBlock(off)
	if err == nil {
		f.setClean(off, w.at)
	}
	return err
}

// writeNodes logs the changed nodes and brings the inode's root up to date.
func (f *file) writeNodes() error {
	root, err := f.blocks.Flush()
	if err == nil && (f.ino < ondisk.FirstUserIno || f.Mode.HasBlocks()) {
		f.BMap = root
	}
	return err
}

func (f *file) flush() error {
	if err := f.writeData(); err != nil {
		return err
	}
	return f.writeNodes()
}

// nodeStore keeps the nodes of a file's block map.
type nodeStore struct{ f *file }

func (s nodeStore) ReadNode(p ondisk.Ptr) (ondisk.Node, error) { return s.f.stored(p) }

func (s nodeStore) Retire(p ondisk.Ptr) error { return s.f.retire(p) }

func (s nodeStore) WriteNode(n ondisk.Node) (ondisk.Ptr, error) {
	w, err := s.f.write(ondisk.BlockInfo{Node: true, Offset: n.Key(0), Level: uint8(n.Level())}, n)
	if err == nil {
		s.f.v.cache.put(w.at, n)
	}
	return w.ptr, err
}

func (s nodeStore) CountNodes(inMemory, total int) {
	s.f.v.edits++
	s.f.v.dirty += inMemory
	s.f.countBlocks(total)
}
