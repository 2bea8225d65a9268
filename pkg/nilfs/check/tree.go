package check

import (
	"maps"
	"math"
	"slices"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

// treeWalk checks the files of one checkpoint.
type treeWalk struct {
	*checker
	no      nilfs.CheckpointNo
	ifile   allocator
	seen    bitset[nilfs.Ino]
	linked  map[nilfs.Ino]*linkCount // only files with a link count above one
	pending []*subject               // directories not yet read
	blocks  uint64
}

type linkCount struct {
	first        *subject
	names, links int
}

func (c *checker) checkTree(cpfile file, no nilfs.CheckpointNo) {
	if c.stopped() {
		return
	}
	whole := &subject{checkpoint: no}
	b := c.at(cpfile, c.g.CheckpointSlot(no))
	if b == nil {
		c.problem(whole, "it is missing from the cpfile")
		return
	}
	cp := ondisk.DecodeCheckpoint(b)
	if !cp.Valid() {
		c.problem(whole, "it is deleted from the cpfile")
		return
	}
	c.report.Checkpoints++
	before := c.faults
	s := &subject{checkpoint: no, ino: ondisk.IFileIno}
	f, blocks := c.loadMetadata(s, &cp.IFile)
	w := treeWalk{
		checker: c, no: no, ifile: c.loadAllocator(s, f, c.g.IFileLayout()), blocks: blocks,
		seen: bitset[nilfs.Ino]{}, linked: map[nilfs.Ino]*linkCount{},
	}
	for ino := range ondisk.FirstUserIno {
		if !w.ifile.has(uint64(ino)) {
			c.problem(s, "the reserved inode %d is free to be given out", ino)
		}
	}
	w.walkNames()
	inodes := w.walkRest()
	if c.faults == before && (cp.Inodes != inodes || cp.Blocks != w.blocks) {
		c.problem(whole, "it has %d inodes and %d blocks, but counts %d and %d", inodes, w.blocks, cp.Inodes, cp.Blocks)
	}
	if no == c.head.Checkpoint {
		c.report.Inodes, c.report.Blocks = inodes, w.blocks
		w.checkReplayed()
	}
}

func (w *treeWalk) inode(ino nilfs.Ino) (ondisk.Inode, bool) {
	b := w.entry(&w.ifile, uint64(ino))
	if b == nil {
		return ondisk.Inode{}, false
	}
	return ondisk.DecodeInode(b), true
}

// walkNames checks all that can be reached from the root.
func (w *treeWalk) walkNames() {
	root := &subject{checkpoint: w.no, ino: nilfs.RootIno}
	if inode, _ := w.inode(root.ino); inode.Mode.Type() != ondisk.ModeDir {
		w.problem(root, "the root is missing or not a directory")
		return
	}
	w.seen.add(root.ino)
	for w.pending = append(w.pending, root); len(w.pending) > 0 && !w.stopped(); {
		last := len(w.pending) - 1
		dir := w.pending[last]
		w.pending = w.pending[:last]
		w.checkDirectory(dir)
	}
	for _, ino := range slices.Sorted(maps.Keys(w.linked)) {
		if l := w.linked[ino]; l.names != l.links {
			w.problem(l.first, "the inode has %d names, but a link count of %d", l.names, l.links)
		}
	}
}

// walkRest checks the inodes that have no name, and counts all inodes.
func (w *treeWalk) walkRest() uint64 {
	inodes := uint64(1) // of the reserved ones, only the root counts
	for n := range w.ifile.all() {
		ino := nilfs.Ino(n)
		if ino < ondisk.FirstUserIno {
			continue
		}
		inodes++
		if w.seen.has(ino) {
			continue
		}
		s := &subject{checkpoint: w.no, ino: ino}
		inode, ok := w.inode(ino)
		switch {
		case !ok:
			w.problem(s, "the inode is allocated, but lies in a hole of the ifile")
			continue
		case inode.Links > 0:
			w.problem(s, "the inode has a link count of %d, but no path leads to it", inode.Links)
		case w.no == w.head.Checkpoint:
			w.needsCleanup = true
			w.note(s, "the file was deleted while open, and still holds %d bytes", inode.Sectors*ondisk.SectorBytes)
		}
		w.checkInode(s, &inode, false)
	}
	return inodes
}

// checkInode checks one inode and its blocks, which it places if keep is set.
func (w *treeWalk) checkInode(s *subject, inode *ondisk.Inode, keep bool) file {
	if !knownType(inode.Mode) {
		w.problem(s, "mode %#o gives no type of file", inode.Mode)
	}
	if !inode.Mode.HasBlocks() {
		return nil
	}
	f, all := w.checkMap(s, inode, keep)
	w.blocks += all.blocks
	blockSize := uint64(w.g.BlockSize)
	switch {
	case inode.Links == 0: // may be cut off at any stage of its deletion
	case inode.Size > math.MaxInt64:
		w.problem(s, "a size of %d bytes is impossible", inode.Size)
	case all.blocks > 0 && uint64(all.last) >= (inode.Size+blockSize-1)/blockSize:
		w.problem(s, "a block at offset %d lies past the size of %d bytes", all.last, inode.Size)
	case inode.Mode.Type() == ondisk.ModeSymlink && (all.blocks == 0 || inode.Size >= blockSize):
		w.problem(s, "the symbolic link has %d blocks for a target of %d bytes", all.blocks, inode.Size)
	}
	return f
}

func (w *treeWalk) checkReplayed() {
	for _, ino := range slices.Sorted(maps.Keys(w.summaries.replayed)) {
		s := &subject{checkpoint: w.no, ino: ino}
		if inode, _ := w.inode(ino); !inode.Mode.HasBlocks() {
			w.problem(s, "a data-sync log writes to this inode, which is no file")
		} else if inode.Links == 0 {
			w.note(s, "a data-sync log writes to this deleted file, so the kernel refuses the volume until it has been mounted with FUSE")
		}
	}
}
