package mover

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"k8s.io/klog/v2"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/api/nodeapi"
	"github.com/nilfs-csi/nilfs-csi/internal/cluster"
)

const (
	// lostAfter is how long a copy may fail before another node takes its place.
	lostAfter = 5 * time.Minute
	// patience is how long a failure may last before it has consequences, and is told of.
	patience = 30 * time.Second
	// restartTime is how long a move stays Ready with no sign that it is, so that a plugin's restart lets no pod go.
	restartTime = 10 * time.Second
	// keepGone is how long calls about a volume that has moved and is gone are still sent to its last owner.
	keepGone = 10 * time.Minute
)

// worker looks after one placement.
type worker struct {
	*Mover
	id ids.ID
	// p is the placement of the step under way.
	p cluster.Placement
	// failing says since when each copy has not been brought up to date.
	failing map[ids.Node]time.Time
	// homeless is since when no node has been found for a standby, and behind since when a move that was Ready has not seemed so.
	homeless, behind time.Time

	// These need the Mover's mutex.
	progress *nodeapi.CopyProgress // of the move
	waiting  string
}

func (w *worker) run(ctx context.Context) {
	defer func() {
		w.mu.Lock()
		defer w.mu.Unlock()
		delete(w.workers, w.id)
	}()
	if w.objects.await(ctx) != nil {
		return
	}
	var seen ids.Revision
	var stepped time.Time
	var logged string
	w.failing = map[ids.Node]time.Time{}
	for ticks := time.Tick(tick); ctx.Err() == nil; {
		p, found := w.index.get(w.id)
		if _, err := w.index.Owner(w.id); !found || err != nil {
			return
		}
		if p.Revision == seen && time.Since(stepped) < w.pause(p) {
			select {
			case <-ctx.Done():
			case <-ticks:
			}
			continue
		}
		w.p, seen = p, p.Revision
		bounded, cancel := context.WithTimeout(ctx, stepTime)
		err := w.step(bounded)
		cancel()
		stepped = time.Now()
		waiting := ""
		if err != nil && !overtaken(err) && ctx.Err() == nil {
			if waiting = status.Convert(err).Message(); waiting != logged {
				klog.InfoS("A volume's placement has to wait", "volume", w.id.String(), "reason", waiting)
			}
		}
		w.mu.Lock()
		w.waiting, logged = waiting, waiting
		w.mu.Unlock()
	}
}

func (w *worker) pause(p cluster.Placement) time.Duration {
	switch {
	case p.Switching, p.Move.HandOver, p.Move.Ready && len(w.objects.users(p.Claim, p.Owner)) == 0:
		return tick / 2
	case p.Move.Target != "", p.FailingOver, w.objects.outOfService(p.Owner), claimOf(w.objects.volume(w.id)) != p.Claim:
		return askEvery / 2
	case p.Wishes.Standby, len(p.Former)+len(p.Deposed) > 0:
		return askEvery
	}
	return restEvery
}

// change stores a decision, and goes on with it.
func (w *worker) change(ctx context.Context, edit func(*cluster.Placement)) error {
	p := w.p
	if edit(&p); reflect.DeepEqual(p, w.p) {
		return nil
	}
	p, err := w.index.save(ctx, p)
	if err == nil {
		w.p = p
	}
	return err
}

func copiesOf(p cluster.Placement) []ids.Node {
	return slices.DeleteFunc(slices.Compact([]ids.Node{p.Standby, p.Move.Target}), func(n ids.Node) bool { return n == "" })
}

// tell gives a node its role.
func (m *Mover) tell(ctx context.Context, p cluster.Placement, node ids.Node, role nodeapi.Role) (*nodeapi.PlaceResponse, error) {
	ctx, cancel := context.WithTimeout(ctx, callTime)
	defer cancel()
	r := &nodeapi.PlaceRequest{
		VolumeId: p.Volume.String(), Epoch: uint64(p.Epoch), Revision: uint64(p.Revision), Role: role, Owner: string(p.Owner), AfterFailover: p.AfterFailover,
	}
	for _, to := range copiesOf(p) {
		if node == p.Owner && (to != p.Move.Target || !p.Move.FromArchive) {
			r.Copies = append(r.Copies, &nodeapi.Destination{Node: string(to), Address: m.nodes.Peer(to).Address, Standby: to == p.Standby})
		}
	}
	if node == p.Move.Target && p.Move.FromArchive {
		store, name, err := m.archiveOf(ctx, p)
		if err != nil {
			return nil, err
		}
		if r.Store, err = store.Access(ctx); err != nil {
			return nil, err
		}
		r.Owner, r.Archive, r.Record = "", store.Grant(name), []byte(p.Wishes.Record)
	}
	return m.nodes.Peer(node).Replication().Place(ctx, r)
}

