package bmap

import (
	"slices"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

// Difference is a block or node that two maps do not share. Old or New is 0
// where that map has none.
type Difference struct {
	Key      ondisk.BlockOff
	Node     bool
	Old, New ondisk.Ptr
}

// item is a pointer to a node of the given level, or to data at level 0.
type item struct {
	ondisk.Entry
	level int
}

// cursor contains the unvisited parts of a map, the first on top.
type cursor struct {
	m     *Map
	stack []item
	floor ondisk.BlockOff // the lowest key that may still come
}

func newCursor(m *Map, from ondisk.BlockOff) *cursor {
	c := &cursor{m: m}
	for _, child := range slices.Backward(m.root.children[max(m.root.search(from), 0):]) {
		c.stack = append(c.stack, item{child.Entry, m.root.level - 1})
	}
	return c
}

func (c *cursor) top() *item {
	if len(c.stack) == 0 {
		return nil
	}
	return &c.stack[len(c.stack)-1]
}

func (c *cursor) pop() (item, error) {
	it := *c.top()
	if c.stack = c.stack[:len(c.stack)-1]; it.Key < c.floor {
		return it, ondisk.Corruptf("B-tree has key %d out of order", it.Key)
	}
	if c.floor = it.Key; it.level == 0 {
		c.floor++
	}
	return it, nil
}

// descend takes the top item, and puts its children in its place.
func (c *cursor) descend(from ondisk.BlockOff) (ondisk.Ptr, error) {
	it, err := c.pop()
	if err != nil || it.level == 0 {
		return it.Ptr, err
	}
	n, err := c.m.read(it.Ptr, it.level)
	if err != nil {
		return 0, err
	}
	for i, first := n.Len()-1, max(n.Search(from), 0); i >= first; i-- {
		c.stack = append(c.stack, item{ondisk.Entry{Key: n.Key(i), Ptr: n.Ptr(i)}, it.level - 1})
	}
	return it.Ptr, nil
}

// Diff calls visit for what differs between two maps from a key on, in order,
// until it returns false. It skips the subtrees that they share, so neither
// may have nodes in memory, and equal pointers must mean equal blocks.
func Diff(before, after *Map, from ondisk.BlockOff, visit func(Difference) bool) (err error) {
	a, b := newCursor(before, from), newCursor(after, from)
	for err == nil && (a.top() != nil || b.top() != nil) {
		x, y := a.top(), b.top()
		if x != nil && y != nil && *x == *y {
			if _, err = a.pop(); err == nil {
				_, err = b.pop()
			}
			continue
		}
		var d Difference
		takeOld, takeNew := x.notAfter(y), y.notAfter(x)
		if takeOld {
			d.Key, d.Node = x.Key, x.level > 0
			d.Old, err = a.descend(from)
		}
		if takeNew && err == nil {
			d.Key, d.Node = y.Key, y.level > 0
			d.New, err = b.descend(from)
		}
		if err == nil && d.Key >= from && !visit(d) {
			break
		}
	}
	return err
}

// notAfter orders items by key, and a node before what is under it.
func (x *item) notAfter(y *item) bool {
	return x != nil && (y == nil || x.Key < y.Key || x.Key == y.Key && x.level >= y.level)
}
