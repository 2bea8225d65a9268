package driver

import (
	"cmp"
	"context"
	"slices"
	"strings"

	"github.com/container-storage-interface/spec/lib/go/csi"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/node"
)

var healthTypes = map[node.Severity]csi.VolumeHealthErrorType{
	node.Degraded:     csi.VolumeHealthErrorType_DEGRADED,
	node.Inaccessible: csi.VolumeHealthErrorType_INACCESSIBLE,
	node.DataLoss:     csi.VolumeHealthErrorType_DATA_LOSS,
}

func csiHealth(id string, found []node.Trouble) *csi.VolumeHealth {
	health := &csi.VolumeHealth{VolumeId: id}
	for _, t := range found {
		health.HealthStatuses = append(health.HealthStatuses, &csi.VolumeHealth_VolumeHealthEntry{
			Status: healthTypes[t.Severity], Reason: t.Reason, Message: t.Message,
		})
	}
	return health
}

// health takes no lock, so as not to wait behind a long call.
func (d *driver) health(ctx context.Context, id string) (*csi.VolumeHealth, error) {
	n, v, err := d.volume(id)
	if err != nil {
		return nil, err
	}
	found, err := n.Troubles(ctx, v)
	return csiHealth(id, found), err
}

func (c localController) ControllerGetVolumeHealth(ctx context.Context, request *csi.ControllerGetVolumeHealthRequest) (*csi.ControllerGetVolumeHealthResponse, error) {
	health, err := c.health(ctx, request.GetVolumeId())
	return &csi.ControllerGetVolumeHealthResponse{VolumeHealth: health}, err
}

func (n nodeService) NodeGetVolumeHealth(ctx context.Context, request *csi.NodeGetVolumeHealthRequest) (*csi.NodeGetVolumeHealthResponse, error) {
	health, err := n.health(ctx, request.GetVolumeId())
	return &csi.NodeGetVolumeHealthResponse{VolumeHealth: health}, err
}

func (c localController) ControllerListVolumeHealth(ctx context.Context, request *csi.ControllerListVolumeHealthRequest) (*csi.ControllerListVolumeHealthResponse, error) {
	page, err := parsePage(request.GetStartingToken(), request.GetMaxEntries())
	if err != nil {
		return nil, err
	}
	response := &csi.ControllerListVolumeHealthResponse{}
	for v, found := range c.pools.Troubled(ctx, page.From) {
		if page.Limit > 0 && len(response.GetEntries()) == page.Limit {
			response.NextToken = string(v.Key)
			break
		}
		if v.Inline == "" {
			response.Entries = append(response.Entries, csiHealth(c.id(ids.Volume, v.Key), found))
		}
	}
	return response, ctx.Err()
}

func (n nodeService) NodeGetStorageHealth(context.Context, *csi.NodeGetStorageHealthRequest) (*csi.NodeGetStorageHealthResponse, error) {
	var unreachable, degraded []string
	for _, err := range n.pools.Unopened() {
		unreachable = append(unreachable, err.Error())
	}
	for _, open := range n.pools.All() {
		room, err := open.PoolRoom()
		if err := cmp.Or(open.PoolMissing(), err); err != nil {
			unreachable = append(unreachable, err.Error())
		} else if room.NearlyFull() {
			degraded = append(degraded, room.Trouble().Message)
		}
	}
	response := &csi.NodeGetStorageHealthResponse{}
	// A status and a reason may appear together only once.
	add := func(status csi.StorageHealthErrorType, reason string, messages []string) {
		if slices.Sort(messages); len(messages) > 0 {
			response.BackendHealth = append(response.BackendHealth, &csi.NodeGetStorageHealthResponse_StorageBackendHealth{
				Status: status, Reason: reason, Message: strings.Join(messages, "\n"),
			})
		}
	}
	add(csi.StorageHealthErrorType_STORAGE_UNREACHABLE, "PoolUnreachable", unreachable)
	add(csi.StorageHealthErrorType_STORAGE_DEGRADED, node.PoolNearlyFull, degraded)
	return response, nil
}
