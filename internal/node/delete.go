package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"syscall"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/nilfs-csi/nilfs-csi/internal/api"
	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/api/nodeapi"
	"github.com/nilfs-csi/nilfs-csi/internal/mount"
	"github.com/nilfs-csi/nilfs-csi/internal/pool"
)

// Delete deletes a volume that is not in use, if it exists.
func (n *Node) Delete(ctx context.Context, id string) error {
	if err := n.finishArchive(ctx, id); err != nil {
		return err
	}
	key, unlock, err := n.lockVolume(ctx, id)
	if Absent(err) {
		return nil
	} else if err != nil {
		return err
	}
	defer unlock()
	return n.delete(ctx, key)
}

// delete needs the volume's lock.
func (n *Node) delete(ctx context.Context, key ids.Key) error {
	v, err := n.Pool.Volume(key)
	if err == nil {
		err = n.checkIdle(ctx, v)
	}
	if err == nil && v.Keepable() {
		err = n.recordOwner(ctx, v)
	}
	if err != nil && !Absent(err) {
		return err
	}
	if err := n.Pool.Delete(key); err != nil {
		return err
	}
	defer n.markPool()
	return n.Snapshots.Unshare(ctx, key)
}

// checkIdle fails if a volume is mounted, even by a dead server, or if
// something else is writing to it.
func (n *Node) checkIdle(ctx context.Context, v pool.Volume) error {
	mounts, err := n.Pool.Image(v.Key).Mounts()
	if err != nil {
		return err
	}
	if len(mounts) > 0 {
		return fmt.Errorf("volume %s is %w: it is mounted at %s", v.Key, api.ErrInUse, mounts[0].Path)
	}
	if err := n.releaseDisks(ctx, v.Key, nil); err != nil {
		return err
	}
	return n.waitReleased(ctx, v.Key, mount.Grace)
}

// recordOwner notes who may bring a volume back. It asks now, since an
// administrator may have given the volume to another claim than it was made for.
func (n *Node) recordOwner(ctx context.Context, v pool.Volume) error {
	if n.objects == nil {
		return nil
	}
	o, err := n.askOwner(ctx, v)
	if err != nil {
		return err
	}
	err = n.Pool.SetOwner(v.Key, o)
	// Deleting needs no free space, and a full pool would not keep the volume anyway.
	if errors.Is(err, syscall.ENOSPC) {
		return nil
	}
	return err
}

func (n *Node) askOwner(ctx context.Context, v pool.Volume) (pool.Owner, error) {
	o, err := n.objects.Owner(ctx, v.Name, n.pools.id(ids.Volume, v.Key))
	return pool.Owner{
		Claim: cmp.Or(pool.Claim{Namespace: o.Namespace, Name: o.Claim}, v.Claim), NamespaceUID: o.NamespaceUID,
		StorageClass: o.StorageClass, AttributesClass: o.AttributesClass, AccessModes: o.AccessModes, MountOptions: o.MountOptions,
	}, err
}

// ListDeleted lists the deleted volumes that can still be brought back.
func (p *Pools) ListDeleted() *nodeapi.ListDeletedResponse {
	response := &nodeapi.ListDeletedResponse{}
	if err := p.Missing(); err != nil {
		response.Incomplete = err.Error()
	}
	for _, n := range p.All() {
		response.Volumes = append(response.Volumes, n.listDeleted()...)
	}
	return response
}

func (n *Node) listDeleted() (list []*nodeapi.DeletedVolume) {
	for _, v := range n.Pool.Kept() {
		o := cmp.Or(v.Owner, &pool.Owner{Claim: v.Claim})
		list = append(list, &nodeapi.DeletedVolume{
			VolumeId: n.ID(ids.Volume, v.Key), Name: v.Name, SizeBytes: v.Size, Block: v.Block,
			Deleted: timestamppb.New(v.Deleted), Until: timestamppb.New(v.Until), SetAside: v.SetAside != "",
			Namespace: o.Namespace, NamespaceUid: o.NamespaceUID, Claim: o.Name,
			StorageClass: o.StorageClass, AttributesClass: o.AttributesClass, AccessModes: o.AccessModes, MountOptions: o.MountOptions,
		})
	}
	return list
}

// Undelete brings one of them back, with its history and its snapshots.
func (n *Node) Undelete(ctx context.Context, r *nodeapi.UndeleteRequest) error {
	if r.GetName() == "" {
		return api.Missing("name")
	}
	key, unlock, err := n.lockVolume(ctx, r.GetVolumeId())
	if err != nil {
		return err
	}
	defer unlock()
	return n.Pool.Undelete(key, r.GetName(), pool.Claim{Namespace: r.GetNamespace(), Name: r.GetClaim()})
}
