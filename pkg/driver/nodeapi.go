package driver

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"io/fs"
	"sync"
	"syscall"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/nilfs-csi/nilfs-csi/internal/api/kubectlapi"
	"github.com/nilfs-csi/nilfs-csi/internal/api/nodeapi"
	"github.com/nilfs-csi/nilfs-csi/internal/node"
	"github.com/nilfs-csi/nilfs-csi/internal/node/history"
)

// callsPerVolume bounds the memory of a node that one tenant can tie up.
const callsPerVolume = 8

// nodeAPI implements nodeapi.Service.
type nodeAPI struct {
	*driver
	// running ends the streams, so that a long download does not hold up a restart.
	running context.Context

	mu    sync.Mutex
	calls map[string]int // by the ID of the volume or snapshot
}

func (a *nodeAPI) HasVolume(_ context.Context, name string) (bool, error) {
	return a.pools.HasVolume(name), nil
}

func (a *nodeAPI) CreateVolume(ctx context.Context, r *nodeapi.CreateVolumeRequest) (*csi.CreateVolumeResponse, error) {
	return a.createVolume(ctx, r, nil)
}

func (a *nodeAPI) RestoreArchive(ctx context.Context, r *nodeapi.RestoreArchiveRequest) (*csi.CreateVolumeResponse, error) {
	return a.createVolume(ctx, r.GetCreate(), r)
}

func (a *nodeAPI) GrantArchives(ctx context.Context, ask nodeapi.Granter) error {
	if err := nodeapi.CheckAddressee(ctx, a.pools.Key); err != nil {
		return toStatus(err)
	}
	// Returning cancels the stream, and so ends a wait for a controller that does not answer.
	ended := make(chan error, 1)
	go func() { ended <- a.pools.ServeGrants(ctx, ask) }()
	select {
	case err := <-ended:
		return err
	case <-a.running.Done():
		return status.Error(codes.Unavailable, "the driver is stopping")
	}
}

func (a *nodeAPI) CreateSnapshot(ctx context.Context, r *nodeapi.CreateSnapshotRequest) (*csi.CreateSnapshotResponse, error) {
	return a.createSnapshot(ctx, r)
}

func (a *nodeAPI) AllowPull(_ context.Context, r *nodeapi.AllowPullRequest) error {
	a.pools.AllowPull(r)
	return nil
}

func (a *nodeAPI) GetSource(ctx context.Context, r *nodeapi.SourceRequest) (source *nodeapi.Source, err error) {
	if err := a.pools.CheckPull(ctx, r); err != nil {
		return nil, err
	}
	err = a.limited(ctx, r.GetSourceId(), func(context.Context) (err error) {
		source, err = a.pools.GetSource(ctx, r)
		return err
	})
	return source, err
}

func (a *nodeAPI) SendSource(ctx context.Context, r *nodeapi.SourceRequest, w io.Writer) error {
	if err := a.pools.CheckPull(ctx, r); err != nil {
		return err
	}
	return a.limited(ctx, r.GetSourceId(), func(ctx context.Context) error { return a.pools.SendSource(ctx, r, w) })
}

func (a *nodeAPI) RunOperation(ctx context.Context, op kubectlapi.Operation, q kubectlapi.Query, upload io.Reader, reply io.Writer) error {
	return a.limited(ctx, q.Volume, func(ctx context.Context) error {
		if op == kubectlapi.OpNodes {
			report := a.pools.Report(ctx)
			report.Version = a.config.Version
			return json.NewEncoder(reply).Encode(report)
		}
		return a.inPoolOf(q.Volume, func(n *node.Node) error { return n.RunOperation(ctx, op, q, upload, reply) })
	})
}

func (a *nodeAPI) ListDeleted(context.Context) (*nodeapi.ListDeletedResponse, error) {
	return a.pools.ListDeleted(), nil
}

func (a *nodeAPI) Undelete(ctx context.Context, r *nodeapi.UndeleteRequest) error {
	return a.inPoolOf(r.GetVolumeId(), func(n *node.Node) error { return n.Undelete(ctx, r) })
}

// limited runs one of at most callsPerVolume calls about an ID, and gives its error a code.
func (a *nodeAPI) limited(ctx context.Context, id string, call func(context.Context) error) error {
	defer a.count(id, -1)
	if a.count(id, 1) > callsPerVolume {
		return status.Errorf(codes.Unavailable, "%d calls about this volume are under way already", callsPerVolume)
	}
	return a.untilStop(ctx, call)
}

// untilStop ends a call with the process, and gives its error a code.
func (a *nodeAPI) untilStop(ctx context.Context, call func(context.Context) error) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(a.running, cancel)()
	switch err := call(ctx); {
	case err == nil:
		return nil
	case errors.Is(err, history.ErrInUse):
		return status.Error(codes.Aborted, err.Error())
	case errors.Is(err, fs.ErrNotExist), errors.Is(err, syscall.ENOTDIR):
		return status.Error(codes.NotFound, err.Error())
	default:
		return toStatus(err)
	}
}

func (a *nodeAPI) count(id string, change int) int {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.calls[id] += change; a.calls[id] == 0 {
		delete(a.calls, id)
	}
	return a.calls[id]
}
