package driver

import (
	"context"
	"fmt"

	"github.com/container-storage-interface/spec/lib/go/csi"

	"github.com/nilfs-csi/nilfs-csi/internal/cleaner"
	"github.com/nilfs-csi/nilfs-csi/internal/pool"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

// ControllerExpandVolume runs on the volume's own node, so it does all of the
// work, and the claim need not wait for a kubelet or a pod.
func (c controller) ControllerExpandVolume(ctx context.Context, request *csi.ControllerExpandVolumeRequest) (*csi.ControllerExpandVolumeResponse, error) {
	sizes := request.GetCapacityRange()
	if sizes.GetRequiredBytes() == 0 && sizes.GetLimitBytes() == 0 {
		return nil, missing("capacity_range")
	}
	if err := c.checkExpansion(sizes, request.GetVolumeCapability()); err != nil {
		return nil, err
	}
	response := &csi.ControllerExpandVolumeResponse{}
	return response, c.withVolume(ctx, request.GetVolumeId(), func(v pool.Volume) (err error) {
		response.CapacityBytes, err = c.expand(ctx, v, sizes)
		return err
	})
}

func (n node) NodeExpandVolume(ctx context.Context, request *csi.NodeExpandVolumeRequest) (*csi.NodeExpandVolumeResponse, error) {
	if request.GetVolumePath() == "" {
		return nil, missing("volume_path")
	}
	if err := n.checkExpansion(request.GetCapacityRange(), request.GetVolumeCapability()); err != nil {
		return nil, err
	}
	response := &csi.NodeExpandVolumeResponse{}
	return response, n.withVolume(ctx, request.GetVolumeId(), func(v pool.Volume) (err error) {
		if _, err = n.volumeAt(v, request.GetVolumePath()); err == nil {
			response.CapacityBytes, err = n.expand(ctx, v, request.GetCapacityRange())
		}
		return err
	})
}

func (d *driver) checkExpansion(sizes *csi.CapacityRange, capability *csi.VolumeCapability) error {
	if capability != nil {
		if _, err := d.parseAccess(capability); err != nil {
			return err
		}
	}
	return checkRange(sizes)
}

// expand gives the volume's size afterwards.
func (d *driver) expand(ctx context.Context, v pool.Volume, sizes *csi.CapacityRange) (int64, error) {
	if err := checkSize(sizes.GetRequiredBytes()); err != nil {
		return 0, err
	}
	size := max(v.Size, wholeSectors(sizes.GetRequiredBytes(), v.Block))
	if limit := sizes.GetLimitBytes(); limit > 0 && limit < size {
		return 0, fmt.Errorf("%w: volume %s needs %d bytes, and cannot shrink to %d", errRange, v.Key, size, limit)
	}
	// The record changes after the image, so it never promises more than that has,
	// and before a block volume's disk, so no snapshot holds more than its size.
	// A retry finds what is left to do.
	if size > v.Size {
		v.Size = size
		if err := d.grow(ctx, v); err != nil {
			return 0, err
		}
	}
	return size, d.pool.FitDisk(v)
}

func (d *driver) grow(ctx context.Context, v pool.Volume) error {
	err := cleaner.WithRoom(ctx, d.pool, v.Key, func(opened *volume.Volume) error {
		if !opened.Writable() {
			return fmt.Errorf("volume %s cannot grow until it is unstaged or mounted writable: %w", v.Key, nilfs.ErrReadOnly)
		}
		return opened.Expand(ctx, d.pool.Budget(v))
	})
	if err != nil {
		return err
	}
	return d.pool.SetSize(v.Key, v.Size)
}
