package cleaner

import (
	"errors"
	"fmt"
	"io"
	"math"
	"net"
	"net/http"
	"os"
	"regexp"
	"strconv"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/nilfs-csi/nilfs-csi/internal/mount"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/churn"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/drivertest"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/testenv"
)

// claims runs the cleaner as the driver has it.
func claims(t *testing.T, backend mount.Backend) {
	d := drivertest.New(t, testenv.Binary(t), string(backend)).Start()
	for _, c := range []struct {
		size       int64
		parameters map[string]string
	}{
		{16 * mib, nil},
		{16 * mib, map[string]string{"historyReserve": "0%", "blockSize": "1024"}},
		{100 * mib, map[string]string{"provisioning": "thin", "history": "0"}},
	} {
		v := d.Mounted(drivertest.Spec{Name: fmt.Sprint(c), Size: c.size, Parameters: c.parameters})
		f, err := os.Create(v.Path("file"))
		must(t, err)
		load, err := churn.Fill(f, c.size)
		must(t, err)
		for written := int64(0); written < 150*mib; written += 2 * c.size {
			must(t, errors.Join(load.Rewrite(), load.Overwrite(c.size)))
		}
		noneRefused(t, load)
		must(t, errors.Join(load.Verify(f), f.Close()))
		if c.parameters["provisioning"] == "thin" {
			must(t, os.Remove(f.Name()))
			eventually(t, "the pool has the space back", func() bool {
				var st unix.Stat_t
				must(t, unix.Stat(v.Image, &st))
				return st.Blocks*512 < 10*mib
			})
		}
		v.Unmount()
		v.Check()
	}
}

// sidecar runs `nilfs-csi cleaner` on volumes that a driver has left mounted.
func sidecar(t *testing.T, d *drivertest.Driver, flags ...string) (p process, metric func(name string, v drivertest.Volume) float64) {
	listener, err := new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0")
	must(t, err)
	address := listener.Addr().String()
	must(t, listener.Close())
	p = start(t, d.Config.Executable, append([]string{"cleaner", "--pool", d.Config.Pool, "--metrics-address", address}, flags...)...)
	return p, func(name string, v drivertest.Volume) float64 {
		request, err := http.NewRequestWithContext(t.Context(), http.MethodGet, "http://"+address+"/metrics", nil)
		must(t, err)
		response, err := http.DefaultClient.Do(request)
		if err != nil {
			return 0 // not listening yet
		}
		defer response.Body.Close()
		page, err := io.ReadAll(response.Body)
		must(t, err)
		match := regexp.MustCompile(name + `\{.*volume="` + drivertest.KeyOf(v.ID) + `"\} (.*)`).FindSubmatch(page)
		if match == nil {
			return 0
		}
		value, err := strconv.ParseFloat(string(match[1]), 64)
		must(t, err)
		return value
	}
}

func TestSidecarReportsAndIsNotHeldUp(t *testing.T) {
	testenv.Need(t, testenv.FUSE)
	t.Parallel()
	d := drivertest.New(t, testenv.Binary(t), "fuse").Start()
	var volumes []drivertest.Volume
	for i := range 6 {
		volumes = append(volumes, d.Mounted(drivertest.Spec{Name: fmt.Sprint(i), Size: 32 * mib}))
	}
	healthy, rotten, stuck := volumes[0], volumes[1], volumes[2:]
	var loads []*churn.Load
	for _, v := range volumes[:2] {
		f, err := os.Create(v.Path("file"))
		must(t, err)
		defer f.Close()
		load, err := churn.Fill(f, 16*mib)
		must(t, err)
		loads = append(loads, load)
	}
	healthy.Snapshot("kept")
	d.Stop()

	// With no cleaner running at all, a writer still gets room.
	must(t, errors.Join(loads[0].Rewrite(), loads[0].Overwrite(150*mib)))
	noneRefused(t, loads[0])

	image, err := os.OpenFile(rotten.Image, os.O_WRONLY, 0)
	must(t, err)
	_, err = image.WriteAt([]byte("rot"), 5*mib+50_000)
	must(t, errors.Join(err, image.Close()))

	_, metric := sidecar(t, d, "--scrub-period=2s")
	const checked = "nilfs_cleaner_last_check_timestamp_seconds"
	for _, v := range stuck {
		eventually(t, "the volume is seen", func() bool { return metric(checked, v) > 0 })
		server := v.ServerPID()
		must(t, syscall.Kill(server, syscall.SIGSTOP))
		defer func() { must(t, syscall.Kill(server, syscall.SIGCONT)) }()
	}
	eventually(t, "the stall shows beside a volume that is served", func() bool { return metric(checked, healthy) > metric(checked, stuck[0])+3 })
	eventually(t, "scrubbing reports the damage", func() bool {
		return metric("nilfs_scrub_errors_total", rotten) == 1 && metric("nilfs_volume_damaged_segments", rotten) == 1
	})
	eventually(t, "the bytes add up", func() bool {
		near := func(name string, want float64) bool { return math.Abs(metric(name, healthy)-want) < 3*mib }
		return near("nilfs_volume_live_bytes", 16*mib) && near("nilfs_volume_snapshot_bytes", 16*mib) &&
			metric("nilfs_volume_oldest_checkpoint_timestamp_seconds", healthy) > 0
	})
	eventually(t, "the server's cache shows", func() bool {
		return metric("nilfs_fuse_cache_hits_total", healthy) > 0 && metric("nilfs_fuse_cache_bytes", healthy) > 0
	})
}
