package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strings"
	"syscall"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/api"
	"github.com/nilfs-csi/nilfs-csi/internal/mount"

	"k8s.io/klog/v2"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/pool"
)

const (
	// InlinePrefix starts the IDs that the kubelet makes up, and none of ours.
	InlinePrefix = "csi-"
	// sweepEvery is how often inline volumes are checked for having lost their pod.
	sweepEvery = time.Minute
)

func isInlineID(id string) bool { return strings.HasPrefix(id, InlinePrefix) }

func (n *Node) inlineVolume(id string) (pool.Volume, bool) {
	v, err := n.Pool.VolumeNamed(id)
	return v, err == nil && v.Inline != ""
}

// PublishInline makes a volume and stages it at the pod's path, where the cleaner
// finds it. It calls describe for the record only if the volume is new, so that a
// pod keeps its volume when the limits on inline volumes change.
func (n *Node) PublishInline(ctx context.Context, id, path string, options mount.Options, describe func() (pool.Volume, error)) error {
	unlock, err := n.inline.Lock(ctx, id)
	if err != nil {
		return err
	}
	defer unlock()
	v, err := n.Pool.VolumeNamed(id)
	fresh := errors.Is(err, pool.ErrNotFound)
	if fresh {
		if v, err = describe(); cmp.Or(err, n.PoolMissing()) == nil {
			v, err = n.Pool.Create(v, nil)
		}
	}
	if err := cmp.Or(err, n.PoolMissing()); err != nil {
		return err
	}
	if v.Inline != path {
		return fmt.Errorf("volume %q %w for another path", id, api.ErrConflict)
	}
	err = n.withVolume(ctx, id, func(v pool.Volume) error { return n.stage(ctx, v, path, options) })
	if err != nil && fresh {
		// The kubelet does not unpublish what it knows to have failed.
		return errors.Join(err, n.removeInline(context.WithoutCancel(ctx), id, path))
	}
	return err
}

func (n *Node) unpublishInline(ctx context.Context, id, path string) error {
	unlock, err := n.inline.Lock(ctx, id)
	if err != nil {
		return err
	}
	defer unlock()
	return n.removeInline(ctx, id, path)
}

// removeInline needs the lock of the ID.
func (n *Node) removeInline(ctx context.Context, id, path string) error {
	v, err := n.Pool.VolumeNamed(id)
	if err == nil && v.Inline != path {
		return removeTarget(path, false)
	}
	// A record that is damaged stays, but like one that is gone must not hold up the end of the pod.
	known, key := err == nil, cmp.Or(v.Key, ids.KeyOf(ids.Volume, id, 0))
	return n.forUnmounting(ctx, n.ID(ids.Volume, key), func(key ids.Key) error {
		if err := n.unstage(ctx, key, path); err != nil {
			return err
		}
		if !known {
			return removeTarget(path, false)
		}
		if err := clearTarget(path); err != nil {
			return err
		}
		if err := n.delete(ctx, key); err != nil {
			klog.ErrorS(err, "Cannot remove an inline volume yet", "volume", key)
		}
		return nil
	})
}

// clearTarget removes an inline volume's mount point, with whatever its pod wrote
// there after something had unmounted it. Like the volume, that ends with the pod.
func clearTarget(path string) error {
	err := removeTarget(path, false)
	if !errors.Is(err, syscall.ENOTEMPTY) {
		return err
	}
	if mounted, tableErr := mount.Below(path); mounted || tableErr != nil {
		return errors.Join(err, tableErr)
	}
	return os.RemoveAll(path)
}

// sweepInline removes the inline volumes whose paths are gone. A kubelet that
// finds nothing mounted after a reboot may remove a pod's directory without a call.
func (n *Node) sweepInline(ctx context.Context) {
	for tick := time.Tick(sweepEvery); ; {
		volumes, _ := n.Pool.Volumes(pool.Page{})
		for _, v := range volumes {
			if v.Inline == "" {
				continue
			}
			if err := n.sweep(ctx, v); err != nil && ctx.Err() == nil {
				klog.ErrorS(err, "Cannot remove an inline volume whose pod is gone", "volume", v.Key)
			}
		}
		select {
		case <-ctx.Done():
			return
		case <-tick:
		}
	}
}

func (n *Node) sweep(ctx context.Context, v pool.Volume) error {
	unlock, err := n.inline.Lock(ctx, v.Name)
	if err != nil {
		return err
	}
	defer unlock()
	// Asking a mount whether it is there could wait for its server.
	if m, _, err := n.mountAt(v.Key, v.Inline); m != nil || err != nil {
		return err
	}
	if _, err := os.Lstat(v.Inline); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	klog.InfoS("Removing an inline volume whose pod is gone", "volume", v.Key)
	return n.removeInline(ctx, v.Name, v.Inline)
}
