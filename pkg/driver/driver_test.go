package driver_test

import (
	"fmt"
	"io"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"
	"k8s.io/klog/v2"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/drivertest"
	"github.com/nilfs-csi/nilfs-csi/pkg/driver"
)

type spec = drivertest.Spec

func TestMain(m *testing.M) {
	klog.SetSlogLogger(slog.New(slog.NewTextHandler(io.Discard, nil)))
	os.Exit(m.Run())
}

// start runs a driver that mounts nothing, and so needs no privilege.
func start(t *testing.T) *drivertest.Driver { return drivertest.New(t, "", "fuse").Start() }

func TestBadParametersAreNamedWithWhatIsAllowed(t *testing.T) {
	d := start(t)
	for _, c := range [][3]string{
		{"histroy", "1h", "history, historyLimit, historyReserve"},
		{"historyLimit", "200", "percentage"},
		{"historyLimit", "-1Gi", "50Gi"},
		{"keepDeleted", "forever", "7d"},
		{"history", "soon", "24h"},
		{"history", "-1h", "24h"},
		{"history", "", "24h"},
		{"minHistory", "25h", "at most history"},
		{"historyReserve", "25", "%"},
		{"historyReserve", "-1%", "0% to"},
		{"historyReserve", "99999999999999999999%", "0% to"},
		{"cleanerPolicy", "random", "cost-benefit, greedy, timestamp"},
		{"provisioning", "sparse", "thick, thin"},
		{"fsType", "ext4", "nilfs2"},
		{"backend", "nbd", "kernel and fuse"},
		{"blockSize", "8192", "4096"},
		{"blocksPerSegment", "15", "from 16"},
	} {
		given := map[string]string{c[0]: c[1]}
		_, err := d.TryCreate(spec{Name: "v", Parameters: given})
		d.Refused(err, codes.InvalidArgument, c[0], c[2])
		_, err = d.GetCapacity(t.Context(), &csi.GetCapacityRequest{Parameters: given})
		d.Refused(err, codes.InvalidArgument, c[0], c[2])
	}
	d.ExpectEmpty()
	_, err := d.CreateSnapshot(t.Context(), &csi.CreateSnapshotRequest{
		Name: "s", SourceVolumeId: d.Create(spec{Name: "v"}).ID, Parameters: map[string]string{"when": "10m"},
	})
	d.Refused(err, codes.InvalidArgument, "when")
}

func TestBadMountOptionsAreNamedWithWhatIsAllowed(t *testing.T) {
	d := start(t)
	v := d.Create(spec{Name: "v"})
	for option, hint := range map[string]string{
		"nogc": "nobarrier", "order=loose": "order=strict", "cp=": "snapshot", "bind": "noatime", "errors=panic": "--allow-errors-panic",
		"norecovery": "only with ro",
	} {
		request := spec{Name: "w"}.Request()
		request.VolumeCapabilities[0] = drivertest.Capability("noatime," + option)
		_, err := d.CreateVolume(t.Context(), request)
		for _, err := range []error{err, v.Stage(option), v.Publish(option)} {
			d.Refused(err, codes.InvalidArgument, option, hint)
		}
	}
	d.Stop()
	d.Config.AllowErrorsPanic = true
	answer, err := d.Start().ValidateVolumeCapabilities(t.Context(), &csi.ValidateVolumeCapabilitiesRequest{
		VolumeId: v.ID, VolumeCapabilities: []*csi.VolumeCapability{drivertest.Capability("errors=panic")},
	})
	if err != nil || answer.GetConfirmed() == nil {
		t.Errorf("errors=panic with the node's consent: %v, %v", answer, err)
	}
}

func TestRequestsThatCannotBeMet(t *testing.T) {
	d := start(t)
	v := d.Create(spec{Name: "taken"})
	type request = *csi.CreateVolumeRequest
	elsewhere := &csi.TopologyRequirement{Requisite: []*csi.Topology{{Segments: map[string]string{"csi.nilfs.io/node": "node-b"}}}}
	for _, c := range []struct {
		code   codes.Code
		word   string
		change func(request)
	}{
		{codes.InvalidArgument, "ext4", func(r request) { r.VolumeCapabilities[0].GetMount().FsType = "ext4" }},
		{codes.InvalidArgument, "both volumeMode", func(r request) {
			r.VolumeCapabilities = append(r.VolumeCapabilities, drivertest.Capability())
			r.VolumeCapabilities[0].AccessType = &csi.VolumeCapability_Block{Block: &csi.VolumeCapability_BlockVolume{}}
		}},
		{codes.InvalidArgument, "MULTI_NODE", func(r request) {
			r.VolumeCapabilities[0].AccessMode.Mode = csi.VolumeCapability_AccessMode_MULTI_NODE_MULTI_WRITER
		}},
		{codes.InvalidArgument, "capacity_range", func(r request) { r.CapacityRange.RequiredBytes = -1 }},
		{codes.InvalidArgument, "capacity_range", func(r request) { r.CapacityRange.LimitBytes = 1 }},
		{codes.OutOfRange, "largest", func(r request) { r.CapacityRange.RequiredBytes = 1<<63 - 1 }},
		{codes.ResourceExhausted, "full", func(r request) { r.CapacityRange.RequiredBytes = 1 << 50 }},
		{codes.ResourceExhausted, "topology", func(r request) { r.AccessibilityRequirements = elsewhere }},
		{codes.AlreadyExists, "topology", func(r request) { r.Name, r.AccessibilityRequirements = "taken", elsewhere }},
		{codes.AlreadyExists, "parameters", func(r request) { r.Name, r.Parameters = "taken", map[string]string{"history": "1h"} }},
		{codes.AlreadyExists, "source", func(r request) {
			r.Name, r.VolumeContentSource = "taken", spec{From: v.ID}.Request().VolumeContentSource
		}},
	} {
		r := spec{Name: "new"}.Request()
		c.change(r)
		_, err := d.CreateVolume(t.Context(), r)
		d.Refused(err, c.code, c.word)
	}
	d.Must(v.Delete())
	d.ExpectEmpty()
}

