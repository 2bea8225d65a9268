package nodeapi

import (
	"context"
	"io"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc"

	"github.com/nilfs-csi/nilfs-csi/internal/api/kubectlapi"
)

// Register serves the node API, and beside it the node's own CSI Controller service.
func Register(registrar grpc.ServiceRegistrar, s Service, controller csi.ControllerServer) {
	RegisterNodeServer(registrar, server{service: s})
	csi.RegisterControllerServer(registrar, registerLegacy(registrar, s, controller))
}

type server struct {
	UnimplementedNodeServer
	service Service
}

func (s server) GetVolumeByName(ctx context.Context, r *GetVolumeByNameRequest) (*GetVolumeByNameResponse, error) {
	exists, err := s.service.HasVolume(ctx, r.GetName())
	return &GetVolumeByNameResponse{Exists: exists}, err
}

func (s server) CreateVolume(ctx context.Context, r *CreateVolumeRequest) (*csi.CreateVolumeResponse, error) {
	return s.service.CreateVolume(ctx, r)
}

func (s server) CreateSnapshot(ctx context.Context, r *CreateSnapshotRequest) (*csi.CreateSnapshotResponse, error) {
	return s.service.CreateSnapshot(ctx, r)
}

func (s server) AllowPull(ctx context.Context, r *AllowPullRequest) (*AllowPullResponse, error) {
	return &AllowPullResponse{}, s.service.AllowPull(ctx, r)
}

func (s server) GetSource(ctx context.Context, r *SourceRequest) (*Source, error) {
	return s.service.GetSource(ctx, r)
}

func (s server) SendSource(r *SourceRequest, call Node_SendSourceServer) error {
	return chunksTo(call.Send).reply(func(w io.Writer) error { return s.service.SendSource(call.Context(), r, w) })
}

func (s server) RunOperation(call Node_RunOperationServer) error {
	first, err := call.Recv()
	if err != nil {
		return err
	}
	op := first.GetOperation()
	q := kubectlapi.Query{Volume: op.GetVolumeId(), At: string(op.GetAt()), From: string(op.GetFrom()), Path: string(op.GetPath()), Overwrite: op.GetOverwrite()}
	upload := newChunkReader(call.Recv, (*OperationRequest).GetUpload)
	return chunksTo(call.Send).reply(func(w io.Writer) error {
		return s.service.RunOperation(call.Context(), kubectlapi.Operation(op.GetName()), q, upload, w)
	})
}

func (s server) ListDeleted(ctx context.Context, _ *ListDeletedRequest) (*ListDeletedResponse, error) {
	return s.service.ListDeleted(ctx)
}

func (s server) Undelete(ctx context.Context, r *UndeleteRequest) (*UndeleteResponse, error) {
	return &UndeleteResponse{}, s.service.Undelete(ctx, r)
}

func (s server) GrantArchives(call Node_GrantArchivesServer) error {
	return s.service.GrantArchives(call.Context(), func(wants *ArchiveWants) (*ArchiveGrants, error) {
		if err := call.Send(wants); err != nil {
			return nil, err
		}
		return call.Recv()
	})
}

func (s server) RestoreArchive(ctx context.Context, r *RestoreArchiveRequest) (*csi.CreateVolumeResponse, error) {
	return s.service.RestoreArchive(ctx, r)
}

func chunksTo(send func(*Chunk) error) chunkWriter {
	return func(data []byte) error { return send(&Chunk{Data: data}) }
}
