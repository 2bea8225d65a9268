package nilfs

import (
	"hash/maphash"
	"slices"
)

const (
	indexFromBlocks = 3       // smaller directories are searched faster than indexed
	maxIndexedNames = 1 << 21 // in one tree, at about 24 bytes each
	maxIndexes      = 1024
)

var nameSeed = maphash.MakeSeed()

// dirIndex says which block of a directory contains a name, and which have room.
// Directories on disk are plain lists, so it lives in memory only.
type dirIndex struct {
	blocks map[uint64]uint32 // by the hash of a name
	slack  []int32           // the largest of each block
	// partial is set once a name was left out, for a clash of hashes or for
	// lack of memory. A miss then proves nothing.
	partial bool
}

func (x *dirIndex) block(name string) (BlockOff, bool) {
	off, ok := x.blocks[maphash.String(nameSeed, name)]
	return BlockOff(off), ok
}

// firstWithRoom gives the block where the search for need bytes starts.
func (x *dirIndex) firstWithRoom(need int) BlockOff {
	if x == nil {
		return 0
	}
	last := len(x.slack) - 1
	if int(x.slack[last]) >= need {
		return BlockOff(last)
	}
	if i := slices.IndexFunc(x.slack, func(s int32) bool { return int(s) >= need }); i >= 0 {
		return BlockOff(i)
	}
	return BlockOff(last + 1)
}

func (x *dirIndex) measure(dir *file, off BlockOff) error {
	if int(off) == len(x.slack) {
		x.slack = append(x.slack, 0)
	}
	x.slack[off] = 0
	for d, err := range dir.records(off) {
		if err != nil {
			return err
		}
		x.slack[off] = max(x.slack[off], int32(d.Slack()))
	}
	return nil
}

// dirIndexes contains the indexes of one tree.
type dirIndexes struct {
	byIno map[Ino]*dirIndex
	names int
}

// of gives the index of a directory, or nil for a small one.
func (xs *dirIndexes) of(dir *file) (*dirIndex, error) {
	if x := xs.byIno[dir.ino]; x != nil || dir.blockCount() < indexFromBlocks {
		return x, nil
	}
	if xs.byIno == nil || len(xs.byIno) >= maxIndexes {
		*xs = dirIndexes{byIno: map[Ino]*dirIndex{}}
	}
	x := &dirIndex{blocks: map[uint64]uint32{}}
	xs.byIno[dir.ino] = x
	for off := range dir.blockCount() {
		if err := x.measure(dir, off); err != nil {
			xs.drop(dir.ino)
			return nil, err
		}
		for d, err := range dir.records(off) {
			if err == nil && d.Ino != 0 {
				xs.insert(dir.ino, maphash.Bytes(nameSeed, d.Name), off)
			}
		}
	}
	return x, nil
}

func (xs *dirIndexes) insert(dir Ino, hash uint64, off BlockOff) {
	x := xs.byIno[dir]
	if xs.names >= maxIndexedNames && len(xs.byIno) > 1 {
		*xs = dirIndexes{map[Ino]*dirIndex{dir: x}, len(x.blocks)}
	}
	if _, clash := x.blocks[hash]; clash || xs.names >= maxIndexedNames {
		x.partial = true
		return
	}
	x.blocks[hash] = uint32(off)
	xs.names++
}

func (xs *dirIndexes) added(dir *file, off BlockOff, name string) error {
	x := xs.byIno[dir.ino]
	if x == nil {
		return nil
	}
	xs.insert(dir.ino, maphash.String(nameSeed, name), off)
	return x.measure(dir, off)
}

func (xs *dirIndexes) removed(dir *file, off BlockOff, name string) error {
	x := xs.byIno[dir.ino]
	if x == nil {
		return nil
	}
	xs.names -= len(x.blocks)
	delete(x.blocks, maphash.String(nameSeed, name))
	xs.names += len(x.blocks)
	return x.measure(dir, off)
}

func (xs *dirIndexes) drop(dir Ino) {
	if x := xs.byIno[dir]; x != nil {
		xs.names -= len(x.blocks)
		delete(xs.byIno, dir)
	}
}
