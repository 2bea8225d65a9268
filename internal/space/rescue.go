package space

import (
	"context"
	"errors"
	"io/fs"

	"k8s.io/klog/v2"

	"github.com/nilfs-csi/nilfs-csi/internal/cleaner"
	"github.com/nilfs-csi/nilfs-csi/internal/pool"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

const (
	// stepSegments is what a rescue adds: enough for a pass of any size.
	stepSegments = 2 * ondisk.MinReservedSegments
	// maxSteps bounds how far beyond its due an image grows for cleaning's sake.
	// Without it, a volume that is simply full could grow at every mount.
	maxSteps = 4
)

// Prepare readies an unmounted volume for a writable mount. It reads no more
// than the superblocks of one that was unmounted cleanly and has its reserve.
//
// It recovers the others itself. Only so can it tell how much room they have,
// and the kernel does not mend the counts that an interrupted resize leaves.
func Prepare(ctx context.Context, p *pool.Pool, record pool.Volume) error {
	v := stored{record, p}
	sb, _, err := volume.ReadSuperblock(v.image())
	if err != nil {
		return err
	}
	g := sb.Geometry()
	if sb.State&ondisk.StateValid != 0 && sb.FreeBlocks/uint64(g.BlocksPerSegment) >= g.ReservedSegments() {
		return nil
	}
	return v.with(ctx, func(t *volume.Volume) error {
		if stat, err := t.SegmentStat(); err != nil || stat.Clean >= g.ReservedSegments() {
			return err
		}
		return v.makeRoom(ctx, t)
	})
}

// outOfRoom tells a full volume from a full pool, whose errors name a file.
func outOfRoom(err error) bool {
	_, onDisk := errors.AsType[*fs.PathError](err)
	return errors.Is(err, nilfs.ErrNoSpace) && !onDisk
}

// makeRoom cleans, and if that does not even restore the reserve, adds a few
// segments for the cleaner to work in.
func (v stored) makeRoom(ctx context.Context, t *volume.Volume) error {
	klog.InfoS("Cleaning a volume that is out of room", "volume", v.Key)
	config := cleaner.ConfigOf(v.Settings)
	if enough, err := cleaner.MakeRoom(ctx, t, config); enough || err != nil && !outOfRoom(err) {
		return err
	}
	stat, err := t.SegmentStat()
	if err != nil {
		return err
	}
	sb, size, err := volume.ReadSuperblock(v.image())
	if err != nil {
		return err
	}
	g := sb.Geometry()
	step := stepSegments * g.SegmentBytes()
	if stat.Clean >= g.ReservedSegments() || size+step > v.Settings.ImageSize(v.Size, g)+maxSteps*step {
		return nil
	}
	klog.InfoS("Growing an image that is too full to clean", "volume", v.Key, "bytes", step)
	if err := t.Grow(ctx, size+step, v.pool.Enlarge(v.Settings.Thin)); err != nil {
		return err
	}
	_, err = cleaner.MakeRoom(ctx, t, config)
	return err
}

// openImage grows an image until its recovery fits. That has to copy all that
// was synced since the last checkpoint, which is less than the image.
func (v stored) openImage(ctx context.Context) (*volume.Volume, error) {
	t, err := volume.OpenImage(v.image(), true)
	if !outOfRoom(err) {
		return t, err
	}
	sb, size, err := volume.ReadSuperblock(v.image())
	if err != nil {
		return nil, err
	}
	g := sb.Geometry()
	limit := 2 * v.Settings.ImageSize(v.Size, g)
	for step := stepSegments * g.SegmentBytes(); ; step *= 2 {
		grown := min(size+step, limit)
		klog.InfoS("Growing an image that is too full to open", "volume", v.Key, "bytes", max(grown-size, 0))
		switch err := volume.GrowImage(ctx, v.image(), grown, v.pool.Enlarge(v.Settings.Thin)); {
		case err == nil:
			return volume.OpenImage(v.image(), true)
		case !outOfRoom(err) || grown == limit:
			return nil, err
		}
	}
}
