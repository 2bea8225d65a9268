package driver

import (
	"context"
	"fmt"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/pool"
)

func (c controller) CreateSnapshot(ctx context.Context, request *csi.CreateSnapshotRequest) (*csi.CreateSnapshotResponse, error) {
	if err := checkName(request.GetName()); err != nil {
		return nil, err
	}
	if names := ownParameters(withoutMoment(request.GetParameters())); len(names) > 0 {
		return nil, invalidf("unknown parameter %.80q: a snapshot takes only %s", names[0], atParameter)
	}
	volume, err := c.key(ids.Volume, "source_volume_id", request.GetSourceVolumeId())
	if err != nil {
		return nil, err
	}
	m, err := momentOf(ctx, request.GetParameters())
	if err != nil {
		return nil, err
	}
	at, err := m.ready(ctx)
	if err != nil {
		return nil, err
	}
	r, err := c.snapshots.Create(ctx, request.GetName(), volume, at)
	if err != nil {
		return nil, err
	}
	if r.Volume != volume {
		return nil, fmt.Errorf("snapshot %q %w, of volume %s", r.Name, errConflict, c.id(ids.Volume, r.Volume))
	}
	if !m.matches(r.At) {
		return nil, fmt.Errorf("snapshot %q %w, of another moment", r.Name, errConflict)
	}
	return &csi.CreateSnapshotResponse{Snapshot: c.csiSnapshot(r)}, nil
}

func (c controller) DeleteSnapshot(ctx context.Context, request *csi.DeleteSnapshotRequest) (*csi.DeleteSnapshotResponse, error) {
	key, err := c.key(ids.Snapshot, "snapshot_id", request.GetSnapshotId())
	if absent(err) {
		return &csi.DeleteSnapshotResponse{}, nil
	} else if err != nil {
		return nil, err
	}
	return &csi.DeleteSnapshotResponse{}, c.snapshots.Delete(ctx, key)
}

func (c controller) GetSnapshot(_ context.Context, request *csi.GetSnapshotRequest) (*csi.GetSnapshotResponse, error) {
	r, err := c.snapshot(request.GetSnapshotId())
	if err != nil {
		return nil, err
	}
	return &csi.GetSnapshotResponse{Snapshot: c.csiSnapshot(r)}, nil
}

func (c controller) ListSnapshots(_ context.Context, request *csi.ListSnapshotsRequest) (*csi.ListSnapshotsResponse, error) {
	refs, next, err := c.findSnapshots(request)
	if err != nil && !absent(err) {
		return nil, err
	}
	response := &csi.ListSnapshotsResponse{NextToken: string(next)}
	for _, r := range refs {
		response.Entries = append(response.Entries, &csi.ListSnapshotsResponse_Entry{Snapshot: c.csiSnapshot(r)})
	}
	return response, nil
}

func (c controller) findSnapshots(request *csi.ListSnapshotsRequest) (refs []pool.Ref, next ids.Key, err error) {
	page, err := parsePage(request.GetStartingToken(), request.GetMaxEntries())
	if err != nil {
		return nil, "", err
	}
	var volume ids.Key
	if id := request.GetSourceVolumeId(); id != "" {
		if volume, err = c.key(ids.Volume, "source_volume_id", id); err != nil {
			return nil, "", err
		}
	}
	if request.GetSnapshotId() == "" {
		refs, next = c.pool.Snapshots(volume, page)
		return refs, next, nil
	}
	r, err := c.snapshot(request.GetSnapshotId())
	if err != nil || volume != "" && r.Volume != volume {
		return nil, "", err
	}
	return []pool.Ref{r}, "", nil
}

// snapshot gives the reference of the snapshot with a caller's ID.
func (d *driver) snapshot(id string) (pool.Ref, error) {
	key, err := d.key(ids.Snapshot, "snapshot_id", id)
	if err != nil {
		return pool.Ref{}, err
	}
	return d.pool.Snapshot(key)
}

func (d *driver) csiSnapshot(r pool.Ref) *csi.Snapshot {
	snapshot := &csi.Snapshot{
		SnapshotId:     d.id(ids.Snapshot, r.Key),
		SourceVolumeId: d.id(ids.Volume, r.Volume),
		SizeBytes:      r.Size,
		CreationTime:   timestamppb.New(r.Created),
		ReadyToUse:     true,
	}
	if r.Group != "" {
		snapshot.GroupSnapshotId = d.id(ids.Group, r.Group)
	}
	return snapshot
}
