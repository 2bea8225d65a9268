//go:build long

package cleaner

import (
	"fmt"
	"os"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/churn"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/drivertest"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/testenv"
)

// TestSidecarMemory has one sidecar look after 100 volumes that are all written
// to, with 512 segments each, which fills the table that it keeps of each.
func TestSidecarMemory(t *testing.T) {
	testenv.Need(t, testenv.FUSE)
	d := drivertest.New(t, testenv.Binary(t), "fuse").Start()
	var volumes []drivertest.Volume
	for i := range 100 {
		parameters := map[string]string{"blockSize": "1024", "blocksPerSegment": "64", "provisioning": "thin"}
		volumes = append(volumes, d.Mounted(drivertest.Spec{Name: fmt.Sprint(i), Size: 32 * mib, Parameters: parameters}))
	}
	d.Stop()
	p, metric := sidecar(t, d)
	var group errgroup.Group
	group.SetLimit(10)
	for _, v := range volumes {
		group.Go(func() error {
			f, err := os.Create(v.Path("file"))
			if err != nil {
				return err
			}
			defer f.Close()
			load, err := churn.Fill(f, 32*mib)
			if err != nil {
				return err
			}
			return load.Overwrite(20 * mib)
		})
	}
	must(t, group.Wait())
	for _, v := range volumes {
		eventually(t, "each volume is surveyed", func() bool { return metric("nilfs_volume_live_bytes", v) >= 32*mib })
	}
	peak := drivertest.PeakMemory(t, p.Process.Pid)
	if t.Logf("peak resident memory: %d MiB", peak/mib); peak > 100*mib {
		t.Error("that is more than 100 MiB")
	}
}
