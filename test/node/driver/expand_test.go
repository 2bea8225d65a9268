package driver

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"golang.org/x/sys/unix"
	"google.golang.org/grpc/codes"

	"github.com/nilfs-csi/nilfs-csi/internal/pool"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/drivertest"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/testenv"
)

const mib = 1 << 20

func imageSize(d *drivertest.Driver, v drivertest.Volume) (size, allocated int64) {
	var st unix.Stat_t
	d.Must(unix.Stat(v.Image, &st))
	return st.Size, st.Blocks * 512
}

// expectSize checks what the driver reports, and that the mount has the room.
func expectSize(t *testing.T, d *drivertest.Driver, v drivertest.Volume, size int64) {
	t.Helper()
	var st unix.Statfs_t
	d.Must(unix.Statfs(v.Target, &st))
	if total, room := usage(t, d, v).GetTotal(), int64(st.Bavail)*st.Bsize; total != size || room < size {
		t.Fatalf("a volume of %d bytes reports %d, and has room for %d", size, total, room)
	}
}

func expand(t *testing.T, call func(int64) (int64, error), size, want int64) {
	t.Helper()
	if got, err := call(size); err != nil || got != want {
		t.Fatalf("expanding to %d gave %d, %v; want %d", size, got, err, want)
	}
}

func volumesExpand(t *testing.T, d *drivertest.Driver) {
	d.Start()
	for _, provisioning := range []string{"thick", "thin"} {
		v := d.Mounted(spec{Name: provisioning, Parameters: map[string]string{"provisioning": provisioning}})
		v.Write("f", "kept")
		snapshot := v.Snapshot(provisioning)
		expand(t, v.Expand, 100*mib, 100*mib)
		expectSize(t, d, v, 100*mib)
		d.Restart()
		for _, call := range []func(int64) (int64, error){v.Expand, v.ExpandOnNode} {
			expand(t, call, 100*mib, 100*mib)
			expand(t, call, mib, 100*mib)
		}
		d.Must(v.Unpublish())
		d.Must(v.PublishReadOnly())
		expand(t, v.ExpandOnNode, 200*mib, 200*mib)
		expectSize(t, d, v, 200*mib)
		v.Unmount()

		_, err := v.ExpandOnNode(300 * mib)
		d.Refused(err, codes.NotFound, "not mounted")
		_, err = v.Expand(pool.MaxSize + 1)
		d.Refused(err, codes.OutOfRange, "largest")
		_, err = d.ControllerExpandVolume(t.Context(), &csi.ControllerExpandVolumeRequest{VolumeId: v.ID, CapacityRange: &csi.CapacityRange{LimitBytes: mib}})
		d.Refused(err, codes.OutOfRange, "cannot shrink")
		d.Must(v.Publish("ro", "norecovery"))
		_, err = v.Expand(300 * mib)
		d.Refused(err, codes.FailedPrecondition, "unstaged")
		v.Unmount()

		expand(t, v.Expand, 300*mib, 300*mib)
		d.Must(v.Publish())
		expectSize(t, d, v, 300*mib)
		v.Expect("f", "kept")
		v.Unmount()
		if size, allocated := imageSize(d, v); (allocated >= size) != (provisioning == "thick") || allocated < size && allocated > 16*mib {
			t.Errorf("a %s image of %d bytes takes %d", provisioning, size, allocated)
		}
		d.Mounted(spec{Name: "restored " + provisioning, From: snapshot}).Expect("f", "kept")
	}
}

func interruptedExpansionFinishes(t *testing.T, d *drivertest.Driver) {
	if d.Config.Backend == "kernel" {
		testenv.ExpectKernelMessage(t, "broken superblock") // the second, in a file that has grown alone
	}
	v := d.Start().Mounted(spec{Name: "data"})
	v.Write("f", "kept")
	record := filepath.Join(filepath.Dir(v.Image), "volume.json")
	before, err := os.ReadFile(record)
	d.Must(err)

	// Only the file has grown, and by more than the retry asks for.
	d.Must(os.Truncate(v.Image, 400*mib))
	d.Restart()
	v.Unmount()
	d.Must(v.Publish())
	expand(t, v.Expand, 100*mib, 100*mib)
	expectSize(t, d, v, 100*mib)

	// All but the record is done.
	v.Unmount()
	d.Stop()
	d.Must(os.WriteFile(record, before, 0))
	d.Start()
	d.Must(v.Publish())
	expand(t, v.ExpandOnNode, 100*mib, 100*mib)
	expectSize(t, d, v, 100*mib)
	v.Expect("f", "kept")
	v.Unmount()
	// The surplus is a loan, which may have been returned.
	if size, _ := imageSize(d, v); size > 400*mib {
		t.Errorf("the image now has %d bytes", size)
	}
	v.Check()
	d.Must(v.Delete())
	d.ExpectEmpty()
}

func fullPoolRefusesExpansion(t *testing.T, d *drivertest.Driver) {
	d.SmallPool(d.Dir)
	d.Start()
	for _, provisioning := range []string{"thick", "thin"} {
		v := d.Mounted(spec{Name: provisioning, Parameters: map[string]string{"provisioning": provisioning}})
		before, _ := imageSize(d, v)
		_, err := v.Expand(1 << 30)
		d.Refused(err, codes.ResourceExhausted, "pool is full")
		if after, _ := imageSize(d, v); after != before {
			t.Errorf("the image went from %d to %d bytes", before, after)
		}
		expectSize(t, d, v, drivertest.Size)
		expand(t, v.Expand, 100*mib, 100*mib)
		v.Unmount()
		d.Must(v.Delete())
	}
}
