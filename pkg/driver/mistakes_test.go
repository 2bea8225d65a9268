package driver_test

import (
	"errors"
	"os"
	"path/filepath"
	"testing"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/drivertest"
)

// A retry with other settings would get AlreadyExists.
func TestParametersAsPeopleTypeThem(t *testing.T) {
	d := start(t)
	for _, given := range []map[string]string{
		{"provisioning": "thin", "backend": "fuse", "blockSize": "2048", "historyReserve": "13%", "historyLimit": "12.5%", "cleanerPolicy": "greedy"},
		{"provisioning": "Thin", "backend": "FUSE", "blockSize": "2k", "historyReserve": "12.5%", "historyLimit": "12.50 %", "cleanerPolicy": "Greedy", "fsType": "nilfs2"},
		{"Provisioning": "THIN ", "backend": "Fuse", "blocksize": "2 KiB", "historyreserve": "13 %", "historyLimit": "12.5%", "CleanerPolicy": "greedy", "fstype": "NILFS2"},
	} {
		d.Create(spec{Name: "v", Parameters: given})
	}
	_, err := d.TryCreate(spec{Name: "twice", Parameters: map[string]string{"history": "1h", "History": "2h"}})
	d.Refused(err, codes.InvalidArgument, "twice")
}

func TestWhatWouldMountWronglyIsRefusedAtCreation(t *testing.T) {
	d := start(t)
	reader, writer := drivertest.Capability(), drivertest.Capability()
	reader.AccessMode.Mode = csi.VolumeCapability_AccessMode_MULTI_NODE_READER_ONLY
	create := func(capabilities ...*csi.VolumeCapability) error {
		request := spec{Name: "v"}.Request()
		request.VolumeCapabilities = capabilities
		_, err := d.CreateVolume(t.Context(), request)
		return err
	}
	d.Refused(create(reader, writer), codes.InvalidArgument, "ReadWriteOnce before ReadOnlyMany")
	timed := spec{Name: "timed", Parameters: map[string]string{"backend": "kernel"}}.Request()
	timed.VolumeCapabilities[0] = drivertest.Capability("strictatime")
	_, err := d.CreateVolume(t.Context(), timed)
	d.Refused(err, codes.InvalidArgument, "no access times")
	timed.Parameters["backend"] = "fuse"
	_, err = d.CreateVolume(t.Context(), timed)
	d.Must(err)
	for _, s := range []spec{{Parameters: map[string]string{"backend": "kernel"}}, {Access: drivertest.Access{Block: true}}} {
		s.Name, s.Mutable = "past", map[string]string{"pastDir": "true"}
		_, err = d.TryCreate(s)
		d.Refused(err, codes.InvalidArgument, "pastDir")
	}
	d.Must(create(writer, reader))
}

func TestMembersOfAGroupCanGoOneByOne(t *testing.T) {
	d := start(t)
	a, b := d.Create(spec{Name: "a"}), d.Create(spec{Name: "b"})
	g, err := d.TryGroup("group", a, b)
	d.Must(err)
	// The snapshotter deletes no snapshot that is listed with a group.
	listed, err := d.ListSnapshots(t.Context(), &csi.ListSnapshotsRequest{SnapshotId: a.In(g)})
	if d.Must(err); listed.GetEntries()[0].GetSnapshot().GetGroupSnapshotId() != "" {
		t.Errorf("it is listed as %v", listed)
	}
	d.Must(d.DropSnapshot(a.In(g)))
	rest, err := d.GetVolumeGroupSnapshot(t.Context(), &csi.GetVolumeGroupSnapshotRequest{GroupSnapshotId: g.GetGroupSnapshotId()})
	if members := rest.GetGroupSnapshot().GetSnapshots(); err != nil || len(members) != 1 || members[0].GetSnapshotId() != b.In(g) || len(a.Marks()) > 0 {
		t.Errorf("the group is left with %v, %v", members, err)
	}
	d.Must(errors.Join(d.DropSnapshot(b.In(g)), a.Delete(), b.Delete()))
	d.ExpectEmpty()
	d.Must(d.DropGroup(g))
}

func TestPoolWhoseDiskIsNotMountedIsNotAnEmptyOne(t *testing.T) {
	d := start(t)
	v := d.Create(spec{Name: "v"})
	snapshot, disk := v.Snapshot("s"), d.Config.Pool+".disk"
	d.Stop()
	d.Must(os.Rename(d.Config.Pool, disk))
	for range 2 {
		d.Restart()
		d.Refused(v.Delete(), codes.Unavailable, "Mount its disk")
		d.Refused(d.DropSnapshot(snapshot), codes.Unavailable)
		d.Refused(v.Stage(), codes.Unavailable)
		_, err := d.ListVolumes(t.Context(), &csi.ListVolumesRequest{})
		d.Refused(err, codes.Unavailable)
		_, err = d.TryCreate(spec{Name: "new"})
		if d.Refused(err, codes.ResourceExhausted, "Mount its disk"); d.Capacity() != 0 {
			t.Error("it has capacity")
		}
		d.Must(errors.Join(v.Unpublish(), v.Unstage()))
	}
	d.Stop()
	d.Must(errors.Join(os.RemoveAll(d.Config.Pool), os.Rename(disk, d.Config.Pool)))
	d.Start()
	v.Snapshot("back")

	// The disk is lost for good, and an administrator says so.
	d.Stop()
	d.Must(os.RemoveAll(d.Config.Pool))
	d.Start()
	markers, err := filepath.Glob(d.Dir + "/pool-*.json")
	d.Must(errors.Join(err, os.Remove(markers[0]), v.Delete(), d.Create(spec{Name: "new"}).Delete()))
	// A pool with no volumes can be replaced with no ado.
	d.Stop()
	d.Must(os.RemoveAll(d.Config.Pool))
	d.Start().Create(spec{Name: "new"})
}
