package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"sync"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/api"
	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/api/nodeapi"
	"github.com/nilfs-csi/nilfs-csi/internal/cluster"
	"github.com/nilfs-csi/nilfs-csi/internal/pool"
	"github.com/nilfs-csi/nilfs-csi/internal/replication"
	"github.com/nilfs-csi/nilfs-csi/internal/volume/keylock"
)

// moves is what the controller has said about the volumes that have copies or can move.
// None of it is stored: after a restart nothing is copied until a controller is up.
type moves struct {
	placements cluster.Placements // may be nil
	// limits has no rate, which would count what a resumed stream leaves out.
	limits *replication.Limits
	began  time.Time
	// start runs a job until it is cancelled or the driver stops.
	start   func(job func(context.Context)) context.CancelFunc
	running sync.WaitGroup
	// placing orders the controller's calls, and copying the owner's. Both are locked before the volume.
	placing, copying keylock.Set[ids.Key]

	mu     sync.Mutex // also guards the shared fields of each sender
	placed map[ids.Key]*placed
}

// placed is a node's part in one volume.
type placed struct {
	order   *nodeapi.PlaceRequest
	senders map[ids.Node]*copySender
	// since is when the node got its role, and current when each copy last lacked nothing.
	since   time.Time
	current map[ids.Node]time.Time
	// interrupt ends the work on a copy that is under way.
	interrupt context.CancelFunc
	restore   *archiveCopy
	// receiver belongs to the holder of copying.
	receiver receiver
}

// EnableMoves lets the controller place volumes, from now until ctx ends. It must come after EnablePulls.
func (p *Pools) EnableMoves(ctx context.Context, placements cluster.Placements) {
	m := &moves{placements: placements, limits: replication.NewLimits(replication.NewRate(0)), began: time.Now(), placed: map[ids.Key]*placed{}}
	m.start = func(job func(context.Context)) context.CancelFunc {
		ctx, cancel := context.WithCancel(ctx)
		m.running.Go(func() { job(ctx) })
		return cancel
	}
	p.moves = m
}

// stopTime is how long Close waits for a sender that a stopped FUSE server holds up.
const stopTime = 10 * time.Second

func (m *moves) wait() {
	if m == nil {
		return
	}
	ended := make(chan struct{})
	go func() {
		m.running.Wait()
		close(ended)
	}()
	select {
	case <-ended:
	case <-time.After(stopTime):
	}
}

func mobile(v pool.Volume) bool {
	s := v.Settings
	return (s.Standby || s.MoveOnDrain || s.Archive != "") && !v.Shared() && v.Inline == ""
}

// ListMobile gives the IDs of the volumes that need a placement.
func (p *Pools) ListMobile() (list []string) {
	volumes, _ := p.Volumes(pool.Page{})
	for _, v := range volumes {
		if mobile(v) {
			list = append(list, p.id(ids.Volume, v.Key).String())
		}
	}
	return list
}

// ErrStale means that a controller has not seen the last change of a placement.
var ErrStale = errors.New("the node has seen a newer placement")

// Place takes on a role for a volume, as far as that can be done now.
func (p *Pools) Place(ctx context.Context, r *nodeapi.PlaceRequest) (*nodeapi.PlaceResponse, error) {
	id, err := ids.Parse(ids.Volume, r.GetVolumeId())
	if err != nil {
		return nil, err
	}
	unlock, err := p.moves.placing.Lock(ctx, id.Key)
	if err != nil {
		return nil, err
	}
	defer unlock()
	n, held, err := p.held(id)
	if err != nil {
		return nil, err
	}
	if uint64(held.Epoch) > r.GetEpoch() || uint64(held.Revision) > r.GetRevision() {
		return nil, ErrStale
	}
	if err := p.moves.accept(id.Key, r); err != nil {
		return nil, err
	}
	if r.GetArchive() != nil {
		// A whole copy that the node has had before is older than the archive.
		if done, failure := p.copyArchive(id, r); !done {
			return &nodeapi.PlaceResponse{Absent: n == nil, Waiting: plain(failure)}, nil
		}
	}
	var waiting string
	if n != nil {
		if err := n.assume(ctx, held, r); errors.Is(err, api.ErrInUse) {
			waiting = err.Error()
		} else if err != nil {
			return nil, err
		}
	}
	response, err := p.describePlace(id, r)
	if err != nil {
		return nil, err
	}
	response.Waiting = waiting
	return response, nil
}

// held gives what the node has of a volume, and its pool or else nil.
func (p *Pools) held(id ids.ID) (*Node, pool.Held, error) {
	n := p.Holder(ids.Volume, id.Key)
	if n == nil {
		return nil, pool.Held{}, p.Missing()
	}
	held, err := n.Pool.Held(id.Key)
	if err == nil && held.SetAside == "" && cmp.Or(held.Born, p.Key) != id.Node {
		err = fmt.Errorf("another volume with the key %s %w", id.Key, api.ErrConflict)
	}
	return n, held, cmp.Or(n.PoolMissing(), err)
}

