package node

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/nilfs-csi/nilfs-csi/internal/api"
	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/api/nodeapi"
	"github.com/nilfs-csi/nilfs-csi/internal/cleaner"
	"github.com/nilfs-csi/nilfs-csi/internal/cluster/pki"
	"github.com/nilfs-csi/nilfs-csi/internal/pool"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/stream"
)

// tendEvery is how often retention is applied to a copy.
const tendEvery = time.Minute

// receiver is what a node remembers between two calls about a copy.
type receiver struct {
	order *nodeapi.PlaceRequest
	// manifest has been applied in full, or is nil.
	manifest []byte
	tended   time.Time
	// stream is from and to where the last one led, and room what it needs at least if it did not fit.
	stream [2]uint64
	room   int64
}

// receiving runs f under the lock of a copy, if the caller is the owner that the controller has named
// for that epoch. A later call interrupts it, and so does a new role: a dead owner holds nothing up.
func (p *Pools) receiving(ctx context.Context, volumeID string, epoch uint64, f func(context.Context, ids.ID, *receiver) error) error {
	id, err := ids.Parse(ids.Volume, volumeID)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	m := p.moves
	m.mu.Lock()
	pl := cmp.Or(m.placed[id.Key], &placed{})
	order := pl.order
	allowed := order.GetRole() == nodeapi.Role_ROLE_COPY && order.GetVolumeId() == volumeID && order.GetEpoch() == epoch && order.GetOwner() != "" &&
		(order.GetOwner() == string(pki.Caller(ctx).Node) || p.puller.keys.TrustsSharedKeys())
	if allowed {
		pl.interrupt()
		pl.interrupt = cancel
	}
	m.mu.Unlock()
	if !allowed {
		return status.Errorf(codes.PermissionDenied, "no controller has told the node %s to take this volume from the caller in epoch %d", p.Key, epoch)
	}
	ended := make(chan error, 1)
	m.running.Go(func() {
		unlock, err := m.copying.Lock(ctx, id.Key)
		if err == nil {
			pl.receiver.order = order
			err = f(ctx, id, &pl.receiver)
			unlock()
		}
		ended <- err
	})
	select {
	case err := <-ended:
		return err
	case <-ctx.Done(): // returning ends the call, and so a wait for its next message
		return ctx.Err()
	}
}

// withCopy runs f under the lock of a copy that exists.
func (p *Pools) withCopy(ctx context.Context, id ids.ID, f func(*Node, pool.Held) error) error {
	n, _, err := p.held(id)
	if err != nil || n == nil {
		return cmp.Or(err, fmt.Errorf("a copy of volume %s %w", id.Key, pool.ErrNotFound))
	}
	return n.withHeld(ctx, id.Key, func(held pool.Held) error {
		if !held.Standby {
			return errRemains
		}
		if err := ctx.Err(); err != nil { // the role may have changed while this waited
			return err
		}
		return f(n, held)
	})
}

// makeCopy does nothing if the node has anything of the volume.
func (p *Pools) makeCopy(id ids.ID, v pool.Volume, uuid [16]byte) error {
	if n, _, err := p.held(id); n != nil || err != nil {
		return err
	}
	n, err := p.poolFor(v)
	if err != nil {
		return err
	}
	defer n.markPool()
	return n.Pool.CreateStandby(v, uuid)
}

// decodeFor gives the manifest's record the ID and the placement that the controller has named.
func decodeFor(data []byte, id ids.ID, order *nodeapi.PlaceRequest) (pool.Manifest, error) {
	m, err := pool.DecodeManifest(data)
	if err != nil {
		return m, api.Invalidf("the volume's manifest: %w", err)
	}
	v := &m.Volume
	v.Key, v.Born, v.Epoch, v.Revision = id.Key, id.Node, ids.Epoch(order.GetEpoch()), ids.Revision(order.GetRevision())
	return m, nil
}

