package cluster

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"
	"k8s.io/klog/v2"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/cluster/pki"
)

// Nodes keeps a connection to every node plugin.
type Nodes struct {
	cluster Cluster
	keys    *pki.Keyring

	mu     sync.Mutex
	peers  map[ids.Node]*Peer
	listed time.Time // when the members were first known
	left   map[ids.Node]time.Time
}

// Peer is the node API of one node. Its errors name the node.
type Peer struct {
	Member
	*link
}

// link outlives a Peer for as long as the address stays the same.
type link struct {
	conn *grpc.ClientConn // nil if there is no address
	// silent is set when the node has kept a survey waiting, until it answers.
	silent atomic.Bool
}

// NewNodes gives a directory that is empty until Run has filled it.
func NewNodes(c Cluster, keys *pki.Keyring) *Nodes {
	return &Nodes{cluster: c, keys: keys, left: map[ids.Node]time.Time{}}
}

// Run follows the members until ctx ends.
func (n *Nodes) Run(ctx context.Context) {
	n.cluster.WatchNodes(ctx, n.update)
	n.update(nil)
}

func (n *Nodes) update(members []Member) {
	n.mu.Lock()
	defer n.mu.Unlock()
	now := time.Now()
	n.listed = cmp.Or(n.listed, now)
	old := n.peers
	n.peers = make(map[ids.Node]*Peer, len(members))
	for _, m := range members {
		delete(n.left, m.Node)
		if p := old[m.Node]; p != nil && p.Address == m.Address {
			n.peers[m.Node] = &Peer{m, p.link}
			delete(old, m.Node)
		} else {
			n.peers[m.Node] = &Peer{m, n.connect(m)}
		}
	}
	for node, p := range old {
		if n.peers[node] == nil {
			n.left[node] = now
		}
		if p.conn != nil {
			_ = p.conn.Close() // fails only if it is closed already
		}
	}
}

func (n *Nodes) connect(m Member) *link {
	if m.Address == "" {
		return &link{}
	}
	klog.InfoS("Found a node plugin", "node", m.Node, "address", m.Address)
	conn, err := dial(m.Address, n.keys)
	if err != nil {
		klog.ErrorS(err, "Cannot use a node's address", "node", m.Node)
		return &link{}
	}
	conn.Connect()
	return &link{conn: conn}
}

// Dial connects one node to another, whose address the controller has told it.
func Dial(m Member, keys *pki.Keyring) (*Peer, error) {
	if m.Address == "" {
		return &Peer{m, &link{}}, nil
	}
	conn, err := dial(m.Address, keys)
	return &Peer{m, &link{conn: conn}}, err
}

// Close ends a connection that Dial made.
func (p *Peer) Close() error {
	if p.conn == nil {
		return nil
	}
	return p.conn.Close()
}

// Peer gives a node's API. For a node that is not a member, every call fails.
func (n *Nodes) Peer(node ids.Node) *Peer {
	n.mu.Lock()
	defer n.mu.Unlock()
	if p := n.peers[node]; p != nil {
		return p
	}
	return &Peer{Member{Node: node, DownSince: cmp.Or(n.left[node], n.listed, time.Now())}, &link{}}
}

// All gives the members in the order of their keys.
func (n *Nodes) All() ([]*Peer, error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.listed.IsZero() {
		return nil, fmt.Errorf("the list of nodes is %w: the API server has not answered yet", ErrUnavailable)
	}
	return slices.SortedFunc(maps.Values(n.peers), func(a, b *Peer) int { return cmp.Compare(a.Node, b.Node) }), nil
}

// Invoke implements grpc.ClientConnInterface.
func (p *Peer) Invoke(ctx context.Context, method string, request, reply any, options ...grpc.CallOption) error {
	if p.conn == nil {
		return p.absent()
	}
	err := p.conn.Invoke(p.address(ctx), method, request, reply, options...)
	if err == nil {
		p.silent.Store(false)
		return nil
	}
	s := status.Convert(err)
	if s.Code() == codes.Canceled && ctx.Err() == nil {
		return p.absent() // update has closed the connection
	}
	return status.Errorf(s.Code(), "node %s: %s", p.Node, s.Message())
}

// NewStream implements grpc.ClientConnInterface.
func (p *Peer) NewStream(ctx context.Context, desc *grpc.StreamDesc, method string, options ...grpc.CallOption) (grpc.ClientStream, error) {
	if p.conn == nil {
		return nil, p.absent()
	}
	return p.conn.NewStream(p.address(ctx), desc, method, options...)
}

func (p *Peer) address(ctx context.Context) context.Context {
	return metadata.AppendToOutgoingContext(ctx, addresseeHeader, string(p.Node))
}

// absent fails as gRPC does for a node that it cannot reach.
func (p *Peer) absent() error {
	return status.Errorf(codes.Unavailable, "node %s: no node plugin is running there", p.Node)
}