var errLost = errors.New("it has nothing of the volume")

// askOwner fails if the owner cannot serve the volume.
func (m *Mover) askOwner(ctx context.Context, p cluster.Placement) (*nodeapi.PlaceResponse, error) {
	role := nodeapi.Role_ROLE_OWNER
	if p.Move.HandOver {
		role = nodeapi.Role_ROLE_HANDING_OVER
	}
	reply, err := m.tell(ctx, p, p.Owner, role)
	if reply.GetAbsent() && (p.Switching || claimOf(m.objects.volume(p.Volume)).Name != "") {
		return nil, fmt.Errorf("node %s: %w", p.Owner, errLost)
	}
	return reply, err
}

func (w *worker) step(ctx context.Context) error {
	if !w.p.Switching {
		if err := w.change(ctx, func(p *cluster.Placement) { p.Claim = claimOf(w.objects.volume(w.id)) }); err != nil {
			return err
		}
	}
	// The copies come first, so that they expect the owner's streams.
	copies := w.tellCopies(ctx)
	owner, err := w.askOwner(ctx, w.p)
	switch {
	case status.Code(err) == codes.Aborted:
		// If this is the stored version after all, it is one that was made anew under a slow clock.
		_, saveErr := w.index.save(ctx, w.p)
		if saveErr == nil {
			time.Sleep(tick)
		}
		return cmp.Or(saveErr, err)
	case err != nil && (w.p.FailingOver || w.objects.outOfService(w.p.Owner)):
		return w.failOver(ctx, copies)
	case err != nil:
		return cmp.Or(w.dismiss(ctx, false), w.forget(ctx, w.objects.node(w.p.Owner) == nil && w.p.Epoch == 0), err)
	}
	if err := cmp.Or(w.learn(ctx, owner), ctx.Err()); err != nil {
		return err
	}
	if err := w.alignVolume(ctx); err != nil {
		return err
	}
	w.noteProgress(owner, copies)
	revision := w.p.Revision
	waiting := w.advance(ctx, owner, copies)
	if w.p.Revision != revision || overtaken(waiting) {
		return waiting
	}
	if err := w.keepStandby(ctx); err != nil {
		return err
	}
	protected := w.p.Standby == "" || copies[w.p.Standby].GetCurrent() != nil
	return cmp.Or(w.dismiss(ctx, protected), w.forget(ctx, owner.GetAbsent()), waiting)
}

// tellCopies gives the answers of those that have answered.
func (w *worker) tellCopies(ctx context.Context) map[ids.Node]*nodeapi.PlaceResponse {
	replies := map[ids.Node]*nodeapi.PlaceResponse{}
	for _, node := range copiesOf(w.p) {
		if !w.answering(node) {
			continue
		}
		if reply, err := w.tell(ctx, w.p, node, nodeapi.Role_ROLE_COPY); err == nil {
			replies[node] = reply
		} else {
			klog.V(2).InfoS("Cannot place a copy", "volume", w.id.String(), "err", err)
		}
	}
	return replies
}

func wishesOf(r *nodeapi.PlaceResponse) cluster.Wishes {
	return cluster.Wishes{Record: string(r.GetRecord()), Name: r.GetName(), Standby: r.GetStandby(), MoveOnDrain: r.GetMoveOnDrain(), Archive: r.GetArchive()}
}

// learn takes in the answer of an owner that is well.
func (w *worker) learn(ctx context.Context, owner *nodeapi.PlaceResponse) error {
	calledOff := w.p.FailingOver || w.p.Move.FromArchive
	err := w.change(ctx, func(p *cluster.Placement) {
		switch {
		case !owner.GetAbsent() && !owner.GetDeleted():
			p.Wishes = wishesOf(owner)
		// A copy outlives its volume's loss, but not its deletion.
		case w.objects.volume(w.id) == nil && !p.Switching:
			p.Wishes = cluster.Wishes{}
			endMove(p)
		}
		if p.FailingOver = false; p.Move.FromArchive {
			endMove(p)
		}
		if p.Recovered {
			p.Snapshots, p.Recovered = w.index.travelling(*p, owner.GetSnapshotIds(), true), false
		}
	})
	if err == nil && calledOff {
		w.inform(w.p.Claim, "FailoverCalledOff", "The node %s answers again, and keeps the volume. Nothing is lost.", w.nameOf(w.p.Owner))
	}
	return err
}

