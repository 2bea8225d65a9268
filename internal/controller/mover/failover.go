package mover

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/api/nodeapi"
	"github.com/nilfs-csi/nilfs-csi/internal/cluster"
	"github.com/nilfs-csi/nilfs-csi/internal/controller/catalog"
	"github.com/nilfs-csi/nilfs-csi/internal/replication/archive"
)

// heartbeat is how often a kubelet renews its Lease.
const heartbeat = 10 * time.Second

// failOver gives the volume to the node with the newest whole copy, or has one made from the archive.
func (w *worker) failOver(ctx context.Context, copies map[ids.Node]*nodeapi.PlaceResponse) error {
	p := w.p
	// A node that has just handed the volume over has it all. Any other former copy is older than
	// an archive. It may be very old, so it is taken only as a standby that was being replaced, or if a person asks.
	for _, node := range p.Former {
		if (p.Switching || p.Wishes.Archive == "" && (p.Wishes.Standby || p.FailingOver)) && w.answering(node) {
			copies[node], _ = w.tell(ctx, p, node, nodeapi.Role_ROLE_COPY) // then it has none
		}
	}
	var best ids.Node
	var current time.Time
	for _, node := range slices.Sorted(maps.Keys(copies)) {
		if at := nodeapi.TimeOf(copies[node].GetCurrent()); at.After(current) && !w.objects.outOfService(node) {
			best, current = node, at
		}
	}
	w.noteProgress(nil, copies)
	switch {
	case p.Standby != "" && copies[p.Standby] == nil && !w.lost(p.Standby):
		return fmt.Errorf("the standby on %s does not answer", w.nameOf(p.Standby))
	case best != "":
		outcome := w.failoverOutcome(ctx, best, current)
		return w.change(ctx, func(p *cluster.Placement) {
			p.Outcome = outcome
			w.switchOwner(p, best, copies[best].GetSnapshotIds(), true)
		})
	case p.Move.FromArchive && !w.lost(p.Move.Target):
		if waiting := copies[p.Move.Target].GetWaiting(); waiting != "" {
			w.warn(p.Claim, "FailoverStalled", "The node %s cannot restore the archive: %s", w.nameOf(p.Move.Target), waiting)
			return errors.New(waiting)
		}
		return nil
	}
	err := w.checkArchive(ctx, p)
	var target ids.Node
	if err == nil {
		target, err = w.chooseRefuge(ctx, p)
	}
	if err != nil {
		w.warn(p.Claim, "CannotFailOver", "The node %s is out of service, and no standby has a whole copy of the volume: %v", w.nameOf(p.Owner), err)
		return err
	}
	w.inform(p.Claim, "FailingOver", "The node %s is restoring the volume from its archive.", w.nameOf(target))
	return w.change(ctx, func(p *cluster.Placement) { beginMove(p, cluster.Move{Target: target, FromArchive: true}) })
}

func (w *worker) failoverOutcome(ctx context.Context, to ids.Node, current time.Time) string {
	p, until, source := w.p, time.Now(), "its standby"
	if p.Move.FromArchive && to == p.Move.Target {
		source = "its archive, which has no VolumeSnapshots,"
	}
	if node := w.objects.node(p.Owner); node != nil {
		lease, err := w.kube.Clientset().Leases(corev1.NamespaceNodeLease).Get(ctx, node.Name, metav1.GetOptions{})
		if err == nil && lease.Spec.RenewTime != nil && lease.Spec.RenewTime.Add(heartbeat).Before(until) {
			until = lease.Spec.RenewTime.Add(heartbeat)
		}
	}
	lost := (max(until.Sub(current), 0) + time.Second - 1) / time.Second
	return fmt.Sprintf("The volume has failed over from %s to %s, where %s has all that was written until %s. "+
		"Up to %d seconds of writes are lost, counted until the old node missed a heartbeat. If it comes back, it keeps them aside.",
		w.nameOf(p.Owner), w.nameOf(to), source, current.UTC().Format(time.RFC3339), lost)
}

func (m *Mover) archiveOf(ctx context.Context, p cluster.Placement) (*catalog.Store, archive.Name, error) {
	if p.Wishes.Archive == "" {
		return nil, archive.Name{}, errors.New("it has no archive")
	}
	store, err := m.stores.Get(p.Wishes.Archive)
	if err != nil {
		return nil, archive.Name{}, err
	}
	owner, err := m.kube.Owner(ctx, p.Wishes.Name, p.Volume)
	if err != nil {
		return nil, archive.Name{}, err
	}
	name, err := archive.NameOf(owner.NamespaceUID, p.Volume.String())
	if err != nil {
		return nil, name, errors.New("it is bound to no claim, so its archive cannot be found")
	}
	return store, name, nil
}

func (m *Mover) checkArchive(ctx context.Context, p cluster.Placement) error {
	store, name, err := m.archiveOf(ctx, p)
	if err == nil {
		_, err = m.stores.Open(ctx, catalog.Everyone, store.Name+"/"+name.String())
	}
	return err
}
