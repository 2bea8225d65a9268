package snapshotter_test

import (
	"strings"
	"testing"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/drivertest"
	"github.com/nilfs-csi/nilfs-csi/pkg/snapshotter"
)

// The calls of the snapshotter here name no internal type, as another module's could not.
func TestAnotherProgramSnapshotsADriversVolume(t *testing.T) {
	d := drivertest.New(t, "", "fuse").Start()
	v := d.Create(drivertest.Spec{Name: "v"})
	if _, err := snapshotter.Open(d.Config.Pool); err == nil || !strings.Contains(err.Error(), "another driver") {
		t.Fatalf("opening the pool of a running driver: %v", err)
	}
	d.Stop()

	s, err := snapshotter.Open(d.Config.Pool)
	d.Must(err)
	key, err := snapshotter.VolumeKey(v.ID)
	d.Must(err)
	made, err := s.Create(t.Context(), "by-hand", key, snapshotter.Moment{})
	d.Must(err)
	d.Must(s.Close())

	d.Start()
	if id := v.Snapshot("by-hand"); drivertest.KeyOf(id) != string(made.Key) {
		t.Errorf("the driver calls it %s, and its key is %s", id, made.Key)
	}
	if marks := v.Marks(); len(marks) != 1 || marks[0] != made.Checkpoint {
		t.Errorf("the snapshots are %v, want only %d", marks, made.Checkpoint)
	}
}
