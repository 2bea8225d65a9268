package driver

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/nilfs-csi/nilfs-csi/internal/api"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/protobuf/types/known/wrapperspb"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/node"
	"github.com/nilfs-csi/nilfs-csi/internal/pool"
)

// localController is the Controller service for the volumes of one node.
type localController struct {
	csi.UnimplementedControllerServer
	*driver
}

func (localController) ControllerGetCapabilities(context.Context, *csi.ControllerGetCapabilitiesRequest) (*csi.ControllerGetCapabilitiesResponse, error) {
	response := &csi.ControllerGetCapabilitiesResponse{}
	for _, t := range []csi.ControllerServiceCapability_RPC_Type{
		csi.ControllerServiceCapability_RPC_CREATE_DELETE_VOLUME,
		csi.ControllerServiceCapability_RPC_GET_VOLUME,
		csi.ControllerServiceCapability_RPC_LIST_VOLUMES,
		csi.ControllerServiceCapability_RPC_GET_CAPACITY,
		csi.ControllerServiceCapability_RPC_CLONE_VOLUME,
		csi.ControllerServiceCapability_RPC_EXPAND_VOLUME,
		csi.ControllerServiceCapability_RPC_CREATE_DELETE_SNAPSHOT,
		csi.ControllerServiceCapability_RPC_GET_SNAPSHOT,
		csi.ControllerServiceCapability_RPC_LIST_SNAPSHOTS,
		csi.ControllerServiceCapability_RPC_MODIFY_VOLUME,
		csi.ControllerServiceCapability_RPC_GET_VOLUME_HEALTH,
		csi.ControllerServiceCapability_RPC_LIST_VOLUME_HEALTH,
		csi.ControllerServiceCapability_RPC_SINGLE_NODE_MULTI_WRITER,
	} {
		response.Capabilities = append(response.Capabilities, &csi.ControllerServiceCapability{
			Type: &csi.ControllerServiceCapability_Rpc{Rpc: &csi.ControllerServiceCapability_RPC{Type: t}},
		})
	}
	return response, nil
}

func (c localController) DeleteVolume(ctx context.Context, request *csi.DeleteVolumeRequest) (*csi.DeleteVolumeResponse, error) {
	return &csi.DeleteVolumeResponse{}, c.inPoolOf(request.GetVolumeId(), func(n *node.Node) error { return n.Delete(ctx, request.GetVolumeId()) })
}

func (c localController) ControllerModifyVolume(ctx context.Context, request *csi.ControllerModifyVolumeRequest) (*csi.ControllerModifyVolumeResponse, error) {
	return &csi.ControllerModifyVolumeResponse{}, c.inPoolOf(request.GetVolumeId(), func(n *node.Node) error {
		return n.Modify(ctx, request.GetVolumeId(), func(v pool.Volume) (pool.Settings, error) {
			return modifySettings(v.Settings, request.GetMutableParameters(), v.Block)
		})
	})
}

func (c localController) ControllerGetVolume(_ context.Context, request *csi.ControllerGetVolumeRequest) (*csi.ControllerGetVolumeResponse, error) {
	_, v, err := c.volume(request.GetVolumeId())
	if err != nil {
		return nil, err
	}
	return &csi.ControllerGetVolumeResponse{Volume: c.csiVolume(v), Status: &csi.ControllerGetVolumeResponse_VolumeStatus{}}, nil
}

func (c localController) ListVolumes(_ context.Context, request *csi.ListVolumesRequest) (*csi.ListVolumesResponse, error) {
	page, err := parsePage(request.GetStartingToken(), request.GetMaxEntries())
	if err := cmp.Or(err, c.pools.Missing()); err != nil {
		return nil, err
	}
	volumes, next := c.pools.Volumes(page)
	response := &csi.ListVolumesResponse{NextToken: string(next)}
	for _, v := range volumes {
		if v.Inline == "" {
			response.Entries = append(response.Entries, &csi.ListVolumesResponse_Entry{Volume: c.csiVolume(v)})
		}
	}
	return response, nil
}

