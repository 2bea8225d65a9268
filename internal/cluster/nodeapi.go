package cluster

import (
	"context"
	"fmt"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/keepalive"
	"google.golang.org/grpc/metadata"
	"google.golang.org/protobuf/types/known/wrapperspb"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/cluster/pki"
)

const (
	// addresseeHeader names the node that a call is meant for. Nodes share one
	// certificate, and a pod's address can pass to another.
	addresseeHeader = "nilfs-csi-node"

	placementService = "nilfs.csi.v1.Placement"
	holdsMethod      = "/" + placementService + "/GetHolds"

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

func dial(address string, keys *pki.Keyring) (*grpc.ClientConn, error) {
	return grpc.NewClient("passthrough:///"+address,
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
	)
}

// CheckAddressee fails if an incoming call was meant for another node.
func CheckAddressee(ctx context.Context, self ids.Node) error {
	for _, meant := range metadata.ValueFromIncomingContext(ctx, addresseeHeader) {
		if meant != string(self) {
			return fmt.Errorf("%w: its address now belongs to node %s", ErrUnavailable, self)
		}
	}
	return nil
}

// RegisterPlacement adds the one question that CSI cannot put to a node: whether
// it has, or is making, the volume with some name.
//
//	rpc GetHolds(google.protobuf.StringValue) returns (google.protobuf.BoolValue)
func RegisterPlacement(server grpc.ServiceRegistrar, holds func(name string) bool) {
	answer := func(_ context.Context, request any) (any, error) {
		return wrapperspb.Bool(holds(request.(*wrapperspb.StringValue).GetValue())), nil
	}
	handler := func(_ any, ctx context.Context, decode func(any) error, intercept grpc.UnaryServerInterceptor) (any, error) {
		request := new(wrapperspb.StringValue)
		if err := decode(request); err != nil {
			return nil, err
		}
		if intercept == nil {
			return answer(ctx, request)
		}
		return intercept(ctx, request, &grpc.UnaryServerInfo{FullMethod: holdsMethod}, answer)
	}
	server.RegisterService(&grpc.ServiceDesc{
		ServiceName: placementService,
		Methods:     []grpc.MethodDesc{{MethodName: "GetHolds", Handler: handler}},
	}, nil)
}

func (p *Peer) holds(ctx context.Context, name string) (bool, error) {
	var reply wrapperspb.BoolValue
	err := p.Invoke(ctx, holdsMethod, wrapperspb.String(name), &reply)
	return reply.GetValue(), err
}
