package mover

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"sync"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/fields"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/client-go/rest"
	"k8s.io/client-go/tools/cache"
	podresource "k8s.io/component-helpers/resource"

	"github.com/nilfs-csi/nilfs-csi/internal/api"
	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/cluster"
	"github.com/nilfs-csi/nilfs-csi/internal/cluster/kube/clientset"
)

// objects is a cache of the cluster's nodes, pods and PersistentVolumes, less what the mover never reads.
type objects struct {
	nodes, pods, volumes cache.SharedIndexInformer
	need                 func()
	needed               chan struct{}
}

// The names of the indexes.
const (
	byKey    = "key"
	byNode   = "node"
	byClaim  = "claim"
	byHandle = "handle"
	byHold   = "hold"
)

func newInformer[T runtime.Object](client rest.Interface, resource string, example T, reduce func(T) T, indexes map[string]func(T) []string) cache.SharedIndexInformer {
	indexers := cache.Indexers{}
	for name, keys := range indexes {
		indexers[name] = func(object any) ([]string, error) { return keys(object.(T)), nil }
	}
	informer := cache.NewSharedIndexInformer(cache.NewListWatchFromClient(client, resource, metav1.NamespaceAll, fields.Everything()), example, 0, indexers)
	_ = informer.SetTransform(func(object any) (any, error) { // it fails only once the informer runs
		if typed, ok := object.(T); ok {
			return reduce(typed), nil
		}
		return object, nil
	})
	return informer
}

func newObjects(c *clientset.Clientset) *objects {
	o, core := &objects{needed: make(chan struct{})}, c.Pods("").GetClient()
	o.need = sync.OnceFunc(func() { close(o.needed) })
	o.nodes = newInformer(core, "nodes", &corev1.Node{}, func(n *corev1.Node) *corev1.Node {
		n.ManagedFields, n.Annotations, n.Status.Images = nil, nil, nil
		return n
	}, map[string]func(*corev1.Node) []string{byKey: func(n *corev1.Node) []string { return []string{string(ids.NodeOf(n.Name))} }})
	o.pods = newInformer(core, "pods", &corev1.Pod{}, reducePod, map[string]func(*corev1.Pod) []string{
		byNode:  func(p *corev1.Pod) []string { return []string{p.Spec.NodeName} },
		byClaim: claimKeys,
		byHold:  func(p *corev1.Pod) []string { return p.Finalizers },
	})
	o.volumes = newInformer(core, "persistentvolumes", &corev1.PersistentVolume{}, func(pv *corev1.PersistentVolume) *corev1.PersistentVolume {
		pv.ManagedFields = nil
		return pv
	}, map[string]func(*corev1.PersistentVolume) []string{
		byClaim: func(pv *corev1.PersistentVolume) []string { return []string{claimKey(claimOf(pv))} },
		byHandle: func(pv *corev1.PersistentVolume) []string {
			id, _ := volumeID(pv) // no volume has the zero one
			return []string{id.String()}
		},
	})
	return o
}

// reducePod keeps the sum of the requests as the pod's overhead. Doing it twice changes nothing.
func reducePod(p *corev1.Pod) *corev1.Pod {
	r := &corev1.Pod{
		ObjectMeta: metav1.ObjectMeta{
			Namespace: p.Namespace, Name: p.Name, UID: p.UID, ResourceVersion: p.ResourceVersion, Labels: p.Labels,
			Finalizers: p.Finalizers, DeletionTimestamp: p.DeletionTimestamp, DeletionGracePeriodSeconds: p.DeletionGracePeriodSeconds,
		},
		Spec:   corev1.PodSpec{NodeName: p.Spec.NodeName, Affinity: p.Spec.Affinity, Overhead: podresource.PodRequests(p, podresource.PodResourcesOptions{})},
		Status: corev1.PodStatus{Phase: p.Status.Phase},
	}
	for _, v := range p.Spec.Volumes {
		if v.PersistentVolumeClaim != nil || v.Ephemeral != nil {
			r.Spec.Volumes = append(r.Spec.Volumes, v)
		}
	}
	if len(r.Spec.Volumes) > 0 {
		r.OwnerReferences, r.Spec.NodeSelector, r.Spec.Tolerations, r.Status.Conditions = p.OwnerReferences, p.Spec.NodeSelector, p.Spec.Tolerations, p.Status.Conditions
	}
	return r
}

func (o *objects) run(ctx context.Context) {
	select {
	case <-ctx.Done():
	case <-o.needed:
		var running sync.WaitGroup
		for _, informer := range []cache.SharedIndexInformer{o.nodes, o.pods, o.volumes} {
			running.Go(func() { informer.RunWithContext(ctx) })
		}
		running.Wait()
	}
}