// UpdateCopy gives a copy all of its volume that is not in streams.
func (p *Pools) UpdateCopy(ctx context.Context, r *nodeapi.UpdateCopyRequest) (*nodeapi.UpdateCopyResponse, error) {
	response := &nodeapi.UpdateCopyResponse{}
	err := p.receiving(ctx, r.GetVolumeId(), r.GetEpoch(), func(ctx context.Context, id ids.ID, state *receiver) error {
		m, err := decodeFor(r.GetManifest(), id, state.order)
		if err != nil {
			return err
		}
		if err := p.makeCopy(id, m.Volume, m.UUID); err != nil {
			return err
		}
		return p.withCopy(ctx, id, func(n *Node, held pool.Held) error {
			if !bytes.Equal(state.manifest, r.GetManifest()) || held.Revision != m.Volume.Revision || len(r.GetDrop()) > 0 || time.Since(state.tended) > tendEvery {
				state.manifest = nil
				if response.Incomplete, err = n.applyManifest(ctx, held, m, r, state); err != nil {
					return err
				} else if !response.GetIncomplete() {
					state.manifest = r.GetManifest()
				}
			}
			if r.GetCurrent() != nil {
				held.Current = r.GetCurrent().AsTime()
				if err := n.Pool.SetCurrent(id.Key, held.Current); err != nil {
					return err
				}
			}
			return n.listCopy(held, response)
		})
	})
	if err != nil {
		return nil, err
	}
	return response, nil
}

func (n *Node) listCopy(held pool.Held, response *nodeapi.UpdateCopyResponse) error {
	v, err := n.Pool.Image(held.Key).OpenEngine(nilfs.Options{ReadOnly: true})
	if err != nil {
		return err
	}
	defer v.Close()
	list, err := volume.List(v)
	if err != nil || held.Current.IsZero() && list[len(list)-1].No == 1 { // which formatting has made
		return err
	}
	for _, cp := range list {
		response.Checkpoints, response.Times = append(response.Checkpoints, uint64(cp.No)), append(response.Times, cp.Time.Unix())
	}
	return nil
}

// applyManifest reports whether the copy lacks a snapshot's checkpoint.
func (n *Node) applyManifest(ctx context.Context, held pool.Held, m pool.Manifest, r *nodeapi.UpdateCopyRequest, state *receiver) (incomplete bool, err error) {
	v, err := n.Pool.OpenVolume(ctx, held.Key)
	if err != nil {
		return false, err
	}
	defer func() { err = errors.Join(err, v.Close()) }()
	if v.Engine().UUID() != m.UUID {
		return false, fmt.Errorf("a copy of another image %w under the volume's key", api.ErrConflict)
	}
	if err := v.Expand(ctx, n.Pool.Budget(m.Volume), func() error { return n.Pool.SetStandby(m.Volume) }); err != nil {
		return false, err
	}
	if m.Archiving != n.Pool.Archiving(held.Key) {
		if err := n.Pool.SetArchiving(held.Key, m.Archiving); err != nil {
			return false, err
		}
	}
	if err := cmp.Or(v.AdoptNotes(ctx, m.Notes), cleaner.MakeRoom(ctx, n.Pool, m.Volume, v, 0)); err != nil {
		return false, err
	}
	if incomplete, err = n.mirrorSnapshots(v, m, r); err != nil || time.Since(state.tended) < tendEvery {
		return incomplete, err
	}
	// Until the copy has caught up, its cleaner would judge an old state as if that were the present.
	if state.tended = time.Now(); r.GetCurrent() == nil {
		return incomplete, nil
	}
	return incomplete, cleaner.Tend(ctx, n.Pool, m.Volume, v)
}

// mirrorSnapshots marks before it adds a reference, and unmarks after it has removed one.
func (n *Node) mirrorSnapshots(v *volume.Volume, m pool.Manifest, r *nodeapi.UpdateCopyRequest) (incomplete bool, _ error) {
	list, err := volume.List(v)
	if err != nil {
		return false, err
	}
	drop := map[nilfs.CheckpointNo]bool{}
	for _, no := range r.GetDrop() {
		drop[nilfs.CheckpointNo(no)] = true
	}
	marks := map[nilfs.CheckpointNo]bool{}
	for _, cp := range list {
		if _, marked := slices.BinarySearch(m.Marks, cp.No); marked && !drop[cp.No] {
			if marks[cp.No], err = true, v.SetSnapshot(cp.No, true); err != nil {
				return false, err
			}
		}
	}
	incomplete = len(marks) < len(m.Marks)
	var refs []pool.Ref
	for _, r := range m.Refs {
		if r.Ref.Kind, r.Ref.Key = r.Kind, r.Key; marks[r.Checkpoint] {
			refs = append(refs, r.Ref)
		}
	}
	if _, err := v.Sync(); err != nil {
		return false, err
	}
	if err := n.Pool.SetRefs(m.Volume.Key, refs); err != nil {
		return false, err
	}
	for _, own := range n.Pool.Refs(m.Volume.Key) {
		marks[own.Checkpoint] = true
	}
	var gone []nilfs.CheckpointNo
	for i, cp := range list {
		if cp.Snapshot && !marks[cp.No] {
			if err := v.SetSnapshot(cp.No, false); err != nil {
				return false, err
			}
		}
		if drop[cp.No] && !marks[cp.No] && i < len(list)-1 {
			gone = append(gone, cp.No)
		}
	}
	return incomplete, v.Control.DeleteCheckpoints(gone)
}

