package driver

import (
	"cmp"
	"context"
	"fmt"
	"strings"

	"github.com/nilfs-csi/nilfs-csi/internal/api"

	"github.com/container-storage-interface/spec/lib/go/csi"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/node"
	"github.com/nilfs-csi/nilfs-csi/internal/pool"
)

// nodeService is the Node service, which the kubelet calls.
type nodeService struct {
	csi.UnimplementedNodeServer
	*driver
}

func (n nodeService) NodeGetInfo(context.Context, *csi.NodeGetInfoRequest) (*csi.NodeGetInfoResponse, error) {
	return &csi.NodeGetInfoResponse{NodeId: n.config.NodeID, AccessibleTopology: n.topology()}, nil
}

func (nodeService) NodeGetCapabilities(context.Context, *csi.NodeGetCapabilitiesRequest) (*csi.NodeGetCapabilitiesResponse, error) {
	response := &csi.NodeGetCapabilitiesResponse{}
	for _, t := range []csi.NodeServiceCapability_RPC_Type{
		csi.NodeServiceCapability_RPC_STAGE_UNSTAGE_VOLUME,
		csi.NodeServiceCapability_RPC_GET_VOLUME_STATS,
		csi.NodeServiceCapability_RPC_EXPAND_VOLUME,
		csi.NodeServiceCapability_RPC_GET_VOLUME_HEALTH,
		csi.NodeServiceCapability_RPC_GET_STORAGE_HEALTH,
		csi.NodeServiceCapability_RPC_SINGLE_NODE_MULTI_WRITER,
	} {
		response.Capabilities = append(response.Capabilities, &csi.NodeServiceCapability{
			Type: &csi.NodeServiceCapability_Rpc{Rpc: &csi.NodeServiceCapability_RPC{Type: t}},
		})
	}
	return response, nil
}

func (n nodeService) NodeStageVolume(ctx context.Context, request *csi.NodeStageVolumeRequest) (*csi.NodeStageVolumeResponse, error) {
	path, pathErr := n.pools.MountPoint("staging_target_path", request.GetStagingTargetPath())
	a, accessErr := n.parseAccess(request.GetVolumeCapability())
	if err := cmp.Or(pathErr, accessErr); err != nil {
		return nil, err
	}
	return &csi.NodeStageVolumeResponse{}, n.inPoolOf(request.GetVolumeId(), func(home *node.Node) error {
		return home.Stage(ctx, request.GetVolumeId(), path, a)
	})
}

func (n nodeService) NodeUnstageVolume(ctx context.Context, request *csi.NodeUnstageVolumeRequest) (*csi.NodeUnstageVolumeResponse, error) {
	path, err := n.pools.MountPoint("staging_target_path", request.GetStagingTargetPath())
	if err != nil {
		return nil, err
	}
	return &csi.NodeUnstageVolumeResponse{}, n.pools.ForUnmounting(request.GetVolumeId()).Unstage(ctx, request.GetVolumeId(), path)
}

func (n nodeService) NodePublishVolume(ctx context.Context, request *csi.NodePublishVolumeRequest) (*csi.NodePublishVolumeResponse, error) {
	path, pathErr := n.pools.MountPoint("target_path", request.GetTargetPath())
	a, accessErr := n.parseAccess(request.GetVolumeCapability())
	switch err := cmp.Or(pathErr, accessErr); {
	case err != nil:
		return nil, err
	case request.GetVolumeId() == "":
		return nil, api.Missing("volume_id")
	case request.GetVolumeContext()[inlineKey] == "true":
		parse := func() (pool.Volume, error) { return n.parseInline(request, path, a) }
		return &csi.NodePublishVolumeResponse{}, n.pools.Default.PublishInline(ctx, request.GetVolumeId(), path, a.Options, parse)
	case request.GetStagingTargetPath() == "":
		return nil, fmt.Errorf("%w: staging_target_path is missing", api.ErrNotStaged)
	}
	staging, err := n.pools.MountPoint("staging_target_path", request.GetStagingTargetPath())
	if err != nil {
		return nil, err
	}
	if strings.HasPrefix(path+"/", staging+"/") || strings.HasPrefix(staging, path+"/") {
		return nil, api.Invalidf("target_path and staging_target_path overlap")
	}
	return &csi.NodePublishVolumeResponse{}, n.inPoolOf(request.GetVolumeId(), func(home *node.Node) error {
		return home.Publish(ctx, request.GetVolumeId(), staging, path, a, request.GetReadonly())
	})
}

func (n nodeService) NodeUnpublishVolume(ctx context.Context, request *csi.NodeUnpublishVolumeRequest) (*csi.NodeUnpublishVolumeResponse, error) {
	path, err := n.pools.MountPoint("target_path", request.GetTargetPath())
	if err != nil {
		return nil, err
	}
	return &csi.NodeUnpublishVolumeResponse{}, n.pools.ForUnmounting(request.GetVolumeId()).Unpublish(ctx, request.GetVolumeId(), path)
}

func (n nodeService) NodeGetVolumeStats(ctx context.Context, request *csi.NodeGetVolumeStatsRequest) (*csi.NodeGetVolumeStatsResponse, error) {
	if request.GetVolumePath() == "" {
		return nil, api.Missing("volume_path")
	}
	home, err := n.pools.Of(ids.Volume, request.GetVolumeId())
	if err != nil {
		return nil, err
	}
	u, err := home.Usage(ctx, request.GetVolumeId(), request.GetVolumePath())
	if err != nil {
		return nil, err
	}
	row := func(unit csi.VolumeUsage_Unit, total, used int64) *csi.VolumeUsage {
		return &csi.VolumeUsage{Unit: unit, Total: total, Used: used, Available: max(total-used, 0)}
	}
	rows := []*csi.VolumeUsage{row(csi.VolumeUsage_BYTES, u.Size, u.Used)}
	if !u.Block {
		rows = append(rows, row(csi.VolumeUsage_INODES, u.Inodes, u.UsedInodes))
	}
	return &csi.NodeGetVolumeStatsResponse{Usage: rows}, nil
}
