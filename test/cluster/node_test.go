package cluster

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"google.golang.org/grpc/codes"

	"github.com/nilfs-csi/nilfs-csi/internal/pool"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/clustertest"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/drivertest"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/testenv"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

// children lists a process's children, those that await reaping too.
func children(n *clustertest.Node, pid int) (pids []int) {
	stats, err := filepath.Glob("/proc/[0-9]*/stat")
	n.Must(err)
	for _, path := range stats {
		stat, _ := os.ReadFile(path) // it may have ended
		fields := strings.Fields(string(stat[strings.LastIndex(string(stat), ")")+1:]))
		if len(fields) > 1 && fields[1] == strconv.Itoa(pid) {
			child, err := strconv.Atoi(filepath.Base(filepath.Dir(path)))
			n.Must(err)
			pids = append(pids, child)
		}
	}
	return pids
}

func writeSynced(n *clustertest.Node, path, content string) {
	f, err := os.Create(path)
	n.Must(err)
	_, err = f.WriteString(content)
	n.Must(errors.Join(err, f.Sync(), f.Close()))
}

func TestMountsNeedNeitherThePluginNorTheAPIServer(t *testing.T) {
	testenv.Need(t, testenv.FUSE)
	r := clustertest.New(t)
	n := r.AddNode("a")
	v, other := n.Create(drivertest.Spec{Name: "v"}), n.Create(drivertest.Spec{Name: "other"})
	n.Refused(v.Stage(), codes.Internal, "the FUSE host is not running")
	host, _ := n.StartFUSEHost(testenv.Binary(t))
	n.Must(v.Stage())
	n.Must(v.Publish())

	n.Stop()
	v.Write("f", "no plugin")
	r.API.SetDown(true)
	n.StartAlone()
	r.API.Set(n.Member)
	n.Must(other.Stage())
	n.Must(other.Unstage())
	v.Expect("f", "no plugin")
	v.Unmount()
	n.Eventually("the host has reaped its servers", func() bool { return len(children(n, host)) == 0 })
	n.Refused(v.Delete(), codes.Unavailable)

	r.API.SetDown(false)
	n.Join()
	n.Must(errors.Join(v.Delete(), other.Delete()))
	n.ExpectEmpty()
}

func TestAStoppedHostClosesVolumesThatNobodyKeeps(t *testing.T) {
	testenv.Need(t, testenv.FUSE)
	n := clustertest.New(t).AddNode("a")
	binary := testenv.Binary(t)
	_, stop := n.StartFUSEHost(binary)
	v := n.Mounted(drivertest.Spec{Name: "v"})
	v.Write("f", "never synced")
	n.Stop() // or it would keep the mount
	stop()
	n.Must(volume.Image(v.Image).WaitUnlocked(t.Context(), 0))
	v.Check()

	n.Start()
	n.StartFUSEHost(binary)
	n.Must(v.Unpublish())
	n.Must(v.Publish())
	v.Expect("f", "never synced")
	v.Unmount()
}

func TestThePluginKeepsMountsForTheNextHost(t *testing.T) {
	testenv.Need(t, testenv.FUSE)
	n := clustertest.New(t).AddNode("a")
	binary := testenv.Binary(t)
	_, stop := n.StartFUSEHost(binary)
	v := n.Mounted(drivertest.Spec{Name: "v"})
	f, err := os.Create(v.Path("f"))
	n.Must(err)
	_, err = f.WriteString("before")
	n.Must(err)
	stop()
	written := make(chan error)
	go func() { _, err := f.WriteString(" and after"); written <- err }()
	n.StartFUSEHost(binary)
	n.Must(errors.Join(<-written, f.Close()))
	v.Unmount()
	n.Must(errors.Join(v.Stage(), v.Publish()))
	v.Expect("f", "before and after")
	v.Unmount()
}

func TestABrokenMountIsReportedAndReplaced(t *testing.T) {
	testenv.Need(t, testenv.FUSE)
	r := clustertest.New(t)
	n := r.AddNode("a")
	host, _ := n.StartFUSEHost(testenv.Binary(t))
	for i, waitForReport := range []bool{true, false} {
		v := n.Mounted(drivertest.Spec{Name: fmt.Sprint("v", i)})
		writeSynced(n, v.Path("f"), "synced")
		v.BreakMount()
		n.Eventually("the server is reaped", func() bool { return len(children(n, host)) == 0 })
		reported := func() bool { return slices.Equal(r.API.Warnings(v.ID), []string{"FUSEServerDied"}) }
		if waitForReport {
			n.Eventually("its death is reported", reported)
		}
		n.Must(v.Unpublish())
		n.Must(v.Publish())
		v.Expect("f", "synced")
		n.Eventually("its death is reported once", reported)
		v.Unmount()
		n.Eventually("the server is reaped", func() bool { return len(children(n, host)) == 0 })
	}
}

func TestEachTroubleIsReportedOnce(t *testing.T) {
	testenv.Need(t, testenv.FUSE)
	r := clustertest.New(t)
	n := r.AddNode("a")
	n.StartFUSEHost(testenv.Binary(t))
	v := n.Mounted(drivertest.Spec{Name: "v"})
	view, key, _ := pool.ViewOf(volume.Image(v.Image))
	status := pool.Status{Updated: time.Now(), Live: drivertest.Size / 2, HistoryCut: time.Now().Add(-time.Hour)}
	var want []string
	for _, step := range []struct {
		reason string
		change func()
	}{
		{"DamageFound", func() { status.Damaged = []nilfs.SegmentNo{3} }},
		{"HistoryCutShort", func() { status.HistoryCut = time.Now() }},
		{"VolumeFull", func() { status.HistoryCut, status.Full = time.Now(), true }},
		{"SnapshotsFillVolume", func() { status.Snapshots, status.Full = drivertest.Size/2, false }},
		{"DamageFound", func() { status.Damaged = []nilfs.SegmentNo{3, 4} }},
		{"CleanerStalled", func() {
			n.Must(os.Chtimes(filepath.Join(filepath.Dir(v.Image), "stage.json"), time.Time{}, time.Now().Add(-time.Hour)))
		}},
	} {
		step.change()
		n.Must(view.SetStatus(key, status))
		want = append(want, step.reason)
		n.Eventually(step.reason+" is reported", func() bool { return len(r.API.Warnings(v.ID)) >= len(want) })
		if got := r.API.Warnings(v.ID); !slices.Equal(got, want) {
			t.Fatalf("got %v, want %v", got, want)
		}
	}
	v.Unmount()
}
