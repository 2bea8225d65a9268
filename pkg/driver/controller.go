package driver

import (
	"context"
	"errors"
	"fmt"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/protobuf/types/known/wrapperspb"

	"github.com/nilfs-csi/nilfs-csi/internal/ident"
	"github.com/nilfs-csi/nilfs-csi/internal/mount"
	"github.com/nilfs-csi/nilfs-csi/internal/pool"
)

type controller struct {
	csi.UnimplementedControllerServer
	*driver
}

func (controller) ControllerGetCapabilities(context.Context, *csi.ControllerGetCapabilitiesRequest) (*csi.ControllerGetCapabilitiesResponse, error) {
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
	} {
		response.Capabilities = append(response.Capabilities, &csi.ControllerServiceCapability{
			Type: &csi.ControllerServiceCapability_Rpc{Rpc: &csi.ControllerServiceCapability_RPC{Type: t}},
		})
	}
	return response, nil
}

func (c controller) DeleteVolume(ctx context.Context, request *csi.DeleteVolumeRequest) (*csi.DeleteVolumeResponse, error) {
	key, unlock, err := c.lockVolume(ctx, request.GetVolumeId())
	if absent(err) {
		return &csi.DeleteVolumeResponse{}, nil
	} else if err != nil {
		return nil, err
	}
	defer unlock()
	if _, err = c.pool.Volume(key); err == nil {
		err = c.checkIdle(ctx, key)
	}
	if err != nil && !absent(err) {
		return nil, err
	}
	return &csi.DeleteVolumeResponse{}, c.pool.Delete(key)
}

// checkIdle fails if a volume is mounted, even by a dead server, or if
// something else is writing to it.
func (d *driver) checkIdle(ctx context.Context, key ident.Key) error {
	mounts, err := mount.Of(d.pool.Image(key))
	if err != nil {
		return err
	}
	if len(mounts) > 0 {
		return fmt.Errorf("volume %s is %w: it is mounted at %s", key, errInUse, mounts[0].Path)
	}
	return mount.WaitUnlocked(ctx, d.pool.Image(key), mount.Grace)
}

func (c controller) ControllerGetVolume(_ context.Context, request *csi.ControllerGetVolumeRequest) (*csi.ControllerGetVolumeResponse, error) {
	v, err := c.volume(request.GetVolumeId())
	if err != nil {
		return nil, err
	}
	return &csi.ControllerGetVolumeResponse{Volume: c.csiVolume(v), Status: &csi.ControllerGetVolumeResponse_VolumeStatus{}}, nil
}

func (c controller) ListVolumes(_ context.Context, request *csi.ListVolumesRequest) (*csi.ListVolumesResponse, error) {
	page, err := parsePage(request.GetStartingToken(), request.GetMaxEntries())
	if err != nil {
		return nil, err
	}
	volumes, next := c.pool.Volumes(page)
	response := &csi.ListVolumesResponse{NextToken: string(next)}
	for _, v := range volumes {
		response.Entries = append(response.Entries, &csi.ListVolumesResponse_Entry{Volume: c.csiVolume(v)})
	}
	return response, nil
}

// parsePage reads a token, which is the key to go on from, and so stays good
// whatever is created or deleted between pages.
func parsePage(token string, limit int32) (pool.Page, error) {
	if limit < 0 {
		return pool.Page{}, invalidf("max_entries is negative")
	}
	from, ok := ident.ParseKey(token)
	if !ok && token != "" {
		return pool.Page{}, fmt.Errorf("%w %.80q: start the listing again", errToken, token)
	}
	return pool.Page{From: from, Limit: int(limit)}, nil
}

func (c controller) ValidateVolumeCapabilities(_ context.Context, request *csi.ValidateVolumeCapabilitiesRequest) (*csi.ValidateVolumeCapabilitiesResponse, error) {
	unmet := c.checkCapabilities(request.GetVolumeCapabilities())
	if errors.Is(unmet, errInvalid) {
		return nil, unmet
	}
	settings, err := parseSettings(request.GetParameters())
	if err != nil {
		return nil, err
	}
	v, err := c.volume(request.GetVolumeId())
	switch {
	case err != nil:
		return nil, err
	case unmet != nil:
		return &csi.ValidateVolumeCapabilitiesResponse{Message: unmet.Error()}, nil
	case len(request.GetMutableParameters()) > 0:
		return &csi.ValidateVolumeCapabilitiesResponse{Message: "mutable parameters are not supported"}, nil
	case len(ownParameters(request.GetParameters())) > 0 && settings != v.Settings:
		return &csi.ValidateVolumeCapabilitiesResponse{Message: "the volume was made with other parameters"}, nil
	}
	return &csi.ValidateVolumeCapabilitiesResponse{Confirmed: &csi.ValidateVolumeCapabilitiesResponse_Confirmed{
		VolumeContext:      request.GetVolumeContext(),
		VolumeCapabilities: request.GetVolumeCapabilities(),
		Parameters:         request.GetParameters(),
	}}, nil
}

func (c controller) GetCapacity(_ context.Context, request *csi.GetCapacityRequest) (*csi.GetCapacityResponse, error) {
	settings, err := parseSettings(request.GetParameters())
	if err != nil {
		return nil, err
	}
	_, noBackend := c.backend(settings)
	possible := noBackend == nil && c.within(request.GetAccessibleTopology())
	for _, capability := range request.GetVolumeCapabilities() {
		// The provisioner asks with a capability whose access mode is unknown.
		if capability.GetAccessMode().GetMode() != csi.VolumeCapability_AccessMode_UNKNOWN {
			_, err := c.mountOptions(capability)
			possible = possible && err == nil
		}
	}
	var size int64
	if possible {
		if size, err = c.pool.Capacity(settings); err != nil {
			return nil, err
		}
	}
	return &csi.GetCapacityResponse{AvailableCapacity: size, MaximumVolumeSize: wrapperspb.Int64(size)}, nil
}

func (c controller) csiVolume(v pool.Volume) *csi.Volume {
	volume := &csi.Volume{
		VolumeId:           c.id(ident.Volume, v.Key),
		CapacityBytes:      v.Size,
		AccessibleTopology: []*csi.Topology{c.topology()},
	}
	if _, err := ident.Parse(ident.Snapshot, v.Source); err == nil {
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
