// Package bmap is the block map of a NILFS2 file: a copy-on-write B-tree from
// block offsets to pointers.
//
// Stored nodes are read in place. A change brings the nodes on its path into
// memory and retires their stored copies, and Flush stores them anew. Nodes
// stay at least half full, except for an only child of the root, because the
// kernel's deletion relies on that.
//
// After a change has failed, the map must not be flushed. A Map is not safe
// for concurrent use.
package bmap

import (
	"sort"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

// Store keeps the nodes of one map.
type Store interface {
	// ReadNode gives a block that never changes afterwards.
	ReadNode(ondisk.Ptr) (ondisk.Node, error)
	// WriteNode stores a block and takes it over.
	WriteNode(ondisk.Node) (ondisk.Ptr, error)
	// Retire says that the map no longer points at a stored node.
	Retire(ondisk.Ptr) error
	// CountNodes reports a change in the number of nodes in memory and in all.
	CountNodes(inMemory, total int)
}

// child has either a pointer or, above level 1, a node in memory.
type child struct {
	ondisk.Entry
	node *node
}

type node struct {
	level    int
	children []child
}

// search gives the last child whose key is at most key, or -1.
func (n *node) search(key ondisk.BlockOff) int {
	if last := len(n.children) - 1; last >= 0 && n.children[last].Key <= key {
		return last
	}
	return sort.Search(len(n.children), func(i int) bool { return n.children[i].Key > key }) - 1
}

// Map is one block map.
type Map struct {
	root      node
	store     Store
	blockSize int
}

// New opens the map whose root lies in an inode.
func New(root *[ondisk.BMapSize]byte, blockSize int, store Store) (Map, error) {
	r, err := ondisk.DecodeRoot(root)
	m := Map{root: node{r.Level, make([]child, len(r.Entries))}, store: store, blockSize: blockSize}
	for i, e := range r.Entries {
		m.root.children[i].Entry = e
	}
	return m, err
}

// Levels is the height of the tree, the root included.
func (m *Map) Levels() int { return m.root.level }

func (m *Map) read(p ondisk.Ptr, level int) (ondisk.Node, error) {
	n, err := m.store.ReadNode(p)
	if err != nil {
		return nil, err
	}
	return n, n.Check(level)
}

// Get gives the pointer of a block, or 0 for a hole.
func (m *Map) Get(key ondisk.BlockOff) (ondisk.Ptr, error) { return m.GetAt(key, 0) }

// GetAt gives the pointer of the stored node of the given level whose first
// key is key, or 0. Level 0 is the data.
func (m *Map) GetAt(key ondisk.BlockOff, level int) (ondisk.Ptr, error) {
	c, at := child{node: &m.root}, m.root.level
	if level >= at {
		return 0, nil
	}
	for ; at > level; at-- {
		if c.node != nil {
			i := c.node.search(key)
			if i < 0 {
				return 0, nil
			}
			c = c.node.children[i]
			continue
		}
		n, err := m.read(c.Ptr, at)
		if err != nil {
			return 0, err
		}
		i := n.Search(key)
		if i < 0 {
			return 0, nil
		}
		c.Entry = ondisk.Entry{Key: n.Key(i), Ptr: n.Ptr(i)}
	}
	if c.Key != key {
		return 0, nil
	}
	return c.Ptr, nil
}

// Scan calls visit for each block from the given offset on, in order, until
// it returns false. The map must not change meanwhile.
func (m *Map) Scan(from ondisk.BlockOff, visit func(ondisk.Entry) bool) error {
	s := scanner{m: m, from: from, visit: visit}
	s.scan(child{node: &m.root}, m.root.level)
	return s.err
}

type scanner struct {
	m       *Map
	from    ondisk.BlockOff
	visit   func(ondisk.Entry) bool
	skipped bool
	err     error
}

func (s *scanner) scan(c child, level int) (more bool) {
	switch {
	case level == 0 && c.Key >= s.from:
		s.from, s.skipped = c.Key+1, true
		return s.visit(c.Entry)
	case level == 0 && !s.skipped: // the search lands one entry early in a hole
		s.skipped = true
		return true
	case level == 0:
		s.err = ondisk.Corruptf("B-tree has key %d out of order", c.Key)
		return false
	case c.node != nil:
		for _, next := range c.node.children[max(c.node.search(s.from), 0):] {
			if !s.scan(next, level-1) {
				return false
			}
		}
		return true
	}
	n, err := s.m.read(c.Ptr, level)
	if err != nil {
		s.err = err
		return false
	}
	for i := max(n.Search(s.from), 0); i < n.Len(); i++ {
		if !s.scan(child{Entry: ondisk.Entry{Key: n.Key(i), Ptr: n.Ptr(i)}}, level-1) {
			return false
		}
	}
	return true
}

// Flush stores the nodes that are in memory and gives the root for the inode.
// The map stays readable throughout, also from inside the Store.
func (m *Map) Flush() ([ondisk.BMapSize]byte, error) {
	if err := m.flushBelow(&m.root); err != nil {
		return [ondisk.BMapSize]byte{}, err
	}
	r := ondisk.Root{Level: m.root.level, Entries: make([]ondisk.Entry, len(m.root.children))}
	for i, c := range m.root.children {
		r.Entries[i] = c.Entry
	}
	return r.Encode(), nil
}

func (m *Map) flushBelow(parent *node) error {
	for i := range parent.children {
		c := &parent.children[i]
		if c.node == nil {
			continue
		}
		if err := m.flushBelow(c.node); err != nil {
			return err
		}
		block := make(ondisk.Node, m.blockSize)
		block.Reset(c.node.level, len(c.node.children))
		for j, e := range c.node.children {
			block.Set(j, e.Entry)
		}
		p, err := m.store.WriteNode(block)
		if err != nil {
			return err
		}
		c.Ptr, c.node = p, nil
		m.store.CountNodes(-1, 0)
	}
	return nil
}
