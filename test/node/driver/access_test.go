package driver

import (
	"errors"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/drivertest"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
)

func podsShareAVolumeUnlessItIsForOne(t *testing.T, d *drivertest.Driver) {
	d.Start()
	v := d.Mounted(spec{Name: "many", Access: drivertest.Access{Mode: csi.VolumeCapability_AccessMode_SINGLE_NODE_MULTI_WRITER}})
	d.Must(v.At("second").Publish())
	v.Write("note", "shared")
	v.At("second").Expect("note", "shared")

	one := d.Mounted(spec{Name: "one", Access: drivertest.Access{Mode: csi.VolumeCapability_AccessMode_SINGLE_NODE_SINGLE_WRITER}})
	d.Restart()
	d.Refused(one.At("second").Publish(), codes.FailedPrecondition, "ReadWriteOncePod")
	d.Must(errors.Join(one.Publish(), one.Unpublish(), one.At("second").Publish()))
	d.Refused(one.Publish(), codes.FailedPrecondition, "ReadWriteOncePod")
}

func readOnlyRestoresCopyNothing(t *testing.T, d *drivertest.Driver) {
	d.Start()
	v := d.Mounted(spec{Name: "source", Parameters: map[string]string{"history": "0"}})
	then := drivertest.Noise(1 << 20)
	v.Write("note", then)
	snapshot := v.Snapshot("then")
	v.Write("note", "now")
	shown := d.Mounted(spec{Name: "shown", From: snapshot, Access: drivertest.ReadOnlyMany})
	source, err := os.Stat(v.Image)
	d.Must(err)
	if image, err := os.Stat(shown.Image); err != nil || !os.SameFile(source, image) {
		t.Fatalf("the restore has an image of its own (%v)", err)
	}
	if err := os.WriteFile(shown.Path("note"), nil, 0o600); !errors.Is(err, syscall.EROFS) {
		t.Errorf("a write gave %v", err)
	}
	mounted, err := volume.OpenMount(shown.Target, volume.Image(shown.Image))
	d.Must(err)
	list, err := mounted.Checkpoints(0, 10)
	if d.Must(errors.Join(err, mounted.Close())); len(list) != 1 {
		t.Errorf("the restore shows the checkpoints %v", list)
	}
	_, err = d.NodeGetVolumeStats(t.Context(), &csi.NodeGetVolumeStatsRequest{VolumeId: shown.ID, VolumePath: shown.Target})
	d.Must(err)

	// Nothing may reach the source through it.
	_, err = shown.TrySnapshot("of the restore")
	d.Refused(err, codes.FailedPrecondition, "read-only restore")
	_, err = shown.Expand(2 * drivertest.Size)
	d.Refused(err, codes.FailedPrecondition, "read-only restore")
	writer := shown.At("writer")
	writer.Access = drivertest.Access{}
	d.Refused(writer.Publish(), codes.FailedPrecondition, "read-only restore")
	_, err = d.TryCreate(spec{Name: "empty", Access: drivertest.ReadOnlyMany})
	d.Refused(err, codes.InvalidArgument, "dataSource")

	// The source is cleaned, grown, remounted and deleted before the first read.
	d.Must(d.DropSnapshot(snapshot))
	d.Restart()
	for range source.Size()>>22 + 2 {
		v.WriteSynced("churn", drivertest.Noise(4<<20))
	}
	_, err = v.Expand(4 * drivertest.Size)
	d.Must(err)
	v.Unmount()
	d.Must(v.Publish())
	v.Expect("note", "now")
	v.Unmount()
	d.Must(errors.Join(v.Delete(), shown.At("second").Publish()))
	shown.At("second").Expect("note", then)
	d.Must(errors.Join(shown.At("second").Unpublish(), shown.Unpublish(), shown.Unstage(), shown.Publish()))
	shown.Expect("note", then)
	clone := d.Mounted(spec{Name: "clone", From: shown.ID})
	clone.Expect("note", then)
	d.Refused(shown.Delete(), codes.FailedPrecondition, "in use")
	for _, v := range []drivertest.Volume{shown, clone} {
		v.Unmount()
		d.Must(v.Delete())
	}
	d.ExpectEmpty()
}

func inlineVolumesEndWithTheirPods(t *testing.T, d *drivertest.Driver) {
	d.Start()
	kept, lost := d.Inline("kept"), d.Inline("lost")
	d.Refused(kept.PublishInline("size", "1025Mi"), codes.OutOfRange, "1Gi", "administrator")
	d.Refused(kept.PublishInline("size", "large"), codes.InvalidArgument, "size")
	d.Refused(kept.PublishInline("historyReserve", "1000%"), codes.InvalidArgument, "historyReserve")
	d.Must(kept.Unpublish())
	d.ExpectEmpty()

	for _, v := range []drivertest.Volume{kept, kept, lost} {
		d.Must(v.PublishInline("size", "16Mi"))
	}
	kept.WriteSynced("note", "scratch")
	stats, err := d.NodeGetVolumeStats(t.Context(), &csi.NodeGetVolumeStatsRequest{VolumeId: kept.ID, VolumePath: kept.Target})
	if err != nil || stats.GetUsage()[0].GetTotal() != 16<<20 {
		t.Errorf("the statistics are %v, %v", stats, err)
	}
	if list, err := d.ListVolumes(t.Context(), &csi.ListVolumesRequest{}); err != nil || len(list.GetEntries()) > 0 {
		t.Errorf("the controller lists %v, %v", list, err)
	}

	// After a reboot one pod comes back, and the other's directory is gone.
	d.Stop()
	d.UnmountAll()
	d.Must(os.Remove(lost.Target))
	d.Start()
	d.Eventually("the volume without a pod is removed", func() bool {
		_, err := os.Stat(lost.Image)
		return err != nil
	})
	d.Must(kept.PublishInline("size", "16Mi"))
	kept.Expect("note", "scratch")
	d.Restart()
	d.Must(errors.Join(kept.Unpublish(), kept.Unpublish(), lost.Unpublish()))
	d.ExpectEmpty()

	d.Must(kept.PublishInline("size", "16Mi"))
	d.Stop()
	d.Must(os.WriteFile(filepath.Join(filepath.Dir(kept.Image), "volume.json"), []byte("damaged"), 0o600))
	d.Start()
	if err := kept.Unpublish(); err != nil || len(d.Mounts()) > 0 {
		t.Errorf("with a damaged record, unpublishing gave %v and left %v", err, d.Mounts())
	}
}

func settingsChangeUnderAWriter(t *testing.T, d *drivertest.Driver) {
	d.Start()
	v := d.Mounted(spec{Name: "data", Parameters: map[string]string{"history": "1h"}, Mutable: map[string]string{"history": "2h", "minHistory": "2h"}})
	d.Refused(v.Modify(map[string]string{"history": "1h"}), codes.InvalidArgument, "minHistory is 2h")
	d.Refused(v.Modify(map[string]string{"minHistory": "0", "provisioning": "thin"}), codes.InvalidArgument, "cannot be changed")
	data := drivertest.Noise(4 << 20)
	var err error
	for range 100 {
		if err = v.TryWriteSynced("file", data); err != nil {
			break
		}
	}
	if !errors.Is(err, syscall.ENOSPC) {
		t.Fatalf("with all history kept, writing gave %v", err)
	}
	d.Must(v.Modify(map[string]string{"minHistory": "0", "cleanerPolicy": "greedy"}))
	d.Eventually("history gives way", func() bool { return v.TryWriteSynced("file", data) == nil })
	v.Expect("file", data)
}
