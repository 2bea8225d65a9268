package node

import (
	"context"
	"maps"
	"sync"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/api/nodeapi"
	"github.com/nilfs-csi/nilfs-csi/internal/cluster/pki"
)

// allowedFor is longer than the provisioner waits between its tries, each of which allows the pull anew.
const allowedFor = 15 * time.Minute

// allowedPulls is what the controller lets other nodes read here.
type allowedPulls struct {
	mu    sync.Mutex
	pulls map[pullKey]allowedPull
}

type pullKey struct {
	by       ids.Node
	copyName string
}

type allowedPull struct {
	source *nodeapi.SourceRequest
	until  time.Time
}

// AllowPull lets another node make one copy.
func (p *Pools) AllowPull(r *nodeapi.AllowPullRequest) {
	a, now := &p.allowed, time.Now()
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.pulls == nil {
		a.pulls = map[pullKey]allowedPull{}
	}
	maps.DeleteFunc(a.pulls, func(_ pullKey, pull allowedPull) bool { return now.After(pull.until) })
	// In the form that the other node gives it.
	source := &nodeapi.SourceRequest{
		SourceId: r.GetSource().GetSourceId(), CopyName: r.GetSource().GetCopyName(), Moment: nodeapi.MomentOf(r.GetSource().GetMoment().Request()),
	}
	a.pulls[pullKey{ids.Node(r.GetNode()), source.GetCopyName()}] = allowedPull{source, now.Add(allowedFor)}
}

// CheckPull fails unless the caller may read that source.
func (p *Pools) CheckPull(ctx context.Context, r *nodeapi.SourceRequest) error {
	caller := pki.Caller(ctx)
	// An older controller allows nothing, and until it is gone the shared keys open everything.
	if caller == (pki.Identity{Role: pki.Controller}) || p.puller.keys.TrustsSharedKeys() {
		return nil
	}
	p.allowed.mu.Lock()
	defer p.allowed.mu.Unlock()
	if pull := p.allowed.pulls[pullKey{caller.Node, r.GetCopyName()}]; time.Now().After(pull.until) || !proto.Equal(pull.source, r) {
		return status.Errorf(codes.PermissionDenied, "the controller has not allowed the node %s this copy", caller.Node)
	}
	return nil
}

// endPull keeps the caller from coming back for a later state of a volume.
func (p *Pools) endPull(ctx context.Context, r *nodeapi.SourceRequest) {
	p.allowed.mu.Lock()
	defer p.allowed.mu.Unlock()
	delete(p.allowed.pulls, pullKey{pki.Caller(ctx).Node, r.GetCopyName()})
}
