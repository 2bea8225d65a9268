package cleaner

import (
	"context"

	"k8s.io/klog/v2"

	"github.com/nilfs-csi/nilfs-csi/internal/pool"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
	"github.com/nilfs-csi/nilfs-csi/internal/volume/freeze"
)

// ThawAbandoned thaws the volumes of a pool whose freezer has died, until ctx
// ends. The cleaner and the node plugin both run it, each for the other.
func ThawAbandoned(ctx context.Context, view pool.View) {
	var leases freeze.Watcher
	for ; ctx.Err() == nil; sleep(ctx, freeze.LookEvery) {
		keys, _ := view.Keys() // the pool may not have been made yet
		for _, key := range keys {
			err := leases.Look(string(view.Image(key)), func() error {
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
	return volume.ClearFreeze(ctx, dir)
}
