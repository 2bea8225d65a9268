package check

import (
	"cmp"
	"slices"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

// extent sums up what lies under one pointer.
type extent struct {
	level       int
	first, last nilfs.BlockOff
	blocks      uint64
	created     nilfs.CheckpointNo // of the newest block
	broken      bool
	guessed     bool // by salvage
}

// span is the blocks [start, end) of a file.
type span struct{ start, end nilfs.BlockOff }

// trust says which blocks will do.
type trust bool

const (
	verifiedOnly trust = false
	doubtfulToo  trust = true // where the other choice is to have nothing
)

// survey walks the block map of one file, and rebuilds its bad nodes if it can.
type survey struct {
	*mender
	no  nilfs.CheckpointNo
	ino nilfs.Ino
	// A strict survey mends nothing, and takes no block that is wrong or in
	// doubt. In an ifile it goes on into the files, of those inodes that are used.
	strict bool
	used   func(nilfs.Ino) bool
	trust  trust

	keep    bool // whether to fill entries
	entries []ondisk.Entry
	gaps    []span
	rebuilt int
	path    []ondisk.Ptr // the nodes above
}

func (s *survey) run(inode *ondisk.Inode) extent {
	root, err := ondisk.DecodeRoot(&inode.BMap)
	if err != nil || !s.fits(root.Level, root.Entries, maxNumber, false) {
		s.gaps = append(s.gaps, span{0, maxNumber})
		return extent{broken: true}
	}
	return s.children(root.Level, root.Entries, maxNumber)
}

// whole reports whether a file can be kept as it is.
func (s *survey) whole(inode *ondisk.Inode) bool {
	all := s.run(inode)
	return !all.broken && sectorsFit(s.g, s.ino, inode.Sectors, all.blocks)
}

func (s *survey) follow(level int, e ondisk.Entry) *vblock {
	if level > 0 {
		return s.resolve(e.Ptr, identity{ino: s.ino, node: true}, s.no)
	}
	return s.resolve(e.Ptr, identity{ino: s.ino, offset: e.Key}, s.no)
}

// fits reports whether a node's keys ascend below limit and, if asked, whether
// each leads somewhere. With that, no walk can loop.
func (s *survey) fits(level int, entries []ondisk.Entry, limit nilfs.BlockOff, deep bool) bool {
	for _, e := range slices.Backward(entries) {
		if e.Key >= limit || deep && (s.follow(level-1, e) == nil || s.misplaced(level-1, e)) {
			return false
		}
		limit = e.Key
	}
	return true
}

// misplaced reports whether an entry leads to a good node that belongs elsewhere.
func (s *survey) misplaced(level int, e ondisk.Entry) bool {
	if level == 0 {
		return false
	}
	node := ondisk.Node(s.read(e.Ptr))
	if node.Level() == 0 || node.Check(node.Level()) != nil || node.Level() == level && node.Key(0) == e.Key {
		return false
	}
	return s.content[nilfs.VBlockNo(e.Ptr)] != nil || !s.doubtful(e.Ptr) || slices.Contains(s.path, e.Ptr)
}

func (s *survey) children(level int, entries []ondisk.Entry, limit nilfs.BlockOff) extent {
	all := extent{level: level}
	for i, e := range entries {
		next := limit
		if level == 1 {
			next = e.Key + 1
		} else if i+1 < len(entries) {
			next = entries[i+1].Key
		}
		child := s.child(level-1, e, next)
		all.blocks += child.blocks
		all.last, all.created = child.last, max(all.created, child.created)
		if all.broken = all.broken || child.broken; all.broken && s.strict {
			break
		}
	}
	return all
}

func (s *survey) child(level int, e ondisk.Entry, limit nilfs.BlockOff) extent {
	b := s.follow(level, e)
	if b == nil || s.strict && (b.invalid || s.trust == verifiedOnly && !b.accepted && s.doubtful(e.Ptr)) {
		return s.gap(e.Key, limit)
	}
	self := extent{level: level, first: e.Key, last: e.Key, blocks: 1, created: b.created}
	if level == 0 && s.used == nil {
		if s.keep {
			s.entries = append(s.entries, e)
		}
		return self
	}
	shapes := s.shapes[0]
	if s.strict {
		shapes = s.shapes[1]
	}
	if known, ok := shapes[nilfs.VBlockNo(e.Ptr)]; ok && !s.keep &&
		known.level == level && known.first == e.Key && known.last < limit && known.created <= s.no {
		return known
	}
	defer func(depth int) { s.path = s.path[:depth] }(len(s.path))
	if level == 0 {
		self.broken = !s.filesAreWhole(e)
	} else if entries := s.node(level, e, limit); entries == nil {
		return s.gap(e.Key, limit)
	} else {
		below := s.children(level, entries, limit)
		self.last, self.blocks, self.created, self.broken = below.last, below.blocks+1, max(self.created, below.created), below.broken
	}
	if !self.broken && s.trust == verifiedOnly {
		shapes[nilfs.VBlockNo(e.Ptr)] = self
	}
	return self
}

func (s *survey) gap(start, end nilfs.BlockOff) extent {
	s.gaps = append(s.gaps, span{start, end})
	return extent{last: start, broken: true}
}

func (s *survey) filesAreWhole(e ondisk.Entry) bool {
	for ino, inode := range s.inodesIn(e) {
		file := survey{mender: s.mender, no: s.no, ino: ino, strict: true}
		if s.used(ino) && inode.Mode.HasBlocks() && !file.whole(&inode) {
			return false
		}
	}
	return true
}

// node gives the children of a node, or nil.
func (s *survey) node(level int, e ondisk.Entry, limit nilfs.BlockOff) (entries []ondisk.Entry) {
	if s.misplaced(level, e) {
		return nil
	}
	s.path = append(s.path, e.Ptr)
	node := ondisk.Node(s.read(e.Ptr))
	if node.Check(level) == nil && node.Key(0) == e.Key {
		if entries = node.Entries(); s.fits(level, entries, limit, true) {
			return entries
		} else if !s.fits(level, entries, limit, false) {
			entries = nil
		}
	}
	// A node that has served another tree is not the one at fault.
	_, served := s.shapes[0][nilfs.VBlockNo(e.Ptr)]
	if s.strict || served || s.content[nilfs.VBlockNo(e.Ptr)] != nil {
		return entries
	}
	found := s.childrenByLifetime(level, span{e.Key, limit})
	if len(found) < max(len(entries), 1) || found[0].Key != e.Key || len(found) > ondisk.NodeCapacity(s.g.BlockSize) {
		return entries
	}
	if slices.ContainsFunc(found, func(e ondisk.Entry) bool { return !s.peek(nilfs.VBlockNo(e.Ptr)).confirmed }) {
		return entries
	}
	rebuilt := newNode(s.g, level, found)
	if !s.exactAt(s.no) && !s.proves(e.Ptr, rebuilt) {
		return entries
	}
	s.replace(e.Ptr, rebuilt)
	s.rebuilt++
	return found
}

// childrenByLifetime finds what a lost node pointed at.
func (s *survey) childrenByLifetime(level int, keys span) []ondisk.Entry {
	found, nodes := s.alive(s.ino, s.no)
	if level > 1 {
		found = nil
		for _, p := range nodes {
			if node := ondisk.Node(s.read(p)); node.Check(level-1) == nil {
				found = append(found, ondisk.Entry{Key: node.Key(0), Ptr: p})
			}
		}
		found = merge(found, nil)
	}
	return slices.DeleteFunc(found, func(e ondisk.Entry) bool { return e.Key < keys.start || e.Key >= keys.end })
}

// merge gives the entries of both lists in order. The first list wins a key.
func merge(first, second []ondisk.Entry) []ondisk.Entry {
	all := slices.Concat(first, second)
	slices.SortStableFunc(all, func(a, b ondisk.Entry) int { return cmp.Compare(a.Key, b.Key) })
	return slices.CompactFunc(all, func(a, b ondisk.Entry) bool { return a.Key == b.Key })
}

// salvage gives all data of a file that its map or the lifetimes lead to.
func (m *mender) salvage(no nilfs.CheckpointNo, ino nilfs.Ino, inode *ondisk.Inode) (entries []ondisk.Entry, all extent) {
	s := survey{mender: m, no: no, ino: ino, keep: true}
	all = s.run(inode)
	if all.broken = all.broken || !sectorsFit(m.g, ino, inode.Sectors, all.blocks); !all.broken {
		return s.entries, all
	}
	data, _ := m.alive(ino, no)
	entries, all.guessed = m.complete(s.entries, data)
	all.guessed = all.guessed || len(entries) > len(s.entries) && !m.exactAt(no)
	return entries, all
}

// lookUp gives the pointer of one block of a file, or 0.
func (m *mender) lookUp(no nilfs.CheckpointNo, ino nilfs.Ino, inode *ondisk.Inode, off nilfs.BlockOff) ondisk.Ptr {
	s := survey{mender: m, no: no, ino: ino}
	root, err := ondisk.DecodeRoot(&inode.BMap)
	if err != nil {
		return 0
	}
	var e ondisk.Entry
	for _, child := range root.Entries {
		if child.Key <= off {
			e = child
		}
	}
	for level := root.Level - 1; level > 0; level-- {
		if s.follow(level, e) == nil {
			return 0
		}
		node := ondisk.Node(m.read(e.Ptr))
		if node.Check(level) != nil {
			return 0
		}
		i := max(node.Search(off), 0)
		e = ondisk.Entry{Key: node.Key(i), Ptr: node.Ptr(i)}
	}
	if e.Key != off || s.follow(0, e) == nil {
		return 0
	}
	return e.Ptr
}

func newNode(g ondisk.Geometry, level int, entries []ondisk.Entry) ondisk.Node {
	node := make(ondisk.Node, g.BlockSize)
	node.Reset(level, len(entries))
	for i, e := range entries {
		node.Set(i, e)
	}
	return node
}

// buildMap gives an inode a new block map, and gives its count of blocks. The
// nodes of a level are filled evenly, so each is at least half full.
func buildMap(g ondisk.Geometry, inode *ondisk.Inode, entries []ondisk.Entry, store func(ondisk.Node) ondisk.Ptr) uint64 {
	blocks, level := uint64(len(entries)), 1
	for ; len(entries) > ondisk.RootChildren && (level > 1 || entries[len(entries)-1].Key >= ondisk.DirectPointers); level++ {
		capacity := ondisk.NodeCapacity(g.BlockSize)
		above := make([]ondisk.Entry, (len(entries)+capacity-1)/capacity)
		for i := range above {
			part := entries[i*len(entries)/len(above) : (i+1)*len(entries)/len(above)]
			above[i] = ondisk.Entry{Key: part[0].Key, Ptr: store(newNode(g, level, part))}
		}
		entries, blocks = above, blocks+uint64(len(above))
	}
	inode.BMap = ondisk.Root{Level: level, Entries: entries}.Encode()
	inode.Sectors = blocks * uint64(g.BlockSize/ondisk.SectorBytes)
	return blocks
}

// remap is buildMap for any file but the DAT.
func (n *inventory) remap(ino nilfs.Ino, inode *ondisk.Inode, entries []ondisk.Entry) uint64 {
	return buildMap(n.g, inode, entries, func(node ondisk.Node) ondisk.Ptr {
		return n.create(identity{ino: ino, node: true}, node)
	})
}
