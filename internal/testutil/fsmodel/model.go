// Package fsmodel is a plain file system in maps, for tests. It makes random
// changes to itself and to a nilfs.Tree alike, and says where the two differ.
package fsmodel

import (
	"maps"
	"slices"
	"sync/atomic"
	"time"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

const pageSize = 1024

type page = [pageSize]byte

type node struct {
	File // Content, XAttrs and SameAs are worked out when needed
	extras
	ino      nilfs.Ino
	pages    map[int64]*page // never changed in place
	children map[string]*node
	parent   *node // of a directory
}

func (n *node) isDir() bool { return n.Mode.Type() == ondisk.ModeDir }

// Model is the expected state of one tree, and its clock.
type Model struct {
	root  *node
	clock atomic.Int64
}

// New models a freshly formatted volume.
func New() *Model {
	m := &Model{root: &node{File: File{Mode: ondisk.ModeDir | 0o755, Links: 2}, ino: nilfs.RootIno, children: map[string]*node{}}}
	m.clock.Store(time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC).UnixNano())
	return m
}

// Now is the clock that the volume must be opened with.
func (m *Model) Now() time.Time { return time.Unix(0, m.clock.Load()) }

// Advance moves the clock.
func (m *Model) Advance(d time.Duration) { m.clock.Add(int64(d)) }

// Clone gives an independent copy of the tree.
func (m *Model) Clone() *Model {
	copies := map[*node]*node{}
	var clone func(n, parent *node) *node
	clone = func(n, parent *node) *node {
		if copies[n] == nil {
			c := &node{File: n.File, extras: n.extras, ino: n.ino, pages: maps.Clone(n.pages), children: maps.Clone(n.children), parent: parent}
			copies[n] = c
			for name, child := range c.children {
				c.children[name] = clone(child, c)
			}
		}
		return copies[n]
	}
	c := &Model{root: clone(m.root, nil)}
	c.clock.Store(m.clock.Load())
	return c
}

// Restore makes the tree equal to that of other. The clock stays.
func (m *Model) Restore(other *Model) { m.root = other.Clone().root }

// walk visits every name in order, the root as ".".
func (m *Model) walk(visit func(path string, n *node)) {
	var descend func(path string, n *node)
	descend = func(path string, n *node) {
		visit(path, n)
		for _, name := range slices.Sorted(maps.Keys(n.children)) {
			descend(path+"/"+name, n.children[name])
		}
	}
	descend(".", m.root)
}

func (m *Model) stamp(n *node, modified bool) {
	if n.CTime = m.clock.Load(); modified {
		n.MTime = n.CTime
	}
}

// put overwrites bytes without regard to the size.
func (n *node) put(p []byte, off int64) {
	for len(p) > 0 {
		var b page
		if old := n.pages[off/pageSize]; old != nil {
			b = *old
		}
		count := copy(b[off%pageSize:], p)
		n.pages[off/pageSize] = &b
		p, off = p[count:], off+int64(count)
	}
}

func (n *node) zero(start, end int64) {
	for i := range n.pages {
		if from, to := max(start, i*pageSize), min(end, (i+1)*pageSize); to-from == pageSize {
			delete(n.pages, i)
		} else if from < to {
			n.put(make([]byte, to-from), from)
		}
	}
}

func (n *node) read(off, length int64) []byte {
	p := make([]byte, max(min(length, n.Size-off), 0))
	for i := range p {
		if b := n.pages[(off+int64(i))/pageSize]; b != nil {
			p[i] = b[(off+int64(i))%pageSize]
		}
	}
	return p
}
