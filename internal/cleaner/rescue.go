package cleaner

import (
	"context"
	"errors"

	"k8s.io/klog/v2"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/pool"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

// Nothing cleans a volume that is not staged, so the node plugin steps in with
// the functions here. Each needs the Lock of the volume's image.

// Prepare readies an unmounted volume for a writable mount. It reads no more
// than the superblocks of one that was unmounted cleanly and has its reserve.
//
// It recovers the others itself. Only so can it tell how much room they have,
// and the kernel does not mend the counts that an interrupted resize leaves.
func Prepare(ctx context.Context, p *pool.Pool, key ids.Key) error {
	sb, _, err := p.Image(key).Superblock()
	if err != nil {
		return err
	}
	g := sb.Geometry()
	if sb.State&ondisk.StateValid != 0 && sb.FreeBlocks/uint64(g.BlocksPerSegment) >= g.ReservedSegments() {
		return nil
	}
	return use(ctx, p, key, func(v *volume.Volume) error {
		if stat, err := v.SegmentStat(); err != nil || stat.Clean >= g.ReservedSegments() {
			return err
		}
		return rescue(ctx, p, key, v)
	})
}

// Rescue makes room in volumes that a call has found full. The call must have
// closed them, since its failure may have stopped the engine.
func Rescue(ctx context.Context, p *pool.Pool, keys ...ids.Key) (err error) {
	for _, key := range keys {
		err = errors.Join(err, use(ctx, p, key, func(v *volume.Volume) error { return rescue(ctx, p, key, v) }))
	}
	return err
}

// WithRoom runs change on a volume. If that runs out of room, it makes some and
// runs change once more.
func WithRoom(ctx context.Context, p *pool.Pool, key ids.Key, change func(*volume.Volume) error) error {
	if err := use(ctx, p, key, change); !volume.OutOfRoom(err) {
		return err
	}
	rescueErr := Rescue(ctx, p, key)
	if err := use(ctx, p, key, change); err != nil {
		return errors.Join(err, rescueErr)
	}
	return nil
}

func use(ctx context.Context, p *pool.Pool, key ids.Key, f func(*volume.Volume) error) error {
	v, err := p.OpenVolume(ctx, key)
	if err != nil {
		return err
	}
	return errors.Join(f(v), v.Close())
}

// rescue cleans, and if that does not even restore the reserve, adds a few
// segments for the cleaner to work in.
func rescue(ctx context.Context, p *pool.Pool, key ids.Key, v *volume.Volume) error {
	record, err := p.Stored(key)
	if err != nil {
		return err
	}
	klog.InfoS("Cleaning a volume that is out of room", "volume", key)
	settings := settingsOf(record.Settings)
	if enough, err := newWorker(opened{v}, settings).unblock(ctx); enough || err != nil && !volume.OutOfRoom(err) {
		return err
	}
	if added, err := v.AddWorkingRoom(ctx, p.Budget(record)); !added {
		return err
	}
	_, err = newWorker(opened{v}, settings).unblock(ctx)
	return err
}
