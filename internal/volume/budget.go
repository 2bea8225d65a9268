package volume

import (
	"context"
	"errors"
	"io/fs"

	"k8s.io/klog/v2"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

const (
	// stepSegments is what a rescue adds: enough for a pass of any size.
	stepSegments = 2 * ondisk.MinReservedSegments
	// maxSteps bounds how far beyond its budget an image grows for cleaning's sake.
	// Without it, a volume that is simply full could grow at every mount.
	maxSteps = 4
)

// Budget says how large an image is meant to be, and who pays for it.
type Budget struct {
	// Bytes is the room for files and history, beside the format's overhead.
	Bytes   int64
	Enlarge Enlarge
}

// ImageSize gives the size of an image with the geometry g, which an image keeps as it grows.
func (b Budget) ImageSize(g ondisk.Geometry) int64 {
	return nilfs.SizeFor(b.Bytes, nilfs.FormatOptions{
		BlockSize: g.BlockSize, BlocksPerSegment: g.BlocksPerSegment, ReservedPercent: g.ReservedPercent,
	})
}

// OutOfRoom tells a full volume from a full disk under it, whose errors name a file.
func OutOfRoom(err error) bool {
	_, onDisk := errors.AsType[*fs.PathError](err)
	return errors.Is(err, nilfs.ErrNoSpace) && !onDisk
}

// OpenGrowing is Open, but grows an image until its recovery fits. That has to copy
// all that was synced since the last checkpoint, which is less than the image.
func (i Image) OpenGrowing(ctx context.Context, b Budget) (*Volume, error) {
	v, err := i.Open(ctx)
	if !OutOfRoom(err) {
		return v, err
	}
	sb, size, err := i.Superblock()
	if err != nil {
		return nil, err
	}
	g := sb.Geometry()
	limit := 2 * b.ImageSize(g)
	for step := stepSegments * g.SegmentBytes(); ; step *= 2 {
		grown := min(size+step, limit)
		klog.InfoS("Growing an image that is too full to open", "image", i, "bytes", max(grown-size, 0))
		switch err := i.Grow(ctx, grown, b.Enlarge); {
		case err == nil:
			return i.Open(ctx)
		case !OutOfRoom(err) || grown == limit:
			return nil, err
		}
	}
}

// Expand grows the volume to its budget, and then calls record. Both happen under
// the maintenance lock, since until then the new room would pass for a loan.
func (v *Volume) Expand(ctx context.Context, b Budget, record func() error) error {
	sb, _, err := v.superblock()
	if err != nil {
		return err
	}
	return v.Exclusive(ctx, func() error {
		if err := v.grow(b.ImageSize(sb.Geometry()), b.Enlarge); err != nil {
			return err
		}
		return record()
	})
}

// AddWorkingRoom adds a few segments for the cleaner to work in. It adds none if
// the reserved segments are clean, or the image is well beyond its budget.
func (v *Volume) AddWorkingRoom(ctx context.Context, b Budget) (added bool, _ error) {
	stat, err := v.SegmentStat()
	if err != nil {
		return false, err
	}
	sb, size, err := v.superblock()
	if err != nil {
		return false, err
	}
	g := sb.Geometry()
	step := stepSegments * g.SegmentBytes()
	if stat.Clean >= g.ReservedSegments() || size+step > b.ImageSize(g)+maxSteps*step {
		return false, nil
	}
	klog.InfoS("Growing an image that is too full to clean", "image", v.path, "bytes", step)
	err = v.Grow(ctx, size+step, b.Enlarge)
	return err == nil, err
}

func (v *Volume) superblock() (ondisk.Superblock, int64, error) {
	image, err := v.locks()
	if err != nil {
		return ondisk.Superblock{}, 0, err
	}
	return Image(image.path).Superblock()
}
