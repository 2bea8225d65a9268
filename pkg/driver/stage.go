package driver

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"syscall"
	"time"

	"k8s.io/klog/v2"

	"github.com/nilfs-csi/nilfs-csi/internal/cleaner"
	"github.com/nilfs-csi/nilfs-csi/internal/ident"
	"github.com/nilfs-csi/nilfs-csi/internal/mount"
	"github.com/nilfs-csi/nilfs-csi/internal/pool"
	"github.com/nilfs-csi/nilfs-csi/internal/space"
)

// closeTime is how long a FUSE server may take over its last checkpoint before
// unstage fails and has to be retried.
const closeTime = time.Minute

// cleanerTime is how long unstage waits for the cleaner, which keeps the mount
// busy during a round, and has little to do once the writers are gone.
const cleanerTime = 30 * time.Second

// mountAt gives what is mounted at path, if anything, and whether it is the volume.
func (n node) mountAt(key ident.Key, path string) (m *mount.Entry, ours bool, err error) {
	if m, err = mount.At(path); m != nil {
		ours, err = m.Serves(n.pool.Image(key))
	}
	return m, ours, err
}

// liveMountAt gives the volume's mount at path, or nil if the path is free.
// It clears away a mount whose server has died.
func (n node) liveMountAt(ctx context.Context, key ident.Key, path string) (*mount.Entry, error) {
	for {
		m, ours, err := n.mountAt(key, path)
		switch {
		case err != nil || m == nil:
			return nil, err
		case !ours:
			return nil, fmt.Errorf("%s is %w: something other than volume %s is mounted there", path, errInUse, key)
		case !m.Dead():
			return m, nil
		}
		klog.InfoS("Replacing a mount whose FUSE server has died", "volume", key, "path", path)
		n.serverDied(key)
		if err := m.Unmount(ctx); err != nil {
			return nil, err
		}
	}
}

func (n node) stage(ctx context.Context, v pool.Volume, path string, options mount.Options) error {
	m, err := n.liveMountAt(ctx, v.Key, path)
	if err != nil {
		return err
	}
	record, err := n.pool.Stage(v.Key)
	switch {
	case err != nil:
		return err
	case m == nil:
		return n.mountImage(ctx, v, path, options)
	case record.Path != path:
		return n.pool.SetStage(v.Key, pool.Stage{Path: path, Options: options})
	case !slices.Equal(record.Options, options):
		return fmt.Errorf("a mount of volume %s %w at %s with the options %q", v.Key, errConflict, path, record.Options)
	}
	return nil
}

func (n node) mountImage(ctx context.Context, v pool.Volume, path string, options mount.Options) error {
	backend, err := n.backend(v.Settings)
	if err != nil {
		return err
	}
	request := mount.Request{Image: n.pool.Image(v.Key), Dir: path, Options: options, Thin: v.Settings.Thin}
	if err := n.waitReleased(ctx, v.Key, mount.Grace); err != nil {
		return err
	}
	if err := os.MkdirAll(path, 0o750); err != nil {
		return err
	}
	var unprepared error
	if !options.Untouched() {
		unprepared = space.Prepare(ctx, n.pool, v)
	}
	if err := ctx.Err(); err != nil {
		return err
	}
	if unprepared != nil {
		// It may mount even so, and its files matter more than its free space.
		klog.ErrorS(unprepared, "Cannot recover or clean a volume before mounting it", "volume", v.Key)
	}
	if err := n.pool.SetStage(v.Key, pool.Stage{Path: path, Options: options}); err != nil {
		return err
	}
	if backend == mount.Kernel {
		err = mount.WithKernel(request)
	} else {
		err = n.launcher.Launch(ctx, request)
	}
	if err != nil {
		return errors.Join(err, unprepared, n.pool.ClearStage(v.Key))
	}
	n.snapshots.Tidy(ctx, v.Key)
	return nil
}

// waitReleased waits until the image's lock is free. While a mount is alive
// that would be in vain.
func (n node) waitReleased(ctx context.Context, key ident.Key, patience time.Duration) error {
	mounts, err := mount.Of(n.pool.Image(key))
	if err != nil {
		return err
	}
	for _, m := range mounts {
		if !m.Dead() {
			return fmt.Errorf("volume %s is %w: it is mounted at %s", key, errInUse, m.Path)
		}
	}
	return mount.WaitUnlocked(ctx, n.pool.Image(key), patience)
}

// unmountAll takes the volume off a path, and gives the last mount it removed.
// It leaves other mounts alone.
func (n node) unmountAll(ctx context.Context, key ident.Key, path string, patience time.Duration, thaw func(string) error) (last *mount.Entry, err error) {
	for {
		m, ours, err := n.mountAt(key, path)
		if err != nil || !ours {
			return last, err
		}
		if m.Dead() {
			n.serverDied(key)
		}
		if err := m.UnmountWithin(ctx, patience, thaw); err != nil {
			return nil, err
		}
		last = m
	}
}

func (n node) unstage(ctx context.Context, key ident.Key, path string) error {
	record, err := n.pool.Stage(key)
	if err != nil {
		return err
	}
	m, err := n.unmountAll(ctx, key, path, cleanerTime, cleaner.Thaw)
	if err != nil || m == nil && record.Path != path {
		return err
	}
	if err := n.waitReleased(ctx, key, closeTime); err != nil {
		return err
	}
	if m != nil {
		m.ReleaseDevice()
	}
	n.snapshots.Tidy(ctx, key)
	return n.pool.ClearStage(key)
}

// publish stages the volume first if need be. After a reboot or the death of a
// server the kubelet may believe it staged, and binding what is at the staging
// path then would hand the pod an empty directory.
func (n node) publish(ctx context.Context, v pool.Volume, staging, path string, options mount.Options, readOnly bool) error {
	record, err := n.pool.Stage(v.Key)
	if err != nil {
		return err
	}
	stageOptions := options
	if record.Path == staging {
		if stageOptions, err = mount.ParseOptions(record.Options, true); err != nil {
			return err
		}
	}
	if readOnly = readOnly || options.ReadOnly() || stageOptions.ReadOnly(); readOnly {
		options = append(slices.Clone(options), "ro")
	}
	m, err := n.liveMountAt(ctx, v.Key, path)
	switch {
	case err != nil:
		return err
	case m != nil && m.ReadOnly != readOnly:
		return fmt.Errorf("a mount of volume %s %w at %s with readonly=%t", v.Key, errConflict, path, m.ReadOnly)
	case m != nil:
		return nil
	}
	if err := n.stage(ctx, v, staging, stageOptions); err != nil {
		return err
	}
	// A server in another mount namespace may have mounted where we cannot see.
	if _, ours, err := n.mountAt(v.Key, staging); err != nil || !ours {
		return errors.Join(fmt.Errorf("volume %s is %w at %s", v.Key, errNotStaged, staging), err)
	}
	if err := os.MkdirAll(path, 0o750); err != nil {
		return err
	}
	return mount.Bind(staging, path, options)
}

func (n node) unpublish(ctx context.Context, key ident.Key, path string) error {
	if _, err := n.unmountAll(ctx, key, path, mount.Grace, nil); err != nil {
		return err
	}
	// Unlike os.Remove, rmdir cannot take a file that was never ours. It gives
	// EBUSY if something else is mounted there.
	if err := syscall.Rmdir(path); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return &fs.PathError{Op: "remove", Path: path, Err: err}
	}
	return nil
}
