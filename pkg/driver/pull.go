package driver

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"slices"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"golang.org/x/sync/semaphore"
	"golang.org/x/time/rate"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/api/kubectlapi"
	"github.com/nilfs-csi/nilfs-csi/internal/api/relay"
	"github.com/nilfs-csi/nilfs-csi/internal/cluster"
	"github.com/nilfs-csi/nilfs-csi/internal/cluster/pki"
	"github.com/nilfs-csi/nilfs-csi/internal/pool"
	"github.com/nilfs-csi/nilfs-csi/pkg/snapshotter"
)

// sourceHeader carries the address of the node that has a content source. It is
// empty while that node's plugin is not running.
const sourceHeader = "nilfs-csi-source"

// What one node asks of another, for a restore or clone. The claim API has no
// route to these. Volume is the source's ID, and Path the new volume's name.
const (
	opMeasure kubectlapi.Operation = "measure" // the source's shape, as JSON
	opLend    kubectlapi.Operation = "lend"    // a stream
)

const pullBurst = 64 << 10

// puller copies volumes from other nodes.
type puller struct {
	keys  *pki.Keyring
	turns *semaphore.Weighted
	rate  *rate.Limiter
}

func newPuller(keys *pki.Keyring, most int, bytesPerSecond int64) *puller {
	limit := rate.Inf
	if bytesPerSecond > 0 {
		limit = rate.Limit(bytesPerSecond)
	}
	return &puller{keys, semaphore.NewWeighted(int64(max(most, 1))), rate.NewLimiter(limit, pullBurst)}
}

// sourceElsewhere gives the node of a request's source, if that is another.
func (d *driver) sourceElsewhere(ctx context.Context, request *csi.CreateVolumeRequest) *cluster.Member {
	node, err := sourceNode(request.GetVolumeContentSource())
	addresses := metadata.ValueFromIncomingContext(ctx, sourceHeader)
	if err != nil || node == d.node || d.puller == nil || len(addresses) == 0 {
		return nil
	}
	return &cluster.Member{Node: node, Address: addresses[0]}
}

// pull creates v from a source on another node. If either side is interrupted
// nothing of v is left, and the provisioner's next try begins again.
func (d *driver) pull(ctx context.Context, v pool.Volume, m moment, sizes *csi.CapacityRange, from cluster.Member) (pool.Volume, error) {
	if err := d.puller.turns.Acquire(ctx, 1); err != nil {
		return v, err
	}
	defer d.puller.turns.Release(1)
	peer, err := cluster.Dial(from, d.puller.keys)
	if err != nil {
		return v, err
	}
	defer peer.Close()
	if ctx, _, err = m.attach(ctx, map[string]string{}); err != nil {
		return v, err
	}
	ask := func(ctx context.Context, op kubectlapi.Operation, reply io.Writer) error {
		err := relay.Call(ctx, peer, op, kubectlapi.Query{Volume: v.Source, Path: v.Name, At: m.text}, nil, reply)
		switch s := status.Convert(err); s.Code() {
		case codes.OK:
			return nil
		case codes.InvalidArgument, codes.OutOfRange, codes.NotFound:
			return err
		default: // the provisioner must not take trouble there for a verdict on this node
			return fmt.Errorf("the source's node %s is %w: %s", from.Node, cluster.ErrUnavailable, s.Message())
		}
	}
	var answer bytes.Buffer
	if err := ask(ctx, opMeasure, &answer); err != nil {
		return v, err
	}
	var source shape
	if err := json.Unmarshal(answer.Bytes(), &source); err != nil {
		return v, fmt.Errorf("the size of the source: %w", err)
	}
	if v.Size, err = chooseSize(sizes, v.Block, source); err != nil {
		return v, err
	}
	return d.snapshots.Receive(ctx, v, func(ctx context.Context, w io.Writer) error {
		return ask(ctx, opLend, writerFunc(func(p []byte) (int, error) {
			for part := range slices.Chunk(p, pullBurst) {
				if err := d.puller.rate.WaitN(ctx, len(part)); err != nil {
					return 0, err
				}
			}
			return w.Write(p)
		}))
	})
}

type writerFunc func([]byte) (int, error)

func (f writerFunc) Write(p []byte) (int, error) { return f(p) }

// lend is the source's side of pull.
func (d *driver) lend(ctx context.Context, op kubectlapi.Operation, q kubectlapi.Query, reply io.Writer) error {
	_, notSnapshot := ids.Parse(ids.Snapshot, q.Volume)
	source, of, findErr := d.findSource(q.Volume, notSnapshot == nil)
	if op == opMeasure {
		if lent, ok := d.snapshots.Lent(q.Path); ok {
			of, findErr = d.shapeOf(lent)
		}
		return encode(json.NewEncoder(reply), findErr, of)
	}
	return d.snapshots.Lend(ctx, reply, q.Path, func() (snapshotter.Source, error) {
		given := map[string]string{}
		if len(metadata.ValueFromIncomingContext(ctx, originHeader)) > 0 {
			given[atParameter] = q.At
		}
		m, err := momentOf(ctx, given)
		if err = cmp.Or(findErr, err); err == nil {
			source.At, err = m.ready(ctx)
		}
		return source, err
	})
}
