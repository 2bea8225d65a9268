package node

import (
	"context"
	"fmt"

	"github.com/nilfs-csi/nilfs-csi/internal/api"
	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/mount"
	"github.com/nilfs-csi/nilfs-csi/internal/pool"
)

// Delete deletes a volume that is not in use, if it exists.
func (n *Node) Delete(ctx context.Context, id string) error {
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
	if err != nil && !Absent(err) {
		return err
	}
	if err := n.Pool.Delete(key); err != nil {
		return err
	}
	return n.Snapshots.Unshare(context.WithoutCancel(ctx), key)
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
	if err := n.releaseDisks(ctx, v.Key); err != nil {
		return err
	}
	return n.waitReleased(ctx, v.Key, mount.Grace)
}
