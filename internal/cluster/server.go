package cluster

import (
	"context"
	"os"
	"path"
	"slices"
	"strings"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/keepalive"
	"google.golang.org/grpc/status"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/api/nodeapi"
	"github.com/nilfs-csi/nilfs-csi/internal/cluster/pki"
)

// ServerOptions make a gRPC server the node API, which refuses a call that its caller may not make.
func ServerOptions(keys *pki.Keyring) []grpc.ServerOption {
	return []grpc.ServerOption{
		grpc.Creds(keys.ServerCredentials()),
		grpc.ConnectionTimeout(20 * time.Second),
		grpc.KeepaliveEnforcementPolicy(keepalive.EnforcementPolicy{MinTime: pingEvery / 2, PermitWithoutStream: true}),
		// A peer must show its key again now and then. Calls under way finish.
		grpc.KeepaliveParams(keepalive.ServerParameters{MaxConnectionAge: time.Hour, Time: time.Minute}),
		grpc.ChainUnaryInterceptor(func(ctx context.Context, request any, info *grpc.UnaryServerInfo, handle grpc.UnaryHandler) (any, error) {
			if err := authorize(ctx, keys, info.FullMethod); err != nil {
				return nil, err
			}
			return handle(ctx, request)
		}),
		grpc.ChainStreamInterceptor(func(server any, stream grpc.ServerStream, info *grpc.StreamServerInfo, handle grpc.StreamHandler) error {
			if err := authorize(stream.Context(), keys, info.FullMethod); err != nil {
				return err
			}
			return handle(server, stream)
		}),
	}
}

// betweenNodes are the calls that check what the controller has allowed their caller.
var betweenNodes = []string{
	nodeapi.Node_GetSource_FullMethodName, nodeapi.Node_SendSource_FullMethodName, nodeapi.Replication_ResumeSource_FullMethodName,
	nodeapi.Replication_UpdateCopy_FullMethodName, nodeapi.Replication_SendToCopy_FullMethodName,
}

func authorize(ctx context.Context, keys *pki.Keyring, method string) error {
	switch caller := pki.Caller(ctx); {
	case caller == pki.Identity{Role: pki.Controller}:
		return nil
	case strings.HasPrefix(method, "/"+nodeapi.Enrolment_ServiceDesc.ServiceName+"/"):
	// An older node pulls with calls of the controller's, whose key it can read anyway.
	case keys.TrustsSharedKeys():
		return nil
	case caller.Node != "" && slices.Contains(betweenNodes, method):
		return nil
	}
	return status.Errorf(codes.PermissionDenied, "only the controller may call %s", path.Base(method))
}

// RegisterEnrolment lets a controller certify this node's key.
func (c Cluster) RegisterEnrolment(registrar grpc.ServiceRegistrar, keys *pki.Keyring, self ids.Node) {
	nodeapi.RegisterEnrolmentServer(registrar, enrolment{keys: keys, self: self, tokenFile: c.TokenFile})
}

type enrolment struct {
	nodeapi.UnimplementedEnrolmentServer
	keys      *pki.Keyring
	self      ids.Node
	tokenFile string
}

func (e enrolment) GetIdentity(context.Context, *nodeapi.GetIdentityRequest) (*nodeapi.Identity, error) {
	if e.tokenFile == "" {
		return nil, status.Error(codes.FailedPrecondition, "the plugin was started without --token-file")
	}
	token, err := os.ReadFile(e.tokenFile) // which the kubelet renews
	if err != nil {
		return nil, status.Errorf(codes.FailedPrecondition, "--token-file: %v", err)
	}
	return &nodeapi.Identity{Token: strings.TrimSpace(string(token)), Certificate: e.keys.Certificate(), OlderClients: e.keys.HasOlderClients()}, nil
}

func (e enrolment) SetCertificate(_ context.Context, r *nodeapi.SetCertificateRequest) (*nodeapi.SetCertificateResponse, error) {
	if err := e.keys.SetCertificate(e.self, r.GetCertificate()); err != nil {
		// The node may not have read a new authority yet.
		return nil, status.Errorf(codes.Unavailable, "the node cannot use the certificate: %v", err)
	}
	return &nodeapi.SetCertificateResponse{}, nil
}
