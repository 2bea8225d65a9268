package nodeapi

import (
	"context"
	"io"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc"

	"github.com/nilfs-csi/nilfs-csi/internal/api/kubectlapi"
)

// NewClient gives the node API behind a connection, whichever release serves it.
func NewClient(conn grpc.ClientConnInterface) Service {
	return fallback{current: client{NewNodeClient(conn)}, legacy: legacyClient{conn}}
}

type client struct{ node NodeClient }

func (c client) HasVolume(ctx context.Context, name string) (bool, error) {
	response, err := c.node.GetVolumeByName(ctx, &GetVolumeByNameRequest{Name: name})
	return response.GetExists(), err
}

func (c client) CreateVolume(ctx context.Context, r *CreateVolumeRequest) (*csi.CreateVolumeResponse, error) {
	return c.node.CreateVolume(ctx, r)
}

func (c client) CreateSnapshot(ctx context.Context, r *CreateSnapshotRequest) (*csi.CreateSnapshotResponse, error) {
	return c.node.CreateSnapshot(ctx, r)
}

func (c client) AllowPull(ctx context.Context, r *AllowPullRequest) error {
	_, err := c.node.AllowPull(ctx, r)
	return err
}

func (c client) GetSource(ctx context.Context, r *SourceRequest) (*Source, error) {
	return c.node.GetSource(ctx, r)
}

func (c client) SendSource(ctx context.Context, r *SourceRequest, w io.Writer) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	call, err := c.node.SendSource(ctx, r)
	if err == nil {
		_, err = io.Copy(w, newChunkReader(call.Recv, (*Chunk).GetData))
	}
	return err
}

func (c client) RunOperation(ctx context.Context, op kubectlapi.Operation, q kubectlapi.Query, upload io.Reader, reply io.Writer) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	call, err := c.node.RunOperation(ctx)
	if err != nil {
		return err
	}
	first := &OperationRequest{Part: &OperationRequest_Operation{&Operation{
		Name: string(op), VolumeId: q.Volume, At: []byte(q.At), From: []byte(q.From), Path: []byte(q.Path), Overwrite: q.Overwrite,
	}}}
	wrap := func(data []byte) *OperationRequest { return &OperationRequest{Part: &OperationRequest_Upload{data}} }
	return exchange(call, first, upload, wrap, reply, (*Chunk).GetData)
}

func (c client) ListDeleted(ctx context.Context) (*ListDeletedResponse, error) {
	return c.node.ListDeleted(ctx, &ListDeletedRequest{})
}

func (c client) Undelete(ctx context.Context, r *UndeleteRequest) error {
	_, err := c.node.Undelete(ctx, r)
	return err
}

func (c client) GrantArchives(ctx context.Context, grant Granter) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	call, err := c.node.GrantArchives(ctx)
	if err != nil {
		return err
	}
	for {
		wants, err := call.Recv()
		if err != nil {
			return err
		}
		grants, err := grant(wants)
		if err != nil {
			return err
		}
		if err := call.Send(grants); err != nil {
			return err
		}
	}
}

func (c client) RestoreArchive(ctx context.Context, r *RestoreArchiveRequest) (*csi.CreateVolumeResponse, error) {
	return c.node.RestoreArchive(ctx, r)
}
