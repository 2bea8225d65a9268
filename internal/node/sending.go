package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"sync/atomic"
	"time"

	"google.golang.org/grpc/status"
	"k8s.io/klog/v2"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/api/kubectlapi"
	"github.com/nilfs-csi/nilfs-csi/internal/api/nodeapi"
	"github.com/nilfs-csi/nilfs-csi/internal/cli/display"
	"github.com/nilfs-csi/nilfs-csi/internal/cluster"
	"github.com/nilfs-csi/nilfs-csi/internal/pool"
	"github.com/nilfs-csi/nilfs-csi/internal/replication"
	"github.com/nilfs-csi/nilfs-csi/internal/replication/resume"
	"github.com/nilfs-csi/nilfs-csi/internal/replication/standby"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

const (
	// copyInterval is the most work that a copy lacks, while it keeps up.
	copyInterval = 3 * time.Second
	// A failed round is repeated after a pause that doubles, between these.
	firstRetry, lastRetry = 250 * time.Millisecond, 15 * time.Second
	// standbyBehind is the lag at which someone should look.
	standbyBehind = time.Minute
)

// copySender keeps one copy of a volume up to date.
type copySender struct {
	*Node
	id      ids.ID
	epoch   uint64
	address string
	stop    context.CancelFunc
	wake    chan struct{}
	sent    atomic.Int64

	// These belong to run.
	peer       nodeapi.Replication
	incomplete bool

	// These need the mutex of moves.
	placed  *placed
	standby bool
	held    int64
	failure error
	// handover is the revision for which the volume has stopped, and final the one whose last state has arrived.
	handover, final uint64
}

func sends(role nodeapi.Role) bool {
	return role == nodeapi.Role_ROLE_OWNER || role == nodeapi.Role_ROLE_HANDING_OVER
}

// dropSenders stops those that the order does not ask for. It needs the mutex of moves.
func (pl *placed) dropSenders() {
	for node, s := range pl.senders {
		asked := slices.ContainsFunc(pl.order.GetCopies(), func(d *nodeapi.Destination) bool {
			return d.GetNode() == string(node) && d.GetAddress() == s.address
		})
		if !sends(pl.order.GetRole()) || !slices.ContainsFunc(pl.order.GetCopies(), func(d *nodeapi.Destination) bool { return d.GetNode() == string(node) }) {
			delete(pl.current, node)
		}
		if !asked || !sends(pl.order.GetRole()) || s.epoch != pl.order.GetEpoch() {
			s.stop()
			delete(pl.senders, node)
		}
	}
}

// send starts the senders that are missing, and says how far all have come. With stopped, nothing can change the volume.
func (n *Node) send(id ids.ID, r *nodeapi.PlaceRequest, stopped bool) (progress []*nodeapi.CopyProgress) {
	if !sends(r.GetRole()) {
		return nil
	}
	m := n.pools.moves
	m.mu.Lock()
	defer m.mu.Unlock()
	pl := m.placed[id.Key]
	senders := pl.senders
	for _, d := range r.GetCopies() {
		node := ids.Node(d.GetNode())
		s := senders[node]
		if s == nil {
			if pl.current[node].IsZero() {
				pl.since = time.Now()
			}
			s = &copySender{Node: n, placed: pl, id: id, epoch: r.GetEpoch(), address: d.GetAddress(), wake: make(chan struct{}, 1)}
			senders[node], s.stop = s, m.start(func(ctx context.Context) { s.run(ctx, node) })
		}
		if s.standby = d.GetStandby(); !stopped {
			s.handover = 0
		} else if s.handover != r.GetRevision() {
			s.handover = r.GetRevision()
			select {
			case s.wake <- struct{}{}:
			default:
			}
		}
		progress = append(progress, &nodeapi.CopyProgress{
			Node: d.GetNode(), Current: nodeapi.Stamp(pl.current[node]), Final: stopped && s.final == r.GetRevision(),
			SentBytes: s.sent.Load(), HeldBytes: s.held, Failure: plain(s.failure),
		})
	}
	return progress
}

func plain(err error) string {
	if err == nil {
		return ""
	}
	return display.Plain(status.Convert(err).Message())
}

func (s *copySender) locked(f func()) {
	s.pools.moves.mu.Lock()
	defer s.pools.moves.mu.Unlock()
	f()
}

