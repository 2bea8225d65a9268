package cluster

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc"
	"google.golang.org/grpc/attributes"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/connectivity"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/keepalive"
	"google.golang.org/grpc/resolver"
	"google.golang.org/grpc/resolver/manual"
	"google.golang.org/grpc/status"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/api/nodeapi"
	"github.com/nilfs-csi/nilfs-csi/internal/cluster/pki"
)

const (
	scheme    = "node"
	pingEvery = 10 * time.Second
	// maxReply has room for an unpaged listing of some 100,000 snapshots.
	maxReply = 32 << 20
)

// dial prepares a connection to the addresses that a resolver gives.
func dial(m Member, c credentials.TransportCredentials, addresses *manual.Resolver) (*grpc.ClientConn, error) {
	addresses.InitialState(resolver.State{Addresses: []resolver.Address{{Addr: m.Address}}})
	return grpc.NewClient(scheme+":///"+m.Address, append(nodeapi.Addressed(m.Node),
		grpc.WithResolvers(addresses),
		grpc.WithTransportCredentials(c),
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

// DialEnrolment connects a controller to whoever is at a node's address.
func DialEnrolment(m Member, keys *pki.Keyring) (*grpc.ClientConn, error) {
	return dial(m, keys.EnrolmentCredentials(), manual.NewBuilderWithScheme(scheme))
}

// Peer is a connection to one node's plugin. Its errors name the node.
type Peer struct {
	Member
	*link
}

// link outlives a Peer for as long as the address stays the same.
type link struct {
	conn       *grpc.ClientConn // nil if there is no address
	addresses  *manual.Resolver
	reconnects atomic.Int64
	// Adopted, if set, reports whether an ID of another node has come to this one.
	Adopted func(ids.ID) bool
	// silent is set when the node has kept a caller waiting in vain, until it answers.
	silent atomic.Bool
}

// Dial connects to a node. For one with no address, and after an error, it gives
// a peer whose every call fails.
func Dial(m Member, keys *pki.Keyring) (*Peer, error) {
	p := &Peer{m, &link{addresses: manual.NewBuilderWithScheme(scheme)}}
	if m.Address == "" {
		return p, nil
	}
	var err error
	if p.conn, err = dial(m, keys.ClientCredentials(m.Node), p.addresses); err == nil {
		p.conn.Connect()
	}
	return p, err
}

// Updated gives the peer with other facts about the same address.
func (p *Peer) Updated(m Member) *Peer { return &Peer{m, p.link} }

// attempt is the key of an attribute.
type attempt struct{}

// Reconnect sends later calls over a new connection, with the keys of the moment.
// Calls under way finish on the old one.
func (p *Peer) Reconnect() {
	// gRPC takes an address with other attributes for another one.
	anew := attributes.New(attempt{}, p.reconnects.Add(1))
	p.addresses.UpdateState(resolver.State{Addresses: []resolver.Address{{Addr: p.Address, Attributes: anew}}})
}

// API gives the calls that the node has beside those of CSI.
func (p *Peer) API() nodeapi.Service { return nodeapi.NewClient(p) }

// Replication gives the calls about copies and moves.
func (p *Peer) Replication() nodeapi.Replication { return nodeapi.NewReplication(p) }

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
		return p.checkMade(reply)
	}
	s := status.Convert(err)
	if s.Code() == codes.Canceled && ctx.Err() == nil {
		return p.absent() // the connection was closed
	}
	return status.Errorf(s.Code(), "node %s: %s", p.Node, s.Message())
}

// checkMade refuses a reply in which the node gives another node's ID to what it has made.
// Kubernetes would hand that node's data to whoever asked.
func (p *Peer) checkMade(reply any) error {
	made := map[string]ids.Kind{}
	switch r := reply.(type) {
	case *csi.CreateVolumeResponse:
		made[r.GetVolume().GetVolumeId()] = ids.Volume
	case *csi.CreateSnapshotResponse:
		made[r.GetSnapshot().GetSnapshotId()] = ids.Snapshot
	case *csi.CreateVolumeGroupSnapshotResponse:
		made[r.GetGroupSnapshot().GetGroupSnapshotId()] = ids.Group
		for _, s := range r.GetGroupSnapshot().GetSnapshots() {
			made[s.GetSnapshotId()] = ids.Snapshot
		}
	}
	for text, kind := range made {
		if id, err := ids.Parse(kind, text); err != nil || id.Node != p.Node && (p.Adopted == nil || !p.Adopted(id)) {
			return status.Errorf(codes.Internal, "node %s: it has answered with the ID %.140q, which is not its own", p.Node, text)
		}
	}
	return nil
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
