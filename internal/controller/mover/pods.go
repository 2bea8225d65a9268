package mover

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/klog/v2"
	"k8s.io/utils/ptr"

	"github.com/nilfs-csi/nilfs-csi/internal/api"
	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/cluster"
)

// holdFinalizer keeps a pod that has stopped from going away until its claims have moved. kubectl drain
// waits for that, and a StatefulSet makes no successor that would use the claims where they were.
const holdFinalizer = api.DriverName + "/move"

func isHeld(pod *corev1.Pod) bool { return slices.Contains(pod.Finalizers, holdFinalizer) }

func (m *Mover) watchPods(ctx context.Context) {
	every(ctx, tick, func() {
		if !m.objects.synced() {
			return
		}
		pods, placements := map[types.UID]*corev1.Pod{}, map[types.UID][]cluster.Placement{}
		for _, pod := range lookUp[*corev1.Pod](m.objects.pods, byHold, holdFinalizer) {
			pods[pod.UID] = pod
		}
		for _, p := range m.index.all() {
			for _, pod := range m.objects.podsOf(p.Claim) {
				pods[pod.UID], placements[pod.UID] = pod, append(placements[pod.UID], p)
			}
		}
		for uid, pod := range pods {
			ctx, cancel := context.WithTimeout(ctx, stepTime)
			err := m.tend(ctx, pod, placements[uid])
			if cancel(); err != nil && !overtaken(err) && !apierrors.IsNotFound(err) {
				klog.V(2).InfoS("Cannot look after a pod", "pod", klog.KObj(pod), "err", err)
			}
		}
	})
}

func (m *Mover) tend(ctx context.Context, pod *corev1.Pod, claims []cluster.Placement) (err error) {
	node, held := nodeOf(pod), isHeld(pod)
	if node == "" {
		return nil
	}
	slices.SortFunc(claims, func(a, b cluster.Placement) int { return cmp.Compare(a.Claim.Name, b.Claim.Name) })
	var hold bool
	if pod.DeletionTimestamp == nil {
		hold = !ended(pod) && slices.ContainsFunc(claims, func(p cluster.Placement) bool { return p.Owner == node && (p.Wishes.MoveOnDrain || p.Move.Ready) })
	} else if held {
		hold, err = m.keepsHolding(ctx, pod, claims)
	}
	if hold != held {
		return m.setHold(ctx, pod, hold)
	}
	return cmp.Or(err, m.removeStranded(ctx, pod, claims))
}

func (m *Mover) setHold(ctx context.Context, pod *corev1.Pod, hold bool) error {
	key := "finalizers"
	if !hold {
		key = "$deleteFromPrimitiveList/finalizers"
	}
	patch := fmt.Appendf(nil, `{"metadata": {"uid": %q, %q: [%q]}}`, pod.UID, key, holdFinalizer)
	_, err := m.kube.Clientset().Pods(pod.Namespace).Patch(ctx, pod.Name, types.StrategicMergePatchType, patch, metav1.PatchOptions{})
	return err
}

func evicted(pod *corev1.Pod) bool {
	return slices.ContainsFunc(pod.Status.Conditions, func(c corev1.PodCondition) bool {
		return c.Type == corev1.DisruptionTarget && c.Status == corev1.ConditionTrue && c.Reason == "EvictionByEvictionAPI"
	})
}

// keepsHolding decides about a pod that is being deleted. If that is a drain, it has the claims moved.
func (m *Mover) keepsHolding(ctx context.Context, pod *corev1.Pod, claims []cluster.Placement) (hold bool, err error) {
	key := nodeOf(pod)
	node := m.objects.node(key)
	if node == nil || m.objects.outOfService(key) {
		return false, nil
	}
	var staying []cluster.Placement
	var gone ids.Node // where some of them are already
	for _, p := range claims {
		hold = hold || p.Switching && !p.AfterFailover || p.Owner == key && p.Move.Ready && len(m.objects.users(p.Claim, key)) == 0
		if p.Wishes.MoveOnDrain && p.Owner == key {
			staying = append(staying, p)
		} else if p.Wishes.MoveOnDrain {
			gone = p.Owner
		}
	}
	switch {
	case !evicted(pod) || len(staying) == 0:
		return hold, nil
	case keepsOff(node, pod) != "":
		return true, m.drain(ctx, pod, staying, gone)
	}
	if err := m.callOff(ctx, staying, gone); err != nil {
		return true, err
	}
	return hold, nil
}