// parsePage reads a token, which is the key to go on from, and so stays good
// whatever is created or deleted between pages.
func parsePage(token string, limit int32) (pool.Page, error) {
	if err := api.CheckPageSize(limit); err != nil {
		return pool.Page{}, err
	}
	from, ok := ids.ParseKey(token)
	if !ok && token != "" {
		return pool.Page{}, fmt.Errorf("%w %.80q: start the listing again", api.ErrToken, token)
	}
	return pool.Page{From: from, Limit: int(limit)}, nil
}

func (c localController) ValidateVolumeCapabilities(_ context.Context, request *csi.ValidateVolumeCapabilitiesRequest) (*csi.ValidateVolumeCapabilitiesResponse, error) {
	accesses, unmet := c.parseAccesses(request.GetVolumeCapabilities())
	if errors.Is(unmet, api.ErrInvalid) {
		return nil, unmet
	}
	settings, err := parseSettings(request.GetParameters(), request.GetMutableParameters(), false)
	if err != nil && len(request.GetMutableParameters()) == 0 {
		return nil, err
	}
	_, v, err := c.volume(request.GetVolumeId())
	if err != nil {
		return nil, err
	}
	_, immutable := modifySettings(v.Settings, request.GetMutableParameters(), v.Block)
	unmet = cmp.Or(unmet, immutable)
	for _, a := range accesses {
		unmet = cmp.Or(unmet, a.Fits(v))
	}
	switch {
	case unmet != nil:
		return &csi.ValidateVolumeCapabilitiesResponse{Message: unmet.Error()}, nil
	case len(ownParameters(request.GetParameters())) > 0 && settings != v.Settings:
		return &csi.ValidateVolumeCapabilitiesResponse{Message: "the volume was made with other parameters"}, nil
	}
	return &csi.ValidateVolumeCapabilitiesResponse{Confirmed: &csi.ValidateVolumeCapabilitiesResponse_Confirmed{
		VolumeContext:      request.GetVolumeContext(),
		VolumeCapabilities: request.GetVolumeCapabilities(),
		Parameters:         request.GetParameters(),
		MutableParameters:  request.GetMutableParameters(),
	}}, nil
}

func (c localController) GetCapacity(_ context.Context, request *csi.GetCapacityRequest) (*csi.GetCapacityResponse, error) {
	settings, err := parseSettings(request.GetParameters(), nil, false)
	if err != nil {
		return nil, err
	}
	n, err := c.pools.Named(settings.Pool)
	// As for any bad parameter, it is CreateVolume that can tell the claim's owner.
	if errors.Is(err, node.ErrNoSuchPool) {
		n, err = c.pools.Default, nil
	}
	possible := err == nil && n.CanServe(settings, false) == nil && c.within(request.GetAccessibleTopology())
	for _, capability := range request.GetVolumeCapabilities() {
		// The provisioner asks with a capability whose access mode is unknown.
		if capability.GetAccessMode().GetMode() != csi.VolumeCapability_AccessMode_UNKNOWN {
			a, err := c.parseAccess(capability)
			possible = possible && err == nil && n.CanServe(settings, a.Block) == nil
		}
	}
	var size int64
	if possible {
		if size, err = n.Pool.Capacity(settings); err != nil {
			return nil, err
		}
	}
	return &csi.GetCapacityResponse{AvailableCapacity: size, MaximumVolumeSize: wrapperspb.Int64(size)}, nil
}

func (d *driver) csiVolume(v pool.Volume) *csi.Volume {
	volume := &csi.Volume{
		VolumeId:           d.id(ids.Volume, v.Key),
		CapacityBytes:      v.Size,
		AccessibleTopology: []*csi.Topology{d.topology()},
	}
	if _, err := ids.Parse(ids.Snapshot, v.Source); err == nil {
		volume.ContentSource = &csi.VolumeContentSource{Type: &csi.VolumeContentSource_Snapshot{
			Snapshot: &csi.VolumeContentSource_SnapshotSource{SnapshotId: v.Source},
		}}
	} else if v.Source != "" {
		volume.ContentSource = &csi.VolumeContentSource{Type: &csi.VolumeContentSource_Volume{
			Volume: &csi.VolumeContentSource_VolumeSource{VolumeId: v.Source},
		}}
	}
	return volume
}
