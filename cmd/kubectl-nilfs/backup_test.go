package main

import (
	"fmt"
	"io/fs"
	"slices"
	"strings"
	"testing"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/drivertest"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

func (r *rig) snapshot(name string) {
	_, err := r.CreateSnapshot(r.t.Context(), drivertest.SnapshotRequest("snapshot-uid-"+name, r.volume.ID))
	r.Must(err)
	r.put(snapshotsPath+"/"+name, fmt.Sprintf(`{"metadata": {"name": %q, "uid": "uid-%[1]s"},
		"spec": {"source": {"persistentVolumeClaimName": "data"}}, "status": {"readyToUse": true}}`, name))
}

// rebind gives the claim a new, empty volume, as if it had been made anew.
func (r *rig) rebind(name string) {
	created, err := r.CreateVolume(r.t.Context(), drivertest.Spec{Name: name, Size: 16 << 20}.Request())
	r.Must(err)
	r.volume.ID = created.GetVolume().GetVolumeId()
	r.bind("1", "csi.nilfs.io")
}

func TestBackupAndImport(t *testing.T) {
	r := newRig(t)
	r.write("gone", "only on Monday")
	r.write("kept", strings.Repeat("since Monday\n", 1000))
	r.snapshot("monday")
	r.write("gone", "")
	r.write("new", "since Tuesday")
	r.snapshot("tuesday")
	full := r.run("backup", "data", "--snapshot", "monday")
	change := r.run("backup", "data", "--snapshot", "tuesday", "--from", "monday")
	r.refuses("RoleBinding", "backup", "data", "--snapshot", "monday", "--as=other", "--as-group=get timelines/proxy.csi.nilfs.io shop/data")

	r.rebind("second")
	r.refuses("of this volume does not exist", "backup", "data", "--snapshot", "monday")
	if _, err := r.try(change, "import", "data"); err == nil || !strings.Contains(err.Error(), "must be a full one") {
		t.Errorf("an increment alone gave %v", err)
	}
	if _, err := r.try(full, "import", "data", "--as=other", "--as-group=get files/proxy.csi.nilfs.io shop/data"); err == nil || !strings.Contains(err.Error(), "RoleBinding") {
		t.Errorf("an import without the grant gave %v", err)
	}
	r.deleted = nil
	_, err := r.try(full+change[:len(change)-1], "import", "data")
	if err == nil || !strings.Contains(err.Error(), "stream 2: damaged stream") || !slices.Equal(r.deleted, []string{claimsPath + "/data"}) {
		t.Errorf("a cut chain gave %v, and it deleted %q", err, r.deleted)
	}

	r.rebind("third")
	_, err = r.try(full+change, "import", "data")
	r.Must(err)
	image, err := nilfs.OpenImage(r.node.Config.Pool+"/volumes/"+drivertest.KeyOf(r.volume.ID)+"/volume.img", nilfs.ReadOnly)
	r.Must(err)
	defer image.Close()
	v, err := nilfs.Open(image, nilfs.Options{ReadOnly: true})
	r.Must(err)
	names, err := fs.Glob(v.Present().FS(), "*")
	r.Must(err)
	content, err := fs.ReadFile(v.Present().FS(), "new")
	r.Must(err)
	stat, err := v.CheckpointStat()
	if r.Must(err); !slices.Equal(names, []string{"kept", "new"}) || string(content) != "since Tuesday" || stat.Snapshots != 0 {
		t.Errorf("it holds %q, with %q, and %d snapshots", names, content, stat.Snapshots)
	}
}
