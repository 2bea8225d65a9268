package node

import (
	"context"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/nilfs-csi/nilfs-csi/internal/pool"
)

var (
	troubleMetric = prometheus.NewDesc("nilfs_volume_trouble", "1 for each thing that is wrong with a volume.",
		[]string{"volume", "namespace", "claim", "reason"}, nil)
	poolFreeMetric     = poolGauge{"nilfs_pool_free_bytes", "What images can still take from the pool."}
	poolSizeMetric     = poolGauge{"nilfs_pool_size_bytes", "The size of the pool's file system."}
	poolLentMetric     = poolGauge{"nilfs_pool_lent_bytes", "What loans and kept deleted volumes would give back to the pool."}
	poolLendableMetric = poolGauge{"nilfs_pool_lendable_bytes", "What the pool can still lend to history."}
	poolMissingMetric  = poolGauge{"nilfs_pool_missing", "1 for a pool that had volumes and is not there."}
	borrowedMetric     = prometheus.NewDesc("nilfs_volume_borrowed_bytes", "Room that history has borrowed from the pool.",
		[]string{"volume", "namespace", "claim"}, nil)
	chargedMetric = prometheus.NewDesc("nilfs_volume_charged_bytes", "Borrowed room that files, snapshots or minHistory hold.",
		[]string{"volume", "namespace", "claim"}, nil)
	archiveLagMetric = prometheus.NewDesc("nilfs_volume_archive_lag_seconds", "The most work that a volume's archive can lack.",
		[]string{"volume", "namespace", "claim"}, nil)
	standbyLagMetric = prometheus.NewDesc("nilfs_volume_standby_lag_seconds", "The most work that a volume's standby can lack.",
		[]string{"volume", "namespace", "claim"}, nil)
)

// poolGauge has the label pool, except for the default pool.
type poolGauge struct{ name, help string }

func (g poolGauge) of(poolName string, value int64) prometheus.Metric {
	labels := prometheus.Labels{}
	if poolName != "" {
		labels["pool"] = poolName
	}
	return prometheus.MustNewConstMetric(prometheus.NewDesc(g.name, g.help, nil, labels), prometheus.GaugeValue, float64(value))
}

// Metrics gives the gauges of the pools, of loans, of archives and of each trouble.
func (p *Pools) Metrics() prometheus.Collector { return healthMetrics{p} }

type healthMetrics struct{ *Pools }

// Describe says nothing, since a description would fix each gauge's labels.
func (healthMetrics) Describe(chan<- *prometheus.Desc) {}

func (h healthMetrics) Collect(out chan<- prometheus.Metric) {
	open := h.All()
	for name := range h.Unopened() {
		out <- poolMissingMetric.of(name, 1)
	}
	for _, n := range open {
		n.collectMetrics(out)
	}
}

func (n *Node) collectMetrics(out chan<- prometheus.Metric) {
	if n.PoolMissing() != nil {
		out <- poolMissingMetric.of(n.PoolName, 1)
	}
	if room, err := n.PoolRoom(); err == nil {
		out <- poolFreeMetric.of(n.PoolName, room.free)
		out <- poolSizeMetric.of(n.PoolName, room.total)
	}
	if lending, err := n.Pool.View().Lending(); err == nil {
		out <- poolLentMetric.of(n.PoolName, n.Pool.Lent())
		out <- poolLendableMetric.of(n.PoolName, lending.Spare)
	}
	volumes, _ := n.Pool.Volumes(pool.Page{})
	for _, v := range volumes {
		if s, archived := n.archiver.Status(v); archived {
			out <- prometheus.MustNewConstMetric(archiveLagMetric, prometheus.GaugeValue, s.Lag.Seconds(), string(v.Key), v.Claim.Namespace, v.Claim.Name)
		}
		if s := n.standbyStatus(v); s != nil {
			out <- prometheus.MustNewConstMetric(standbyLagMetric, prometheus.GaugeValue, float64(s.Lag), string(v.Key), v.Claim.Namespace, v.Claim.Name)
		}
		if loan, err := n.Pool.View().Loan(v); err == nil {
			for desc, bytes := range map[*prometheus.Desc]int64{borrowedMetric: loan.Borrowed, chargedMetric: loan.Charged} {
				out <- prometheus.MustNewConstMetric(desc, prometheus.GaugeValue, float64(bytes), string(v.Key), v.Claim.Namespace, v.Claim.Name)
			}
		}
	}
	for v, found := range n.troubled(context.Background()) {
		for _, t := range found {
			out <- prometheus.MustNewConstMetric(troubleMetric, prometheus.GaugeValue, 1, string(v.Key), v.Claim.Namespace, v.Claim.Name, t.Reason)
		}
	}
}
