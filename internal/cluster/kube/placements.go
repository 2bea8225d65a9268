package kube

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"time"

	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/client-go/tools/cache"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/api/kubectlapi"
	"github.com/nilfs-csi/nilfs-csi/internal/cluster"
)

// A placement is a ConfigMap. docs/formats.md gives its keys.
const (
	placementVersion = 1
	placementKey     = "placement.json"
)

type storedPlacement struct {
	Version int    `json:"version"`
	Volume  string `json:"volume"`
	cluster.Placement
}

func placementName(id ids.ID) string {
	return fmt.Sprintf("nilfs-csi-volume-%s-%.8s", id.Key, ids.KeyOf(ids.Volume, string(id.Node), 0))
}

// DecodePlacement reads one. Even with an error it gives the volume, if it can.
func DecodePlacement(m *corev1.ConfigMap) (cluster.Placement, error) {
	var s storedPlacement
	err := json.Unmarshal([]byte(m.Data[placementKey]), &s)
	id, idErr := ids.Parse(ids.Volume, s.Volume)
	s.Placement.Volume, s.Placement.Version = id, m.ResourceVersion
	if s.Version > placementVersion {
		err = errors.New("it was written by a newer version of the driver")
	} else if err == nil && (s.Version < 1 || s.Owner == "") {
		err = errors.New("it lacks a version or an owner")
	}
	if err := cmp.Or(err, idErr); err != nil {
		return s.Placement, fmt.Errorf("the ConfigMap %s: %w", m.Name, err)
	}
	return s.Placement, nil
}

// SavePlacement creates one, or replaces the version that p has. It gives p with a later revision.
func (c *Client) SavePlacement(ctx context.Context, p cluster.Placement) (cluster.Placement, error) {
	// By the clock, so that one that is made anew comes after all that its nodes have seen.
	p.Revision = max(p.Revision+1, ids.Revision(time.Now().UnixMicro()))
	data, err := json.Marshal(storedPlacement{placementVersion, p.Volume.String(), p})
	if err != nil {
		return p, err
	}
	m := &corev1.ConfigMap{
		ObjectMeta: metav1.ObjectMeta{Name: placementName(p.Volume), ResourceVersion: p.Version, Labels: map[string]string{kubectlapi.PlacementLabel: "true"}},
		Data: map[string]string{
			placementKey: string(data), "owner": string(p.Owner), "ids": strings.Join(append([]string{p.Volume.String()}, p.Snapshots...), " "),
		},
	}
	if p.Standby != "" || p.Wishes.Archive != "" || p.Move.Ready || p.Switching && len(p.Former) > 0 {
		m.Data["replicated"] = "true"
	}
	if p.Version == "" {
		m, err = c.api.ConfigMaps(c.config.Namespace).Create(ctx, m, metav1.CreateOptions{})
	} else {
		m, err = c.api.ConfigMaps(c.config.Namespace).Update(ctx, m, metav1.UpdateOptions{})
	}
	p.Version = m.ResourceVersion
	return p, err
}

// DeletePlacement deletes the version that p has.
func (c *Client) DeletePlacement(ctx context.Context, p cluster.Placement) error {
	return c.api.ConfigMaps(c.config.Namespace).Delete(ctx, placementName(p.Volume), *metav1.NewRVDeletionPrecondition(p.Version))
}

// WatchPlacements tells of each one and of its changes until ctx ends. It gives a function that reports whether it has told of all.
func (c *Client) WatchPlacements(ctx context.Context, set func(cluster.Placement, error), remove func(cluster.Placement)) (synced func() bool) {
	put := func(object any) { set(DecodePlacement(object.(*corev1.ConfigMap))) }
	_, informer := cache.NewInformerWithOptions(cache.InformerOptions{
		ListerWatcher: cache.NewFilteredListWatchFromClient(c.api.ConfigMaps(c.config.Namespace).GetClient(), "configmaps", c.config.Namespace,
			func(o *metav1.ListOptions) { o.LabelSelector = kubectlapi.PlacementLabel }),
		ObjectType: &corev1.ConfigMap{},
		Handler: cache.ResourceEventHandlerFuncs{AddFunc: put, UpdateFunc: func(_, object any) { put(object) }, DeleteFunc: func(object any) {
			if missed, ok := object.(cache.DeletedFinalStateUnknown); ok {
				object = missed.Obj
			}
			p, _ := DecodePlacement(object.(*corev1.ConfigMap)) // set has told of the error
			remove(p)
		}},
	})
	go informer.RunWithContext(ctx)
	return informer.HasSynced
}

// CurrentOwner implements cluster.Placements.
func (c *Client) CurrentOwner(ctx context.Context, volume ids.ID) (ids.Node, ids.Epoch, error) {
	m, err := c.api.ConfigMaps(c.config.Namespace).Get(ctx, placementName(volume), metav1.GetOptions{})
	if apierrors.IsNotFound(err) {
		return "", 0, nil
	} else if err != nil {
		return "", 0, err
	}
	p, err := DecodePlacement(m)
	return p.Owner, p.Epoch, err
}