// callOff ends a drain. If that is too late for one claim, the others follow it by a move that a person can cancel.
func (m *Mover) callOff(ctx context.Context, claims []cluster.Placement, gone ids.Node) error {
	for _, p := range claims {
		switch {
		case gone != "" && p.Move.Target != gone:
			beginMove(&p, cluster.Move{Target: gone})
		case !p.Move.Drain:
			continue
		case gone != "":
			p.Move.Drain = false
		default:
			endMove(&p)
		}
		if _, err := m.index.save(ctx, p); err != nil {
			return err
		}
		if gone == "" {
			m.inform(p.Claim, "MoveCalledOff", "The node %s takes pods again, and keeps the volume.", m.nameOf(p.Owner))
		}
	}
	return nil
}

// drain gives a pod's claims one target. It keeps to one that any of them has reached or is bound for.
func (m *Mover) drain(ctx context.Context, pod *corev1.Pod, claims []cluster.Placement, target ids.Node) error {
	idle := func(p cluster.Placement) bool { return p.Move.Target == "" && !p.Switching }
	// An answer holds for a while, and takes calls to other nodes.
	if !slices.ContainsFunc(claims, idle) || time.Since(m.searched[pod.UID]) < askEvery {
		return nil
	}
	maps.DeleteFunc(m.searched, func(_ types.UID, at time.Time) bool { return time.Since(at) > askEvery })
	m.searched[pod.UID] = time.Now()
	for _, p := range claims {
		target = cmp.Or(target, p.Move.Target)
	}
	s := m.searchFor(claims...)
	s.pods, s.mustFit = []*corev1.Pod{pod}, true
	s.follows = func(id ids.ID) bool {
		return slices.ContainsFunc(claims, func(p cluster.Placement) bool { return p.Volume == id })
	}
	var err error
	if target == "" {
		target, err = m.choose(ctx, s)
	} else if why := m.refusal(ctx, s, target); why != "" {
		err = fmt.Errorf("%s, where one of them is going: %s", m.nameOf(target), why)
	}
	for _, p := range claims {
		if err != nil {
			m.warn(p.Claim, "NoNodeFits", "The drain of %s waits, since no node can take the pod %s with its claims. To call it off, uncordon the node. %v", m.nameOf(p.Owner), pod.Name, err)
		} else if idle(p) {
			beginMove(&p, cluster.Move{Target: target, Drain: true})
			if _, err := m.index.save(ctx, p); err != nil {
				return err
			}
			m.inform(p.Claim, "Moving", "The node %s is being drained, so the volume moves to %s.", m.nameOf(p.Owner), m.nameOf(target))
		}
	}
	return err
}

// removeStranded deletes a pod that can never use its claim: one on a node that has lost
// the volume in a failover, or one that was scheduled just as the volume left and will be replaced.
func (m *Mover) removeStranded(ctx context.Context, pod *corev1.Pod, claims []cluster.Placement) error {
	options := metav1.NewPreconditionDeleteOptions(string(pod.UID))
	for _, p := range claims {
		switch {
		case p.Switching || p.Epoch == 0 || p.Owner == nodeOf(pod) || ended(pod) || ptr.Deref(pod.DeletionGracePeriodSeconds, 1) == 0:
			continue
		case slices.Contains(p.Deposed, nodeOf(pod)):
			options.GracePeriodSeconds = new(int64(0))
		case pod.DeletionTimestamp != nil || pod.Status.Phase != corev1.PodPending || metav1.GetControllerOf(pod) == nil:
			continue
		}
		// This controller may be the one that is behind.
		if owner, _, err := m.kube.CurrentOwner(ctx, p.Volume); err != nil || owner != p.Owner {
			return err
		}
		klog.InfoS("Deleting a pod whose volume is on another node", "pod", klog.KObj(pod), "volume", p.Volume.String())
		return m.kube.Clientset().Pods(pod.Namespace).Delete(ctx, pod.Name, *options)
	}
	return nil
}
