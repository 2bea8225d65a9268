//go:build long

package cleaner

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/nilfs-csi/nilfs-csi/internal/mount"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/churn"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/testenv"
)

const (
	churnImage, churnLive, churnTotal = 1024 * mib, 600 * mib, 4000 * mib
	// The geometry that mkfs.nilfs2 gives, for the peer and for us alike.
	stockSegment = "--blocks-per-segment=2048"
	// tunedPeer keeps no history and cleans as fast as it can.
	tunedPeer = `protection_period 0
min_clean_segments 10%
max_clean_segments 20%
clean_check_interval 0.1
selection_policy timestamp
nsegments_per_clean 8
mc_nsegments_per_clean 8
cleaning_interval 0.05
mc_cleaning_interval 0.01
retry_interval 0.1
min_reclaimable_blocks 10%
mc_min_reclaimable_blocks 1%
use_set_suinfo
use_mmap
log_priority err
`
)

// churn runs the whole workload, and gives the refused writes and the device
// bytes for each byte of data.
func (v *testVolume) churn(beforeUnmount ...func()) (refused int, cost float64) {
	f := v.create("churn")
	load, err := churn.Fill(f, churnLive)
	must(v.t, err)
	before, began := v.deviceBytes(), time.Now()
	must(v.t, load.Overwrite(churnTotal))
	cost = float64(v.deviceBytes()-before) / churnTotal
	v.t.Logf("%.0f s, %d writes refused, %.2f device bytes per byte", time.Since(began).Seconds(), load.Refused, cost)
	for _, f := range beforeUnmount {
		f()
	}
	v.finish(f, load)
	return load.Refused, cost
}

func (v *testVolume) deviceBytes() int64 {
	var path string
	field, unit := 6, int64(512)
	if v.backend == mount.Kernel {
		var st unix.Stat_t
		must(v.t, unix.Stat(v.dir, &st))
		path = fmt.Sprintf("/sys/dev/block/%d:%d/stat", unix.Major(st.Dev), unix.Minor(st.Dev))
	} else {
		path, field, unit = fmt.Sprintf("/proc/%d/io", v.cleaner.Process.Pid), 11, 1 // write_bytes: a page of the redo log counts again only once it has been written
	}
	text, err := os.ReadFile(path)
	must(v.t, err)
	n, err := strconv.ParseInt(strings.Fields(string(text))[field], 10, 64)
	must(v.t, err)
	return n * unit
}

func churnWithHistory(t *testing.T, backend mount.Backend) {
	refused, cost := newVolume(t, testenv.Binary(t), backend, churnImage).mount().churn()
	if refused > 0 {
		t.Errorf("%d writes were refused", refused)
	}
	if cost > 3.7 {
		t.Error("that is more than cleaning costs at 73% live, where history is to give way")
	}
}

func TestChurnOnFUSE(t *testing.T) {
	testenv.Need(t, testenv.FUSE)
	churnWithHistory(t, mount.FUSE)
}

func TestChurnOnKernel(t *testing.T) {
	if testenv.InVM(t) {
		churnWithHistory(t, mount.Kernel)
	}
}

// TestChurnAgainstPeer compares bytes written, which the speed of the machine
// hardly changes.
func TestChurnAgainstPeer(t *testing.T) {
	testenv.Need(t, testenv.Program("nilfs_cleanerd"))
	if !testenv.InVM(t) {
		return
	}
	binary, peer := testenv.Binary(t), 0.0
	t.Run("nilfs_cleanerd", func(t *testing.T) {
		v := newVolume(t, binary, mount.Kernel, churnImage, stockSegment)
		v.mountBare()
		_, peer = v.churn(v.startPeer())
	})
	for _, policy := range []string{"cost-benefit", "greedy", "timestamp"} {
		t.Run(policy, func(t *testing.T) {
			v := newVolume(t, binary, mount.Kernel, churnImage, stockSegment).mount("--history=0", "--policy="+policy)
			refused, cost := v.churn()
			if refused > 0 {
				t.Errorf("%d writes were refused", refused)
			}
			if peer == 0 {
				return
			}
			ratio := cost / peer
			if t.Logf("%.2f of the peer's bytes", ratio); policy == "cost-benefit" && ratio > 0.65 {
				t.Error("that is more than 0.65")
			}
		})
	}
}

// startPeer starts nilfs_cleanerd, which forks and prints its process ID.
func (v *testVolume) startPeer() (stop func()) {
	config := filepath.Join(v.t.TempDir(), "conf")
	must(v.t, os.WriteFile(config, []byte(tunedPeer), 0o600))
	var st unix.Stat_t
	must(v.t, unix.Stat(v.dir, &st))
	out, err := exec.CommandContext(v.t.Context(), "nilfs_cleanerd", "-c", config, fmt.Sprintf("/dev/loop%d", unix.Minor(st.Dev)), v.dir).Output()
	must(v.t, err)
	var pid int
	_, err = fmt.Sscanf(string(out), "NILFS_CLEANERD_PID=%d", &pid)
	must(v.t, err)
	stop = sync.OnceFunc(func() {
		must(v.t, syscall.Kill(pid, syscall.SIGTERM))
		eventually(v.t, "the peer has ended", func() bool {
			_, err := os.Readlink(fmt.Sprintf("/proc/%d/exe", pid))
			return err != nil
		})
	})
	v.t.Cleanup(stop)
	return stop
}
