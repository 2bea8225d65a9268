package main

import (
	"bytes"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/container-storage-interface/spec/lib/go/csi"

	"github.com/nilfs-csi/nilfs-csi/internal/api/kubectlapi"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/drivertest"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

const contentsPath = "/apis/snapshot.storage.k8s.io/v1/volumesnapshotcontents"

func (r *rig) snapshot(name string) {
	_, err := r.CreateSnapshot(r.t.Context(), drivertest.SnapshotRequest("snapshot-uid-"+name, r.volume.ID))
	r.Must(err)
	r.put(snapshotsPath+"/"+name, fmt.Sprintf(`{"metadata": {"name": %q, "uid": "uid-%[1]s"},
		"spec": {"source": {"persistentVolumeClaimName": "data"}}, "status": {"readyToUse": true}}`, name))
	r.put(contentsPath+"/snapcontent-uid-"+name, fmt.Sprintf(`{"spec": {"driver": "csi.nilfs.io", "source": {"volumeHandle": %q},
		"volumeSnapshotRef": {"namespace": "shop", "name": %q}}}`, r.volume.ID, name))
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
	r.snapshot("wednesday")
	r.refuses("make a full backup", "backup", "data", "--snapshot", "wednesday", "--from", "monday")
	r.refuses(`there is no node "typo"`, "import", "data", "--node", "typo", r.save(full))
	r.rebind("empty")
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
	var packed bytes.Buffer
	packer := gzip.NewWriter(&packed)
	_, err = io.WriteString(packer, change)
	r.Must(errors.Join(err, packer.Close()))
	_, err = r.try("", "import", "data", r.save(full), r.save(packed.String()))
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

func (r *rig) save(content string) (path string) {
	path = filepath.Join(r.t.TempDir(), "backup")
	r.Must(os.WriteFile(path, []byte(content), 0o600))
	return path
}

func TestSnapshotOfADeletedClaimCanBeBackedUp(t *testing.T) {
	r := newRig(t)
	r.write("f", "precious")
	r.snapshot("last")
	want := r.run("backup", "data", "--snapshot", "last")
	_, err := r.DeleteVolume(t.Context(), &csi.DeleteVolumeRequest{VolumeId: r.volume.ID})
	r.Must(err)
	r.put(claimsPath+"/data", "")
	if r.run("backup", "data", "--snapshot", "last") != want {
		t.Error("the backup has changed with the claim's deletion")
	}
	// Neither another claim's grant nor another namespace's snapshot leads there.
	_, err = r.client().Open(t.Context(), kubectlapi.OpBackup, "other", kubectlapi.Query{At: "snapshot-uid-last"})
	if err == nil || !strings.Contains(err.Error(), "no claim") {
		t.Errorf("through another claim: %v", err)
	}
	r.put(contentsPath+"/snapcontent-uid-last", strings.Replace(r.get(contentsPath+"/snapcontent-uid-last"), "shop", "bank", 1))
	r.refuses("no claim", "backup", "data", "--snapshot", "last")
}

func TestControllerSaysWhenTheAPIServerCannotReachIt(t *testing.T) {
	r := newRig(t)
	r.put(apiServicePath, strings.Replace(r.get(apiServicePath), "{", `{"metadata": {"name": "v1.csi.nilfs.io"}, "status": {"conditions": [
		{"type": "Available", "status": "False", "reason": "FailedDiscoveryCheck", "message": "i/o timeout", "lastTransitionTime": "2020-01-01T00:00:00Z"}]},`, 1))
	r.Eventually("the APIService has an Event", func() bool {
		return strings.Contains(r.get("/api/v1/namespaces/default/events"), "controller.hostNetwork")
	})
}
