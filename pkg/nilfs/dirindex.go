package nilfs

import (
	"hash/maphash"
	"iter"
	"slices"
)

const (
	indexFromBlocks = 3 // smaller directories are searched faster than indexed
	// maxIndexBytes is for all the indexes of one tree, at about six bytes a name.
	// Only a single directory that is larger gets more.
	maxIndexBytes = 48 << 20
	maxIndexes    = 1024
	// scansPerIndex is how many searches a directory must have had to take the place
	// of other indexes. Building its own costs about as much as those did.
	scansPerIndex = 16
)

var nameSeed = maphash.MakeSeed()

// slot has eight bits of a name's hash above the number of its block plus one.
type slot uint32

const (
	slotBlockBits      = 24
	emptySlot     slot = 0
	freedSlot     slot = 1 << slotBlockBits // searches go on past it
	slotBytes          = 4
)

func slotOf(hash uint64, off BlockOff) slot { return slot(hash)<<slotBlockBits | slot(off+1) }

func (s slot) inUse() bool { return s%freedSlot != 0 }

// dirIndex says which blocks of a directory may contain a name, and which have room.
// Directories on disk are plain lists, so it lives in memory only.
type dirIndex struct {
	slots  []slot  // a hash table with linear probing
	filled int     // slots that are not empty
	slack  []int32 // the largest of each block
	usedAt uint64
}

// probe yields the slots in which a name may be, up to and including an empty one.
func (x *dirIndex) probe(hash uint64) iter.Seq[*slot] {
	return func(yield func(*slot) bool) {
		for i := int(hash >> 32 * uint64(len(x.slots)) >> 32); yield(&x.slots[i]) && x.slots[i] != emptySlot; {
			if i++; i == len(x.slots) {
				i = 0
			}
		}
	}
}

// blocks yields the blocks that may contain a name. No other does.
func (x *dirIndex) blocks(name string) iter.Seq[BlockOff] {
	return func(yield func(BlockOff) bool) {
		hash := maphash.String(nameSeed, name)
		for s := range x.probe(hash) {
			if s.inUse() && *s/freedSlot == slotOf(hash, 0)/freedSlot && !yield(BlockOff(*s%freedSlot-1)) {
				return
			}
		}
	}
}

func (x *dirIndex) insert(hash uint64, off BlockOff) {
	for s := range x.probe(hash) {
		if *s == emptySlot {
			x.filled++
		}
		if !s.inUse() {
			*s = slotOf(hash, off)
			return
		}
	}
}

// remove may meet the slot of another name with the same bits and block. It frees
// the first, since the search for that name goes on to this one's.
func (x *dirIndex) remove(hash uint64, off BlockOff) {
	for s := range x.probe(hash) {
		if *s == slotOf(hash, off) {
			*s = freedSlot
			return
		}
	}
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

// measure notes a block's slack, and counts its names.
func (x *dirIndex) measure(dir *file, off BlockOff) (names int, _ error) {
	if int(off) == len(x.slack) {
		x.slack = append(x.slack, 0)
	}
	x.slack[off] = 0
	for d, err := range dir.records(off) {
		if err != nil {
			return 0, err
		}
		if x.slack[off] = max(x.slack[off], int32(d.Slack())); d.Ino != 0 {
			names++
		}
	}
	return names, nil
}

func newDirIndex(dir *file) (*dirIndex, error) {
	x, total := new(dirIndex), 0
	for off := range dir.blockCount() {
		names, err := x.measure(dir, off)
		if err != nil {
			return nil, err
		}
		total += names
	}
	x.slots = make([]slot, total*3/2+64)
	for off := range dir.blockCount() {
		for d, err := range dir.records(off) {
			if err != nil {
				return nil, err
			}
			if d.Ino != 0 {
				x.insert(maphash.Bytes(nameSeed, d.Name), off)
			}
		}
	}
	return x, nil
}

// dirIndexes contains the indexes of one tree.
type dirIndexes struct {
	byIno map[Ino]*dirIndex
	bytes int
	clock uint64
	scans map[Ino]int // of directories that have no index for lack of room
}

// of gives the index of a directory, or nil for one that is to be searched block by block.
func (xs *dirIndexes) of(dir *file) (x *dirIndex, err error) {
	if x = xs.byIno[dir.ino]; x == nil {
		if dir.blockCount() < indexFromBlocks || dir.blockCount() >= BlockOff(freedSlot)-1 || !xs.admit(dir) {
			return nil, nil //nolint:nilnil // see above
		}
		if x, err = newDirIndex(dir); err != nil {
			return nil, err
		}
		xs.byIno[dir.ino], xs.bytes = x, xs.bytes+len(x.slots)*slotBytes
	}
	xs.clock++
	x.usedAt = xs.clock
	return x, nil
}

// admit makes room for a directory's index, if it has earned that. Otherwise
// directories that do not all fit would each be indexed anew for every search.
func (xs *dirIndexes) admit(dir *file) bool {
	if xs.byIno == nil {
		xs.byIno, xs.scans = map[Ino]*dirIndex{}, map[Ino]int{}
	}
	need := int(dir.Size / 4) // a name takes about 24 bytes there
	crowded := func() bool {
		return len(xs.byIno) > 0 && (xs.bytes+need > maxIndexBytes || len(xs.byIno) >= maxIndexes)
	}
	if len(xs.scans) >= maxIndexes {
		clear(xs.scans)
	}
	if xs.scans[dir.ino]++; crowded() && xs.scans[dir.ino] < scansPerIndex {
		return false
	}
	delete(xs.scans, dir.ino)
	for crowded() {
		var oldest Ino
		for ino, x := range xs.byIno {
			if oldest == 0 || x.usedAt < xs.byIno[oldest].usedAt {
				oldest = ino
			}
		}
		xs.drop(oldest)
	}
	return true
}

func (xs *dirIndexes) added(dir *file, off BlockOff, name string) error {
	x := xs.byIno[dir.ino]
	if x == nil {
		return nil
	}
	// A slot has too little of its hash to move, so the next search builds a larger table.
	if x.filled >= len(x.slots)*7/8 || off >= BlockOff(freedSlot)-1 {
		xs.drop(dir.ino)
		return nil
	}
	x.insert(maphash.String(nameSeed, name), off)
	_, err := x.measure(dir, off)
	return err
}

func (xs *dirIndexes) removed(dir *file, off BlockOff, name string) error {
	x := xs.byIno[dir.ino]
	if x == nil {
		return nil
	}
	x.remove(maphash.String(nameSeed, name), off)
	_, err := x.measure(dir, off)
	return err
}

func (xs *dirIndexes) drop(dir Ino) {
	if x := xs.byIno[dir]; x != nil {
		xs.bytes -= len(x.slots) * slotBytes
		delete(xs.byIno, dir)
	}
}
