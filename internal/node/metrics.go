package node

import (
	"context"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/nilfs-csi/nilfs-csi/internal/pool"
)

var (
	troubleMetric = prometheus.NewDesc("nilfs_volume_trouble", "1 for each thing that is wrong with a volume.",
		[]string{"volume", "namespace", "claim", "reason"}, nil)
	poolFreeMetric     = prometheus.NewDesc("nilfs_pool_free_bytes", "What images can still take from the pool.", nil, nil)
	poolSizeMetric     = prometheus.NewDesc("nilfs_pool_size_bytes", "The size of the pool's file system.", nil, nil)
	poolLentMetric     = prometheus.NewDesc("nilfs_pool_lent_bytes", "What loans and kept deleted volumes would give back to the pool.", nil, nil)
	poolLendableMetric = prometheus.NewDesc("nilfs_pool_lendable_bytes", "What the pool can still lend to history.", nil, nil)
	borrowedMetric     = prometheus.NewDesc("nilfs_volume_borrowed_bytes", "Room that history has borrowed from the pool.",
		[]string{"volume", "namespace", "claim"}, nil)
	chargedMetric = prometheus.NewDesc("nilfs_volume_charged_bytes", "Borrowed room that files, snapshots or minHistory hold.",
		[]string{"volume", "namespace", "claim"}, nil)
	archiveLagMetric = prometheus.NewDesc("nilfs_volume_archive_lag_seconds", "The most work that a volume's archive can lack.",
		[]string{"volume", "namespace", "claim"}, nil)
)

// Metrics gives the gauges of the pool, of loans, of archives and of each trouble.
func (n *Node) Metrics() prometheus.Collector { return healthMetrics{n} }

type healthMetrics struct{ *Node }

func (healthMetrics) Describe(out chan<- *prometheus.Desc) {
	for _, desc := range []*prometheus.Desc{troubleMetric, poolFreeMetric, poolSizeMetric, poolLentMetric, poolLendableMetric, borrowedMetric, chargedMetric, archiveLagMetric} {
		out <- desc
	}
}

func (h healthMetrics) Collect(out chan<- prometheus.Metric) {
	if room, err := h.PoolRoom(); err == nil {
		out <- prometheus.MustNewConstMetric(poolFreeMetric, prometheus.GaugeValue, float64(room.free))
		out <- prometheus.MustNewConstMetric(poolSizeMetric, prometheus.GaugeValue, float64(room.total))
	}
	if lending, err := h.Pool.View().Lending(); err == nil {
		out <- prometheus.MustNewConstMetric(poolLentMetric, prometheus.GaugeValue, float64(h.Pool.Lent()))
		out <- prometheus.MustNewConstMetric(poolLendableMetric, prometheus.GaugeValue, float64(lending.Spare))
	}
	volumes, _ := h.Pool.Volumes(pool.Page{})
	for _, v := range volumes {
		if s, archived := h.archiver.Status(v); archived {
			out <- prometheus.MustNewConstMetric(archiveLagMetric, prometheus.GaugeValue, s.Lag.Seconds(), string(v.Key), v.Claim.Namespace, v.Claim.Name)
		}
		if loan, err := h.Pool.View().Loan(v); err == nil {
			for desc, bytes := range map[*prometheus.Desc]int64{borrowedMetric: loan.Borrowed, chargedMetric: loan.Charged} {
				out <- prometheus.MustNewConstMetric(desc, prometheus.GaugeValue, float64(bytes), string(v.Key), v.Claim.Namespace, v.Claim.Name)
			}
		}
	}
	for v, found := range h.Troubled(context.Background(), "") {
		for _, t := range found {
			out <- prometheus.MustNewConstMetric(troubleMetric, prometheus.GaugeValue, 1, string(v.Key), v.Claim.Namespace, v.Claim.Name, t.Reason)
		}
	}
}
