package cluster

import (
	"context"
	"sync/atomic"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/connectivity"
	"google.golang.org/grpc/status"

	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/keepalive"

	"github.com/nilfs-csi/nilfs-csi/internal/api/nodeapi"
	"github.com/nilfs-csi/nilfs-csi/internal/cluster/pki"
)

const (
	pingEvery = 10 * time.Second
	// maxReply has room for an unpaged listing of some 100,000 snapshots.
	maxReply = 32 << 20
)

// ServerOptions make a gRPC server the node API.
func ServerOptions(keys *pki.Keyring) []grpc.ServerOption {
	return []grpc.ServerOption{
		grpc.Creds(keys.Credentials()),
		grpc.ConnectionTimeout(20 * time.Second),
		grpc.KeepaliveEnforcementPolicy(keepalive.EnforcementPolicy{MinTime: pingEvery / 2, PermitWithoutStream: true}),
		// A peer must show its key again now and then. Calls under way finish.
		grpc.KeepaliveParams(keepalive.ServerParameters{MaxConnectionAge: time.Hour, Time: time.Minute}),
	}
}

func dial(m Member, keys *pki.Keyring) (*grpc.ClientConn, error) {
	return grpc.NewClient("passthrough:///"+m.Address, append(nodeapi.Addressed(m.Node),
		grpc.WithTransportCredentials(keys.Credentials()),
		grpc.WithNoProxy(),
		// Once these have found a node dead, calls to it fail at once.
		grpc.WithIdleTimeout(0),
		grpc.WithKeepaliveParams(keepalive.ClientParameters{Time: pingEvery, Timeout: pingEvery, PermitWithoutStream: true}),
		grpc.WithConnectParams(grpc.ConnectParams{
			Backoff:           backoff.Config{BaseDelay: 100 * time.Millisecond, Multiplier: 1.6, Jitter: 0.2, MaxDelay: 5 * time.Second},
			MinConnectTimeout: pingEvery,
		}),
		grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(maxReply)),
	)...)
}

// Peer is a connection to one node's plugin. Its errors name the node.
type Peer struct {
	Member
	*link
}

// link outlives a Peer for as long as the address stays the same.
type link struct {
	conn *grpc.ClientConn // nil if there is no address
	// silent is set when the node has kept a caller waiting in vain, until it answers.
	silent atomic.Bool
}

// Dial connects to a node. For one with no address, and after an error, it gives
// a peer whose every call fails.
func Dial(m Member, keys *pki.Keyring) (*Peer, error) {
	p := &Peer{m, &link{}}
	if m.Address == "" {
		return p, nil
	}
	var err error
	if p.conn, err = dial(m, keys); err == nil {
		p.conn.Connect()
	}
	return p, err
}

// Updated gives the peer with other facts about the same address.
func (p *Peer) Updated(m Member) *Peer { return &Peer{m, p.link} }

// API gives the calls that the node has beside those of CSI.
func (p *Peer) API() nodeapi.Service { return nodeapi.NewClient(p) }

// SetSilent notes that the node has kept a caller waiting in vain.
func (p *Peer) SetSilent() { p.silent.Store(true) }

// Responsive reports whether the node is worth waiting for. That is true also
// of a connected plugin whose pod is not ready, which
// may be for the sake of another container.
func (p *Peer) Responsive() bool {
	return !p.silent.Load() && (p.DownSince.IsZero() || p.conn != nil && p.conn.GetState() == connectivity.Ready)
}

// Close ends the connection.
func (p *Peer) Close() error {
	if p.conn == nil {
		return nil
	}
	return p.conn.Close()
}

// Invoke implements grpc.ClientConnInterface.
func (p *Peer) Invoke(ctx context.Context, method string, request, reply any, options ...grpc.CallOption) error {
	if p.conn == nil {
		return p.absent()
	}
	err := p.conn.Invoke(ctx, method, request, reply, options...)
	if err == nil {
		p.silent.Store(false)
		return nil
	}
	s := status.Convert(err)
	if s.Code() == codes.Canceled && ctx.Err() == nil {
		return p.absent() // the connection was closed
	}
	return status.Errorf(s.Code(), "node %s: %s", p.Node, s.Message())
}

// NewStream implements grpc.ClientConnInterface.
func (p *Peer) NewStream(ctx context.Context, desc *grpc.StreamDesc, method string, options ...grpc.CallOption) (grpc.ClientStream, error) {
	if p.conn == nil {
		return nil, p.absent()
	}
	return p.conn.NewStream(ctx, desc, method, options...)
}

// absent fails as gRPC does for a node that it cannot reach.
func (p *Peer) absent() error {
	return status.Errorf(codes.Unavailable, "node %s: no node plugin is running there", p.Node)
}
