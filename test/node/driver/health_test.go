package driver

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"
	"google.golang.org/protobuf/proto"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/drivertest"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/testenv"
)

// awaitHealth waits until the node reports a status, and checks that the controller agrees.
func awaitHealth(t *testing.T, d *drivertest.Driver, v drivertest.Volume, status csi.VolumeHealthErrorType, reason string) {
	t.Helper()
	has := func(h *csi.VolumeHealth) bool {
		return h.GetVolumeId() == v.ID && slices.ContainsFunc(h.GetHealthStatuses(), func(e *csi.VolumeHealth_VolumeHealthEntry) bool {
			return e.GetStatus() == status && e.GetReason() == reason
		})
	}
	d.Eventually("the node reports "+reason, func() bool {
		response, err := d.NodeGetVolumeHealth(t.Context(), &csi.NodeGetVolumeHealthRequest{VolumeId: v.ID})
		d.Must(err)
		return has(response.GetVolumeHealth())
	})
	list, err := d.ControllerListVolumeHealth(t.Context(), &csi.ControllerListVolumeHealthRequest{})
	if err != nil || !slices.ContainsFunc(list.GetEntries(), has) {
		t.Errorf("the controller lists %v, %v", list, err)
	}
}

func expectHealthy(t *testing.T, d *drivertest.Driver, v drivertest.Volume) {
	t.Helper()
	response, err := d.ControllerGetVolumeHealth(t.Context(), &csi.ControllerGetVolumeHealthRequest{VolumeId: v.ID})
	if err != nil || !proto.Equal(response.GetVolumeHealth(), &csi.VolumeHealth{VolumeId: v.ID}) {
		t.Errorf("the health is %v, %v", response, err)
	}
}

func deadServerIsReported(t *testing.T, d *drivertest.Driver) {
	v := d.Start().Mounted(spec{Name: "data"})
	expectHealthy(t, d, v)
	v.BreakMount()
	awaitHealth(t, d, v, csi.VolumeHealthErrorType_INACCESSIBLE, "FUSEServerDied")
	d.Must(v.Publish())
	expectHealthy(t, d, v)
}

func thinVolumeInAFullPoolIsReported(t *testing.T, d *drivertest.Driver) {
	d.SmallPool(t.TempDir())
	d.Start()
	thin, thick := d.Mounted(spec{Name: "thin", Parameters: map[string]string{"provisioning": "thin"}}), d.Mounted(spec{Name: "thick"})
	storage := func() []*csi.NodeGetStorageHealthResponse_StorageBackendHealth {
		response, err := d.NodeGetStorageHealth(t.Context(), &csi.NodeGetStorageHealthRequest{})
		d.Must(err)
		return response.GetBackendHealth()
	}
	if found := storage(); len(found) > 0 {
		t.Errorf("a pool with room has %v", found)
	}
	filler := filepath.Join(d.Config.Pool, "filler")
	d.Fill(filler)
	if found := storage(); len(found) != 1 || found[0].GetReason() != "PoolNearlyFull" {
		t.Errorf("a full pool has %v", found)
	}
	awaitHealth(t, d, thin, csi.VolumeHealthErrorType_DEGRADED, "PoolNearlyFull")
	if err := thin.TryWriteSynced("file", drivertest.Noise(8<<20)); err == nil {
		t.Fatal("a thin volume took 8 MiB from a full pool")
	}
	awaitHealth(t, d, thin, csi.VolumeHealthErrorType_DEGRADED, "TurnedReadOnly")
	expectHealthy(t, d, thick)
	d.Must(errors.Join(os.Remove(filler), thin.Unpublish(), thin.Unstage(), thin.Publish()))
	expectHealthy(t, d, thin)
}

func damagedNewestCheckpointIsNotMounted(t *testing.T, d *drivertest.Driver) {
	const content = "the newest data, which no mount may drop"
	v := d.Start().Create(spec{Name: "data"})
	_, err := drivertest.WriteDated(v.Image, time.Now(), "file", content)
	d.Must(err)
	image, err := os.ReadFile(v.Image)
	d.Must(err)
	image[bytes.LastIndex(image, []byte(content))]++
	d.Must(os.WriteFile(v.Image, image, 0))
	d.Refused(v.Stage(), codes.Internal, "fsck --repair "+v.Image)
	if after, err := os.ReadFile(v.Image); err != nil || !bytes.Equal(after, image) {
		t.Errorf("the image has changed (%v)", err)
	}
}

func kernelErrorIsReported(t *testing.T, d *drivertest.Driver) {
	const name = "an-entry-to-spoil"
	v := d.Start().Mounted(spec{Name: "data"})
	d.Must(os.Mkdir(v.Path("dir"), 0o700))
	v.WriteSynced("dir/"+name, "")
	v.Unmount()
	// Staging checks the logs since the superblocks, so both must move past the damage.
	for _, later := range []string{"one", "two", "three"} {
		_, err := drivertest.WriteDated(v.Image, time.Now(), later, later)
		d.Must(err)
	}
	f, err := os.OpenFile(v.Image, os.O_RDWR, 0)
	d.Must(err)
	image := make([]byte, 4<<20)
	_, err = f.ReadAt(image, 0)
	d.Must(err)
	put(d, f, int64(bytes.LastIndex(image, []byte(name))-4), "\x01\x00") // the entry's length
	d.Must(errors.Join(f.Close(), v.Publish()))
	for _, message := range []string{"bad entry in directory", "bad page in", "Remounting filesystem read-only"} {
		testenv.ExpectKernelMessage(t, message)
	}
	if _, err := os.ReadDir(v.Path("dir")); err == nil {
		t.Fatal("the kernel read a spoilt directory")
	}
	awaitHealth(t, d, v, csi.VolumeHealthErrorType_DEGRADED, "TurnedReadOnly")
}
