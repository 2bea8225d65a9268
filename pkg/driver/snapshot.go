package driver

import (
	"context"
	"fmt"

	"github.com/nilfs-csi/nilfs-csi/internal/api"
	"github.com/nilfs-csi/nilfs-csi/internal/node"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/api/nodeapi"
	"github.com/nilfs-csi/nilfs-csi/internal/pool"
)

func (c localController) CreateSnapshot(ctx context.Context, request *csi.CreateSnapshotRequest) (*csi.CreateSnapshotResponse, error) {
	return c.createSnapshot(ctx, &nodeapi.CreateSnapshotRequest{Request: request})
}

func (d *driver) createSnapshot(ctx context.Context, call *nodeapi.CreateSnapshotRequest) (*csi.CreateSnapshotResponse, error) {
	request := call.GetRequest()
	if err := checkName(request.GetName()); err != nil {
		return nil, err
	}
	if names := ownParameters(withoutMoment(request.GetParameters())); len(names) > 0 {
		return nil, api.Invalidf("unknown parameter %.80q: a snapshot takes only %s", names[0], api.AtParameter)
	}
	n, volume, err := d.locate(ids.Volume, "source_volume_id", request.GetSourceVolumeId())
	if err != nil {
		return nil, err
	}
	if err := d.checkNameIsFree(ids.Snapshot, request.GetName(), n); err != nil {
		return nil, err
	}
	m := momentOf(call.GetMoment(), request.GetParameters())
	at, err := node.AwaitMoment(ctx, m)
	if err != nil {
		return nil, err
	}
	r, err := n.Snapshots.Create(ctx, request.GetName(), volume, at)
	if err != nil {
		return nil, err
	}
	if r.Volume != volume {
		return nil, fmt.Errorf("snapshot %q %w, of volume %s", r.Name, api.ErrConflict, d.id(ids.Volume, r.Volume))
	}
	if !m.Matches(r.At) {
		return nil, fmt.Errorf("snapshot %q %w, of another moment", r.Name, api.ErrConflict)
	}
	return &csi.CreateSnapshotResponse{Snapshot: d.csiSnapshot(r)}, nil
}

// checkNameIsFree fails if another pool than n has a snapshot or a group of that name, and so its ID.
func (d *driver) checkNameIsFree(kind ids.Kind, name string, n *node.Node) error {
	if other := d.pools.Holder(kind, ids.KeyOf(kind, name, 0)); other != nil && other != n {
		return fmt.Errorf("snapshot %q %w, in another pool", name, api.ErrConflict)
	}
	return nil
}

func (c localController) DeleteSnapshot(ctx context.Context, request *csi.DeleteSnapshotRequest) (*csi.DeleteSnapshotResponse, error) {
	n, key, err := c.locate(ids.Snapshot, "snapshot_id", request.GetSnapshotId())
	if node.Absent(err) {
		return &csi.DeleteSnapshotResponse{}, nil
	} else if err != nil {
		return nil, err
	}
	return &csi.DeleteSnapshotResponse{}, n.Snapshots.Delete(ctx, key)
}

func (c localController) GetSnapshot(_ context.Context, request *csi.GetSnapshotRequest) (*csi.GetSnapshotResponse, error) {
	_, r, err := c.snapshot(request.GetSnapshotId())
	if err != nil {
		return nil, err
	}
	return &csi.GetSnapshotResponse{Snapshot: c.csiSnapshot(r)}, nil
}

func (c localController) ListSnapshots(_ context.Context, request *csi.ListSnapshotsRequest) (*csi.ListSnapshotsResponse, error) {
	refs, next, err := c.findSnapshots(request)
	if err != nil && !node.Absent(err) {
		return nil, err
	}
	response := &csi.ListSnapshotsResponse{NextToken: string(next)}
	for _, r := range refs {
		response.Entries = append(response.Entries, &csi.ListSnapshotsResponse_Entry{Snapshot: c.csiSnapshot(r)})
	}
	return response, nil
}

func (c localController) findSnapshots(request *csi.ListSnapshotsRequest) (refs []pool.Ref, next ids.Key, err error) {
	page, err := parsePage(request.GetStartingToken(), request.GetMaxEntries())
	if err != nil {
		return nil, "", err
	}
	// With an ID, the list is whole if that one's pool is there.
	if err := c.pools.Missing(); err != nil && request.GetSourceVolumeId() == "" && request.GetSnapshotId() == "" {
		return nil, "", err
	}
	var volume ids.Key
	if id := request.GetSourceVolumeId(); id != "" {
		if _, volume, err = c.locate(ids.Volume, "source_volume_id", id); err != nil {
			return nil, "", err
		}
	}
	if request.GetSnapshotId() == "" {
		refs, next = c.pools.Snapshots(volume, page)
		return refs, next, nil
	}
	_, r, err := c.snapshot(request.GetSnapshotId())
	if err != nil || volume != "" && r.Volume != volume {
		return nil, "", err
	}
	return []pool.Ref{r}, "", nil
}

// csiSnapshot names no group. The snapshotter would never delete a snapshot that has
// one, though a backup tool has taken it out of its group.
func (d *driver) csiSnapshot(r pool.Ref) *csi.Snapshot {
	return &csi.Snapshot{
		SnapshotId:     d.id(ids.Snapshot, r.Key),
		SourceVolumeId: d.id(ids.Volume, r.Volume),
		SizeBytes:      r.Size,
		CreationTime:   timestamppb.New(r.Created),
		ReadyToUse:     true,
	}
}
