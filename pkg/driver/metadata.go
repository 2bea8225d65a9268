package driver

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/nilfs-csi/nilfs-csi/internal/api"

	"github.com/container-storage-interface/spec/lib/go/csi"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/pool"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

// maxRanges bounds a message, and how long the cleaner waits for it to be made.
const maxRanges = 4096

type snapshotMetadata struct {
	csi.UnimplementedSnapshotMetadataServer
	*driver
}

// rangeRequest is what both calls have in common.
type rangeRequest interface {
	GetStartingOffset() int64
	GetMaxResults() int32
}

func (s snapshotMetadata) GetMetadataAllocated(request *csi.GetMetadataAllocatedRequest, stream csi.SnapshotMetadata_GetMetadataAllocatedServer) error {
	at, err := s.blockSnapshot("snapshot_id", request.GetSnapshotId())
	if err != nil {
		return err
	}
	return s.sendRanges(stream.Context(), pool.Ref{}, at, request, func(list []*csi.BlockMetadata) error {
		return stream.Send(&csi.GetMetadataAllocatedResponse{
			BlockMetadataType: csi.BlockMetadataType_VARIABLE_LENGTH, VolumeCapacityBytes: at.Size, BlockMetadata: list,
		})
	})
}

func (s snapshotMetadata) GetMetadataDelta(request *csi.GetMetadataDeltaRequest, stream csi.SnapshotMetadata_GetMetadataDeltaServer) error {
	at, err := s.blockSnapshot("target_snapshot_id", request.GetTargetSnapshotId())
	if err != nil {
		return err
	}
	base, err := s.blockSnapshot("base_snapshot_id", request.GetBaseSnapshotId())
	switch {
	case errors.Is(err, api.ErrOtherNode) || err == nil && base.Volume != at.Volume:
		return api.Invalidf("the two snapshots are of different volumes")
	case err != nil:
		return err
	case base.Checkpoint > at.Checkpoint:
		return api.Invalidf("the base snapshot is of a later moment than the target")
	}
	return s.sendRanges(stream.Context(), base, at, request, func(list []*csi.BlockMetadata) error {
		return stream.Send(&csi.GetMetadataDeltaResponse{
			BlockMetadataType: csi.BlockMetadataType_VARIABLE_LENGTH, VolumeCapacityBytes: at.Size, BlockMetadata: list,
		})
	})
}

func (s snapshotMetadata) blockSnapshot(field, id string) (pool.Ref, error) {
	if id == "" {
		return pool.Ref{}, api.Missing(field)
	}
	n, r, err := s.snapshot(id)
	if err != nil {
		return r, err
	}
	of, err := n.Pool.Stored(r.Volume)
	if err == nil && !of.Block {
		err = api.Invalidf("snapshot %s is not of a block volume: kubectl nilfs diff and backup tell what changed in files", id)
	}
	return r, err
}

// sendRanges sends at least one message, since that has the capacity.
func (s snapshotMetadata) sendRanges(ctx context.Context, base, at pool.Ref, request rangeRequest, send func([]*csi.BlockMetadata) error) error {
	from, limit := request.GetStartingOffset(), int(request.GetMaxResults())
	if limit < 0 {
		return api.Invalidf("max_results is negative")
	}
	if from < 0 || from > at.Size {
		return fmt.Errorf("%w: it is %d, and the snapshot has %d bytes", errOffset, from, at.Size)
	}
	sent := false
	err := cmp.Or(s.pools.Holder(ids.Volume, at.Volume), s.pools.Default).Snapshots.Changes(ctx, base, at, from, min(cmp.Or(limit, maxRanges), maxRanges), func(ranges []nilfs.Range) error {
		list := make([]*csi.BlockMetadata, len(ranges))
		for i, r := range ranges {
			list[i] = &csi.BlockMetadata{ByteOffset: r.Start, SizeBytes: r.End - r.Start}
		}
		sent = true
		return send(list)
	})
	if err != nil || sent {
		return err
	}
	return send(nil)
}
