package mover

import (
	"cmp"
	"context"
	"fmt"
	"reflect"
	"slices"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"

	"github.com/nilfs-csi/nilfs-csi/internal/api"
	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/api/kubectlapi"
	"github.com/nilfs-csi/nilfs-csi/internal/cluster"
)

// The methods here are for kubectl nilfs. An error is the caller's fault unless it wraps api.ErrUnavailable.

// Switching gives the volume of a claim whose PersistentVolume is being replaced.
func (m *Mover) Switching(namespace, claim string) (ids.ID, bool) {
	for _, p := range m.index.all() {
		if p.Switching && p.Claim.Namespace == namespace && p.Claim.Name == claim {
			return p.Volume, true
		}
	}
	return ids.ID{}, false
}

// current gives a volume's placement, or the one that it would start with.
func (m *Mover) current(ctx context.Context, id ids.ID) (cluster.Placement, error) {
	_, err := m.index.Owner(id)
	if err == nil {
		err = m.objects.await(ctx)
	}
	p, placed := m.index.get(id)
	if !placed {
		p = cluster.Placement{Volume: id, Owner: id.Node, Revision: ids.Revision(time.Now().UnixMicro())}
	}
	if !p.Switching {
		p.Claim = claimOf(m.objects.volume(id))
	}
	return p, err
}

// decide stores a change, and tries again if another has come between.
func (m *Mover) decide(ctx context.Context, id ids.ID, edit func(*cluster.Placement) error) (kubectlapi.Placement, error) {
	for {
		p, err := m.current(ctx, id)
		before := p
		if err == nil {
			err = edit(&p)
		}
		if err != nil {
			return kubectlapi.Placement{}, err
		} else if reflect.DeepEqual(p, before) {
			return m.describe(p), nil
		}
		if p, err = m.index.save(ctx, p); err == nil {
			return m.describe(p), nil
		} else if !overtaken(err) && !apierrors.IsNotFound(err) {
			return kubectlapi.Placement{}, fmt.Errorf("the volume's placement is %w: %w", api.ErrUnavailable, err)
		}
		time.Sleep(tick)
	}
}

// Describe says where a volume is and where it is going.
func (m *Mover) Describe(ctx context.Context, id ids.ID) (kubectlapi.Placement, error) {
	p, err := m.current(ctx, id)
	return m.describe(p), err
}

func (m *Mover) nameOf(key ids.Node) string {
	if node := m.objects.node(key); node != nil {
		return node.Name
	}
	return string(key)
}

