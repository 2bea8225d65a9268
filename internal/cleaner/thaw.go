package cleaner

import (
	"context"
	"errors"
	"io/fs"
	"syscall"

	"k8s.io/klog/v2"

	"github.com/nilfs-csi/nilfs-csi/internal/pool"
	"github.com/nilfs-csi/nilfs-csi/internal/volume/freeze"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/kernel"
)

// ThawAbandoned thaws the volumes of a pool whose freezer has died, until ctx
// ends. The cleaner and the node plugin both run it, each for the other.
func ThawAbandoned(ctx context.Context, view pool.View) {
	var leases freeze.Watcher
	for ; ctx.Err() == nil; sleep(ctx, freeze.LookEvery) {
		keys, _ := view.Keys() // the pool may not have been made yet
		for _, key := range keys {
			err := leases.Look(view.Image(key), func() error {
				dir, err := view.StagedAt(key)
				if dir == "" {
					return err
				}
				klog.InfoS("Thawing a volume whose freezer has died", "volume", key)
				return clearFreeze(ctx, dir)
			})
			if err != nil && ctx.Err() == nil {
				klog.ErrorS(err, "Cannot thaw for now", "volume", key)
			}
		}
	}
}

func clearFreeze(ctx context.Context, dir string) error {
	ctx, cancel := context.WithTimeout(ctx, freeze.LookEvery)
	defer cancel()
	return onKernel(dir, func(k *kernel.Client) error { return freeze.Clear(ctx, k) })
}

// Thaw undoes the freeze that a killed cleaner may have left on a kernel mount.
// It does nothing on any other directory.
func Thaw(dir string) error { return onKernel(dir, freeze.Thaw) }

func onKernel(dir string, do func(*kernel.Client) error) error {
	k, err := kernel.Open(dir)
	if errors.Is(err, nilfs.ErrNotNILFS) || errors.Is(err, syscall.ENOTCONN) || errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	return errors.Join(do(k), k.Close())
}
