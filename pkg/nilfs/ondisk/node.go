package ondisk

import "sort"

// Limits of block maps.
const (
	DirectPointers = 6  // a direct map contains offsets 0 to 5
	RootChildren   = 3  // in the root of a B-tree
	MaxLevel       = 13 // level 1 points at data

	nodeRootFlag = 1
	nodeKeysAt   = 16
	rootKeysAt   = 8
)

// Entry is one key of a B-tree node, with its pointer.
type Entry struct {
	Key BlockOff
	Ptr Ptr
}

// Root is the top of a block map, which lies in the inode. A direct map reads
// as a root of level 1.
type Root struct {
	Level   int
	Entries []Entry
}

// DecodeRoot decodes and checks the block map of an inode.
func DecodeRoot(b *[BMapSize]byte) (Root, error) {
	if b[0]&nodeRootFlag == 0 {
		r := Root{Level: 1}
		for i := range DirectPointers {
			if p := Ptr(le.Uint64(b[8+8*i:])); p != 0 {
				r.Entries = append(r.Entries, Entry{BlockOff(i), p})
			}
		}
		return r, nil
	}
	r, n := Root{Level: int(b[1])}, int(le.Uint16(b[2:]))
	if r.Level < 1 || r.Level > MaxLevel || n > RootChildren || n == 0 && r.Level > 1 {
		return r, Corruptf("B-tree root has level %d and %d children", r.Level, n)
	}
	for i := range n {
		e := Entry{BlockOff(le.Uint64(b[rootKeysAt+8*i:])), Ptr(le.Uint64(b[rootKeysAt+8*(RootChildren+i):]))}
		if i > 0 && e.Key <= r.Entries[i-1].Key {
			return r, Corruptf("B-tree root has keys out of order")
		}
		r.Entries = append(r.Entries, e)
	}
	return r, nil
}

// Encode gives the direct form where the entries allow it. Otherwise there
// must be at most RootChildren of them.
func (r Root) Encode() (b [BMapSize]byte) {
	if n := len(r.Entries); n == 0 || r.Level == 1 && r.Entries[n-1].Key < DirectPointers {
		for _, e := range r.Entries {
			le.PutUint64(b[8+8*e.Key:], uint64(e.Ptr))
		}
		return b
	}
	b[0], b[1] = nodeRootFlag, byte(r.Level)
	le.PutUint16(b[2:], uint16(len(r.Entries)))
	for i, e := range r.Entries {
		le.PutUint64(b[rootKeysAt+8*i:], uint64(e.Key))
		le.PutUint64(b[rootKeysAt+8*(RootChildren+i):], uint64(e.Ptr))
	}
	return b
}

// NodeCapacity is the most children that a node block can have.
func NodeCapacity(blockSize int) int { return (blockSize - nodeKeysAt) / 16 }

// Node is a whole block that contains a B-tree node, read in place.
//
//	| flags | level | children | padding to 16 | keys ... | pointers ... |
type Node []byte

// Check verifies the header against the level that the parent implies. The
// other methods are safe once it has passed.
func (n Node) Check(level int) error {
	if n[0]&nodeRootFlag != 0 || n.Level() != level || n.Len() < 1 || n.Len() > NodeCapacity(len(n)) {
		return Corruptf("B-tree node of level %d has flags %#x, level %d and %d children", level, n[0], n.Level(), n.Len())
	}
	return nil
}

// Level is 1 for a node that points at data.
func (n Node) Level() int { return int(n[1]) }

// Len is the number of children.
func (n Node) Len() int { return int(le.Uint16(n[2:])) }

// Key is the lowest key under child i.
func (n Node) Key(i int) BlockOff { return BlockOff(le.Uint64(n[nodeKeysAt+8*i:])) }

// Ptr points at child i.
func (n Node) Ptr(i int) Ptr { return Ptr(le.Uint64(n[nodeKeysAt+8*(NodeCapacity(len(n))+i):])) }

// Entries gives all children.
func (n Node) Entries() []Entry {
	entries := make([]Entry, n.Len())
	for i := range entries {
		entries[i] = Entry{n.Key(i), n.Ptr(i)}
	}
	return entries
}

// Search gives the last child whose key is at most key, or -1.
func (n Node) Search(key BlockOff) int {
	return sort.Search(n.Len(), func(i int) bool { return n.Key(i) > key }) - 1
}

// Reset makes n a node with the given number of children, to be filled by Set.
func (n Node) Reset(level, children int) {
	clear(n)
	n[1] = byte(level)
	le.PutUint16(n[2:], uint16(children))
}

// Set stores child i.
func (n Node) Set(i int, e Entry) {
	le.PutUint64(n[nodeKeysAt+8*i:], uint64(e.Key))
	le.PutUint64(n[nodeKeysAt+8*(NodeCapacity(len(n))+i):], uint64(e.Ptr))
}
