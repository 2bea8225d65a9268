package driver

import (
	"cmp"
	"context"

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
	v, err := d.node.Volume(id)
	if err != nil {
		return nil, err
	}
	found, err := d.node.Troubles(ctx, v)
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
	for v, found := range c.node.Troubled(ctx, page.From) {
		if page.Limit > 0 && len(response.GetEntries()) == page.Limit {
			response.NextToken = string(v.Key)
			break
		}
		if v.Inline == "" {
			response.Entries = append(response.Entries, csiHealth(c.node.ID(ids.Volume, v.Key), found))
		}
	}
	return response, ctx.Err()
}

func (n nodeService) NodeGetStorageHealth(context.Context, *csi.NodeGetStorageHealthRequest) (*csi.NodeGetStorageHealthResponse, error) {
	type health = csi.NodeGetStorageHealthResponse_StorageBackendHealth
	var found []*health
	room, err := n.node.PoolRoom()
	if err := cmp.Or(n.node.PoolMissing(), err); err != nil {
		found = append(found, &health{Status: csi.StorageHealthErrorType_STORAGE_UNREACHABLE, Reason: "PoolUnreachable", Message: err.Error()})
	} else if t := room.Trouble(); room.NearlyFull() {
		found = append(found, &health{Status: csi.StorageHealthErrorType_STORAGE_DEGRADED, Reason: t.Reason, Message: t.Message})
	}
	return &csi.NodeGetStorageHealthResponse{BackendHealth: found}, nil
}
