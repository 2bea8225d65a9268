package main

import (
	"encoding/json"
	"errors"
	"strings"
	"testing"
	"time"

	corev1 "k8s.io/api/core/v1"

	"github.com/nilfs-csi/nilfs-csi/internal/api/kubectlapi"
	"github.com/nilfs-csi/nilfs-csi/internal/cluster"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/drivertest"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

// startArchive archives the rig's volume, for the namespace with the UID "first".
func (r *rig) startArchive() {
	r.put(namespacePath, `{"metadata": {"uid": "first"}}`)
	r.refuses("no store", "archives")
	r.AddStore("main", "file://"+r.t.TempDir(), nil)
	r.API.SetOwner("data", cluster.Owner{Namespace: "shop", NamespaceUID: "first", Claim: "data", StorageClass: "fast", AccessModes: []string{"ReadWriteOncePod"}})
	r.Must(r.node.Volume(r.volume.ID, drivertest.Access{}).Modify(map[string]string{"archive": "main", "archiveInterval": "1s"}))
}

// writeArchived is write, and waits for the archive.
func (r *rig) writeArchived(name string) string {
	at := r.write(name, "x")
	r.Eventually("the archive has "+at, func() bool {
		out, _ := r.try("", "archives", "data") // there is none at first
		return strings.Contains(out, "\n"+at+" ")
	})
	return at
}

func (r *rig) createdClaim() (pvc corev1.PersistentVolumeClaim) {
	r.Must(json.Unmarshal([]byte(r.get(claimsPath)), &pvc))
	return pvc
}

func TestAnArchiveIsFoundByAnyOfItsNames(t *testing.T) {
	r := newRig(t)
	r.startArchive()
	old, newest := r.writeArchived("1"), r.writeArchived("2")
	r.match(`ARCHIVE LAG\ndata .* \d+s\n$`, r.run("status"))
	name := r.match(`\ndata +16 MiB .* - +(main/first/\S+)\n$`, r.run("archives"))[1]
	r.node.Stop()
	r.put(claimsPath+"/data", "")
	r.put(claimsPath+"/new", `{"status": {"phase": "Bound"}}`)
	r.refuses("kubectl nilfs archives", "restore", "data", "--at=1m", "--to=new")
	for _, typed := range []string{"data", "pvc/data", r.volume.ID, name} {
		r.match(`(?s)\n`+old+` .*\n`+newest+` `, r.run("archives", typed))
		r.match("pvc/new is restored from the archive of data", r.run("restore", "--from-archive", typed, "--to=new"))
		r.match("Using "+newest+"(?s:.*)the archive's newest", r.said.String())
		if pvc := r.createdClaim(); pvc.Annotations[kubectlapi.FromArchiveAnnotation] != name || pvc.Annotations[atAnnotation] != newest ||
			*pvc.Spec.StorageClassName != "fast" || pvc.Spec.AccessModes[0] != corev1.ReadWriteOncePod || pvc.Spec.Resources.Requests.Storage().Value() != 16<<20 {
			t.Errorf("it made %+v", pvc)
		}
	}
	r.run("restore", "--from-archive=data", "--to=new", "--at", old, "--class=slow", "--node=b")
	if pvc := r.createdClaim(); pvc.Annotations[atAnnotation] != old || *pvc.Spec.StorageClassName != "slow" || pvc.Annotations[selectedNode] != "b" {
		t.Errorf("it made %+v", pvc)
	}
	r.refuses("too early", "restore", "--from-archive=data", "--to=new", "--at=10d")
	r.refuses("no archive of logs", "restore", "--from-archive=logs", "--to=new")
	r.refuses("either", "restore", "data", "--from-archive=data", "--to=new")
	r.refuses("go with --from-archive", "restore", "data", "--at=1m", "--to=new", "--node=b")
	r.refuses(`"at" not set`, "restore", "data", "--to=new")
}

func TestAnArchiveBelongsToItsNamespacesUID(t *testing.T) {
	r := newRig(t)
	r.startArchive()
	r.writeArchived("1")
	r.put(namespacePath, `{"metadata": {"uid": "second"}}`)
	r.match("^$", r.run("archives"))
	name := r.match(`\nshop +first +data .* (\S+)\n`, r.run("archives", "-A"))[1]
	r.refuses("RoleBinding", "archives", "-A", "--as=other", "--as-group=get timelines/proxy.csi.nilfs.io shop/-")
	for _, typed := range []string{"data", r.volume.ID, name} {
		r.refuses("has no archive", "restore", "--from-archive", typed, "--to=new")
	}
	for _, grant := range []string{"first", r.volume.ID} {
		r.put(namespacePath, `{"metadata": {"uid": "second", "annotations": {"csi.nilfs.io/inherits": "`+grant+`"}}}`)
		r.match(name, r.run("archives"))
	}
}

func TestForgettingByTimeReachesMomentsThatOnlyTheArchiveHas(t *testing.T) {
	r := newRig(t)
	r.startArchive()
	r.writeArchived("1")
	secret, kept := r.writeArchived("2"), r.writeArchived("3")
	time.Sleep(2 * time.Second) // checkpoints are dated in whole seconds
	moment := time.Now().UTC().Format(time.RFC3339)
	r.writeArchived("4")
	r.dropCheckpoints(3, 4)
	r.run("forget", "data", "--yes", "--before", moment)
	if out := r.run("archives", "data"); strings.Contains(out, "\n"+secret+" ") || !strings.Contains(out, "\n"+kept+" ") {
		t.Errorf("it should start at %s:\n%s", kept, out)
	}

	r.AddStore("other", "file://"+t.TempDir(), nil)
	r.Must(r.node.Volume(r.volume.ID, drivertest.Access{}).Modify(map[string]string{"archive": "other"}))
	r.Eventually("there are two archives", func() bool { return strings.Contains(r.run("archives"), " other/") })
	r.match("has left STILL HAS them", r.run("forget", "data", "--yes", "--before=now"))
	r.refuses("2 archives fit data", "restore", "--from-archive=data", "--to=new")
}

func (r *rig) dropCheckpoints(nos ...nilfs.CheckpointNo) {
	v, err := volume.Image(r.volume.Image).OpenInProcess(true)
	r.Must(err)
	r.Must(errors.Join(v.DeleteCheckpoints(nos), v.Close()))
}

func TestRestoreAndForgetReachTheArchive(t *testing.T) {
	r := newRig(t)
	r.startArchive()
	oldest, old := r.writeArchived("1"), r.writeArchived("2")
	r.writeArchived("3")
	r.dropCheckpoints(1, 2, 3)
	r.refuses("the archive may have more", "cp", "data:1", t.TempDir(), "--at", old)

	out, err := r.try("y\n", "forget", "data", "--before", old)
	r.Must(err)
	r.match("Its archive restores them no more", out)
	if out := r.run("archives", "data"); strings.Contains(out, "\n"+oldest+" ") || !strings.Contains(out, "\n"+old+" ") {
		t.Errorf("it should start at %s:\n%s", old, out)
	}
	r.match("Its archive has erased them too", r.run("forget", "data", "--before=now", "--yes"))
	r.match(`KEPT AS\ncp:[^\n]*\n$`, r.run("archives", "data"))
}