// accept makes r the order in force, and ends what only the last one allowed.
func (m *moves) accept(key ids.Key, r *nodeapi.PlaceRequest) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	pl := m.placed[key]
	if pl == nil {
		pl = &placed{senders: map[ids.Node]*copySender{}, current: map[ids.Node]time.Time{}, interrupt: func() {}}
		m.placed[key] = pl
	}
	if pl.order.GetEpoch() > r.GetEpoch() || pl.order.GetRevision() > r.GetRevision() {
		return ErrStale
	}
	if pl.order.GetEpoch() != r.GetEpoch() || pl.order.GetRole() != r.GetRole() || pl.order.GetOwner() != r.GetOwner() {
		pl.interrupt()
		pl.since = time.Now()
	}
	if pl.restore != nil && r.GetArchive() == nil {
		pl.restore.stop()
		pl.restore = nil
	}
	pl.order = r
	pl.dropSenders()
	return nil
}

// assume fails with api.ErrInUse while a mount is in the way.
func (n *Node) assume(ctx context.Context, held pool.Held, r *nodeapi.PlaceRequest) error {
	role := r.GetRole()
	owner := sends(role)
	serving, superseded := !held.Standby && !held.Deleted, uint64(held.Epoch) < r.GetEpoch()
	switch {
	case role == nodeapi.Role_ROLE_UNSPECIFIED:
		return api.Missing("role")
	case held.SetAside == held.Key:
		return nil
	case owner && held.SetAside != "", !owner && serving && !superseded:
		return fmt.Errorf("volume %s %w here in another role, in epoch %d", held.Key, api.ErrConflict, held.Epoch)
	case held.SetAside != "", !owner && superseded && (serving || role == nodeapi.Role_ROLE_DEPOSED):
		return n.setAside(ctx, held.Key)
	case role == nodeapi.Role_ROLE_OWNER && held.Standby:
		return n.takeOver(ctx, held.Key, r)
	case role == nodeapi.Role_ROLE_HANDING_OVER && serving:
		return n.handOver(ctx, held.Key, ids.Revision(r.GetRevision()))
	case role == nodeapi.Role_ROLE_FORMER && held.Standby:
		return n.dropCopy(ctx, held.Key)
	}
	return nil
}

// describePlace also starts the senders that the order asks for.
func (p *Pools) describePlace(id ids.ID, r *nodeapi.PlaceRequest) (*nodeapi.PlaceResponse, error) {
	n, held, err := p.held(id)
	if n == nil || err != nil {
		return &nodeapi.PlaceResponse{Absent: true}, err
	}
	if _, err := os.Stat(string(n.Pool.Image(id.Key))); err != nil && !held.Deleted {
		return nil, fmt.Errorf("the volume is %w: %w", api.ErrUnavailable, err)
	}
	if err := held.CheckOwnImage(); err != nil {
		return nil, err
	}
	s := held.Settings
	response := &nodeapi.PlaceResponse{
		Deleted: held.Deleted, Name: held.Name, Standby: s.Standby, MoveOnDrain: s.MoveOnDrain, Archive: s.Archive, Current: nodeapi.Stamp(held.Current),
	}
	refs, _ := n.Pool.Snapshots(id.Key, pool.Page{})
	for _, ref := range refs {
		response.SnapshotIds = append(response.SnapshotIds, ids.ID{Kind: ids.Snapshot, Node: cmp.Or(ref.Born, p.Key), Key: ref.Key}.String())
	}
	if held.Deleted {
		return response, nil
	}
	record := held.Volume
	record.Born, record.Epoch, record.Revision = id.Node, 0, 0
	response.Copies = n.send(id, r, held.Standby)
	response.Record, err = pool.Manifest{Volume: record}.Encode()
	return response, err
}

// CheckRoom says why the node could not take a copy of a volume, if it could not.
func (p *Pools) CheckRoom(r *nodeapi.CheckRoomRequest) (*nodeapi.CheckRoomResponse, error) {
	id, idErr := ids.Parse(ids.Volume, r.GetVolumeId())
	m, err := pool.DecodeManifest(r.GetRecord())
	if err := cmp.Or(idErr, err); err != nil {
		return nil, api.Invalidf("%w", err)
	}
	response := &nodeapi.CheckRoomResponse{WantedBytes: map[string]int64{}}
	maps.Copy(response.WantedBytes, r.GetWantedBytes())
	switch n, held, err := p.held(id); {
	case err != nil:
		return nil, err
	case n != nil && !held.Standby:
		return nil, errRemains
	case n != nil:
		return response, nil
	}
	n, err := p.poolFor(m.Volume)
	if err != nil {
		return nil, err
	}
	settings := m.Volume.Settings
	response.WantedBytes[settings.Pool] += m.Volume.Size
	return response, n.Pool.CheckCapacity(settings, response.WantedBytes[settings.Pool])
}

var errRemains = fmt.Errorf("%w: it still has an earlier image of the volume, which a read-only restore or a pod is using", api.ErrNotHere)

// poolFor gives the pool for a new copy of a volume.
func (p *Pools) poolFor(v pool.Volume) (*Node, error) {
	n, err := p.Named(v.Settings.Pool)
	if err != nil {
		return nil, err
	}
	if err := n.CanServe(v.Settings, v.Block); err != nil {
		return nil, fmt.Errorf("%w: %v", api.ErrNotHere, err) //nolint:errorlint // whatever the cause, another node may do
	}
	return n, nil
}
