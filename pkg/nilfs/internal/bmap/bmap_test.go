package bmap

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

// tinyBlock has room for 15 children, so a few thousand keys make four levels.
const tinyBlock = 256

type memStore struct {
	nodes           map[ondisk.Ptr]ondisk.Node
	last            ondisk.Ptr
	inMemory, total int
}

func (s *memStore) ReadNode(p ondisk.Ptr) (ondisk.Node, error) {
	if s.nodes[p] == nil {
		return nil, fmt.Errorf("node %d is retired", p)
	}
	return s.nodes[p], nil
}

func (s *memStore) WriteNode(n ondisk.Node) (ondisk.Ptr, error) {
	s.last++
	s.nodes[s.last] = n
	return s.last, nil
}

func (s *memStore) Retire(p ondisk.Ptr) error {
	_, err := s.ReadNode(p)
	delete(s.nodes, p)
	return err
}

func (s *memStore) CountNodes(inMemory, total int) {
	s.inMemory += inMemory
	s.total += total
}

// checkShape verifies what the kernel relies on, and counts the nodes.
func (s *memStore) checkShape(t *rapid.T, e ondisk.Entry, level int, onlyChild bool) int {
	if level == 0 {
		return 0
	}
	n, count := s.nodes[e.Ptr], 1
	if n.Check(level) != nil || n.Key(0) != e.Key || !onlyChild && n.Len() <= ondisk.NodeCapacity(tinyBlock)/2 {
		t.Fatalf("node under key %d has level %d, first key %d and %d children", e.Key, n.Level(), n.Key(0), n.Len())
	}
	for i := range n.Len() {
		count += s.checkShape(t, ondisk.Entry{Key: n.Key(i), Ptr: n.Ptr(i)}, level-1, false)
	}
	return count
}

func TestMapAgreesWithAGoMap(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		store := &memStore{nodes: map[ondisk.Ptr]ondisk.Node{}}
		want := map[ondisk.BlockOff]ondisk.Ptr{}
		var root [ondisk.BMapSize]byte
		for range rapid.IntRange(1, 12).Draw(t, "rounds") {
			m, err := New(&root, tinyBlock, store)
			if err != nil {
				t.Fatal(err)
			}
			r := rand.New(rand.NewPCG(rapid.Uint64().Draw(t, "seed"), 0))
			span := []int{5, 9, 100, 4000}[r.IntN(4)]
			keys := r.Perm(span)[:1+r.IntN(span)]
			if r.IntN(2) == 0 {
				slices.Sort(keys)
			}
			deleting := r.IntN(2) == 0
			for _, k := range keys {
				key := ondisk.BlockOff(k)
				had := want[key]
				var old ondisk.Ptr
				if deleting {
					old, err = m.Delete(key)
					delete(want, key)
				} else {
					want[key] = 1 + ondisk.Ptr(r.Uint32())
					old, err = m.Set(key, want[key])
				}
				if err != nil || old != had {
					t.Fatalf("key %d had %d, got %d, %v", key, had, old, err)
				}
			}
			from := ondisk.BlockOff(r.IntN(span))
			var got []ondisk.BlockOff
			err = m.Scan(from, func(e ondisk.Entry) bool {
				got = append(got, e.Key)
				return e.Ptr == want[e.Key]
			})
			rest := slices.DeleteFunc(slices.Sorted(maps.Keys(want)), func(k ondisk.BlockOff) bool { return k < from })
			if err != nil || !slices.Equal(got, rest) {
				t.Fatalf("scan from %d gave %v, %v; want %v", from, got, err, rest)
			}
			if root, err = m.Flush(); err != nil {
				t.Fatal(err)
			}
			top, _ := ondisk.DecodeRoot(&root)
			reached := 0
			for _, e := range top.Entries {
				reached += store.checkShape(t, e, top.Level-1, len(top.Entries) == 1)
			}
			if store.inMemory != 0 || store.total != reached || len(store.nodes) != reached {
				t.Fatalf("%d nodes reached, %d stored, %d counted, %d in memory", reached, len(store.nodes), store.total, store.inMemory)
			}
		}
	})
}

func TestAppendingFillsNodes(t *testing.T) {
	store := &memStore{nodes: map[ondisk.Ptr]ondisk.Node{}}
	m, _ := New(new([ondisk.BMapSize]byte), 4096, store)
	const leaves = 100
	for key := range ondisk.BlockOff(leaves * ondisk.NodeCapacity(4096)) {
		if _, err := m.Set(key, 1); err != nil {
			t.Fatal(err)
		}
	}
	if store.total > leaves+2 {
		t.Errorf("%d nodes for %d full leaves", store.total, leaves)
	}
}
