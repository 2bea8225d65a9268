package node

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/api"

	"k8s.io/klog/v2"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/cleaner"
	"github.com/nilfs-csi/nilfs-csi/internal/mount"
	"github.com/nilfs-csi/nilfs-csi/internal/pool"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

// closeTime is how long a FUSE server may take over its last checkpoint before
// unstage fails and has to be retried.
const closeTime = time.Minute

// mountAt gives what is mounted at path, if anything, and whether it is the
// Volume or its device.
func (n *Node) mountAt(key ids.Key, path string) (m *mount.Entry, ours bool, err error) {
	if m, err = mount.At(path); m == nil {
		return nil, false, err
	}
	if !m.IsLoop() {
		ours, err = m.Serves(string(n.Pool.Image(key)))
		return m, ours, err
	}
	disks, err := n.Pool.Image(key).Disks()
	return m, disks.Shown(*m), err
}

// filesBehind gives the mount of the volume's files on which one of its mounts
// or devices rests, or nil if the FUSE server of that has died.
func (n *Node) filesBehind(key ids.Key, m mount.Entry) (*mount.Entry, error) {
	if !m.IsLoop() {
		if m.Dead() {
			return nil, nil //nolint:nilnil // as for mount.At
		}
		return &m, nil
	}
	files, err := n.Pool.Image(key).WorkingMount()
	if files == nil {
		return nil, err
	}
	disks, err := n.Pool.Image(key).Disks()
	if err != nil {
		return nil, err
	}
	if live, err := disks.Live(m, *files); !live {
		return nil, err
	}
	return files, nil
}

// liveMountAt gives the volume's mount at path, or nil if the path is free.
// It clears away a mount whose server has died.
func (n *Node) liveMountAt(ctx context.Context, key ids.Key, path string) (*mount.Entry, error) {
	for {
		m, ours, err := n.mountAt(key, path)
		switch {
		case err != nil || m == nil:
			return nil, err
		case !ours:
			return nil, fmt.Errorf("%s is %w: something other than volume %s is mounted there", path, api.ErrInUse, key)
		}
		if files, err := n.filesBehind(key, *m); files != nil || err != nil {
			return m, err
		}
		klog.InfoS("Replacing a mount whose FUSE server has died", "volume", key, "path", path)
		n.serverDied(key)
		if err := m.Unmount(ctx); err != nil {
			return nil, err
		}
	}
}

// Stage mounts a volume at path, which MountPoint has checked.
func (n *Node) Stage(ctx context.Context, id, path string, a Access) error {
	return n.withVolume(ctx, id, func(v pool.Volume) error {
		if err := a.Fits(v); err != nil {
			return err
		}
		n.archiver.Staged(v)
		return n.stage(ctx, v, path, a.Options)
	})
}

func (n *Node) stage(ctx context.Context, v pool.Volume, path string, options mount.Options) error {
	m, err := n.liveMountAt(ctx, v.Key, path)
	if err != nil {
		return err
	}
	record, err := n.Pool.Stage(v.Key)
	switch {
	case err != nil:
		return err
	case m == nil:
		return n.mountImage(ctx, v, path, options)
	case record.Path != path:
		return n.Pool.SetStage(v.Key, pool.Stage{Path: path, Options: options, Shared: v.Shared()})
	case !slices.Equal(record.Options, options):
		return fmt.Errorf("a mount of volume %s %w at %s with the options %q", v.Key, api.ErrConflict, path, record.Options)
	}
	return nil
}

func (n *Node) mountImage(ctx context.Context, v pool.Volume, path string, options mount.Options) error {
	if err := n.confirmEpoch(ctx, v); err != nil {
		return err
	}
	backend, err := n.backend(v.Settings)
	if v.Shared() {
		// The kernel's mount of a checkpoint would tie up the source's device.
		backend = mount.FUSE
	} else if err != nil {
		return err
	}
	mayChoose := v.Settings.Backend == string(mount.Auto) && mount.HasFUSE()
	request := mount.Request{Image: string(n.Pool.Image(v.Key)), Dir: path, Options: options, Thin: v.Settings.Thin, Checkpoint: v.Shows.Checkpoint}
	// A copy of the last mount may have outlived it in another pod, and is then joined.
	lingering := false
	if err := n.waitReleased(ctx, v.Key, mount.Grace); errors.Is(err, nilfs.ErrLocked) {
		if lingering, _ = mount.InKernel(request.Image); !lingering {
			return err
		}
		backend = mount.Kernel
	} else if err != nil {
		return err
	}
	if err := os.MkdirAll(path, 0o750); err != nil {
		return err
	}
	var unprepared error
	if !options.NoRecovery() && !v.Shared() && !lingering {
		if err := n.Pool.Image(v.Key).CheckRecent(); err != nil {
			return err
		}
		unprepared = cleaner.Prepare(ctx, n.Pool, v.Key)
	}
	if err := ctx.Err(); err != nil {
		return err
	}
	if unprepared != nil {
		// It may mount even so, and its files matter more than its free space.
		klog.ErrorS(unprepared, "Cannot recover or clean a volume before mounting it", "volume", v.Key)
	}
	if err := n.Pool.SetStage(v.Key, pool.Stage{Path: path, Options: options, Shared: v.Shared()}); err != nil {
		return err
	}
	if backend == mount.Kernel {
		err = volume.MountKernel(request)
	}
	switch refused := errors.Is(err, volume.ErrHasXAttrs); {
	case backend == mount.FUSE:
		err = n.launch(ctx, v, request)
	case refused && mayChoose:
		if err = n.launch(ctx, v, request); err != nil {
			err = fmt.Errorf("volume %s needs FUSE, since %v: %w", v.Key, volume.ErrHasXAttrs, err) //nolint:errorlint // that is no failure
		}
	case refused:
		err = fmt.Errorf("volume %s is %w with the kernel backend: %w; restore or clone it with a class that has backend fuse, on a node with /dev/fuse",
			v.Key, api.ErrUnsupported, err)
	}
	if err != nil {
		return errors.Join(err, unprepared, n.Pool.ClearStage(v.Key))
	}
	n.Snapshots.Tidy(ctx, v.Key)
	return nil
}

// launch starts a FUSE server, and keeps its mount alive should it die.
func (n *Node) launch(ctx context.Context, v pool.Volume, request mount.Request) error {
	if err := n.Pool.ReserveRedo(v); err != nil {
		klog.ErrorS(err, "Cannot reserve a redo log; without one, syncs are slower and the mount breaks if its server dies", "volume", v.Key)
	}
	if err := n.launcher.Launch(ctx, request); err != nil {
		return err
	}
	if err := n.keeper.Keep(n.Pool.Image(v.Key)); err != nil {
		klog.ErrorS(err, "Cannot keep a mount, which may break if its server dies", "volume", v.Key)
	}
	return nil
}

// waitReleased waits until the image's lock is free. While a mount is alive
// that would be in vain.
func (n *Node) waitReleased(ctx context.Context, key ids.Key, patience time.Duration) error {
	switch m, err := n.Pool.Image(key).WorkingMount(); {
	case err != nil:
		return err
	case m != nil:
		return fmt.Errorf("volume %s is %w: it is mounted at %s", key, api.ErrInUse, m.Path)
	}
	if v, _ := n.Pool.Volume(key); v.Shared() {
		return nil // the lock is its source's
	}
	return n.Pool.Image(key).WaitUnlocked(ctx, patience)
}
