package node

import (
	"context"
	"errors"
	"fmt"
	"io"

	"golang.org/x/sync/semaphore"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/nilfs-csi/nilfs-csi/internal/api"
	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/api/nodeapi"
	"github.com/nilfs-csi/nilfs-csi/internal/api/when"
	"github.com/nilfs-csi/nilfs-csi/internal/cluster"
	"github.com/nilfs-csi/nilfs-csi/internal/cluster/pki"
	"github.com/nilfs-csi/nilfs-csi/internal/pool"
	"github.com/nilfs-csi/nilfs-csi/internal/replication"
	"github.com/nilfs-csi/nilfs-csi/internal/replication/resume"
	"github.com/nilfs-csi/nilfs-csi/pkg/snapshotter"
)

// puller copies volumes from other nodes, and from archives.
type puller struct {
	keys  *pki.Keyring
	slots *semaphore.Weighted
	rate  replication.Rate
}

// EnablePulls lets the node copy at most that many volumes at a time from other
// nodes. Unless it is 0, bytesPerSecond limits them together.
func (p *Pools) EnablePulls(keys *pki.Keyring, most int, bytesPerSecond int64) {
	p.puller = &puller{keys, semaphore.NewWeighted(int64(max(most, 1))), replication.NewRate(bytesPerSecond)}
}

// pull creates v from a source on another node. If either side is interrupted, the
// provisioner's next try goes on from what has arrived.
func (n *Node) pull(ctx context.Context, v pool.Volume, m when.Request, sizes SizeRange, from cluster.Member) (pool.Volume, error) {
	if err := n.pools.puller.slots.Acquire(ctx, 1); err != nil {
		return v, err
	}
	defer n.pools.puller.slots.Release(1)
	peer, err := cluster.Dial(from, n.pools.puller.keys)
	if err != nil {
		return v, err
	}
	defer peer.Close()
	spool := n.spool(ids.KeyOf(ids.Volume, "copy:"+v.Name, 0))
	v, err = n.receive(ctx, v, m, sizes, remote{peer, n.pools.puller.rate, spool})
	if !errors.Is(err, api.ErrUnavailable) && ctx.Err() == nil {
		spool.Discard()
	}
	return v, err
}

func (n *Node) spool(key ids.Key) resume.Spool {
	return resume.Spool{Path: n.Pool.PartialPath(key), Spare: n.Pool.Spare}
}

// sender has the source of a copy: another pool of this node, or another node.
type sender interface {
	GetSource(context.Context, *nodeapi.SourceRequest) (*nodeapi.Source, error)
	SendSource(context.Context, *nodeapi.SourceRequest, io.Writer) error
}

func (n *Node) receive(ctx context.Context, v pool.Volume, m when.Request, sizes SizeRange, from sender) (pool.Volume, error) {
	request := &nodeapi.SourceRequest{SourceId: v.Source, CopyName: v.Name, Moment: nodeapi.MomentOf(m)}
	source, err := from.GetSource(ctx, request)
	if err != nil {
		return v, err
	}
	if v.Size, err = chooseSize(sizes, v.Block, source); err != nil {
		return v, err
	}
	return n.Snapshots.Receive(ctx, v, func(ctx context.Context, w io.Writer) error { return from.SendSource(ctx, request, w) })
}

type remote struct {
	peer  *cluster.Peer
	rate  replication.Rate
	spool resume.Spool
}

func (r remote) GetSource(ctx context.Context, request *nodeapi.SourceRequest) (*nodeapi.Source, error) {
	source, err := r.peer.API().GetSource(ctx, request)
	return source, sourceError(r.peer.Node, err)
}

func (r remote) SendSource(ctx context.Context, request *nodeapi.SourceRequest, w io.Writer) error {
	return sourceError(r.peer.Node, r.spool.Receive(w, func(prefix *nodeapi.Prefix, w io.Writer) error {
		if w = io.MultiWriter(r.rate.Meter(ctx), w); prefix.GetBytes() == 0 {
			return r.peer.API().SendSource(ctx, request, w)
		}
		err := r.peer.Replication().Resume(ctx, &nodeapi.ResumeSourceRequest{Source: request, Prefix: prefix}, w)
		if code := status.Code(err); code == codes.DataLoss || code == codes.Unimplemented {
			return nodeapi.ErrMismatch
		}
		return err
	}))
}

// sourceError keeps the provisioner from taking trouble on the source's node for
// a verdict on this one.
func sourceError(from ids.Node, err error) error {
	switch s := status.Convert(err); s.Code() {
	case codes.OK, codes.InvalidArgument, codes.OutOfRange, codes.NotFound:
		return err
	default:
		return fmt.Errorf("the source's node %s is %w: %s", from, api.ErrUnavailable, s.Message())
	}
}

// sourceHolder gives the pool that has the source of a copy, or that keeps it for that copy.
func (p *Pools) sourceHolder(id, copyName string) (*Node, error) {
	for _, n := range p.All() {
		if _, kept := n.Snapshots.Lent(copyName); kept {
			return n, nil
		}
	}
	if isSnapshot(id) {
		return p.Of(ids.Snapshot, id)
	}
	return p.Of(ids.Volume, id)
}

// GetSource describes a source to whoever copies it.
func (p *Pools) GetSource(_ context.Context, r *nodeapi.SourceRequest) (*nodeapi.Source, error) {
	n, err := p.sourceHolder(r.GetSourceId(), r.GetCopyName())
	if err != nil {
		return nil, err
	}
	if kept, ok := n.Snapshots.Lent(r.GetCopyName()); ok {
		return n.describe(kept)
	}
	_, described, err := n.findSource(r.GetSourceId(), isSnapshot(r.GetSourceId()))
	return described, err
}

// SendSource writes a source as a stream, for whoever copies it.
func (p *Pools) SendSource(ctx context.Context, r *nodeapi.SourceRequest, w io.Writer) error {
	n, err := p.sourceHolder(r.GetSourceId(), r.GetCopyName())
	if err != nil {
		return err
	}
	err = n.Snapshots.Lend(ctx, w, r.GetCopyName(), func() (snapshotter.Source, error) {
		source, _, err := n.findSource(r.GetSourceId(), isSnapshot(r.GetSourceId()))
		if err == nil {
			source.At, err = AwaitMoment(ctx, r.GetMoment().Request())
		}
		return source, err
	})
	if err == nil {
		p.endPull(ctx, r)
	}
	return err
}

// ResumeSource is SendSource, less what the caller has.
func (p *Pools) ResumeSource(ctx context.Context, r *nodeapi.ResumeSourceRequest, w io.Writer) error {
	return resume.Send(w, r.GetPrefix(), func(w io.Writer) error { return p.SendSource(ctx, r.GetSource(), w) })
}

func isSnapshot(id string) bool {
	_, err := ids.Parse(ids.Snapshot, id)
	return err == nil
}
