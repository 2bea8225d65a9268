package bmap

import (
	"slices"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

func (m *Map) capacity() int { return ondisk.NodeCapacity(m.blockSize) }

func (m *Map) minimum() int { return (m.capacity() + 1) / 2 }

func (m *Map) newNode(level int) *node {
	return &node{level, make([]child, 0, m.capacity()+1)}
}

// load brings child i of parent into memory.
func (m *Map) load(parent *node, i int) (*node, error) {
	c := &parent.children[i]
	if c.node != nil {
		return c.node, nil
	}
	stored, err := m.read(c.Ptr, parent.level-1)
	if err != nil {
		return nil, err
	}
	if err := m.store.Retire(c.Ptr); err != nil {
		return nil, err
	}
	n := m.newNode(stored.Level())
	for j := range stored.Len() {
		n.children = append(n.children, child{Entry: ondisk.Entry{Key: stored.Key(j), Ptr: stored.Ptr(j)}})
	}
	c.Ptr, c.node = 0, n
	m.store.CountNodes(1, 0)
	return n, nil
}

// Touch makes the next Flush rewrite the node of the given level above key.
func (m *Map) Touch(key ondisk.BlockOff, level int) (err error) {
	for n := &m.root; err == nil && n.level > max(level, 1); {
		n, err = m.load(n, max(n.search(key), 0))
	}
	return err
}

// fitsRoot reports whether the children of n fit into an inode.
func (n *node) fitsRoot() bool {
	count := len(n.children)
	return count <= ondisk.RootChildren || n.level == 1 && n.children[count-1].Key < ondisk.DirectPointers
}

// Set maps a block and gives the pointer that it had, or 0.
func (m *Map) Set(key ondisk.BlockOff, p ondisk.Ptr) (ondisk.Ptr, error) {
	old, err := m.set(&m.root, ondisk.Entry{Key: key, Ptr: p})
	if err == nil && !m.root.fitsRoot() {
		n := m.root
		m.root = node{n.level + 1, []child{{ondisk.Entry{Key: n.children[0].Key}, &n}}}
		m.store.CountNodes(1, 1)
	}
	return old, err
}

func (m *Map) set(n *node, e ondisk.Entry) (old ondisk.Ptr, err error) {
	i := n.search(e.Key)
	if n.level == 1 {
		if i >= 0 && n.children[i].Key == e.Key {
			old, n.children[i].Ptr = n.children[i].Ptr, e.Ptr
		} else {
			n.children = slices.Insert(n.children, i+1, child{Entry: e})
		}
		return old, nil
	}
	i = max(i, 0)
	below, err := m.load(n, i)
	if err != nil {
		return 0, err
	}
	if old, err = m.set(below, e); err != nil {
		return 0, err
	}
	n.children[i].Key = below.children[0].Key
	if count := len(below.children); count > m.capacity() {
		err = m.makeRoom(n, i, below.search(e.Key) == count-1)
	}
	return old, err
}

// makeRoom relieves the overfull child i. While a file is appended to, it
// first fills the sibling on the left, or every node would stay half empty.
func (m *Map) makeRoom(n *node, i int, appending bool) error {
	if appending && i > 0 {
		count, err := m.childLen(n, i-1)
		if err != nil {
			return err
		}
		if count < m.capacity() {
			if _, err := m.load(n, i-1); err != nil {
				return err
			}
			n.share(i-1, min(m.capacity(), count+m.capacity()+1-m.minimum()))
			return nil
		}
	}
	n.children = slices.Insert(n.children, i+1, child{node: m.newNode(n.level - 1)})
	m.store.CountNodes(1, 1)
	n.share(i, m.minimum())
	return nil
}

func (m *Map) childLen(n *node, i int) (int, error) {
	if below := n.children[i].node; below != nil {
		return len(below.children), nil
	}
	stored, err := m.read(n.children[i].Ptr, n.level-1)
	if err != nil {
		return 0, err
	}
	return stored.Len(), nil
}

// share moves entries between children i and i+1, both in memory, until the
// first has count of them.
func (n *node) share(i, count int) {
	left, right := n.children[i].node, n.children[i+1].node
	if more := count - len(left.children); more > 0 {
		left.children = append(left.children, right.children[:more]...)
		right.children = slices.Delete(right.children, 0, more)
	} else {
		right.children = slices.Insert(right.children, 0, left.children[count:]...)
		left.children = slices.Delete(left.children, count, len(left.children))
	}
	n.children[i].Key = left.children[0].Key
	if len(right.children) > 0 {
		n.children[i+1].Key = right.children[0].Key
	}
}

// Delete makes a block a hole and gives the pointer that it had, or 0.
func (m *Map) Delete(key ondisk.BlockOff) (ondisk.Ptr, error) {
	old, err := m.Get(key)
	if err != nil || old == 0 {
		return 0, err
	}
	if err := m.delete(&m.root, key); err != nil {
		return 0, err
	}
	for len(m.root.children) == 1 && m.root.children[0].node != nil && m.root.children[0].node.fitsRoot() {
		m.root = *m.root.children[0].node
		m.store.CountNodes(-1, -1)
	}
	if len(m.root.children) == 0 {
		m.root.level = 1
	}
	return old, nil
}

func (m *Map) delete(n *node, key ondisk.BlockOff) error {
	i := n.search(key)
	if i < 0 {
		return ondisk.Corruptf("B-tree has key %d out of order", key)
	}
	if n.level == 1 {
		n.children = slices.Delete(n.children, i, i+1)
		return nil
	}
	below, err := m.load(n, i)
	if err != nil {
		return err
	}
	if err := m.delete(below, key); err != nil {
		return err
	}
	if len(below.children) == 0 {
		m.drop(n, i)
		return nil
	}
	n.children[i].Key = below.children[0].Key
	if len(below.children) >= m.minimum() || len(n.children) == 1 {
		return nil
	}
	return m.refill(n, min(i, len(n.children)-2))
}

// refill merges children i and i+1, or evens them out if they do not fit one node.
func (m *Map) refill(n *node, i int) error {
	total := 0
	for j := range 2 {
		sibling, err := m.load(n, i+j)
		if err != nil {
			return err
		}
		total += len(sibling.children)
	}
	if total > m.capacity() {
		n.share(i, total/2)
		return nil
	}
	n.share(i, total)
	m.drop(n, i+1)
	return nil
}

func (m *Map) drop(n *node, i int) {
	n.children = slices.Delete(n.children, i, i+1)
	m.store.CountNodes(-1, -1)
}