func TestIDsOfOtherNodesAreNeverCalledGone(t *testing.T) {
	d := start(t)
	v := d.Create(spec{Name: "v"})
	foreign := v
	foreign.ID = strings.Replace(v.ID, "node-a", "node-b", 1)
	snapshot := strings.Replace(v.Snapshot("s"), "node-a", "node-b", 1)
	_, snapshotErr := foreign.TrySnapshot("t")
	_, restoreErr := d.TryCreate(spec{Name: "r", From: snapshot})
	_, listErr := d.ListSnapshots(t.Context(), &csi.ListSnapshotsRequest{SnapshotId: snapshot})
	for _, err := range []error{foreign.Delete(), foreign.Stage(), d.DropSnapshot(snapshot), snapshotErr, restoreErr, listErr} {
		d.Refused(err, codes.Unavailable, "node-b")
	}
	if marks := v.Marks(); len(marks) != 1 {
		t.Errorf("this node's volume has the marks %v", marks)
	}
}

func TestNamesAndIDsNeverBecomePaths(t *testing.T) {
	d := start(t)
	v := d.Create(spec{Name: "../../escaped"})
	snapshot := v.Snapshot("../../../escaped")
	for _, id := range []string{"..", "vol:node-a:..", "vol:node-a:../volumes/" + drivertest.KeyOf(v.ID), snapshot} {
		bad := v
		bad.ID = id
		d.Must(bad.Delete())
		d.Refused(bad.Stage(), codes.NotFound)
	}
	for _, path := range []string{"relative", d.Dir, d.Config.Pool, filepath.Dir(v.Image)} {
		bad := v
		bad.Staging, bad.Target = path, path
		d.Refused(bad.Stage(), codes.InvalidArgument, path)
		d.Refused(bad.Unpublish(), codes.InvalidArgument, path)
	}
	v.Check()
	if names, err := filepath.Glob(filepath.Join(d.Dir, "*")); err != nil || len(names) != 3 {
		t.Errorf("beside the pool, its marker and the socket: %v, %v", names, err)
	}
}

func TestNameOfAHiddenVolumeCanBeUsedAgain(t *testing.T) {
	d := start(t)
	old := d.Create(spec{Name: "v"})
	snapshot := old.Snapshot("s")
	d.Must(old.Delete())
	restored := d.Create(spec{Name: "v", From: snapshot})
	d.Must(d.DropSnapshot(snapshot))
	d.Must(old.Delete())
	d.Restart()
	if again := d.Create(spec{Name: "v", From: snapshot}); again.ID != restored.ID || again.ID == old.ID {
		t.Errorf("first %s, then %s, and on a retry %s", old.ID, restored.ID, again.ID)
	}
	d.Must(restored.Delete())
	d.ExpectEmpty()
}

func TestListingSurvivesDeletionsBetweenPages(t *testing.T) {
	d := start(t)
	var want, got []string
	for i := range 5 {
		want = append(want, d.Create(spec{Name: fmt.Sprint(i), Parameters: map[string]string{"provisioning": "thin"}}).ID)
	}
	for request := (&csi.ListVolumesRequest{MaxEntries: 2}); ; {
		page, err := d.ListVolumes(t.Context(), request)
		d.Must(err)
		for _, e := range page.GetEntries() {
			got = append(got, e.GetVolume().GetVolumeId())
			_, err := d.DeleteVolume(t.Context(), &csi.DeleteVolumeRequest{VolumeId: e.GetVolume().GetVolumeId()})
			d.Must(err)
		}
		if request.StartingToken = page.GetNextToken(); request.StartingToken == "" {
			break
		}
	}
	if slices.Sort(want); !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestSecondDriverTakesNothingFromTheFirst(t *testing.T) {
	d := start(t)
	file := filepath.Join(d.Dir, "file")
	d.Must(os.WriteFile(file, nil, 0o600))
	other := filepath.Join(d.Dir, "other")
	for cause, c := range map[string]driver.Config{
		"another driver":  {Endpoint: d.Config.Endpoint + "2", Pool: d.Config.Pool},
		"another process": {Endpoint: d.Config.Endpoint, Pool: other},
		"not a socket":    {Endpoint: "unix://" + file, Pool: other},
		"unix:///PATH":    {Endpoint: "csi.sock", Pool: other},
	} {
		c.NodeID = "node-a"
		if err := driver.Run(t.Context(), c); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("got %v, want %q", err, cause)
		}
	}
	if info, err := os.Stat(strings.TrimPrefix(d.Config.Endpoint, "unix://")); err != nil || info.Mode().Perm() != 0o600 {
		t.Errorf("the socket: %v, %v", info, err)
	}
	d.Create(spec{Name: "v"})
}
