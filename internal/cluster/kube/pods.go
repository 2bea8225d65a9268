package kube

import (
	"context"
	"maps"
	"net"
	"slices"
	"strconv"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/client-go/tools/cache"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/cluster"
)

// apiPort is the name of the container port of the node API.
const apiPort = "api"

// WatchNodes implements cluster.API.
func (c *Client) WatchNodes(ctx context.Context, update func([]cluster.Member)) {
	changed := make(chan struct{}, 1)
	note := func(any) {
		select {
		case changed <- struct{}{}:
		default:
		}
	}
	store, informer := cache.NewInformerWithOptions(cache.InformerOptions{
		ListerWatcher: cache.NewFilteredListWatchFromClient(c.api.Pods(c.config.Namespace).GetClient(), "pods", c.config.Namespace,
			func(o *metav1.ListOptions) { o.LabelSelector = c.config.NodeSelector }),
		ObjectType: &corev1.Pod{},
		Handler:    cache.ResourceEventHandlerFuncs{AddFunc: note, DeleteFunc: note, UpdateFunc: func(_, pod any) { note(pod) }},
	})
	go informer.RunWithContext(ctx)
	if !cache.WaitForCacheSync(ctx.Done(), informer.HasSynced) {
		return
	}
	for {
		var pods []*corev1.Pod
		for _, object := range store.List() {
			pods = append(pods, object.(*corev1.Pod))
		}
		update(members(pods))
		select {
		case <-changed:
		case <-ctx.Done():
			return
		}
	}
}

// members takes one pod for each node. While there are two, only one can own
// the pool: the one that is ready, or failing that the one that was so last.
func members(pods []*corev1.Pod) []cluster.Member {
	best := map[ids.Node]cluster.Member{}
	for _, pod := range pods {
		if pod.Spec.NodeName == "" {
			continue
		}
		m := member(pod)
		other, seen := best[m.Node]
		if !seen || !other.DownSince.IsZero() && (m.DownSince.IsZero() || m.DownSince.After(other.DownSince)) {
			best[m.Node] = m
		}
	}
	return slices.Collect(maps.Values(best))
}

func member(pod *corev1.Pod) cluster.Member {
	m := cluster.Member{Node: ids.NodeOf(pod.Spec.NodeName)}
	i := slices.IndexFunc(pod.Status.Conditions, func(c corev1.PodCondition) bool { return c.Type == corev1.PodReady })
	if i < 0 || pod.Status.Conditions[i].Status != corev1.ConditionTrue {
		m.DownSince = pod.CreationTimestamp.Time
		if i >= 0 && pod.Status.Conditions[i].LastTransitionTime.After(m.DownSince) {
			m.DownSince = pod.Status.Conditions[i].LastTransitionTime.Time
		}
	}
	// A pod that has ended still shows the address that it has given back.
	if pod.Status.PodIP == "" || pod.Status.Phase == corev1.PodFailed || pod.Status.Phase == corev1.PodSucceeded {
		return m
	}
	for _, container := range pod.Spec.Containers {
		for _, port := range container.Ports {
			if port.Name == apiPort {
				m.Address = net.JoinHostPort(pod.Status.PodIP, strconv.Itoa(int(port.ContainerPort)))
			}
		}
	}
	return m
}
