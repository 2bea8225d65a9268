// Package nodeapi is the gRPC API of a node plugin, which node.proto defines.
// The rest of the driver uses it through Service. Whatever it takes to work with
// a release from before node.proto is in legacy.go.
package nodeapi

import (
	"context"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc"
	"google.golang.org/grpc/metadata"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/nilfs-csi/nilfs-csi/internal/api"
	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/api/kubectlapi"
	"github.com/nilfs-csi/nilfs-csi/internal/api/when"
)

// Service is the node API, at either end. Its errors have gRPC codes.
type Service interface {
	// HasVolume reports whether the node has, or is making, the volume of that name.
	HasVolume(ctx context.Context, name string) (bool, error)
	CreateVolume(ctx context.Context, r *CreateVolumeRequest) (*csi.CreateVolumeResponse, error)
	CreateSnapshot(ctx context.Context, r *CreateSnapshotRequest) (*csi.CreateSnapshotResponse, error)
	AllowPull(ctx context.Context, r *AllowPullRequest) error
	GetSource(ctx context.Context, r *SourceRequest) (*Source, error)
	SendSource(ctx context.Context, r *SourceRequest, stream io.Writer) error
	// RunOperation works on the volume q.Volume. The upload may be nil. The node
	// sees it end only if it ends well.
	RunOperation(ctx context.Context, op kubectlapi.Operation, q kubectlapi.Query, upload io.Reader, reply io.Writer) error
	ListDeleted(ctx context.Context) (*ListDeletedResponse, error)
	Undelete(ctx context.Context, r *UndeleteRequest) error
	// GrantArchives calls grant whenever the node wants something, until either end fails.
	GrantArchives(ctx context.Context, grant Granter) error
	RestoreArchive(ctx context.Context, r *RestoreArchiveRequest) (*csi.CreateVolumeResponse, error)
}

// Granter answers a node's wants.
type Granter func(*ArchiveWants) (*ArchiveGrants, error)

// MomentOf gives a request's form in a message, which is nil for the present.
func MomentOf(r when.Request) *Moment {
	if !r.Past {
		return nil
	}
	return &Moment{At: r.Text, Kind: r.Kind, Created: timestamppb.New(r.Created), Fault: r.Fault, Gone: r.Gone}
}

// Request undoes MomentOf.
func (m *Moment) Request() when.Request {
	if m == nil {
		return when.Request{}
	}
	return when.Request{Past: true, Text: m.GetAt(), Kind: m.GetKind(), Created: m.GetCreated().AsTime(), Fault: m.GetFault(), Gone: m.GetGone()}
}

// authoritySuffix follows a node's key in the authority of a call.
const authoritySuffix = ".node." + api.DriverName

// Addressed gives the options of a connection whose calls are meant for one node.
// A pod's address can pass to another node, and a shared key names none.
func Addressed(node ids.Node) []grpc.DialOption {
	return append(legacyAddressed(node), grpc.WithAuthority(string(node)+authoritySuffix))
}

// CheckAddressee fails if an incoming call was meant for another node.
func CheckAddressee(ctx context.Context, self ids.Node) error {
	addressees := legacyAddressees(ctx)
	for _, authority := range metadata.ValueFromIncomingContext(ctx, ":authority") {
		if node, named := strings.CutSuffix(authority, authoritySuffix); named {
			addressees = append(addressees, node)
		}
	}
	if slices.ContainsFunc(addressees, func(node string) bool { return node != string(self) }) {
		return fmt.Errorf("%w: its address now belongs to node %s", api.ErrUnavailable, self)
	}
	return nil
}
