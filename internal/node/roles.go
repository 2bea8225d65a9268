package node

import (
	"context"
	"errors"
	"fmt"
	"time"

	"k8s.io/klog/v2"

	"github.com/nilfs-csi/nilfs-csi/internal/api"
	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/api/nodeapi"
	"github.com/nilfs-csi/nilfs-csi/internal/cleaner"
	"github.com/nilfs-csi/nilfs-csi/internal/cluster"
	"github.com/nilfs-csi/nilfs-csi/internal/pool"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

// withHeld runs f under the lock of anything that the pool has under a key.
func (n *Node) withHeld(ctx context.Context, key ids.Key, f func(pool.Held) error) error {
	_, unlock, err := n.lockVolume(ctx, n.ID(ids.Volume, key))
	if err != nil {
		return err
	}
	defer unlock()
	held, err := n.Pool.Held(key)
	if err != nil {
		return err
	}
	return f(held)
}

// checkUnused is checkIdle, with one error for every kind of use.
func (n *Node) checkUnused(ctx context.Context, v pool.Volume) error {
	err := n.checkIdle(ctx, v)
	if errors.Is(err, nilfs.ErrLocked) {
		return fmt.Errorf("volume %s is %w: a copy of its mount is left in some container", v.Key, api.ErrInUse)
	}
	return err
}

// handOver makes a volume that is not in use a standby, which nothing can write to.
func (n *Node) handOver(ctx context.Context, key ids.Key, revision ids.Revision) error {
	return n.withHeld(ctx, key, func(held pool.Held) error {
		if err := n.checkUnused(ctx, held.Volume); err != nil {
			return err
		}
		if err := n.recoverImage(ctx, key); err != nil {
			return err
		}
		klog.InfoS("Handing a volume over", "volume", key)
		return n.Pool.Demote(key, revision)
	})
}

// takeOver makes a whole copy the volume.
func (n *Node) takeOver(ctx context.Context, key ids.Key, r *nodeapi.PlaceRequest) error {
	return n.withHeld(ctx, key, func(held pool.Held) error {
		epoch, revision := ids.Epoch(r.GetEpoch()), ids.Revision(r.GetRevision())
		if held.Current.IsZero() {
			return fmt.Errorf("the copy of volume %s is %w: it has never been whole", key, api.ErrUnavailable)
		}
		v, err := n.Pool.OpenVolume(ctx, key)
		if err != nil {
			return err
		}
		if r.GetAfterFailover() && held.Epoch < epoch {
			if err = cleaner.MakeRoom(ctx, n.Pool, held.Volume, v, 0); err == nil {
				err = v.Diverge(ctx, epoch)
			}
		}
		if err := errors.Join(err, v.Close()); err != nil {
			return err
		}
		klog.InfoS("Taking a volume over", "volume", key, "epoch", epoch)
		n.spool(key).Discard()
		return n.Pool.Promote(key, epoch, revision)
	})
}

func (n *Node) dropCopy(ctx context.Context, key ids.Key) error {
	return n.withHeld(ctx, key, func(pool.Held) error {
		klog.InfoS("Removing a copy that is no longer needed", "volume", key)
		defer n.markPool()
		defer n.Snapshots.Tidy(ctx, key)
		n.spool(key).Discard()
		return n.Pool.DropStandby(key)
	})
}

// setAside takes a volume out of service at once, and keeps it under another ID as soon as it is unmounted.
func (n *Node) setAside(ctx context.Context, key ids.Key) error {
	return n.withHeld(ctx, key, func(held pool.Held) error {
		id := n.pools.id(ids.Volume, key)
		if err := n.Pool.Fence(key); err != nil {
			return err
		}
		if err := n.checkUnused(ctx, held.Volume); err != nil {
			return err
		}
		owner, err := n.askOwner(ctx, held.Volume)
		if err != nil {
			return err
		}
		// A try that was cut short has changed the name by which the PersistentVolume is found.
		if held.SetAside != "" && held.Owner != nil {
			owner = *held.Owner
		}
		if err := n.Pool.ClearStage(key); err != nil {
			return err
		}
		aside, err := n.Pool.SetAside(key, owner)
		if err != nil {
			return err
		}
		klog.InfoS("Set a volume aside after its failover", "volume", key, "as", aside)
		_ = n.objects.Warn(ctx, cluster.Warning{Node: n.Name, VolumeName: held.Name, Volume: id, Reason: "SetAside", Message: fmt.Sprintf( // it is listed anyway
			"The node %s is back, with the volume as it was before the failover. That is kept until you ask for it: kubectl nilfs undelete %s --volume %s --to %[2]s-before-failover",
			n.Name, owner.Name, n.ID(ids.Volume, aside))})
		return nil
	})
}

// confirmTime bounds the question of confirmEpoch where a volume can do without the answer.
const confirmTime = 3 * time.Second

// confirmEpoch keeps a node that has missed a failover from mounting what it still has.
// Only a volume with a standby has to wait for the API server.
func (n *Node) confirmEpoch(ctx context.Context, v pool.Volume) error {
	m := n.pools.moves
	if m == nil || m.placements == nil || !mobile(v) && v.Epoch == 0 {
		return nil
	}
	if !v.Settings.Standby {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, confirmTime)
		defer cancel()
	}
	switch owner, epoch, err := m.placements.CurrentOwner(ctx, n.pools.id(ids.Volume, v.Key)); {
	case err != nil && v.Settings.Standby:
		return fmt.Errorf("volume %s has a standby, and is %w until the API server confirms that this node still has it: %v", v.Key, api.ErrUnavailable, err) //nolint:errorlint // the cause must not decide the code
	case err == nil && owner != "" && (owner != n.Key || epoch != v.Epoch):
		return fmt.Errorf("volume %s %w: %s has it in epoch %d, and this image is of epoch %d", v.Key, api.ErrOtherNode, owner, epoch, v.Epoch)
	}
	return nil
}
