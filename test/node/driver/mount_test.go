package driver

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"github.com/moby/sys/mountinfo"
	"google.golang.org/grpc/codes"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/drivertest"
)

func tinyVolumesWork(t *testing.T, d *drivertest.Driver) {
	d.Start()
	for _, size := range []int64{1, 1 << 20, 128 << 20} {
		v := d.Mounted(spec{Name: fmt.Sprint(size), Size: size})
		content := drivertest.Noise(int(min(size, 4<<20)))
		v.WriteSynced("f", content)
		if total := usage(t, d, v).GetTotal(); total != size {
			t.Errorf("asked for %d bytes, and got %d", size, total)
		}
		v.Unmount()
		d.Must(v.Publish())
		v.Expect("f", content)
	}
}

func readOnlyPublishing(t *testing.T, d *drivertest.Driver) {
	writer := d.Start().Mounted(spec{Name: "data"})
	reader := writer
	reader.Target += "-reader"
	d.Must(reader.PublishReadOnly())
	d.Must(reader.PublishReadOnly())
	d.Refused(reader.Publish(), codes.AlreadyExists)
	d.Refused(writer.PublishReadOnly(), codes.AlreadyExists)
	writer.Write("f", "shared")
	expectReadOnly := func() {
		t.Helper()
		reader.Expect("f", "shared")
		if err := os.Remove(reader.Path("f")); !errors.Is(err, syscall.EROFS) {
			t.Errorf("removing a file: %v", err)
		}
	}
	expectReadOnly()
	d.Must(reader.Unpublish())
	writer.Unmount()

	d.Must(reader.Stage("ro"))
	d.Must(reader.Publish())
	expectReadOnly()
	reader.Snapshot("of a read-only volume")
	reader.Unmount()

	d.Must(reader.Publish("ro", "norecovery"))
	expectReadOnly()
	_, err := reader.TrySnapshot("of a volume that is not to be touched")
	d.Refused(err, codes.FailedPrecondition, "read-only")
	reader.Unmount()
}

func mountInfo(d *drivertest.Driver, path string) *mountinfo.Info {
	infos, err := mountinfo.GetMounts(mountinfo.SingleEntryFilter(path))
	if err == nil && len(infos) == 0 {
		err = fmt.Errorf("nothing is mounted at %s", path)
	}
	d.Must(err)
	return infos[0]
}

func mountOptionsTakeEffect(t *testing.T, d *drivertest.Driver) {
	v := d.Start().Create(spec{Name: "data", Parameters: map[string]string{"provisioning": "thin"}})
	generic := []string{"nosuid", "nodev", "noexec", "noatime", "nodiratime", "sync", "dirsync", "lazytime"}
	own := []string{"nobarrier", "errors=continue", "order=strict", "discard"}
	options := append([]string{strings.Join(own, ",")}, generic...)
	d.Must(v.Stage(options...))
	d.Must(v.Stage(options...))
	d.Refused(v.Stage(), codes.AlreadyExists, "nobarrier")
	d.Must(v.Publish(options...))
	v.Write("f", "written")
	want := generic
	if d.Config.Backend == "kernel" {
		want = append(want, own...)
	}
	info := mountInfo(d, v.Target)
	for _, option := range want {
		if shown := "," + info.Options + "," + info.VFSOptions + ","; !strings.Contains(shown, ","+option+",") {
			t.Errorf("%s is missing from %s", option, shown)
		}
	}
	v.Unmount()
	d.Must(v.Publish("defaults,rw,barrier,errors=remount-ro,order=relaxed,nodiscard,strictatime"))
	v.Expect("f", "written")
}

