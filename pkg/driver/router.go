package driver

import (
	"context"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc"
	"k8s.io/klog/v2"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/api/socket"
	"github.com/nilfs-csi/nilfs-csi/internal/cluster"
	"github.com/nilfs-csi/nilfs-csi/internal/cluster/pki"
	"github.com/nilfs-csi/nilfs-csi/internal/controller/apiserver"
)

// ControllerConfig describes a controller. Its other fields are as in Config.
type ControllerConfig struct {
	Cluster        cluster.Cluster
	Endpoint       string
	Version        string
	MetricsAddress string
	// PluginAPI, if it has a listener, is the aggregated API for `kubectl nilfs`.
	PluginAPI apiserver.Config
}

// RunController serves the Controller service of a whole cluster until ctx ends,
// by passing each call to the node that it concerns. It keeps no state, so any
// number may run.
func RunController(ctx context.Context, config ControllerConfig) error {
	path, err := socketPath(config.Endpoint)
	if err != nil {
		return err
	}
	listener, err := socket.Listen(ctx, path)
	if err != nil {
		return err
	}
	p := newProcess(ctx, "", config.MetricsAddress)
	keys := config.Cluster.NewKeyring(pki.Controller)
	nodes := cluster.NewNodes(config.Cluster, keys)
	p.background(keys.Run)
	p.background(nodes.Run)
	if config.PluginAPI.Listener != nil {
		p.run(func(ctx context.Context) error {
			return apiserver.Run(ctx, config.PluginAPI, keys, nodes, config.Cluster.KeyRefresh)
		})
	}
	endpoint := p.newEndpoint(config.Version)
	r := router{api: config.Cluster.API, nodes: nodes}
	csi.RegisterControllerServer(endpoint, r)
	csi.RegisterGroupControllerServer(endpoint, r)
	csi.RegisterSnapshotMetadataServer(endpoint, r)
	klog.InfoS("Serving", "endpoint", config.Endpoint)
	p.serve(endpoint, listener)
	return p.wait()
}

// router is the controller services of a cluster. It checks no more of a request
// than it needs to find the node.
type router struct {
	csi.UnimplementedControllerServer
	csi.UnimplementedGroupControllerServer
	csi.UnimplementedSnapshotMetadataServer
	api   cluster.API
	nodes *cluster.Nodes
}

// method is a method of csi.ControllerClient.
type method[Request, Response any] func(csi.ControllerClient, context.Context, Request, ...grpc.CallOption) (Response, error)

// forward passes a call to the owner of the ID in one of the request's fields.
func forward[Request, Response any](ctx context.Context, r router, call method[Request, Response], request Request, kind ids.Kind, field, id string) (none Response, _ error) {
	peer, err := r.owner(kind, field, id)
	if err != nil {
		return none, err
	}
	return call(csi.NewControllerClient(peer), ctx, request)
}

func (r router) owner(kind ids.Kind, field, id string) (*cluster.Peer, error) {
	if id == "" {
		return nil, missing(field)
	}
	parsed, err := ids.Parse(kind, id)
	if err != nil {
		return nil, err
	}
	return r.nodes.Peer(parsed.Node), nil
}

func (router) ControllerGetCapabilities(ctx context.Context, request *csi.ControllerGetCapabilitiesRequest) (*csi.ControllerGetCapabilitiesResponse, error) {
	return controller{}.ControllerGetCapabilities(ctx, request)
}

func (r router) DeleteVolume(ctx context.Context, request *csi.DeleteVolumeRequest) (*csi.DeleteVolumeResponse, error) {
	response, err := forward(ctx, r, csi.ControllerClient.DeleteVolume, request, ids.Volume, "volume_id", request.GetVolumeId())
	if absent(err) {
		return &csi.DeleteVolumeResponse{}, nil
	}
	return response, err
}

func (r router) ControllerGetVolume(ctx context.Context, request *csi.ControllerGetVolumeRequest) (*csi.ControllerGetVolumeResponse, error) {
	return forward(ctx, r, csi.ControllerClient.ControllerGetVolume, request, ids.Volume, "volume_id", request.GetVolumeId())
}

func (r router) ControllerGetVolumeHealth(ctx context.Context, request *csi.ControllerGetVolumeHealthRequest) (*csi.ControllerGetVolumeHealthResponse, error) {
	return forward(ctx, r, csi.ControllerClient.ControllerGetVolumeHealth, request, ids.Volume, "volume_id", request.GetVolumeId())
}

func (r router) ControllerExpandVolume(ctx context.Context, request *csi.ControllerExpandVolumeRequest) (*csi.ControllerExpandVolumeResponse, error) {
	if request.GetCapacityRange() == nil {
		return nil, missing("capacity_range")
	}
	return forward(ctx, r, csi.ControllerClient.ControllerExpandVolume, request, ids.Volume, "volume_id", request.GetVolumeId())
}

func (r router) ControllerModifyVolume(ctx context.Context, request *csi.ControllerModifyVolumeRequest) (*csi.ControllerModifyVolumeResponse, error) {
	return forward(ctx, r, csi.ControllerClient.ControllerModifyVolume, request, ids.Volume, "volume_id", request.GetVolumeId())
}

func (r router) ValidateVolumeCapabilities(ctx context.Context, request *csi.ValidateVolumeCapabilitiesRequest) (*csi.ValidateVolumeCapabilitiesResponse, error) {
	if len(request.GetVolumeCapabilities()) == 0 {
		return nil, missing("volume_capabilities")
	}
	return forward(ctx, r, csi.ControllerClient.ValidateVolumeCapabilities, request, ids.Volume, "volume_id", request.GetVolumeId())
}

func (r router) CreateSnapshot(ctx context.Context, request *csi.CreateSnapshotRequest) (*csi.CreateSnapshotResponse, error) {
	if err := checkName(request.GetName()); err != nil {
		return nil, err
	}
	given := request.GetParameters()
	if err := checkClass(given); err != nil {
		return nil, err
	}
	if given[snapshotNamespaceKey] == "" || given[snapshotNameKey] == "" {
		return nil, unnamed(snapshotKind, "snapshotter")
	}
	object, err := r.api.VolumeSnapshot(ctx, given[snapshotNamespaceKey], given[snapshotNameKey], request.GetName())
	if err != nil {
		return nil, err
	}
	if ctx, request.Parameters, err = annotated(snapshotKind, object).attach(ctx, given); err != nil {
		return nil, err
	}
	return forward(ctx, r, csi.ControllerClient.CreateSnapshot, request, ids.Volume, "source_volume_id", request.GetSourceVolumeId())
}

func (r router) DeleteSnapshot(ctx context.Context, request *csi.DeleteSnapshotRequest) (*csi.DeleteSnapshotResponse, error) {
	response, err := forward(ctx, r, csi.ControllerClient.DeleteSnapshot, request, ids.Snapshot, "snapshot_id", request.GetSnapshotId())
	if absent(err) {
		return &csi.DeleteSnapshotResponse{}, nil
	}
	return response, err
}

func (r router) GetSnapshot(ctx context.Context, request *csi.GetSnapshotRequest) (*csi.GetSnapshotResponse, error) {
	return forward(ctx, r, csi.ControllerClient.GetSnapshot, request, ids.Snapshot, "snapshot_id", request.GetSnapshotId())
}
