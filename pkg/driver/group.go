package driver

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/nilfs-csi/nilfs-csi/internal/api"
	"github.com/nilfs-csi/nilfs-csi/internal/node"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/pool"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

type groupController struct {
	csi.UnimplementedGroupControllerServer
	*driver
}

func (groupController) GroupControllerGetCapabilities(context.Context, *csi.GroupControllerGetCapabilitiesRequest) (*csi.GroupControllerGetCapabilitiesResponse, error) {
	return &csi.GroupControllerGetCapabilitiesResponse{Capabilities: []*csi.GroupControllerServiceCapability{{
		Type: &csi.GroupControllerServiceCapability_Rpc{Rpc: &csi.GroupControllerServiceCapability_RPC{
			Type: csi.GroupControllerServiceCapability_RPC_CREATE_DELETE_GET_VOLUME_GROUP_SNAPSHOT,
		}},
	}}}, nil
}

// checkGroup checks all that needs no node to tell.
func checkGroup(request *csi.CreateVolumeGroupSnapshotRequest, owner func(ids.ID) (ids.Node, error)) error {
	volumes := slices.Sorted(slices.Values(request.GetSourceVolumeIds()))
	// Kubernetes' storage suite repeats this field of the class among its parameters.
	names := slices.DeleteFunc(ownParameters(request.GetParameters()), func(name string) bool { return name == "deletionPolicy" })
	switch err := checkName(request.GetName()); {
	case err != nil:
		return err
	case len(names) > 0:
		return api.Invalidf("unknown parameter %.80q: a group snapshot takes none, and is always of the present", names[0])
	case len(volumes) == 0 || volumes[0] == "":
		return api.Missing("an ID in source_volume_ids")
	}
	var first ids.Node
	for i, id := range volumes {
		parsed, err := ids.Parse(ids.Volume, id)
		var node ids.Node
		if err == nil {
			node, err = owner(parsed)
		}
		switch first = cmp.Or(first, node); {
		case err != nil:
			return err
		case i > 0 && id == volumes[i-1]:
			return api.Invalidf("source_volume_ids has %s twice", id)
		case node != first:
			return fmt.Errorf("the volumes are on the nodes %s and %s: %w", first, node, errSpread)
		}
	}
	return nil
}

func (c groupController) CreateVolumeGroupSnapshot(ctx context.Context, request *csi.CreateVolumeGroupSnapshotRequest) (*csi.CreateVolumeGroupSnapshotResponse, error) {
	if err := checkGroup(request, c.pools.Owner); err != nil {
		return nil, err
	}
	var volumes []ids.Key
	var home *node.Node
	for _, id := range request.GetSourceVolumeIds() {
		n, key, err := c.locate(ids.Volume, "source_volume_ids", id)
		if err != nil {
			return nil, err
		}
		// One that is in no pool is for CreateGroup to refuse.
		if volumes = append(volumes, key); !n.Pool.Holds(key) {
			continue
		}
		if home = cmp.Or(home, n); home != n {
			return nil, errPools
		}
	}
	home = cmp.Or(home, c.pools.Default)
	if err := c.checkNameIsFree(ids.Group, request.GetName(), home); err != nil {
		return nil, err
	}
	g, err := home.Snapshots.CreateGroup(ctx, request.GetName(), volumes)
	if errors.Is(err, nilfs.ErrBusy) {
		return nil, fmt.Errorf("%w: %w", err, errRetry)
	} else if err != nil {
		return nil, err
	}
	group, err := c.csiGroup(g)
	if err != nil {
		return nil, err
	}
	var sources []string
	for _, s := range group.GetSnapshots() {
		sources = append(sources, s.GetSourceVolumeId())
	}
	if !sameIDs(sources, request.GetSourceVolumeIds()) {
		return nil, fmt.Errorf("group snapshot %q %w, of other volumes", g.Name, api.ErrConflict)
	}
	return &csi.CreateVolumeGroupSnapshotResponse{GroupSnapshot: group}, nil
}

func (c groupController) GetVolumeGroupSnapshot(_ context.Context, request *csi.GetVolumeGroupSnapshotRequest) (*csi.GetVolumeGroupSnapshotResponse, error) {
	g, err := c.group(request.GetGroupSnapshotId(), request.GetSnapshotIds())
	if err != nil {
		return nil, err
	}
	group, err := c.csiGroup(g)
	return &csi.GetVolumeGroupSnapshotResponse{GroupSnapshot: group}, err
}

func (c groupController) DeleteVolumeGroupSnapshot(ctx context.Context, request *csi.DeleteVolumeGroupSnapshotRequest) (*csi.DeleteVolumeGroupSnapshotResponse, error) {
	g, err := c.group(request.GetGroupSnapshotId(), request.GetSnapshotIds())
	if errors.Is(err, ids.ErrMalformed) {
		return &csi.DeleteVolumeGroupSnapshotResponse{}, nil
	} else if err != nil && !node.Absent(err) {
		return nil, err
	}
	// Without its record, an earlier try may still have left members.
	for _, n := range c.pools.All() {
		if err := n.Snapshots.DeleteGroup(ctx, g.Key); err != nil {
			return nil, err
		}
	}
	return &csi.DeleteVolumeGroupSnapshotResponse{}, nil
}

// group checks the members that a caller names, if any. It gives the key even
// of a group that does not exist.
func (c groupController) group(id string, members []string) (pool.Group, error) {
	n, key, err := c.locate(ids.Group, "group_snapshot_id", id)
	if err != nil {
		return pool.Group{}, err
	}
	g, err := n.Pool.Group(key)
	if err != nil {
		return pool.Group{Key: key}, err
	}
	var actual []string
	for _, member := range g.Snapshots {
		actual = append(actual, c.id(ids.Snapshot, member))
	}
	if len(members) > 0 && !sameIDs(actual, members) {
		return g, api.Invalidf("snapshot_ids are not the members of %s, which are %s", id, actual)
	}
	return g, nil
}

func sameIDs(a, b []string) bool {
	return slices.Equal(slices.Sorted(slices.Values(a)), slices.Sorted(slices.Values(b)))
}

func (c groupController) csiGroup(g pool.Group) (*csi.VolumeGroupSnapshot, error) {
	group := &csi.VolumeGroupSnapshot{GroupSnapshotId: c.id(ids.Group, g.Key), CreationTime: timestamppb.New(g.Created), ReadyToUse: true}
	for _, key := range g.Snapshots {
		r, err := cmp.Or(c.pools.Holder(ids.Snapshot, key), c.pools.Default).Pool.Snapshot(key)
		if node.Absent(err) {
			continue
		} else if err != nil {
			return nil, err
		}
		member := c.csiSnapshot(r)
		member.GroupSnapshotId = group.GetGroupSnapshotId()
		group.Snapshots = append(group.Snapshots, member)
	}
	return group, nil
}