func progressOf(owner *nodeapi.PlaceResponse, node ids.Node) *nodeapi.CopyProgress {
	for _, c := range owner.GetCopies() {
		if c.GetNode() == string(node) {
			return c
		}
	}
	return nil
}

func (w *worker) noteProgress(owner *nodeapi.PlaceResponse, copies map[ids.Node]*nodeapi.PlaceResponse) {
	failing := map[ids.Node]time.Time{}
	for _, node := range copiesOf(w.p) {
		if copies[node] == nil || progressOf(owner, node).GetFailure() != "" {
			failing[node] = cmp.Or(w.failing[node], time.Now())
		}
	}
	w.failing = failing
	w.mu.Lock()
	defer w.mu.Unlock()
	w.progress = progressOf(owner, w.p.Move.Target)
}

// lost reports whether a copy is not to be waited for any longer.
func (w *worker) lost(node ids.Node) bool {
	since, failing := w.failing[node]
	return w.objects.node(node) == nil || w.objects.outOfService(node) || failing && time.Since(since) > lostAfter
}

// dismiss tells the nodes that have no part any more. A copy is removed only if the volume is protected without it.
func (w *worker) dismiss(ctx context.Context, protected bool) error {
	done := func(role nodeapi.Role) func(ids.Node) bool {
		return func(node ids.Node) bool {
			if !w.answering(node) {
				return false
			}
			reply, err := w.tell(ctx, w.p, node, role)
			return err == nil && reply.GetWaiting() == ""
		}
	}
	return w.change(ctx, func(p *cluster.Placement) {
		p.Deposed = without(p.Deposed, done(nodeapi.Role_ROLE_DEPOSED))
		if protected {
			p.Former = without(p.Former, done(nodeapi.Role_ROLE_FORMER))
		}
	})
}

// without leaves list as it is, which the index shares.
func without(list []ids.Node, drop func(ids.Node) bool) (rest []ids.Node) {
	for _, node := range list {
		if !drop(node) {
			rest = append(rest, node)
		}
	}
	return rest
}

// retire has a node's copy removed, unless it still has a part.
func retire(p *cluster.Placement, nodes ...ids.Node) {
	all := slices.Concat(p.Former, nodes)
	slices.Sort(all)
	p.Former = without(slices.Compact(all), func(n ids.Node) bool {
		return n == "" || n == p.Owner || slices.Contains(copiesOf(*p), n) || slices.Contains(p.Deposed, n)
	})
}

func endMove(p *cluster.Placement) {
	target := p.Move.Target
	p.Move = cluster.Move{}
	retire(p, target)
}

// forget deletes a placement that says no more than the volume's ID does.
func (w *worker) forget(ctx context.Context, absent bool) error {
	p := w.p
	gone := absent && w.objects.volume(w.id) == nil
	err := w.change(ctx, func(p *cluster.Placement) {
		if !gone {
			p.Gone = time.Time{}
		} else if p.Gone.IsZero() && p.Epoch > 0 {
			p.Gone = time.Now().UTC()
		}
	})
	awaited := slices.ContainsFunc(slices.Concat(p.Former, p.Deposed, copiesOf(p)), func(n ids.Node) bool { return w.objects.node(n) != nil })
	needless := gone || p.Wishes.Record != "" && !p.Wishes.Standby && !p.Wishes.MoveOnDrain && p.Wishes.Archive == "" && p.Move.Target == ""
	if p.Epoch > 0 {
		needless = gone && time.Since(w.p.Gone) > keepGone
	}
	// A controller that starts with no placement looks at no pod, and would never let one go.
	if err != nil || awaited || p.Switching || !needless || slices.ContainsFunc(w.objects.podsOf(p.Claim), isHeld) {
		return err
	}
	return w.kube.DeletePlacement(ctx, w.p)
}
