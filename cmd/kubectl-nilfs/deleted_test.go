package main

import (
	"encoding/json"
	"slices"
	"strings"
	"testing"

	"google.golang.org/grpc/codes"
	corev1 "k8s.io/api/core/v1"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/api/kubectlapi"
	"github.com/nilfs-csi/nilfs-csi/internal/cluster"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/drivertest"
)

const namespacePath = "/api/v1/namespaces/shop"

// deleteClaim deletes the rig's volume, which is kept for the namespace with the UID "first".
func (r *rig) deleteClaim() {
	v := r.node.Volume(r.volume.ID, drivertest.Access{})
	r.API.SetOwner("data", cluster.Owner{Namespace: "shop", NamespaceUID: "first", Claim: "data", StorageClass: "fast", AccessModes: []string{"ReadWriteOncePod"}})
	r.Must(v.Modify(map[string]string{"keepDeleted": "1d"}))
	r.API.SetDown(true)
	r.Refused(v.Delete(), codes.Unavailable)
	r.API.SetDown(false)
	r.Must(v.Delete())
	r.put(claimsPath+"/data", "")
	r.put(namespacePath, `{"metadata": {"uid": "first"}}`)
}

func TestDeletedClaimComesBackWithItsHistory(t *testing.T) {
	r := newRig(t)
	at := r.write("f", "1")
	r.write("f", "")
	r.deleteClaim()
	r.node.Stop()
	if _, err := r.try("", "deleted"); err == nil || !strings.Contains(err.Error(), "do not answer: node-a") {
		t.Errorf("with its node down: %v", err)
	}
	r.node.Start()
	r.Eventually("it is listed", func() bool {
		_, err := r.try("", "deleted")
		return err == nil
	})
	r.match(`\ndata +16 MiB +\d+s ago .* `+r.volume.ID, r.run("deleted"))
	r.refuses("no deleted claim logs", "undelete", "logs")

	r.match("pvc/again is back on node-a", r.run("undelete", "data", "--to", "again"))
	var pv corev1.PersistentVolume
	r.Must(json.Unmarshal([]byte(r.get("/api/v1/persistentvolumes")), &pv))
	if s := pv.Spec; s.StorageClassName != "fast" || s.AccessModes[0] != corev1.ReadWriteOncePod || s.NodeAffinity == nil || s.PersistentVolumeReclaimPolicy != corev1.PersistentVolumeReclaimRetain {
		t.Errorf("it made %+v", pv)
	}
	r.match(`"persistentVolumeReclaimPolicy": "Delete"`, r.get("PATCH /api/v1/persistentvolumes/"+pv.Name))
	r.match("^Copied 1 file", r.run("cp", "again:f", t.TempDir(), "--at", at))
	r.match("^$", r.run("deleted"))
}

func TestDeletedClaimBelongsToItsNamespacesUID(t *testing.T) {
	r := newRig(t)
	r.deleteClaim()
	as := func(grants ...string) (flags []string) {
		for _, grant := range grants {
			flags = append(flags, "--as=other", "--as-group="+strings.Replace(grant, " shop", "/proxy.csi.nilfs.io shop", 1))
		}
		return flags
	}
	// Neither looking nor a right to another claim is enough.
	r.refuses("nilfs-csi-change-history", append(as("get timelines shop/data"), "undelete", "data")...)
	r.refuses("shop/data", append(as("get timelines shop/data", "create rewrites shop/mine"), "undelete", "data", "--to", "mine")...)
	r.refuses("RoleBinding", append(as("get timelines shop/-"), "deleted", "-A")...)
	if want := []string{claimsPath + "/data", claimsPath + "/mine"}; !slices.Equal(r.deleted, want) {
		t.Errorf("of the claims that it made, it deleted %q", r.deleted)
	}

	r.put(namespacePath, `{"metadata": {"uid": "second"}}`)
	r.match("^$", r.run("deleted"))
	r.refuses("no deleted claim data", "undelete", "data")
	r.put(claimsPath+"/guess", `{"metadata": {"uid": "9"}, "spec": {"volumeName": "`+kubectlapi.UndeletedPrefix(ids.Key(drivertest.KeyOf(r.volume.ID)))+`x"}}`)
	if _, err := kubectlapi.Call[kubectlapi.Undeleted](t.Context(), r.client(), kubectlapi.OpUndelete, "guess", kubectlapi.Query{Volume: r.volume.ID}); err == nil || !strings.Contains(err.Error(), "has no deleted volume") {
		t.Errorf("knowing the volume's ID gives %v", err)
	}

	r.match(`\nshop +first +data `, r.run("deleted", "-A"))
	r.put(namespacePath, `{"metadata": {"uid": "second", "annotations": {"csi.nilfs.io/inherits": "other, first"}}}`)
	r.run("undelete", "data")
}
