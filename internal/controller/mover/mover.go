// Package mover keeps standbys, moves volumes and fails them over.
//
// All that has been decided about a volume is in its placement, a ConfigMap. A step reads
// that, tells each node its role, and stores at most the next decision. So any number of
// controllers may run, and any may be killed at any moment. A move goes like this:
//
//  1. The owner sends to the target until that has caught up: Ready.
//  2. No pod uses the claim any more: HandOver. The owner makes the volume a mere copy, and sends the rest.
//  3. The target has it all. It becomes the Owner of the next epoch: Switching.
//  4. It has made its copy the volume. The PersistentVolume is replaced.
//  5. The former owner removes its copy, or stays on as the standby.
package mover

import (
	"context"
	"fmt"
	"maps"
	"sync"
	"time"

	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/klog/v2"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/api/nodeapi"
	"github.com/nilfs-csi/nilfs-csi/internal/cli/display"
	"github.com/nilfs-csi/nilfs-csi/internal/cluster"
	"github.com/nilfs-csi/nilfs-csi/internal/cluster/kube"
	"github.com/nilfs-csi/nilfs-csi/internal/controller"
	"github.com/nilfs-csi/nilfs-csi/internal/controller/catalog"
)

const (
	// tick is how often the caches are looked at, and how often a node is asked while a pod waits.
	tick = 250 * time.Millisecond
	// askEvery is how often the nodes are asked about a volume that has copies, and restEvery about any other.
	askEvery, restEvery = 2 * time.Second, 15 * time.Second
	// callTime bounds one call to a node, and stepTime all that is done for one volume at a time.
	callTime, stepTime = 10 * time.Second, 2 * time.Minute
	// remindAfter keeps a lasting warning in view.
	remindAfter = 10 * time.Minute
)

// Mover is safe for concurrent use.
type Mover struct {
	kube   *kube.Client
	nodes  *controller.Nodes
	stores *catalog.Stores
	index  *index
	// objects is watched from the first need on, since most clusters have none.
	objects *objects
	// searched is when a node was last sought for a pod. It belongs to watchPods.
	searched map[types.UID]time.Time

	mu      sync.Mutex
	workers map[ids.ID]*worker
	// answers has the nodes whose plugin has answered the last question.
	answers map[ids.Node]bool
	warned  map[warning]time.Time
}

type warning struct {
	claim           cluster.ClaimRef
	reason, message string
}

// New also makes nodes follow the volumes that have moved.
func New(k *kube.Client, nodes *controller.Nodes, stores *catalog.Stores) *Mover {
	m := &Mover{
		kube: k, nodes: nodes, stores: stores, index: newIndex(k), objects: newObjects(k.Clientset()),
		searched: map[types.UID]time.Time{}, workers: map[ids.ID]*worker{}, answers: map[ids.Node]bool{}, warned: map[warning]time.Time{},
	}
	nodes.Follow(m.index)
	return m
}

// Run works until ctx ends.
func (m *Mover) Run(ctx context.Context) {
	var running sync.WaitGroup
	defer running.Wait()
	running.Go(func() { m.objects.run(ctx) })
	if m.index.load(ctx) != nil {
		return
	}
	running.Go(func() { m.discover(ctx) })
	running.Go(func() { m.watchPods(ctx) })
	every(ctx, tick, func() {
		for _, p := range m.index.all() {
			m.mu.Lock()
			if m.workers[p.Volume] == nil {
				w := &worker{Mover: m, id: p.Volume}
				m.workers[p.Volume] = w
				running.Go(func() { w.run(ctx) })
			}
			m.mu.Unlock()
		}
	})
}

func every(ctx context.Context, interval time.Duration, f func()) {
	for ticks := time.Tick(interval); ctx.Err() == nil; {
		f()
		select {
		case <-ctx.Done():
		case <-ticks:
		}
	}
}

// discover gives a placement to each volume whose settings need one. A slow node holds up no other.
func (m *Mover) discover(ctx context.Context) {
	var running sync.WaitGroup
	defer running.Wait()
	var asking sync.Map
	every(ctx, askEvery, func() {
		peers, _ := m.nodes.All() // there are none yet
		for _, peer := range peers {
			if _, busy := asking.LoadOrStore(peer.Node, true); !busy {
				running.Go(func() {
					defer asking.Delete(peer.Node)
					m.discoverOn(ctx, peer)
				})
			}
		}
	})
}

func (m *Mover) discoverOn(ctx context.Context, peer *cluster.Peer) {
	ctx, cancel := context.WithTimeout(ctx, callTime)
	defer cancel()
	listed, err := peer.Replication().ListMobile(ctx, &nodeapi.ListMobileRequest{})
	m.mu.Lock()
	m.answers[peer.Node] = err == nil
	m.mu.Unlock()
	for _, text := range listed.GetVolumeIds() {
		id, err := ids.Parse(ids.Volume, text)
		// What a node says of another's volume counts for nothing.
		if _, placed := m.index.get(id); err == nil && !placed && id.Node == peer.Node {
			if _, err := m.index.save(ctx, cluster.Placement{Volume: id, Owner: id.Node}); err != nil && !overtaken(err) {
				klog.ErrorS(err, "Cannot create a volume's placement", "volume", id.String())
			}
		}
	}
}

func (m *Mover) answering(node ids.Node) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.answers[node]
}

// overtaken reports whether another controller has been quicker.
func overtaken(err error) bool { return apierrors.IsConflict(err) || apierrors.IsAlreadyExists(err) }

func reference(c cluster.ClaimRef) *corev1.ObjectReference {
	return &corev1.ObjectReference{APIVersion: "v1", Kind: "PersistentVolumeClaim", Namespace: c.Namespace, Name: c.Name, UID: types.UID(c.UID)}
}

// warn raises an Event on a claim, unless it has just done so.
func (m *Mover) warn(c cluster.ClaimRef, reason, format string, args ...any) {
	w := warning{c, reason, display.Plain(fmt.Sprintf(format, args...))}
	m.mu.Lock()
	defer m.mu.Unlock()
	maps.DeleteFunc(m.warned, func(_ warning, at time.Time) bool { return time.Since(at) > remindAfter })
	if _, said := m.warned[w]; !said && c.Name != "" {
		m.warned[w] = time.Now()
		klog.InfoS("Warned of a volume", "claim", klog.KRef(c.Namespace, c.Name), "reason", reason, "message", w.message)
		m.kube.WarnOf(reference(c), reason, w.message)
	}
}

func (m *Mover) inform(c cluster.ClaimRef, reason, format string, args ...any) {
	if message := fmt.Sprintf(format, args...); c.Name != "" {
		klog.InfoS("Told of a volume", "claim", klog.KRef(c.Namespace, c.Name), "reason", reason, "message", message)
		m.kube.Inform(cluster.Notice{Namespace: c.Namespace, Name: c.Name, UID: c.UID, Reason: reason, Message: message})
	}
}
