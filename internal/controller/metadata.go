package controller

import (
	"errors"
	"io"

	"github.com/container-storage-interface/spec/lib/go/csi"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
)

func (r Router) GetMetadataAllocated(request *csi.GetMetadataAllocatedRequest, to csi.SnapshotMetadata_GetMetadataAllocatedServer) error {
	peer, err := r.owner(ids.Snapshot, "snapshot_id", request.GetSnapshotId())
	if err != nil {
		return err
	}
	from, err := csi.NewSnapshotMetadataClient(peer).GetMetadataAllocated(to.Context(), request)
	if err != nil {
		return err
	}
	return pass(from.Recv, to.Send)
}

func (r Router) GetMetadataDelta(request *csi.GetMetadataDeltaRequest, to csi.SnapshotMetadata_GetMetadataDeltaServer) error {
	peer, err := r.owner(ids.Snapshot, "target_snapshot_id", request.GetTargetSnapshotId())
	if err != nil {
		return err
	}
	from, err := csi.NewSnapshotMetadataClient(peer).GetMetadataDelta(to.Context(), request)
	if err != nil {
		return err
	}
	return pass(from.Recv, to.Send)
}

func pass[Message any](receive func() (Message, error), send func(Message) error) error {
	for {
		message, err := receive()
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		if err := send(message); err != nil {
			return err
		}
	}
}
