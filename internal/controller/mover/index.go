package mover

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strconv"
	"sync"
	"time"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/client-go/tools/cache"
	"k8s.io/klog/v2"

	"github.com/nilfs-csi/nilfs-csi/internal/api"
	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/api/kubectlapi"
	"github.com/nilfs-csi/nilfs-csi/internal/cluster"
	"github.com/nilfs-csi/nilfs-csi/internal/cluster/kube"
)

// index has all placements, and so says where each ID belongs.
type index struct {
	kube *kube.Client

	mu        sync.Mutex
	loaded    bool
	volumes   map[ids.ID]cluster.Placement
	snapshots map[string]ids.ID // the volume of each
	// unusable has those that cannot be read.
	unusable map[ids.ID]error
}

func newIndex(k *kube.Client) *index {
	return &index{kube: k, volumes: map[ids.ID]cluster.Placement{}, snapshots: map[string]ids.ID{}, unusable: map[ids.ID]error{}}
}

// load fails only if ctx ends first. The index follows the API server until then.
func (x *index) load(ctx context.Context) error {
	synced := x.kube.WatchPlacements(ctx, x.set, x.remove)
	for cache.WaitForCacheSync(ctx.Done(), synced) {
		err := x.recover(ctx)
		if err == nil {
			x.mu.Lock()
			defer x.mu.Unlock()
			x.loaded = true
			return nil
		}
		klog.ErrorS(err, "Cannot look for volumes that have moved")
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(askEvery):
		}
	}
	return ctx.Err()
}

// recover makes the placements anew that have gone with the driver's namespace.
func (x *index) recover(ctx context.Context) error {
	moved, err := x.kube.Clientset().PersistentVolumes().List(ctx, metav1.ListOptions{LabelSelector: kubectlapi.OwnerLabel})
	if err != nil {
		return err
	}
	for _, pv := range moved.Items {
		id, ours := volumeID(&pv)
		epoch, err := strconv.ParseUint(pv.Annotations[kubectlapi.EpochAnnotation], 10, 64)
		if _, placed := x.get(id); placed || !ours || err != nil {
			continue
		}
		p := cluster.Placement{Volume: id, Owner: ids.Node(pv.Labels[kubectlapi.OwnerLabel]), Epoch: ids.Epoch(epoch), Recovered: true}
		if _, err := x.save(ctx, p); err != nil {
			return err
		}
	}
	return nil
}

func (x *index) set(p cluster.Placement, err error) {
	x.mu.Lock()
	defer x.mu.Unlock()
	old := x.volumes[p.Volume]
	if err != nil {
		klog.ErrorS(err, "A volume's placement is out of service")
		x.unusable[p.Volume] = err
	} else if delete(x.unusable, p.Volume); p.Revision < old.Revision {
		return // the watch is behind this process's own write
	}
	for _, id := range old.Snapshots {
		delete(x.snapshots, id)
	}
	for _, id := range p.Snapshots {
		x.snapshots[id] = p.Volume
	}
	x.volumes[p.Volume] = p
}

func (x *index) remove(p cluster.Placement) {
	x.mu.Lock()
	defer x.mu.Unlock()
	if old := x.volumes[p.Volume]; old.Revision <= p.Revision || x.unusable[p.Volume] != nil {
		for _, id := range old.Snapshots {
			delete(x.snapshots, id)
		}
		delete(x.volumes, p.Volume)
		delete(x.unusable, p.Volume)
	}
}

// save fails with an error that is overtaken unless p is the stored version.
func (x *index) save(ctx context.Context, p cluster.Placement) (cluster.Placement, error) {
	x.mu.Lock()
	err := x.unusable[p.Volume]
	x.mu.Unlock()
	if err != nil {
		return p, err
	}
	if p, err = x.kube.SavePlacement(ctx, p); err == nil {
		x.set(p, nil)
	}
	return p, err
}

func (x *index) get(id ids.ID) (cluster.Placement, bool) {
	x.mu.Lock()
	defer x.mu.Unlock()
	p, found := x.volumes[id]
	return p, found
}

// all leaves out those that cannot be read.
func (x *index) all() (all []cluster.Placement) {
	x.mu.Lock()
	defer x.mu.Unlock()
	for id, p := range x.volumes {
		if x.unusable[id] == nil {
			all = append(all, p)
		}
	}
	return all
}

// Owner implements controller.Moved.
func (x *index) Owner(id ids.ID) (ids.Node, error) {
	x.mu.Lock()
	defer x.mu.Unlock()
	volume := cmp.Or(x.snapshots[id.String()], id)
	switch err := x.unusable[volume]; {
	case !x.loaded:
		return "", fmt.Errorf("the list of volumes that have moved is %w: the API server has not answered yet", api.ErrUnavailable)
	case err != nil:
		return "", fmt.Errorf("the volume's placement is %w: %w", api.ErrUnavailable, err)
	}
	return cmp.Or(x.volumes[volume].Owner, id.Node), nil
}

// HasMoved implements controller.Moved.
func (x *index) HasMoved(id ids.ID) bool {
	x.mu.Lock()
	defer x.mu.Unlock()
	_, found := x.snapshots[id.String()]
	return found
}

// travelling keeps of the IDs that a node has named those that p's owner answers for, and no other volume does.
// With anyNode they may have been made anywhere.
func (x *index) travelling(p cluster.Placement, named []string, anyNode bool) []string {
	x.mu.Lock()
	defer x.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(named), func(text string) bool {
		if volume, moved := x.snapshots[text]; moved {
			return volume != p.Volume
		}
		id, err := ids.Parse(ids.Snapshot, text)
		return err != nil || id.Node != p.Owner && !anyNode
	})
}
