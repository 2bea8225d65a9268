package driver

import (
	"context"

	"github.com/nilfs-csi/nilfs-csi/internal/api"
	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"

	"github.com/container-storage-interface/spec/lib/go/csi"
)

// ControllerExpandVolume runs on the volume's own node, so it does all of the
// work, and the claim need not wait for a kubelet or a pod.
func (c localController) ControllerExpandVolume(ctx context.Context, request *csi.ControllerExpandVolumeRequest) (*csi.ControllerExpandVolumeResponse, error) {
	sizes := request.GetCapacityRange()
	if sizes.GetRequiredBytes() == 0 && sizes.GetLimitBytes() == 0 {
		return nil, api.Missing("capacity_range")
	}
	if err := c.checkExpansion(sizes, request.GetVolumeCapability()); err != nil {
		return nil, err
	}
	home, err := c.pools.Of(ids.Volume, request.GetVolumeId())
	if err != nil {
		return nil, err
	}
	size, err := home.Expand(ctx, request.GetVolumeId(), sizeRange(sizes))
	return &csi.ControllerExpandVolumeResponse{CapacityBytes: size}, err
}

func (n nodeService) NodeExpandVolume(ctx context.Context, request *csi.NodeExpandVolumeRequest) (*csi.NodeExpandVolumeResponse, error) {
	if request.GetVolumePath() == "" {
		return nil, api.Missing("volume_path")
	}
	if err := n.checkExpansion(request.GetCapacityRange(), request.GetVolumeCapability()); err != nil {
		return nil, err
	}
	home, err := n.pools.Of(ids.Volume, request.GetVolumeId())
	if err != nil {
		return nil, err
	}
	size, err := home.ExpandAt(ctx, request.GetVolumeId(), request.GetVolumePath(), sizeRange(request.GetCapacityRange()))
	return &csi.NodeExpandVolumeResponse{CapacityBytes: size}, err
}

func (d *driver) checkExpansion(sizes *csi.CapacityRange, capability *csi.VolumeCapability) error {
	if capability != nil {
		if _, err := d.parseAccess(capability); err != nil {
			return err
		}
	}
	return checkRange(sizes)
}