func volumeInUseIsKept(_ *testing.T, d *drivertest.Driver) {
	v := d.Start().Mounted(spec{Name: "data"})
	v.Write("f", "kept")
	elsewhere := v
	elsewhere.Staging += "-2"
	d.Refused(elsewhere.Stage(), codes.FailedPrecondition, v.Staging)
	d.Must(elsewhere.Unstage())
	d.Refused(v.Delete(), codes.FailedPrecondition, "mounted")
	d.Refused(v.Unstage(), codes.FailedPrecondition, v.Target)
	v.Expect("f", "kept")
	v.Unmount()
	d.Must(v.Delete())
	d.ExpectEmpty()
}

func usage(t *testing.T, d *drivertest.Driver, v drivertest.Volume) *csi.VolumeUsage {
	stats, err := d.NodeGetVolumeStats(t.Context(), &csi.NodeGetVolumeStatsRequest{VolumeId: v.ID, VolumePath: v.Target})
	d.Must(err)
	return stats.GetUsage()[0]
}

func statisticsLeaveOutHistory(t *testing.T, d *drivertest.Driver) {
	v := d.Start().Mounted(spec{Name: "data"})
	const size = 2 << 20
	for range 4 {
		v.WriteSynced("f", drivertest.Noise(size))
	}
	u := usage(t, d, v)
	if u.GetTotal() != drivertest.Size || u.GetUsed() < size || u.GetUsed() > size+size/20 || u.GetAvailable() != u.GetTotal()-u.GetUsed() {
		t.Errorf("with one file of %d bytes: %v", size, u)
	}
	// On FUSE, a sync this small makes no checkpoint at first.
	for i := range 3 {
		v.WriteSynced(fmt.Sprint("small", i), drivertest.Noise(size/8))
		if u, want := usage(t, d, v), int64(size+(i+1)*size/8); u.GetUsed() < want {
			t.Errorf("with %d bytes synced: %v", want, u)
		}
	}
}

func loopDevicesAreSetUpSafely(t *testing.T, d *drivertest.Driver) {
	d.Start()
	before, err := filepath.Glob("/sys/block/loop*")
	d.Must(err)
	for _, provisioning := range []string{"thick", "thin", "thick"} {
		v := d.Create(spec{Name: provisioning, Parameters: map[string]string{"provisioning": provisioning}})
		d.Must(v.Publish("discard"))
		read := func(name string) string {
			value, err := os.ReadFile(filepath.Join(d.Loops()[0], name))
			d.Must(err)
			return strings.TrimSpace(string(value))
		}
		for name, want := range map[string]string{"loop/dio": "1", "loop/autoclear": "1", "queue/logical_block_size": "512"} {
			if got := read(name); got != want {
				t.Errorf("%s is %s, want %s", name, got, want)
			}
		}
		if limit := read("queue/discard_max_bytes"); (limit == "0") != (provisioning == "thick") {
			t.Errorf("a %s volume may discard %s bytes", provisioning, limit)
		}
		v.Unmount()
	}
	if after, err := filepath.Glob("/sys/block/loop*"); err != nil || len(after) != len(before) {
		t.Errorf("the loop devices were %v, and are now %v (%v)", before, after, err)
	}
}

func volumesMoveBetweenBackends(t *testing.T, d *drivertest.Driver) {
	v := d.Start().Create(spec{Name: "data"})
	content := ""
	v.Snapshot("empty")
	for _, step := range [][2]string{{"auto", "nilfs2"}, {"fuse", "fuse.nilfs2"}, {"kernel", "nilfs2"}} {
		d.Config.Backend = step[0]
		d.Restart()
		d.Must(v.Publish())
		if got := mountInfo(d, v.Target).FSType; got != step[1] {
			t.Errorf("backend %s mounted %s", step[0], got)
		}
		if content != "" {
			v.Expect("f", content)
		}
		content = drivertest.Noise(100_000)
		v.Write("f", content)
		v.Unmount()
	}
	own := d.Mounted(spec{Name: "own choice", Parameters: map[string]string{"backend": "fuse"}})
	if got := mountInfo(d, own.Target).FSType; got != "fuse.nilfs2" {
		t.Errorf("the parameter backend=fuse mounted %s", got)
	}
}
