package controller

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/api"
	"github.com/nilfs-csi/nilfs-csi/internal/cluster"

	"k8s.io/klog/v2"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/cluster/pki"
)

// Nodes keeps a connection to every node plugin.
type Nodes struct {
	cluster cluster.Cluster
	keys    *pki.Keyring
	moved   Moved // may be nil

	background sync.WaitGroup

	mu         sync.Mutex
	enrolments map[ids.Node]*enrolment
	peers      map[ids.Node]*cluster.Peer
	listed     time.Time // when the members were first known
	left       map[ids.Node]time.Time
}

// Moved knows the volumes and snapshots that may not be on the node in their ID.
type Moved interface {
	// Owner gives the node that has what an ID names.
	Owner(ids.ID) (ids.Node, error)
	// HasMoved reports whether a snapshot has ever gone with its volume to another node.
	HasMoved(ids.ID) bool
}

// Follow has calls go where volumes have moved. It must come before Run.
func (n *Nodes) Follow(m Moved) { n.moved = m }

// Owner gives the node that has what an ID names.
func (n *Nodes) Owner(id ids.ID) (ids.Node, error) {
	if n.moved == nil {
		return id.Node, nil
	}
	return n.moved.Owner(id)
}

// HasMoved is that of Moved.
func (n *Nodes) HasMoved(id ids.ID) bool { return n.moved != nil && n.moved.HasMoved(id) }

// PeerOf gives the API of that node.
func (n *Nodes) PeerOf(id ids.ID) (*cluster.Peer, error) {
	node, err := n.Owner(id)
	if err != nil {
		return nil, err
	}
	return n.Peer(node), nil
}

// NewNodes gives a directory that is empty until Run has filled it.
func NewNodes(c cluster.Cluster, keys *pki.Keyring) *Nodes {
	return &Nodes{cluster: c, keys: keys, enrolments: map[ids.Node]*enrolment{}, left: map[ids.Node]time.Time{}}
}

// Run follows the members, and certifies their keys, until ctx ends.
func (n *Nodes) Run(ctx context.Context) {
	if n.cluster.Authority != nil {
		n.background.Go(func() { n.retireSharedKeys(ctx) })
	}
	n.cluster.WatchNodes(ctx, func(members []cluster.Member) { n.update(ctx, members) })
	n.update(ctx, nil)
	n.background.Wait()
}

func (n *Nodes) update(ctx context.Context, members []cluster.Member) {
	n.mu.Lock()
	defer n.mu.Unlock()
	now := time.Now()
	n.listed = cmp.Or(n.listed, now)
	old := n.peers
	n.peers = make(map[ids.Node]*cluster.Peer, len(members))
	for _, m := range members {
		delete(n.left, m.Node)
		if p := old[m.Node]; p != nil && p.Address == m.Address {
			n.peers[m.Node] = p.Updated(m)
			delete(old, m.Node)
		} else {
			n.peers[m.Node] = n.connect(m)
		}
	}
	for node, p := range old {
		n.enrolments[node].stop()
		delete(n.enrolments, node)
		if n.peers[node] == nil {
			n.left[node] = now
		}
		_ = p.Close() // fails only if it is closed already
	}
	for node, p := range n.peers {
		if n.enrolments[node] == nil {
			n.enrolments[node] = n.enrol(ctx, p)
		}
	}
}

func (n *Nodes) connect(m cluster.Member) *cluster.Peer {
	if m.Address != "" {
		klog.InfoS("Found a node plugin", "node", m.Node, "address", m.Address)
	}
	p, err := cluster.Dial(m, n.keys)
	if err != nil {
		klog.ErrorS(err, "Cannot use a node's address", "node", m.Node)
	}
	p.Adopted = func(id ids.ID) bool {
		owner, _ := n.Owner(id) // then it is nobody's
		return owner == m.Node
	}
	return p
}

// Peer gives a node's API. For a node that is not a member, every call fails.
func (n *Nodes) Peer(node ids.Node) *cluster.Peer {
	n.mu.Lock()
	defer n.mu.Unlock()
	if p := n.peers[node]; p != nil {
		return p
	}
	return n.connect(cluster.Member{Node: node, DownSince: cmp.Or(n.left[node], n.listed, time.Now())})
}

// All gives the members in the order of their keys.
func (n *Nodes) All() ([]*cluster.Peer, error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.listed.IsZero() {
		return nil, fmt.Errorf("the list of nodes is %w: the API server has not answered yet", api.ErrUnavailable)
	}
	return slices.SortedFunc(maps.Values(n.peers), func(a, b *cluster.Peer) int { return cmp.Compare(a.Node, b.Node) }), nil
}
