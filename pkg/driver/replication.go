package driver

import (
	"context"
	"errors"
	"io"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/nilfs-csi/nilfs-csi/internal/api/nodeapi"
)

// replicationAPI is the node API's Replication service.
type replicationAPI struct {
	nodeapi.UnimplementedReplicationServer
	node *nodeAPI
}

func (a replicationAPI) ListMobile(context.Context, *nodeapi.ListMobileRequest) (*nodeapi.ListMobileResponse, error) {
	return &nodeapi.ListMobileResponse{VolumeIds: a.node.pools.ListMobile()}, nil
}

func (a replicationAPI) CheckRoom(_ context.Context, r *nodeapi.CheckRoomRequest) (*nodeapi.CheckRoomResponse, error) {
	return a.node.pools.CheckRoom(r)
}

// Place finishes a change of role though the controller has given up, which asks again anyway.
func (a replicationAPI) Place(_ context.Context, r *nodeapi.PlaceRequest) (response *nodeapi.PlaceResponse, err error) {
	err = a.node.limited(a.node.running, "place:"+r.GetVolumeId(), func(ctx context.Context) (err error) {
		response, err = a.node.pools.Place(ctx, r)
		return err
	})
	return response, err
}

func (a replicationAPI) UpdateCopy(ctx context.Context, r *nodeapi.UpdateCopyRequest) (response *nodeapi.UpdateCopyResponse, err error) {
	err = a.node.untilStop(ctx, func(ctx context.Context) (err error) {
		response, err = a.node.pools.UpdateCopy(ctx, r)
		return err
	})
	return response, err
}

func (a replicationAPI) SendToCopy(call nodeapi.Replication_SendToCopyServer) error {
	first, err := call.Recv()
	if err != nil {
		return err
	}
	return a.node.untilStop(call.Context(), func(ctx context.Context) error {
		return a.node.pools.ReceiveCopy(ctx, first.GetBegin(), nodeapi.RestOf(call))
	})
}

func (a replicationAPI) ResumeSource(r *nodeapi.ResumeSourceRequest, call nodeapi.Replication_ResumeSourceServer) error {
	if err := a.node.pools.CheckPull(call.Context(), r.GetSource()); err != nil {
		return err
	}
	return a.node.limited(call.Context(), r.GetSource().GetSourceId(), func(ctx context.Context) error {
		err := nodeapi.Reply(call, func(w io.Writer) error { return a.node.pools.ResumeSource(ctx, r, w) })
		if errors.Is(err, nodeapi.ErrMismatch) {
			return status.Error(codes.DataLoss, err.Error())
		}
		return err
	})
}
