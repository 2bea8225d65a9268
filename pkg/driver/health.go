package driver

import (
	"cmp"
	"context"
	"iter"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"github.com/prometheus/client_golang/prometheus"
	"k8s.io/klog/v2"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/pool"
)

// troubled yields the volumes that are in trouble, in order from a key.
func (d *driver) troubled(ctx context.Context, from ids.Key) iter.Seq2[pool.Volume, []trouble] {
	return func(yield func(pool.Volume, []trouble) bool) {
		volumes, _ := d.pool.Volumes(pool.Page{From: from})
		for _, v := range volumes {
			found, err := d.troubles(ctx, v)
			if ctx.Err() != nil {
				return
			} else if err != nil {
				klog.ErrorS(err, "Cannot tell all of a volume's health", "volume", v.Key)
			}
			if len(found) > 0 && !yield(v, found) {
				return
			}
		}
	}
}

func csiHealth(id string, found []trouble) *csi.VolumeHealth {
	health := &csi.VolumeHealth{VolumeId: id}
	for _, t := range found {
		health.HealthStatuses = append(health.HealthStatuses, &csi.VolumeHealth_VolumeHealthEntry{
			Status: cmp.Or(t.grave, csi.VolumeHealthErrorType_DEGRADED), Reason: t.reason, Message: t.message,
		})
	}
	return health
}

// health takes no lock, so as not to wait behind a long call.
func (d *driver) health(ctx context.Context, id string) (*csi.VolumeHealth, error) {
	v, err := d.volume(id)
	if err != nil {
		return nil, err
	}
	found, err := d.troubles(ctx, v)
	return csiHealth(id, found), err
}

func (c controller) ControllerGetVolumeHealth(ctx context.Context, request *csi.ControllerGetVolumeHealthRequest) (*csi.ControllerGetVolumeHealthResponse, error) {
	health, err := c.health(ctx, request.GetVolumeId())
	return &csi.ControllerGetVolumeHealthResponse{VolumeHealth: health}, err
}

func (n node) NodeGetVolumeHealth(ctx context.Context, request *csi.NodeGetVolumeHealthRequest) (*csi.NodeGetVolumeHealthResponse, error) {
	health, err := n.health(ctx, request.GetVolumeId())
	return &csi.NodeGetVolumeHealthResponse{VolumeHealth: health}, err
}

func (c controller) ControllerListVolumeHealth(ctx context.Context, request *csi.ControllerListVolumeHealthRequest) (*csi.ControllerListVolumeHealthResponse, error) {
	page, err := parsePage(request.GetStartingToken(), request.GetMaxEntries())
	if err != nil {
		return nil, err
	}
	response := &csi.ControllerListVolumeHealthResponse{}
	for v, found := range c.troubled(ctx, page.From) {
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

func (n node) NodeGetStorageHealth(context.Context, *csi.NodeGetStorageHealthRequest) (*csi.NodeGetStorageHealthResponse, error) {
	type health = csi.NodeGetStorageHealthResponse_StorageBackendHealth
	var found []*health
	if room, err := n.poolRoom(); err != nil {
		found = append(found, &health{Status: csi.StorageHealthErrorType_STORAGE_UNREACHABLE, Reason: "PoolUnreachable", Message: err.Error()})
	} else if t := room.trouble(); room.nearlyFull() {
		found = append(found, &health{Status: csi.StorageHealthErrorType_STORAGE_DEGRADED, Reason: t.reason, Message: t.message})
	}
	return &csi.NodeGetStorageHealthResponse{BackendHealth: found}, nil
}

var (
	troubleMetric = prometheus.NewDesc("nilfs_volume_trouble", "1 for each thing that is wrong with a volume.",
		[]string{"volume", "namespace", "claim", "reason"}, nil)
	poolFreeMetric = prometheus.NewDesc("nilfs_pool_free_bytes", "What images can still take from the pool.", nil, nil)
	poolSizeMetric = prometheus.NewDesc("nilfs_pool_size_bytes", "The size of the pool's file system.", nil, nil)
)

// healthMetrics is a prometheus.Collector.
type healthMetrics struct{ *driver }

func (healthMetrics) Describe(out chan<- *prometheus.Desc) {
	for _, desc := range []*prometheus.Desc{troubleMetric, poolFreeMetric, poolSizeMetric} {
		out <- desc
	}
}

func (h healthMetrics) Collect(out chan<- prometheus.Metric) {
	if room, err := h.poolRoom(); err == nil {
		out <- prometheus.MustNewConstMetric(poolFreeMetric, prometheus.GaugeValue, float64(room.free))
		out <- prometheus.MustNewConstMetric(poolSizeMetric, prometheus.GaugeValue, float64(room.total))
	}
	for v, found := range h.troubled(context.Background(), "") {
		for _, t := range found {
			out <- prometheus.MustNewConstMetric(troubleMetric, prometheus.GaugeValue, 1, string(v.Key), v.Claim.Namespace, v.Claim.Name, t.reason)
		}
	}
}