// ReceiveCopy applies a stream to a copy.
func (p *Pools) ReceiveCopy(ctx context.Context, begin *nodeapi.CopyStream, rest nodeapi.Rest) error {
	return p.receiving(ctx, begin.GetVolumeId(), begin.GetEpoch(), func(ctx context.Context, id ids.ID, state *receiver) error {
		return p.withCopy(ctx, id, func(n *Node, held pool.Held) error {
			if begin.GetSnapshot() || begin.GetFrom() == 0 {
				state.manifest = nil
			}
			spool := n.spool(id.Key)
			if which := [2]uint64{begin.GetFrom(), begin.GetAt()}; state.stream != which {
				if state.stream != [2]uint64{} { // else the spool is from before a restart
					spool.Discard()
				}
				state.stream, state.room = which, 0
			}
			if err := n.makeRoomInCopy(ctx, held.Volume, max(begin.GetBytes(), state.room)); err != nil {
				return err
			}
			in, out := io.Pipe()
			defer in.Close()
			arrived := make(chan error, 1)
			p.moves.running.Go(func() {
				err := spool.Receive(out, rest)
				arrived <- err
				out.CloseWithError(err)
			})
			defer context.AfterFunc(ctx, func() { in.CloseWithError(ctx.Err()) })()
			r, err := stream.NewReader(bufio.NewReaderSize(in, 256<<10))
			if err == nil {
				err = n.applyToCopy(ctx, held.Volume, r, begin.GetSnapshot(), &state.room)
			}
			if err != nil {
				return err
			}
			spool.Discard()
			if _, err := io.Copy(io.Discard, in); err != nil {
				return err
			}
			return <-arrived
		})
	})
}

// applyToCopy sets room to what the next try should have, if the stream does not fit.
func (n *Node) applyToCopy(ctx context.Context, v pool.Volume, r *stream.Reader, snapshot bool, room *int64) error {
	image := n.Pool.Image(v.Key)
	sb, _, err := image.Superblock()
	if err != nil {
		return err
	}
	discardsAll := !r.Incremental() && r.At.Checkpoint >= sb.LastCheckpoint
	if discardsAll && slices.ContainsFunc(n.Pool.Refs(v.Key), func(r pool.Ref) bool { return r.Kind == pool.Reader }) {
		return errRemains
	} else if discardsAll {
		if err := n.Pool.SetRefs(v.Key, nil); err != nil {
			return err
		}
	}
	if _, err = image.Receive(ctx, r, 0, stream.Options{Replica: true, Unmarked: !snapshot}); volume.OutOfRoom(err) {
		had := max(freeIn(sb), *room)
		*room = had + max(had/2, min(r.Live/8, 1<<30), 1<<20)
	}
	return err
}

func freeIn(sb ondisk.Superblock) int64 {
	g := sb.Geometry()
	return int64(sb.FreeBlocks)*int64(g.BlockSize) - int64(g.ReservedSegments())*g.SegmentBytes()
}

func (n *Node) makeRoomInCopy(ctx context.Context, v pool.Volume, bytes int64) error {
	// Metadata takes its share, and no stream is larger than the largest image that the volume may have.
	bytes = min(bytes+bytes/16, v.Settings.Room(v.Size)+v.LoanLimit())
	sb, size, err := n.Pool.Image(v.Key).Superblock()
	if err != nil || freeIn(sb) > bytes+size/10 {
		return err
	}
	opened, err := n.Pool.OpenVolume(ctx, v.Key)
	if err != nil {
		return err
	}
	return errors.Join(cleaner.MakeRoom(ctx, n.Pool, v, opened, bytes), opened.Close())
}