func (s *copySender) run(ctx context.Context, to ids.Node) {
	peer, err := cluster.Dial(cluster.Member{Node: to, Address: s.address}, s.pools.puller.keys)
	if err != nil {
		s.locked(func() { s.failure = err })
		return
	}
	defer peer.Close()
	s.peer = peer.Replication()
	image := s.Pool.Image(s.id.Key)
	destination := standby.New(s, image.Valued)
	var current time.Time
	r := replication.Replicator{Image: image, To: destination, Limits: s.pools.moves.limits}
	r.Current = func(at time.Time) {
		current = at
		destination.SetCurrent(at)
	}
	defer r.Close()
	for retry := firstRetry; ; {
		var handover uint64
		s.locked(func() { handover = s.handover })
		current = time.Time{}
		next, err := r.Round(ctx, copyInterval)
		if ctx.Err() != nil {
			return
		}
		s.locked(func() {
			if err != nil && plain(err) != plain(s.failure) {
				klog.ErrorS(err, "Cannot bring a copy up to date", "volume", s.id.Key, "on", to)
			}
			if s.failure = err; err == nil && !current.IsZero() && s.placed.senders[to] == s {
				if s.placed.current[to] = current; !s.incomplete {
					s.final = handover
				}
			}
		})
		if err != nil {
			next, retry = time.Now().Add(retry), min(2*retry, lastRetry)
		} else if retry = firstRetry; current.IsZero() {
			next = time.Now()
		}
		select {
		case <-ctx.Done():
			return
		case <-s.wake:
		case <-time.After(time.Until(next)):
		}
	}
}

// Write counts what is sent.
func (s *copySender) Write(p []byte) (int, error) {
	s.sent.Add(int64(len(p)))
	return len(p), nil
}

// Update implements standby.Replica.
func (s *copySender) Update(ctx context.Context, source replication.Source, drop []nilfs.CheckpointNo, current time.Time) ([]standby.Point, error) {
	m, err := s.Pool.Manifest(s.id.Key, s.Key, source.Checkpoints)
	if err != nil {
		return nil, err
	}
	m.UUID = source.Volume
	r := &nodeapi.UpdateCopyRequest{VolumeId: s.id.String(), Epoch: s.epoch, Current: nodeapi.Stamp(current)}
	if r.Manifest, err = m.Encode(); err != nil {
		return nil, err
	}
	for _, no := range drop {
		r.Drop = append(r.Drop, uint64(no))
	}
	usage := s.Pool.View().Status(s.id.Key)
	held := max(usage.Live+usage.Snapshots+usage.History, int64(source.Newest().Blocks)*int64(source.Geometry.BlockSize))
	s.locked(func() { s.held = held })
	response, err := s.peer.UpdateCopy(ctx, r)
	if err != nil {
		return nil, err
	}
	nos, times := response.GetCheckpoints(), response.GetTimes()
	if len(nos) != len(times) || !slices.IsSorted(nos) {
		return nil, errors.New("the copy's list of checkpoints makes no sense")
	}
	s.incomplete = response.GetIncomplete()
	points := make([]standby.Point, len(nos))
	for i, no := range nos {
		points[i] = standby.Point{No: nilfs.CheckpointNo(no), Time: times[i]}
	}
	return points, nil
}

// Receive implements standby.Replica.
func (s *copySender) Receive(ctx context.Context, t replication.Transfer, bytes int64, send func(io.Writer) error) error {
	begin := &nodeapi.CopyStream{VolumeId: s.id.String(), Epoch: s.epoch, Snapshot: t.At.Snapshot, Bytes: bytes, From: uint64(t.From), At: uint64(t.At.No)}
	return s.peer.Send(ctx, begin, func(prefix *nodeapi.Prefix, w io.Writer) error {
		return resume.Send(io.MultiWriter(s.pools.puller.rate.Meter(ctx), w, s), prefix, send)
	})
}

// standbyStatus gives nil for a volume that asks for no standby.
func (n *Node) standbyStatus(v pool.Volume) *kubectlapi.StandbyStatus {
	m := n.pools.moves
	if m == nil || !v.Settings.Standby || !mobile(v) {
		return nil
	}
	s, why := &kubectlapi.StandbyStatus{}, "No other node has been found for it, or no controller has named one since the plugin started."
	since := m.began
	m.mu.Lock()
	if pl := m.placed[v.Key]; pl != nil {
		since = pl.since
		for node, sender := range pl.senders {
			if sender.standby {
				s.Node, s.Current, why = string(node), pl.current[node].UTC(), "A large transfer is under way, or the network is slow."
				if sender.failure != nil {
					why = sentence(errors.New(plain(sender.failure)))
				}
			}
		}
	}
	m.mu.Unlock()
	lag := time.Since(cmp.Or(s.Current, v.Created))
	if s.Lag = int64(lag.Round(time.Second) / time.Second); min(lag, time.Since(since)) < standbyBehind {
		return s
	}
	if s.Trouble = "No standby is known to have a whole copy of the volume. " + why; !s.Current.IsZero() {
		s.Trouble = fmt.Sprintf("The standby on %s lacks all that was written since %s. %s", s.Node, s.Current.Format(time.RFC3339), why)
	}
	return s
}
