package driver

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"syscall"

	"github.com/container-storage-interface/spec/lib/go/csi"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/mount"
	"github.com/nilfs-csi/nilfs-csi/internal/pool"
)

// publish stages the volume first if need be. After a reboot or the death of a
// server the kubelet may believe it staged, and binding what is at the staging
// path then would hand the pod an empty directory.
func (n node) publish(ctx context.Context, v pool.Volume, staging, path string, a access, readOnly bool) error {
	if err := a.fits(v); err != nil {
		return err
	}
	record, err := n.pool.Stage(v.Key)
	if err != nil {
		return err
	}
	options, stageOptions := a.options, a.options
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
	files, ours, err := n.mountAt(v.Key, staging)
	if err != nil || !ours {
		return errors.Join(fmt.Errorf("volume %s is %w at %s", v.Key, errNotStaged, staging), err)
	}
	if err := n.admit(v.Key, path, a); err != nil {
		return err
	}
	if v.Block {
		return n.publishDisk(ctx, v, *files, path, readOnly)
	}
	if err := os.MkdirAll(path, 0o750); err != nil {
		return err
	}
	return mount.Bind(staging, path, options)
}

// admit keeps a volume that is published for a single writer from any other path.
func (n node) admit(key ids.Key, path string, a access) error {
	record, err := n.pool.Stage(key)
	if err != nil || record.Sole == path {
		return err
	}
	if record.Sole != "" {
		if _, taken, err := n.mountAt(key, record.Sole); err != nil {
			return err
		} else if taken {
			return fmt.Errorf("volume %s is %w: it is ReadWriteOncePod, and published at %s", key, errInUse, record.Sole)
		}
	}
	sole := ""
	if a.mode == csi.VolumeCapability_AccessMode_SINGLE_NODE_SINGLE_WRITER {
		sole = path
	}
	if record.Sole == sole {
		return nil
	}
	record.Sole = sole
	return n.pool.SetStage(key, record)
}

func (n node) publishDisk(ctx context.Context, v pool.Volume, files mount.Entry, path string, readOnly bool) error {
	disks, err := n.pool.Image(v.Key).Disks()
	if err != nil {
		return err
	}
	if err = n.pool.FitDisk(v); err == nil && readOnly {
		// A reader's device must start out with what the writers' has in its cache.
		err = disks.Flush(files)
	}
	if err != nil {
		return err
	}
	if err := os.MkdirAll(filepath.Dir(path), 0o750); err != nil {
		return err
	}
	if err := syscall.Mknod(path, syscall.S_IFREG|0o600, 0); err != nil && !errors.Is(err, fs.ErrExist) {
		return &fs.PathError{Op: "create", Path: path, Err: err}
	}
	if err := disks.Publish(files, path, readOnly); err != nil {
		return errors.Join(err, n.unpublish(context.WithoutCancel(ctx), v.Key, path))
	}
	return nil
}

func (n node) unpublish(ctx context.Context, key ids.Key, path string) error {
	if _, err := n.unmountAll(ctx, key, path, mount.Grace, nil); err != nil {
		return err
	}
	if err := n.releaseDisks(ctx, key); err != nil && !errors.Is(err, mount.ErrDiskBusy) {
		return err
	}
	v, err := n.pool.Volume(key)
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
