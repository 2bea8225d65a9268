package node

import (
	"errors"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/nilfs-csi/nilfs-csi/internal/mount"
	"github.com/nilfs-csi/nilfs-csi/internal/pool"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/testenv"
)

func TestLoanShowsInTheMetrics(t *testing.T) {
	const loan = 8 << 20
	pools, err := Open(Config{Name: "a", Pool: t.TempDir(), Backend: mount.FUSE, KeepFree: "0"})
	testenv.Must(t, err)
	defer pools.Close()
	n := pools.Default
	n.setTerms()
	record, err := n.Pool.Create(pool.Volume{Name: "v", Size: 16 << 20, Settings: pool.Settings{BlockSize: 4096}}, nil)
	testenv.Must(t, err)
	due, err := n.Pool.View().Loan(record)
	testenv.Must(t, err)
	v, err := n.Pool.OpenVolume(t.Context(), record.Key)
	testenv.Must(t, err)
	testenv.Must(t, errors.Join(v.Grow(t.Context(), due.Due+loan, n.Pool.View().Lend(false)), v.Close()))

	registry := prometheus.NewRegistry()
	registry.MustRegister(pools.Metrics())
	expect := func(want map[string]float64) {
		t.Helper()
		families, err := registry.Gather()
		testenv.Must(t, err)
		got := map[string]float64{}
		for _, f := range families {
			got[f.GetName()] = f.GetMetric()[0].GetGauge().GetValue()
		}
		for name, value := range want {
			if actual, ok := got[name]; !ok || actual != value {
				t.Errorf("%s is %v, want %v", name, actual, value)
			}
		}
	}
	expect(map[string]float64{"nilfs_volume_borrowed_bytes": loan, "nilfs_volume_charged_bytes": 0, "nilfs_pool_lent_bytes": loan})
	testenv.Must(t, n.Pool.View().SetStatus(record.Key, pool.Status{Updated: time.Now(), Snapshots: due.Due + loan}))
	expect(map[string]float64{"nilfs_volume_borrowed_bytes": 0, "nilfs_volume_charged_bytes": loan, "nilfs_pool_lent_bytes": 0, "nilfs_volume_trouble": 1})
}
