package mover

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/api/nodeapi"
	"github.com/nilfs-csi/nilfs-csi/internal/cluster"
)

// advance takes a move one step further, or says what it waits for.
func (w *worker) advance(ctx context.Context, owner *nodeapi.PlaceResponse, copies map[ids.Node]*nodeapi.PlaceResponse) error {
	p := w.p
	target := p.Move.Target
	if target == "" {
		return w.evacuate(ctx)
	}
	progress, unused := progressOf(owner, target), len(w.objects.users(p.Claim, p.Owner)) == 0
	whole := copies[target].GetCurrent() != nil
	keepsUp := whole && (p.Move.HandOver || progress.GetCurrent() != nil && (progress.GetFailure() == "" || time.Since(w.failing[target]) < patience))
	if w.behind = cmp.Or(w.behind, time.Now()); keepsUp || !p.Move.Ready {
		w.behind = time.Time{}
	}
	ready := keepsUp || p.Move.Ready && time.Since(w.behind) < restartTime
	switch {
	case w.objects.node(target) == nil || w.objects.outOfService(target) || p.Move.Drain && w.lost(target):
		w.warn(p.Claim, "MoveFailed", "The node %s is lost, or cannot take the volume, which stays on %s. %s", w.nameOf(target), w.nameOf(p.Owner), progress.GetFailure())
		return w.change(ctx, endMove)
	// Until the epoch has changed, the owner can go on as if nothing had happened.
	case p.Move.HandOver && (!unused || !ready):
		return w.change(ctx, func(p *cluster.Placement) { p.Move.HandOver, p.Move.Ready = false, ready })
	case p.Move.HandOver && whole && progress.GetFinal():
		return w.change(ctx, func(p *cluster.Placement) {
			p.Outcome = fmt.Sprintf("The volume has moved from %s to %s, with its snapshots and its history.", w.nameOf(p.Owner), w.nameOf(target))
			w.switchOwner(p, target, owner.GetSnapshotIds(), false)
		})
	case !p.Move.HandOver:
		handOver := keepsUp && unused && !slices.ContainsFunc(w.siblings(p, w.objects.podsOf(p.Claim)), func(other cluster.Placement) bool { return lagsBehind(other, p) })
		if err := w.change(ctx, func(p *cluster.Placement) { p.Move.Ready, p.Move.HandOver = ready, handOver }); err != nil {
			return err
		}
	}
	waiting := cmp.Or(owner.GetWaiting(), progress.GetFailure())
	if copies[target] == nil {
		waiting = fmt.Sprintf("the node %s does not answer", w.nameOf(target))
	}
	if waiting == "" {
		return nil
	}
	if since, failing := w.failing[target]; failing && time.Since(since) > patience {
		w.warn(p.Claim, "MoveStalled", "The move to %s has to wait: %s", w.nameOf(target), waiting)
	}
	return errors.New(waiting)
}

// lagsBehind reports whether a claim is to go with another of its pod, and cannot yet. A pod whose claims are on two nodes runs nowhere.
func lagsBehind(other, p cluster.Placement) bool {
	bound := other.Move.Target == p.Move.Target
	return other.Owner == p.Owner && (bound || p.Move.Drain && other.Wishes.MoveOnDrain) && (!bound || !other.Move.Ready)
}

// evacuate moves a volume that could fail over, if its node is declared out of service and answers all the same.
func (w *worker) evacuate(ctx context.Context) error {
	p := w.p
	if !w.objects.outOfService(p.Owner) || p.Standby == "" && p.Wishes.Archive == "" || p.Claim.Name == "" {
		return nil
	}
	target, err := w.chooseRefuge(ctx, p)
	if err != nil {
		w.warn(p.Claim, "NoNodeFits", "The node %s is out of service, but the volume cannot leave it: %v", w.nameOf(p.Owner), err)
		return err
	}
	return w.change(ctx, func(p *cluster.Placement) { beginMove(p, cluster.Move{Target: target}) })
}

func beginMove(p *cluster.Placement, m cluster.Move) {
	earlier := p.Move.Target
	p.Move = m
	retire(p, earlier)
}

// switchOwner begins the next epoch. It is the one step that cannot be taken back.
func (w *worker) switchOwner(p *cluster.Placement, to ids.Node, snapshots []string, failover bool) {
	from, target := p.Owner, p.Move.Target
	p.Snapshots = w.index.travelling(*p, snapshots, false)
	p.Owner, p.Epoch, p.AfterFailover, p.Switching = to, p.Epoch+1, failover, true
	if p.Move, p.FailingOver = (cluster.Move{}), false; p.Standby == to {
		p.Standby = ""
	}
	if failover {
		p.Deposed = append(slices.Clone(p.Deposed), from)
	} else if p.Wishes.Standby && p.Standby == "" {
		p.Standby = from
	}
	retire(p, from, target)
}

// keepStandby finds a node for the standby, if there is none or that is lost.
func (w *worker) keepStandby(ctx context.Context) error {
	p := w.p
	var chosen ids.Node
	switch {
	case !p.Wishes.Standby:
	case p.Standby != "" && !w.lost(p.Standby), p.Claim.Name == "":
		return nil
	default:
		var err error
		if chosen, err = w.chooseStandby(ctx, p); err != nil {
			// A controller that has just started has yet to hear from the nodes.
			if w.homeless = cmp.Or(w.homeless, time.Now()); time.Since(w.homeless) > patience {
				w.warn(p.Claim, "NoStandby", "No node can take a standby of the volume: %v", err)
			}
			return nil //nolint:nilerr // the old one may come back
		}
	}
	w.homeless = time.Time{}
	return w.change(ctx, func(p *cluster.Placement) {
		old := p.Standby
		p.Standby = chosen
		retire(p, old)
	})
}
