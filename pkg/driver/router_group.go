package driver

import (
	"context"

	"github.com/container-storage-interface/spec/lib/go/csi"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
)

const (
	groupKind         = "VolumeGroupSnapshot"
	groupNameKey      = sidecarPrefix + "volumegroupsnapshot/name"
	groupNamespaceKey = sidecarPrefix + "volumegroupsnapshot/namespace"
)

func (router) GroupControllerGetCapabilities(ctx context.Context, request *csi.GroupControllerGetCapabilitiesRequest) (*csi.GroupControllerGetCapabilitiesResponse, error) {
	return groupController{}.GroupControllerGetCapabilities(ctx, request)
}

func (r router) CreateVolumeGroupSnapshot(ctx context.Context, request *csi.CreateVolumeGroupSnapshotRequest) (*csi.CreateVolumeGroupSnapshotResponse, error) {
	if err := checkGroup(request); err != nil {
		return nil, err
	}
	// Whoever asks for a past moment must not get the present.
	if given := request.GetParameters(); given[groupNamespaceKey] != "" && given[groupNameKey] != "" {
		object, err := r.api.VolumeGroupSnapshot(ctx, given[groupNamespaceKey], given[groupNameKey], request.GetName())
		if err != nil {
			return nil, err
		}
		if m := annotated(groupKind, object); m.past && !m.Gone {
			return nil, hopeless(groupKind, invalidf("a group snapshot is always of the present, and takes no annotation that starts with %s", annotationPrefix))
		}
	}
	peer, err := r.owner(ids.Volume, "source_volume_ids", request.GetSourceVolumeIds()[0])
	if err != nil {
		return nil, err
	}
	return csi.NewGroupControllerClient(peer).CreateVolumeGroupSnapshot(ctx, request)
}

func (r router) GetVolumeGroupSnapshot(ctx context.Context, request *csi.GetVolumeGroupSnapshotRequest) (*csi.GetVolumeGroupSnapshotResponse, error) {
	peer, err := r.owner(ids.Group, "group_snapshot_id", request.GetGroupSnapshotId())
	if err != nil {
		return nil, err
	}
	return csi.NewGroupControllerClient(peer).GetVolumeGroupSnapshot(ctx, request)
}

func (r router) DeleteVolumeGroupSnapshot(ctx context.Context, request *csi.DeleteVolumeGroupSnapshotRequest) (*csi.DeleteVolumeGroupSnapshotResponse, error) {
	peer, err := r.owner(ids.Group, "group_snapshot_id", request.GetGroupSnapshotId())
	if absent(err) {
		return &csi.DeleteVolumeGroupSnapshotResponse{}, nil
	} else if err != nil {
		return nil, err
	}
	return csi.NewGroupControllerClient(peer).DeleteVolumeGroupSnapshot(ctx, request)
}
