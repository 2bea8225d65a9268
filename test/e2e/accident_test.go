//go:build e2e

package e2e

import (
	"encoding/json"
	"fmt"
	"regexp"
	"testing"

	"github.com/nilfs-csi/nilfs-csi/internal/api/kubectlapi"
)

func largeAccident(t *testing.T) {
	usePlugin(t)
	onEachNode(func(u tenant) { undelete(u, undoRemoval(u)) })(t)
}

const (
	// fillAndLog takes 80% of a claim of 96 MiB, and then keeps writing.
	fillAndLog = `cd /data; mkdir -m 750 reports; head -c 512k /dev/urandom >reports/0
for i in $(seq 152); do { echo $i; cat reports/0; } >reports/$i; done; sync reports; touch started
while sleep 1; do date >>log; sync log; done`
	// describeReports covers contents, owners, modes and times.
	describeReports = `cd /data; { cat reports/*; stat -c '%n %u %g %a %Y' reports reports/*; } | md5sum`
)

// undoRemoval gives the description of the files that it has lost and got back.
func undoRemoval(u tenant) string {
	u.apply(storageClass(u.namespace, "keepDeleted: 1d"), claim("data", u.namespace, "96Mi"), pod("app", "data", fillAndLog))
	u.Cleanup(func() { u.remove("storageclass/" + u.namespace) })
	u.awaitReady("app")
	want := u.sh("app", `until [ -e /data/started ]; do sleep 1; done; `+describeReports)
	u.sh("app", "rm -rf /data/reports")

	u.kubectl("create", "rolebinding", "reader", "--clusterrole", "nilfs-csi-read-files", "--user", u.namespace)
	u.nilfsRefuses("nilfs-csi-change-history", "undo", "data", "--as="+u.namespace)
	u.find(`154 restored`, u.nilfs("undo", "data"))
	u.equal("the files after the undo", u.sh("app", describeReports), want)
	u.awaitEvent("data", "LargeLoss", "153 files removed, 76.5 MiB")
	u.awaitEvent("data", "LargeLoss", "kubectl nilfs undo data --at cp:")
	var status kubectlapi.Status
	if u.must("", json.Unmarshal([]byte(u.nilfs("status", "data", "-o", "json")), &status)); status.Borrowed == 0 {
		u.Fatalf("two copies of the files fit without a loan: %+v", status)
	}
	return want
}

func undelete(u tenant, want string) {
	old := u.volume("data")
	u.kubectl("delete", "pvc/data", "--wait=false")
	u.nilfsRefuses("kubectl nilfs undelete data", "restore", "data", "--at", "now", "--to", "new")
	u.remove("pod/app")
	u.awaitGone("pvc/data", old.object)
	u.find(`data +96 MiB .*`+regexp.QuoteMeta(old.handle), u.nilfs("deleted"))
	newTenant(u.T, u.node).nilfsRefuses("no deleted claim data", "undelete", "data")

	u.nilfs("undelete", "data")
	u.apply(pod("app", "data", idle))
	u.awaitReady("app")
	u.equal("the files of the claim that is back", u.sh("app", "cd /data; ls reports | wc -l"), "153")
	u.find(`153 files removed`, u.nilfs("history", "data"))
	u.nilfs("undo", "data:reports", "--overwrite") // the kubelet has given the pod's group more rights
	u.equal("their contents", u.sh("app", describeReports), want)

	// It is a claim like any other: its settings can change, and its deletion is final without keepDeleted.
	back := u.volume("data")
	u.apply(fmt.Sprintf(`apiVersion: storage.k8s.io/v1
kind: VolumeAttributesClass
metadata: {name: %s}
driverName: csi.nilfs.io
parameters: {keepDeleted: "0"}`, u.namespace))
	u.kubectl("patch", "pvc/data", "--patch", `{"spec": {"volumeAttributesClassName": "`+u.namespace+`"}}`)
	u.awaitField("pvc/data", ".status.currentVolumeAttributesClassName", u.namespace)
	u.remove("pod/app", "pvc/data")
	u.awaitGone(back.object)
	u.kubectl("delete", "volumeattributesclass/"+u.namespace, "--wait=false")
	if u.stored(back) {
		u.Fatal("the volume is still on its node")
	}
}
