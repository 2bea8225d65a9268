package node

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"os"
	"slices"
	"syscall"
	"time"

	"k8s.io/klog/v2"

	"github.com/nilfs-csi/nilfs-csi/internal/api"
	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/fuse/host"
	"github.com/nilfs-csi/nilfs-csi/internal/mount"
	"github.com/nilfs-csi/nilfs-csi/internal/pool"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

// The kubelet repeats these calls for ever, and a pod stays Terminating meanwhile.
// So they go by what is mounted at a path, and need nothing of the pool.

// cleanerTime is how long unstage waits for the cleaner, which keeps the mount
// busy during a round, and has little to do once the writers are gone.
const cleanerTime = 30 * time.Second

// Unpublish undoes Publish or PublishInline.
func (n *Node) Unpublish(ctx context.Context, id, path string) error {
	if isInlineID(id) {
		return n.unpublishInline(ctx, id, path)
	}
	return n.forUnmounting(ctx, id, func(key ids.Key) error { return n.unpublish(ctx, key, path) })
}

// Unstage undoes Stage, and waits until the image is closed.
func (n *Node) Unstage(ctx context.Context, id, path string) error {
	return n.forUnmounting(ctx, id, func(key ids.Key) error {
		defer n.archiver.Unstaged(key)
		return n.unstage(ctx, key, path)
	})
}

// forUnmounting runs f under the lock of a volume that need not exist, even on a node that has been renamed.
func (n *Node) forUnmounting(ctx context.Context, id string, f func(ids.Key) error) error {
	if id == "" {
		return api.Missing("volume_id")
	}
	parsed, err := ids.Parse(ids.Volume, id)
	if err != nil {
		return err
	}
	image := n.Pool.Image(parsed.Key)
	unlock, err := image.Lock(ctx)
	if err != nil {
		return err
	}
	defer unlock()
	if err := image.AwaitStart(ctx, closeTime); errors.Is(err, nilfs.ErrLocked) || ctx.Err() != nil {
		return cmp.Or(err, ctx.Err())
	}
	return f(parsed.Key)
}

// removableAt gives the mount at path if it is of the volume, or is one of the
// driver's kind that no other volume accounts for.
func (n *Node) removableAt(key ids.Key, path string) (*mount.Entry, error) {
	m, ours, err := n.mountAt(key, path)
	switch {
	case m == nil:
		return nil, err
	case ours:
		return m, nil
	}
	_, isDisk := m.Disks()
	if !m.IsVolume() && !isDisk || slices.ContainsFunc(n.pools.All(), func(other *Node) bool { return other.hasMountAt(path) }) {
		return nil, nil //nolint:nilnil // as for mount.At
	}
	return m, nil
}

func (n *Node) hasMountAt(path string) bool {
	volumes, _ := n.Pool.Volumes(pool.Page{})
	return slices.ContainsFunc(volumes, func(v pool.Volume) bool {
		_, theirs, _ := n.mountAt(v.Key, path)
		return theirs
	})
}

// unmountAll takes the volume off a path, and gives the last mount it removed.
// It leaves other mounts alone.
func (n *Node) unmountAll(ctx context.Context, key ids.Key, path string, patience time.Duration, thaw func(string) error) (last *mount.Entry, err error) {
	for {
		m, err := n.removableAt(key, path)
		if m == nil {
			return last, err
		}
		if dead, _ := m.Ask(); dead {
			n.serverDied(key)
		}
		if err := m.UnmountWithin(ctx, patience, thaw); err != nil {
			return nil, err
		}
		last = m
	}
}

// disks gives a block volume's devices. Where the pool cannot tell, a mount of the volume can, if m is one.
func (n *Node) disks(key ids.Key, m *mount.Entry) (_ mount.Disks, found bool) {
	if v, err := n.Pool.Volume(key); err == nil && !v.Block {
		return mount.Disks{}, false
	}
	if m != nil {
		if disks, found := m.Disks(); found {
			return disks, true
		}
	}
	disks, err := n.Pool.Image(key).Disks()
	return disks, err == nil
}

// releaseDisks detaches a block volume's devices, and fails if any is in use.
func (n *Node) releaseDisks(ctx context.Context, key ids.Key, m *mount.Entry) error {
	if disks, found := n.disks(key, m); found {
		return disks.Release(ctx)
	}
	return nil
}

func (n *Node) unpublish(ctx context.Context, key ids.Key, path string) error {
	m, err := n.removableAt(key, path)
	if err != nil {
		return err
	}
	disks, block := n.disks(key, m)
	if _, err := n.unmountAll(ctx, key, path, mount.Grace, nil); err != nil {
		return err
	}
	if block {
		if err := disks.Release(ctx); err != nil && !errors.Is(err, mount.ErrDiskBusy) {
			return err
		}
	}
	v, err := n.Pool.Volume(key)
	return removeTarget(path, v.Block || err != nil)
}

// removeTarget takes only an empty directory, or for a device an empty file, and
// so nothing that was never ours. It gives EBUSY if something is mounted there.
func removeTarget(path string, device bool) error {
	remove := syscall.Rmdir
	if info, err := os.Lstat(path); device && err == nil && info.Mode().IsRegular() && info.Size() == 0 {
		remove = syscall.Unlink
	}
	if err := remove(path); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return &fs.PathError{Op: "remove", Path: path, Err: err}
	}
	return nil
}

func (n *Node) unstage(ctx context.Context, key ids.Key, path string) error {
	record, _ := n.Pool.Stage(key) // only a hint
	m, err := n.removableAt(key, path)
	if err != nil || m == nil && record.Path != path {
		return err
	}
	if err := n.releaseDisks(ctx, key, m); err != nil {
		return err
	}
	// The unmount itself writes nothing while a copy of the mount is left.
	if m, err = n.unmountAll(ctx, key, path, cleanerTime, volume.ThawAndSync); err != nil {
		return err
	}
	if err := n.awaitClosed(ctx, key); err != nil {
		return err
	}
	if m != nil {
		m.ReleaseDevice()
	}
	n.Snapshots.Tidy(ctx, key)
	if err := n.Pool.ClearStage(key); err != nil {
		klog.ErrorS(err, "Cannot remove the stage record of a volume that is unmounted", "volume", key)
	}
	return nil
}

// awaitClosed waits for the end of a volume's last mount. Any container that has the
// kubelet's directory without propagation keeps a private copy of that mount, for as
// long as it runs. A FUSE server is then told to quit, and the kernel's file system
// stays for the next stage to join.
func (n *Node) awaitClosed(ctx context.Context, key ids.Key) error {
	image := n.Pool.Image(key)
	n.keeper.Abandon(image)
	err := n.waitReleased(ctx, key, mount.Grace)
	if errors.Is(err, nilfs.ErrLocked) {
		if lingering, _ := mount.InKernel(string(image)); lingering {
			klog.InfoS("A copy of the volume's mount is left in some container", "volume", key)
			return nil
		}
		if err := host.Quit(image); err != nil {
			klog.V(2).InfoS("Cannot ask the volume's FUSE server to quit", "volume", key, "err", err)
		}
		err = n.waitReleased(ctx, key, closeTime)
	}
	if errors.Is(err, nilfs.ErrLocked) || errors.Is(err, api.ErrInUse) || ctx.Err() != nil {
		return err
	}
	return nil // an image that cannot even be opened is not to be waited for
}
