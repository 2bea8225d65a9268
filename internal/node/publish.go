package node

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"syscall"

	"github.com/nilfs-csi/nilfs-csi/internal/api"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/mount"
	"github.com/nilfs-csi/nilfs-csi/internal/pool"
)

// Publish shows the volume that is staged at staging to a pod, at path.
func (n *Node) Publish(ctx context.Context, id, staging, path string, a Access, readOnly bool) error {
	return n.withVolume(ctx, id, func(v pool.Volume) error { return n.publish(ctx, v, staging, path, a, readOnly) })
}

// publish stages the volume first if need be. After a reboot or the death of a
// server the kubelet may believe it staged, and binding what is at the staging
// path then would hand the pod an empty directory.
func (n *Node) publish(ctx context.Context, v pool.Volume, staging, path string, a Access, readOnly bool) error {
	if err := a.Fits(v); err != nil {
		return err
	}
	record, err := n.Pool.Stage(v.Key)
	if err != nil {
		return err
	}
	options, stageOptions := a.Options, a.Options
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
		return fmt.Errorf("a mount of volume %s %w at %s with readonly=%t", v.Key, api.ErrConflict, path, m.ReadOnly)
	case m != nil:
		return nil
	}
	if err := n.stage(ctx, v, staging, stageOptions); err != nil {
		return err
	}
	// A server in another mount namespace may have mounted where we cannot see.
	files, ours, err := n.mountAt(v.Key, staging)
	if err != nil || !ours {
		return errors.Join(fmt.Errorf("volume %s is %w at %s", v.Key, api.ErrNotStaged, staging), err)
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
func (n *Node) admit(key ids.Key, path string, a Access) error {
	record, err := n.Pool.Stage(key)
	if err != nil || record.Sole == path {
		return err
	}
	if record.Sole != "" {
		if _, taken, err := n.mountAt(key, record.Sole); err != nil {
			return err
		} else if taken {
			return fmt.Errorf("volume %s is %w: it is ReadWriteOncePod, and published at %s", key, api.ErrInUse, record.Sole)
		}
	}
	sole := ""
	if a.SingleWriter {
		sole = path
	}
	if record.Sole == sole {
		return nil
	}
	record.Sole = sole
	return n.Pool.SetStage(key, record)
}

func (n *Node) publishDisk(ctx context.Context, v pool.Volume, files mount.Entry, path string, readOnly bool) error {
	disks, err := n.Pool.Image(v.Key).Disks()
	if err != nil {
		return err
	}
	if err = n.Pool.FitDisk(v); err == nil && readOnly {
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
