package controller

import (
	"cmp"
	"context"
	"errors"

	"github.com/nilfs-csi/nilfs-csi/internal/api"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
)

// CreateVolumeGroupSnapshot needs a request that has volumes, all on one node.
func (r Router) CreateVolumeGroupSnapshot(ctx context.Context, request *csi.CreateVolumeGroupSnapshotRequest) (*csi.CreateVolumeGroupSnapshotResponse, error) {
	// Whoever asks for a past moment must not get the present.
	if given := request.GetParameters(); given[api.GroupNamespaceKey] != "" && given[api.GroupNameKey] != "" {
		object, err := r.objects.VolumeGroupSnapshot(ctx, given[api.GroupNamespaceKey], given[api.GroupNameKey], request.GetName())
		if err != nil {
			return nil, err
		}
		if m := annotated(groupKind, object); m.Past && !m.Gone {
			return nil, m.Permanent(api.Invalidf("a group snapshot is always of the present, and takes no annotation that starts with %s", annotationPrefix))
		}
	}
	peer, err := r.owner(ids.Volume, "source_volume_ids", request.GetSourceVolumeIds()[0])
	if err != nil {
		return nil, err
	}
	return csi.NewGroupControllerClient(peer).CreateVolumeGroupSnapshot(ctx, request)
}

func (r Router) GetVolumeGroupSnapshot(ctx context.Context, request *csi.GetVolumeGroupSnapshotRequest) (*csi.GetVolumeGroupSnapshotResponse, error) {
	peer, err := r.owner(ids.Group, "group_snapshot_id", request.GetGroupSnapshotId())
	if err != nil {
		return nil, err
	}
	return csi.NewGroupControllerClient(peer).GetVolumeGroupSnapshot(ctx, request)
}

func (r Router) DeleteVolumeGroupSnapshot(ctx context.Context, request *csi.DeleteVolumeGroupSnapshotRequest) (*csi.DeleteVolumeGroupSnapshotResponse, error) {
	peer, err := r.owner(ids.Group, "group_snapshot_id", request.GetGroupSnapshotId())
	if errors.Is(err, ids.ErrMalformed) {
		return &csi.DeleteVolumeGroupSnapshotResponse{}, nil
	} else if err != nil {
		return nil, err
	}
	// A member that has moved with its volume has left the group, whose node may be gone by now.
	stayed := len(request.GetSnapshotIds()) == 0
	for _, member := range request.GetSnapshotIds() {
		id, err := ids.Parse(ids.Snapshot, member)
		if owner, _ := r.nodes.Owner(id); err != nil || id.Node != peer.Node || owner == peer.Node {
			stayed = true
		}
	}
	response, err := csi.NewGroupControllerClient(peer).DeleteVolumeGroupSnapshot(ctx, request)
	if err != nil && (stayed || status.Code(err) != codes.Unavailable) {
		return nil, err
	}
	for _, member := range request.GetSnapshotIds() {
		if id, err := ids.Parse(ids.Snapshot, member); err == nil && r.nodes.HasMoved(id) {
			if _, err := r.DeleteSnapshot(ctx, &csi.DeleteSnapshotRequest{SnapshotId: member}); err != nil {
				return nil, err
			}
		}
	}
	return cmp.Or(response, &csi.DeleteVolumeGroupSnapshotResponse{}), nil
}
