package node

import (
	"context"

	"github.com/prometheus/client_golang/prometheus"
)

var (
	troubleMetric = prometheus.NewDesc("nilfs_volume_trouble", "1 for each thing that is wrong with a volume.",
		[]string{"volume", "namespace", "claim", "reason"}, nil)
	poolFreeMetric = prometheus.NewDesc("nilfs_pool_free_bytes", "What images can still take from the pool.", nil, nil)
	poolSizeMetric = prometheus.NewDesc("nilfs_pool_size_bytes", "The size of the pool's file system.", nil, nil)
)

// Metrics gives the gauges of the pool and of each trouble.
func (n *Node) Metrics() prometheus.Collector { return healthMetrics{n} }

type healthMetrics struct{ *Node }

func (healthMetrics) Describe(out chan<- *prometheus.Desc) {
	for _, desc := range []*prometheus.Desc{troubleMetric, poolFreeMetric, poolSizeMetric} {
		out <- desc
	}
}

func (h healthMetrics) Collect(out chan<- prometheus.Metric) {
	if room, err := h.PoolRoom(); err == nil {
		out <- prometheus.MustNewConstMetric(poolFreeMetric, prometheus.GaugeValue, float64(room.free))
		out <- prometheus.MustNewConstMetric(poolSizeMetric, prometheus.GaugeValue, float64(room.total))
	}
	for v, found := range h.Troubled(context.Background(), "") {
		for _, t := range found {
			out <- prometheus.MustNewConstMetric(troubleMetric, prometheus.GaugeValue, 1, string(v.Key), v.Claim.Namespace, v.Claim.Name, t.Reason)
		}
	}
}