func (m *Mover) describe(p cluster.Placement) kubectlapi.Placement {
	d := kubectlapi.Placement{Claim: p.Claim.Name, Node: m.nameOf(p.Owner), Target: m.nameOf(p.Move.Target), Pods: m.objects.users(p.Claim, p.Owner)}
	switch {
	case p.FailingOver || p.Move.FromArchive:
		d.Phase = kubectlapi.FailingOver
	case p.Switching || p.Move.HandOver:
		d.Phase = kubectlapi.Switching
	case p.Move.Ready:
		d.Phase = kubectlapi.Ready
	case p.Move.Target != "":
		d.Phase = kubectlapi.Copying
	default:
		d.Phase, d.Outcome = kubectlapi.Settled, p.Outcome
		return d
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if w := m.workers[p.Volume]; w != nil {
		d.Sent, d.Held, d.Waiting = w.progress.GetSentBytes(), w.progress.GetHeldBytes(), w.waiting
	}
	return d
}

// together gives a volume and those of its pods' other claims, with what their owner says of them.
func (m *Mover) together(ctx context.Context, id ids.ID, allow func(claim string) error) (all []cluster.Placement, _ error) {
	for queue := []ids.ID{id}; len(all) < len(queue); {
		p, err := m.current(ctx, queue[len(all)])
		if err == nil && len(all) > 0 {
			err = allow(p.Claim.Name)
		}
		if err != nil {
			return nil, err
		}
		owner, err := m.askOwner(ctx, p)
		switch {
		case status.Code(err) == codes.Aborted && ctx.Err() == nil:
			time.Sleep(tick)
			continue
		case status.Code(err) == codes.FailedPrecondition:
			return nil, fmt.Errorf("the claim %s cannot move: %s", p.Claim.Name, status.Convert(err).Message())
		case err != nil:
			return nil, fmt.Errorf("the claim %s is %w, so it cannot move; if its node is lost, see kubectl nilfs failover: %s",
				p.Claim.Name, api.ErrUnavailable, status.Convert(err).Message())
		}
		p.Wishes = wishesOf(owner)
		all = append(all, p)
		for _, pod := range m.objects.podsOf(p.Claim) {
			for _, claim := range claimKeys(pod) {
				other, ours := volumeID(m.objects.volumeOf(claim))
				if node, _ := m.index.Owner(other); ours && node == p.Owner && !ended(pod) && !slices.Contains(queue, other) {
					queue = append(queue, other)
				}
			}
		}
	}
	return all, nil
}

// Move begins to move a volume, with the other claims of its pods if allow agrees. With no node it chooses one.
func (m *Mover) Move(ctx context.Context, id ids.ID, node string, allow func(claim string) error) (moving []kubectlapi.Placement, _ error) {
	volumes, err := m.together(ctx, id, allow)
	if err != nil {
		return nil, err
	}
	s, from, target, warning := m.searchFor(volumes...), volumes[0].Owner, volumes[0].Move.Target, ""
	s.pods, s.mustFit = slices.DeleteFunc(s.pods, ended), true
	switch {
	case node != "" && ids.NodeOf(node) == from:
		if target != "" {
			return nil, fmt.Errorf("the claim is on %s, and moving to %s: to keep it there, use --cancel", node, m.nameOf(target))
		}
		return []kubectlapi.Placement{m.describe(volumes[0])}, nil
	case node != "":
		target = ids.NodeOf(node)
		if why := m.refusal(ctx, s, target); why != "" {
			return nil, fmt.Errorf("the node %.253q cannot take the claim: %s", node, why)
		}
		warning = m.misfit(s, cmp.Or(m.objects.node(target), &corev1.Node{}))
	case target == "":
		if target, err = m.choose(ctx, s); err != nil {
			return nil, fmt.Errorf("no node can take the claim and its pods: %w", err)
		}
	}
	for _, v := range volumes {
		begun := false
		d, err := m.decide(ctx, v.Volume, func(p *cluster.Placement) error {
			switch {
			case p.Owner != from && p.Owner != target, p.FailingOver, p.Move.FromArchive:
				return fmt.Errorf("the claim %s is %w: it is changing its node already", p.Claim.Name, api.ErrUnavailable)
			case p.Owner != target && p.Move.Target != target:
				p.Wishes, begun = v.Wishes, true
				beginMove(p, cluster.Move{Target: target})
			}
			p.Move.Drain = false
			return nil
		})
		if err != nil {
			return nil, err
		}
		if d.Warning = warning; begun {
			m.inform(v.Claim, "Moving", "The volume is being copied from %s to %s. It switches once no pod uses it.", m.nameOf(from), m.nameOf(target))
		}
		moving = append(moving, d)
	}
	return moving, nil
}

// Cancel calls a volume's move off, unless the target has become the owner.
func (m *Mover) Cancel(ctx context.Context, id ids.ID) (kubectlapi.Placement, error) {
	return m.decide(ctx, id, func(p *cluster.Placement) error {
		switch {
		case p.Move.Drain:
			return fmt.Errorf("the claim moves because %s is being drained: uncordon that instead", m.nameOf(p.Owner))
		case p.Move.Target == "" && !p.FailingOver:
			return fmt.Errorf("the claim is not moving: it is on %s", m.nameOf(p.Owner))
		}
		p.FailingOver, p.Outcome = false, "The move was called off."
		endMove(p)
		return nil
	})
}

// FailOver gives a person's word that a volume's node is lost.
func (m *Mover) FailOver(ctx context.Context, id ids.ID) (kubectlapi.Placement, error) {
	return m.decide(ctx, id, func(p *cluster.Placement) error {
		if _, err := m.askOwner(ctx, *p); err == nil || status.Code(err) == codes.Aborted {
			return fmt.Errorf("the node %s answers and has the volume, so nothing needs to be lost: use kubectl nilfs move", m.nameOf(p.Owner))
		}
		if len(copiesOf(*p))+len(p.Former) == 0 {
			if err := m.checkArchive(ctx, *p); err != nil {
				return fmt.Errorf("the claim has no standby, and %w", err)
			}
		}
		p.FailingOver, p.Outcome = true, "The failover was called off, since the node answers again."
		return nil
	})
}
