// Package controller passes each CSI call of a cluster to the node that it
// concerns, and chooses the node for a new volume. It keeps no state, so any
// number may run. docs/architecture.md gives the reasoning.
package controller

import (
	"context"
	"errors"

	"github.com/nilfs-csi/nilfs-csi/internal/api"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/api/nodeapi"
	"github.com/nilfs-csi/nilfs-csi/internal/cluster"
	"github.com/nilfs-csi/nilfs-csi/internal/controller/catalog"
)

// Router implements the controller services of CSI for a cluster. It checks no
// more of a request than it needs to find the node.
type Router struct {
	csi.UnimplementedControllerServer
	csi.UnimplementedGroupControllerServer
	csi.UnimplementedSnapshotMetadataServer
	objects cluster.API
	nodes   *Nodes
	stores  *catalog.Stores
}

// NewRouter gives a router that reads claims and snapshots from objects.
func NewRouter(objects cluster.API, nodes *Nodes, stores *catalog.Stores) Router {
	return Router{objects: objects, nodes: nodes, stores: stores}
}

// method is a method of csi.ControllerClient.
type method[Request, Response any] func(csi.ControllerClient, context.Context, Request, ...grpc.CallOption) (Response, error)

// forward passes a call to the owner of the ID in one of the request's fields.
// A node takes another's ID only for what it has, so the call names the owner, which can then tell of an absence.
func forward[Request proto.Message, Response any](ctx context.Context, r Router, call method[Request, Response], request Request, kind ids.Kind, field protoreflect.Name) (none Response, _ error) {
	named := request.ProtoReflect().Descriptor().Fields().ByName(field)
	text := request.ProtoReflect().Get(named).String()
	peer, err := r.owner(kind, string(field), text)
	if err != nil {
		return none, err
	}
	if id, _ := ids.Parse(kind, text); id.Node != peer.Node { // owner has parsed it
		request, id.Node = proto.CloneOf(request), peer.Node
		request.ProtoReflect().Set(named, protoreflect.ValueOfString(id.String()))
	}
	return call(csi.NewControllerClient(peer), ctx, request)
}

func (r Router) owner(kind ids.Kind, field, id string) (*cluster.Peer, error) {
	if id == "" {
		return nil, api.Missing(field)
	}
	parsed, err := ids.Parse(kind, id)
	if err != nil {
		return nil, err
	}
	return r.nodes.PeerOf(parsed)
}

// Owner gives the node that has what an ID names.
func (r Router) Owner(id ids.ID) (ids.Node, error) { return r.nodes.Owner(id) }

func (r Router) DeleteVolume(ctx context.Context, request *csi.DeleteVolumeRequest) (*csi.DeleteVolumeResponse, error) {
	response, err := forward(ctx, r, csi.ControllerClient.DeleteVolume, request, ids.Volume, "volume_id")
	if errors.Is(err, ids.ErrMalformed) {
		return &csi.DeleteVolumeResponse{}, nil
	}
	return response, err
}

func (r Router) ControllerGetVolume(ctx context.Context, request *csi.ControllerGetVolumeRequest) (*csi.ControllerGetVolumeResponse, error) {
	return forward(ctx, r, csi.ControllerClient.ControllerGetVolume, request, ids.Volume, "volume_id")
}

func (r Router) ControllerGetVolumeHealth(ctx context.Context, request *csi.ControllerGetVolumeHealthRequest) (*csi.ControllerGetVolumeHealthResponse, error) {
	response, err := forward(ctx, r, csi.ControllerClient.ControllerGetVolumeHealth, request, ids.Volume, "volume_id")
	if health := response.GetVolumeHealth(); health != nil {
		health.VolumeId = request.GetVolumeId()
	}
	return response, err
}

func (r Router) ControllerExpandVolume(ctx context.Context, request *csi.ControllerExpandVolumeRequest) (*csi.ControllerExpandVolumeResponse, error) {
	return forward(ctx, r, csi.ControllerClient.ControllerExpandVolume, request, ids.Volume, "volume_id")
}

func (r Router) ControllerModifyVolume(ctx context.Context, request *csi.ControllerModifyVolumeRequest) (*csi.ControllerModifyVolumeResponse, error) {
	return forward(ctx, r, csi.ControllerClient.ControllerModifyVolume, request, ids.Volume, "volume_id")
}

func (r Router) ValidateVolumeCapabilities(ctx context.Context, request *csi.ValidateVolumeCapabilitiesRequest) (*csi.ValidateVolumeCapabilitiesResponse, error) {
	return forward(ctx, r, csi.ControllerClient.ValidateVolumeCapabilities, request, ids.Volume, "volume_id")
}

func (r Router) CreateSnapshot(ctx context.Context, request *csi.CreateSnapshotRequest) (*csi.CreateSnapshotResponse, error) {
	given := request.GetParameters()
	if err := checkClass(given); err != nil {
		return nil, err
	}
	if given[api.SnapshotNamespaceKey] == "" || given[api.SnapshotNameKey] == "" {
		return nil, unnamed(snapshotKind, "snapshotter")
	}
	object, err := r.objects.VolumeSnapshot(ctx, given[api.SnapshotNamespaceKey], given[api.SnapshotNameKey], request.GetName())
	if err != nil {
		return nil, err
	}
	peer, err := r.owner(ids.Volume, "source_volume_id", request.GetSourceVolumeId())
	if err != nil {
		return nil, err
	}
	m := annotated(snapshotKind, object)
	response, err := peer.API().CreateSnapshot(ctx, &nodeapi.CreateSnapshotRequest{Request: request, Moment: nodeapi.MomentOf(m)})
	if err == nil {
		r.explain(ctx, request.GetSourceVolumeId(), m, cluster.Notice{
			Snapshot: true, Namespace: given[api.SnapshotNamespaceKey], Name: given[api.SnapshotNameKey], UID: object.UID,
		})
	}
	return response, err
}

func (r Router) DeleteSnapshot(ctx context.Context, request *csi.DeleteSnapshotRequest) (*csi.DeleteSnapshotResponse, error) {
	response, err := forward(ctx, r, csi.ControllerClient.DeleteSnapshot, request, ids.Snapshot, "snapshot_id")
	if errors.Is(err, ids.ErrMalformed) {
		return &csi.DeleteSnapshotResponse{}, nil
	}
	return response, err
}

func (r Router) GetSnapshot(ctx context.Context, request *csi.GetSnapshotRequest) (*csi.GetSnapshotResponse, error) {
	return forward(ctx, r, csi.ControllerClient.GetSnapshot, request, ids.Snapshot, "snapshot_id")
}