func (o *objects) synced() bool {
	return o.nodes.HasSynced() && o.pods.HasSynced() && o.volumes.HasSynced()
}

// await starts the watches if need be.
func (o *objects) await(ctx context.Context) error {
	if o.need(); !o.synced() && !cache.WaitForCacheSync(ctx.Done(), o.synced) {
		return fmt.Errorf("the lists of nodes, pods and PersistentVolumes are %w: the API server has not answered yet", api.ErrUnavailable)
	}
	return nil
}

// lookUp gives objects in the order of their names.
func lookUp[T metav1.Object](informer cache.SharedIndexInformer, index, key string) (found []T) {
	objects, _ := informer.GetIndexer().ByIndex(index, key) // the index exists
	for _, object := range objects {
		found = append(found, object.(T))
	}
	slices.SortFunc(found, func(a, b T) int { return cmp.Compare(a.GetName(), b.GetName()) })
	return found
}

func first[T any](list []*T) *T {
	if len(list) == 0 {
		return nil
	}
	return list[0]
}

// node gives nil for one that has been deleted, as the next two do.
func (o *objects) node(key ids.Node) *corev1.Node {
	return first(lookUp[*corev1.Node](o.nodes, byKey, string(key)))
}

// volume prefers one that is bound, where an administrator has made several.
func (o *objects) volume(id ids.ID) *corev1.PersistentVolume {
	all := lookUp[*corev1.PersistentVolume](o.volumes, byHandle, id.String())
	if i := slices.IndexFunc(all, func(pv *corev1.PersistentVolume) bool { return claimOf(pv).Name != "" }); i >= 0 {
		return all[i]
	}
	return first(all)
}

func (o *objects) volumeOf(claim string) *corev1.PersistentVolume {
	return first(lookUp[*corev1.PersistentVolume](o.volumes, byClaim, claim))
}

func (o *objects) podsOf(c cluster.ClaimRef) []*corev1.Pod {
	return lookUp[*corev1.Pod](o.pods, byClaim, claimKey(c))
}

// users names the pods that use a claim on a node, and are not about to stop.
func (o *objects) users(c cluster.ClaimRef, node ids.Node) (names []string) {
	for _, pod := range o.podsOf(c) {
		if nodeOf(pod) == node && pod.DeletionTimestamp == nil && !ended(pod) {
			names = append(names, pod.Name)
		}
	}
	return names
}

func (o *objects) outOfService(key ids.Node) bool {
	n := o.node(key)
	return n != nil && slices.ContainsFunc(n.Spec.Taints, func(t corev1.Taint) bool { return t.Key == corev1.TaintNodeOutOfService })
}

func nodeOf(pod *corev1.Pod) ids.Node {
	if pod.Spec.NodeName == "" {
		return ""
	}
	return ids.NodeOf(pod.Spec.NodeName)
}

func ended(pod *corev1.Pod) bool {
	return pod.Status.Phase == corev1.PodSucceeded || pod.Status.Phase == corev1.PodFailed
}

func claimKey(c cluster.ClaimRef) string { return c.Namespace + "/" + c.Name }

func claimKeys(pod *corev1.Pod) (keys []string) {
	for _, v := range pod.Spec.Volumes {
		name := pod.Name + "-" + v.Name // as for an ephemeral one
		if v.PersistentVolumeClaim != nil {
			name = v.PersistentVolumeClaim.ClaimName
		}
		keys = append(keys, claimKey(cluster.ClaimRef{Namespace: pod.Namespace, Name: name}))
	}
	return keys
}

// claimOf gives the zero one unless pv is bound.
func claimOf(pv *corev1.PersistentVolume) cluster.ClaimRef {
	if pv == nil || pv.Spec.ClaimRef == nil || pv.Spec.ClaimRef.UID == "" || pv.Status.Phase == corev1.VolumeReleased || pv.Status.Phase == corev1.VolumeFailed {
		return cluster.ClaimRef{}
	}
	return cluster.ClaimRef{Namespace: pv.Spec.ClaimRef.Namespace, Name: pv.Spec.ClaimRef.Name, UID: string(pv.Spec.ClaimRef.UID)}
}

func volumeID(pv *corev1.PersistentVolume) (_ ids.ID, ours bool) {
	if pv == nil || pv.Spec.CSI == nil || pv.Spec.CSI.Driver != api.DriverName {
		return ids.ID{}, false
	}
	id, err := ids.Parse(ids.Volume, pv.Spec.CSI.VolumeHandle)
	return id, err == nil
}
