package controller

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"k8s.io/klog/v2"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/api/nodeapi"
	"github.com/nilfs-csi/nilfs-csi/internal/cluster"
	"github.com/nilfs-csi/nilfs-csi/internal/controller/catalog"
	"github.com/nilfs-csi/nilfs-csi/internal/replication/archive"
)

const (
	// redialEvery is the longest that a node plugin that has just started waits for its keys.
	redialEvery = 2 * time.Second
	// grantTime bounds the questions behind one answer.
	grantTime = 30 * time.Second
)

var errNoOwner = errors.New("it is bound to no claim, so there is no namespace that its archive could belong to")

// GrantArchives gives every node what it needs to archive its own volumes, until ctx ends.
func (r Router) GrantArchives(ctx context.Context) {
	var calls sync.WaitGroup
	defer calls.Wait()
	open := map[ids.Node]chan struct{}{}
	for ticks := time.Tick(min(r.nodes.cluster.ReportEvery*10, redialEvery)); ; {
		peers, _ := r.nodes.All() // there are none yet
		for node, ended := range open {
			select {
			case <-ended:
				delete(open, node)
			default:
			}
		}
		for _, p := range peers {
			if open[p.Node] == nil && p.Address != "" {
				ended := make(chan struct{})
				open[p.Node] = ended
				calls.Go(func() {
					defer close(ended)
					err := p.API().GrantArchives(ctx, func(wants *nodeapi.ArchiveWants) (*nodeapi.ArchiveGrants, error) {
						return r.grant(ctx, p.Node, wants), nil
					})
					klog.V(4).InfoS("Cannot hand over the keys of archives", "node", p.Node, "err", err)
				})
			}
		}
		select {
		case <-ctx.Done():
			return
		case <-ticks:
		}
	}
}

func (r Router) grant(ctx context.Context, node ids.Node, wants *nodeapi.ArchiveWants) *nodeapi.ArchiveGrants {
	ctx, cancel := context.WithTimeout(ctx, grantTime)
	defer cancel()
	grants, names := &nodeapi.ArchiveGrants{}, wants.GetStores()
	for _, want := range wants.GetVolumes() {
		names = append(names, want.GetStore())
	}
	stores, failures := map[string]*catalog.Store{}, map[string]error{}
	for _, name := range slices.Compact(slices.Sorted(slices.Values(names))) {
		var access *nodeapi.ArchiveStore
		if stores[name], failures[name] = r.stores.Get(name); failures[name] == nil {
			access, failures[name] = stores[name].Access(ctx)
		}
		if failures[name] == nil {
			grants.Stores = append(grants.Stores, access)
		}
	}
	for _, want := range wants.GetVolumes() {
		var grant *nodeapi.ArchiveGrant
		err := failures[want.GetStore()]
		if err == nil {
			grant, err = r.grantVolume(ctx, node, stores[want.GetStore()], want)
		}
		if err != nil {
			grant = &nodeapi.ArchiveGrant{
				VolumeId: want.GetVolumeId(), Store: want.GetStore(), Refusal: err.Error(),
				Final: errors.Is(err, catalog.ErrUnknown) || errors.Is(err, errNoOwner),
			}
		}
		grants.Volumes = append(grants.Volumes, grant)
	}
	return grants
}

func (r Router) grantVolume(ctx context.Context, node ids.Node, store *catalog.Store, want *nodeapi.ArchiveWant) (*nodeapi.ArchiveGrant, error) {
	id, err := ids.Parse(ids.Volume, want.GetVolumeId())
	if owner, ownerErr := r.nodes.Owner(id); ownerErr != nil {
		return nil, ownerErr
	} else if err != nil || owner != node {
		return nil, fmt.Errorf("it is not a volume of the node %s", node)
	}
	var o cluster.Owner
	if o, err = r.objects.Owner(ctx, want.GetName(), id); err != nil {
		return nil, err
	}
	name, err := archive.NameOf(cmp.Or(o.NamespaceUID, want.GetNamespaceUid()), id.String())
	if err != nil {
		return nil, errNoOwner
	}
	g := store.Grant(name)
	g.Namespace, g.Claim, g.StorageClass, g.AttributesClass, g.AccessModes = o.Namespace, o.Claim, o.StorageClass, o.AttributesClass, o.AccessModes
	return g, nil
}
