package driver

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"strings"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"golang.org/x/sys/unix"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/mount"
	"github.com/nilfs-csi/nilfs-csi/internal/pool"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
)

type node struct {
	csi.UnimplementedNodeServer
	*driver
}

func (n node) NodeGetInfo(context.Context, *csi.NodeGetInfoRequest) (*csi.NodeGetInfoResponse, error) {
	return &csi.NodeGetInfoResponse{NodeId: n.config.NodeID, AccessibleTopology: n.topology()}, nil
}

func (node) NodeGetCapabilities(context.Context, *csi.NodeGetCapabilitiesRequest) (*csi.NodeGetCapabilitiesResponse, error) {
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

func (n node) NodeStageVolume(ctx context.Context, request *csi.NodeStageVolumeRequest) (*csi.NodeStageVolumeResponse, error) {
	path, pathErr := n.mountPoint("staging_target_path", request.GetStagingTargetPath())
	a, accessErr := n.parseAccess(request.GetVolumeCapability())
	if err := cmp.Or(pathErr, accessErr); err != nil {
		return nil, err
	}
	return &csi.NodeStageVolumeResponse{}, n.withVolume(ctx, request.GetVolumeId(), func(v pool.Volume) error {
		if err := a.fits(v); err != nil {
			return err
		}
		return n.stage(ctx, v, path, a.options)
	})
}

func (n node) NodeUnstageVolume(ctx context.Context, request *csi.NodeUnstageVolumeRequest) (*csi.NodeUnstageVolumeResponse, error) {
	path, err := n.mountPoint("staging_target_path", request.GetStagingTargetPath())
	if err != nil {
		return nil, err
	}
	return &csi.NodeUnstageVolumeResponse{}, n.withKey(ctx, request.GetVolumeId(), func(key ids.Key) error {
		return n.unstage(ctx, key, path)
	})
}

func (n node) NodePublishVolume(ctx context.Context, request *csi.NodePublishVolumeRequest) (*csi.NodePublishVolumeResponse, error) {
	path, pathErr := n.mountPoint("target_path", request.GetTargetPath())
	a, accessErr := n.parseAccess(request.GetVolumeCapability())
	switch err := cmp.Or(pathErr, accessErr); {
	case err != nil:
		return nil, err
	case request.GetVolumeId() == "":
		return nil, missing("volume_id")
	case request.GetVolumeContext()[inlineKey] == "true":
		return &csi.NodePublishVolumeResponse{}, n.publishInline(ctx, request, path, a)
	case request.GetStagingTargetPath() == "":
		return nil, fmt.Errorf("%w: staging_target_path is missing", errNotStaged)
	}
	staging, err := n.mountPoint("staging_target_path", request.GetStagingTargetPath())
	if err != nil {
		return nil, err
	}
	if strings.HasPrefix(path+"/", staging+"/") || strings.HasPrefix(staging, path+"/") {
		return nil, invalidf("target_path and staging_target_path overlap")
	}
	return &csi.NodePublishVolumeResponse{}, n.withVolume(ctx, request.GetVolumeId(), func(v pool.Volume) error {
		return n.publish(ctx, v, staging, path, a, request.GetReadonly())
	})
}

func (n node) NodeUnpublishVolume(ctx context.Context, request *csi.NodeUnpublishVolumeRequest) (*csi.NodeUnpublishVolumeResponse, error) {
	path, err := n.mountPoint("target_path", request.GetTargetPath())
	if err != nil {
		return nil, err
	}
	if isInlineID(request.GetVolumeId()) {
		return &csi.NodeUnpublishVolumeResponse{}, n.unpublishInline(ctx, request.GetVolumeId(), path)
	}
	return &csi.NodeUnpublishVolumeResponse{}, n.withKey(ctx, request.GetVolumeId(), func(key ids.Key) error {
		return n.unpublish(ctx, key, path)
	})
}

// NodeGetVolumeStats first takes no lock, so as not to wait behind a long call.
// An unmount that is half done can then look like a fault, so it checks one under the lock.
func (n node) NodeGetVolumeStats(ctx context.Context, request *csi.NodeGetVolumeStatsRequest) (*csi.NodeGetVolumeStatsResponse, error) {
	if request.GetVolumePath() == "" {
		return nil, missing("volume_path")
	}
	v, err := n.volume(request.GetVolumeId())
	if err != nil {
		return nil, err
	}
	response := &csi.NodeGetVolumeStatsResponse{}
	measure := func(v pool.Volume) error {
		path, err := n.volumeAt(v, request.GetVolumePath())
		if err == nil {
			response.Usage, err = n.usage(v, path)
		}
		return err
	}
	if err := measure(v); err == nil || errors.Is(err, errNotMounted) {
		return response, err
	}
	return response, n.withVolume(ctx, request.GetVolumeId(), measure)
}

// volumeAt checks that the volume works at a caller's volume_path, and gives a
// mount of its files.
func (n node) volumeAt(v pool.Volume, given string) (string, error) {
	path, err := n.mountPoint("volume_path", given)
	if err != nil {
		return "", fmt.Errorf("volume %s %w at %.200q", v.Key, errNotMounted, given)
	}
	m, ours, err := n.mountAt(v.Key, path)
	if err != nil {
		return "", err
	}
	if !ours {
		return "", fmt.Errorf("volume %s %w at %q", v.Key, errNotMounted, path)
	}
	if m, err = n.filesBehind(v.Key, *m); err != nil {
		return "", err
	}
	if m == nil {
		return "", fmt.Errorf("volume %s is %w: its FUSE server has died; the next stage or publish starts another", v.Key, errNotStaged)
	}
	return m.Path, nil
}

// usage counts as used the newest checkpoint's blocks and those that only
// snapshots hold. The file system's own figure will not do, since it includes
// history and garbage.
func (n node) usage(v pool.Volume, path string) ([]*csi.VolumeUsage, error) {
	t, err := volume.OpenMount(path, n.pool.Image(v.Key))
	if err != nil {
		return nil, err
	}
	defer t.Close()
	stat, err := t.CheckpointStat()
	if err != nil {
		return nil, err
	}
	newest, err := t.Checkpoints(stat.Newest, 1)
	if err != nil {
		return nil, err
	}
	if len(newest) == 0 {
		return nil, fmt.Errorf("volume %s does not list its newest checkpoint, %d", v.Key, stat.Newest)
	}
	var st unix.Statfs_t
	if err := unix.Statfs(path, &st); err != nil {
		return nil, fmt.Errorf("statfs %s: %w", path, err)
	}
	used := int64(newest[0].Blocks) * int64(v.Settings.BlockSize)
	// The cleaner's report may be older than the last snapshot's removal.
	if stat.Snapshots > 0 {
		used += n.pool.View().Status(v.Key).Snapshots
	}
	row := func(unit csi.VolumeUsage_Unit, total, used int64) *csi.VolumeUsage {
		return &csi.VolumeUsage{Unit: unit, Total: total, Used: used, Available: max(total-used, 0)}
	}
	if v.Block {
		return []*csi.VolumeUsage{row(csi.VolumeUsage_BYTES, v.Size, used)}, nil
	}
	return []*csi.VolumeUsage{
		row(csi.VolumeUsage_BYTES, v.Size, used),
		row(csi.VolumeUsage_INODES, int64(st.Files), int64(newest[0].Inodes)),
	}, nil
}

// mountPoint checks a path from a caller, and spells it as the mount table does.
func (n node) mountPoint(field, path string) (string, error) {
	if path == "" {
		return "", missing(field)
	}
	if !filepath.IsAbs(path) || len(path) >= unix.PathMax || strings.ContainsRune(path, 0) {
		return "", invalidf("%s %.200q is not an absolute path", field, path)
	}
	if path = mount.Resolve(path); n.pool.Overlaps(path) {
		return "", invalidf("%s %q overlaps the pool", field, path)
	}
	return path, nil
}

// withVolume runs f under a volume's lock.
func (d *driver) withVolume(ctx context.Context, id string, f func(pool.Volume) error) error {
	return d.withKey(ctx, id, func(key ids.Key) error {
		v, err := d.pool.Volume(key)
		if err != nil {
			return err
		}
		return f(v)
	})
}

// withKey is withVolume for unmounting, which a damaged record must not hold up.
func (d *driver) withKey(ctx context.Context, id string, f func(ids.Key) error) error {
	key, unlock, err := d.lockVolume(ctx, id)
	if err != nil {
		return err
	}
	defer unlock()
	if _, err := d.pool.Volume(key); absent(err) {
		return err
	}
	return f(key)
}
