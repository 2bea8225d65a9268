//go:build e2e

package e2e

import (
	"fmt"
	"strings"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/lab"
)

// mistakes are what users and their tools do wrong. None may leave an object stuck.
func mistakes(u tenant) {
	u.apply(fmt.Sprintf(`apiVersion: storage.k8s.io/v1
kind: StorageClass
metadata: {name: %s}
provisioner: csi.nilfs.io
volumeBindingMode: WaitForFirstConsumer
parameters: {histroy: 1h}`, u.namespace), claim("misspelt", u.namespace, "64Mi"), pod("misspelt", "misspelt", idle),
		strings.Replace(claim("modes", "nilfs-backup", "64Mi"), "[ReadWriteOnce]", "[ReadOnlyMany, ReadWriteOnce]", 1),
		claim("data", "nilfs", "64Mi"), pod("app", "data", idle))
	u.awaitEvent("misspelt", "ProvisioningFailed", `unknown parameter "histroy"`)
	u.awaitEvent("modes", "ProvisioningFailed", "list ReadWriteOnce before ReadOnlyMany")
	u.remove("pod/misspelt", "pvc/misspelt", "pvc/modes", "storageclass/"+u.namespace)
	u.awaitReady("app")

	correctedSize(u)
	frozenByAHook(u)
}

func correctedSize(u tenant) {
	resize := func(size string) {
		u.kubectl("patch", "pvc/data", "--patch", `{"spec": {"resources": {"requests": {"storage": "`+size+`"}}}}`)
	}
	resize("160Ti")
	u.awaitField("pvc/data", ".status.allocatedResourceStatuses.storage", "ControllerResizeInfeasible")
	u.awaitEvent("data", "VolumeResizeFailed", " TiB more")
	resize("160Mi")
	u.awaitField("pvc/data", ".status.capacity.storage", "160Mi")
}

// frozenByAHook does what a backup's pre-hook would, and takes its snapshot as a mere editor of the namespace.
func frozenByAHook(u tenant) {
	dir := u.onNode(u.node, "findmnt --list --noheadings --output TARGET | grep -m1 /"+strings.TrimPrefix(u.volume("data").object, "pv/")+"/mount")
	want := u.sh("app", writeSynced)
	_, err := u.node.Run(u.Context(), "fsfreeze --freeze "+dir)
	if frozen := err == nil; frozen != (u.node == lab.Kernel) {
		u.Fatalf("fsfreeze: %v", err)
	}
	u.kubectl("create", "rolebinding", "editor", "--clusterrole", "edit", "--user", u.namespace)
	u.await(func() error {
		_, err := u.tryWithInput(snapshotAt("hooked", ""), "create", "--validate=false", "--filename=-", "--as="+u.namespace)
		return err
	})
	if u.node == lab.Kernel {
		u.await(func() error {
			if message := u.get("volumesnapshot/hooked", ".status.error.message"); !strings.Contains(message, "remove any backup hook") {
				return fmt.Errorf("the snapshot of a frozen volume says %q", message)
			}
			return nil
		})
		u.onNode(u.node, "fsfreeze --unfreeze "+dir)
	}
	u.awaitSnapshot("hooked")
	u.equal("the volume", u.sh("app", digest), want)
}
