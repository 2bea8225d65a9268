//go:build e2e

package e2e

import (
	"fmt"
	"strconv"
	"strings"
	"testing"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/lab"
)

// examples follows a volume's life, through the files that the docs point to.
func examples(u tenant) {
	u.example("app", "ephemeral")
	u.awaitReady("app", "scratch")
	data, scratch := u.volume("data"), u.volume("scratch-data")
	u.equal("the volume's node", data.node.Name, u.node.Name)
	fsType := u.sh("app", `awk '$2 == "/data" { print $3 }' /proc/mounts`)
	if !strings.HasPrefix(fsType, map[lab.Node]string{lab.Kernel: "nilfs2", lab.FUSE: "fuse"}[u.node]) {
		u.Fatalf("the volume is mounted as %q", fsType)
	}
	u.equal("a new file's owner", u.sh("scratch", "echo >/data/f; stat -c %u:%g /data/f"), "1000:1000")
	u.kubectl("delete", "pod/scratch", "--wait=false")

	first := u.sh("app", writeUnsynced)
	u.example("snapshot")
	content := u.awaitSnapshot("first")
	u.equal("the snapshots in lscp", countSnapshots(u, data), "1")
	second := u.sh("app", writeUnsynced)
	u.example("restore", "clone")
	u.awaitReady("restored", "clone")
	u.equal("the restore", u.sh("restored", digest), first)
	u.equal("the clone", u.sh("clone", digest), second)

	grow(u)
	u.equal("the grown volume", u.sh("app", digest), second)

	// One claim goes after its snapshot, and one before.
	clone := u.volume("clone")
	cloneContent := u.snapshot("of-clone", "clone")
	u.remove("volumesnapshot/of-clone")
	u.awaitGone(cloneContent)
	u.equal("the snapshots in lscp after a delete", countSnapshots(u, clone), "0")
	u.remove("pod/app", "pod/clone", "pvc/data", "pvc/clone")
	u.awaitGone(data.object, clone.object, scratch.object)
	u.apply(claim("late", "nilfs", "1Gi", fromSnapshot("first")), pod("late", "late", idle))
	u.awaitReady("late")
	u.equal("the restore from a deleted claim's snapshot", u.sh("late", digest), first)
	u.remove("volumesnapshot/first")
	u.awaitGone(content)
	for _, v := range []volume{data, clone, scratch} {
		if u.stored(v) {
			u.Errorf("%s is still there", v.dir())
		}
	}
}

// countSnapshots asks nilfs-utils where the kernel has the volume, and
// otherwise the driver's own lscp.
func countSnapshots(u tenant, v volume) string {
	u.Helper()
	var list string
	if v.node == lab.Kernel {
		list = u.onNode(v.node, "lscp -s $(losetup --noheadings --output NAME --associated "+v.dir()+"/volume.img)")
	} else {
		d := driver(u.T)
		dir := u.onNode(v.node, "findmnt --list --noheadings --output TARGET | grep -m1 /"+strings.TrimPrefix(v.object, "pv/")+"/mount")
		list = d.kubectl("exec", d.podOn(v.node, "node"), "--", "nilfs-csi", "lscp", "-s", dir)
	}
	return strconv.Itoa(strings.Count(list, " ss "))
}

// grow doubles the example's claim under its running pod.
func grow(u tenant) {
	u.Helper()
	size := func() int {
		kib, err := strconv.Atoi(u.sh("app", `df -Pk /data | awk 'END { print $2 }'`))
		u.must("", err)
		return kib << 10
	}
	before := size()
	u.kubectl("patch", "pvc/data", "--patch", `{"spec": {"resources": {"requests": {"storage": "2Gi"}}}}`)
	u.awaitField("pvc/data", ".status.capacity.storage", "2Gi")
	if after := size(); before >= 2<<30 || after < 2<<30 {
		u.Fatalf("the file system went from %d to %d bytes", before, after)
	}
	u.equal("the pod's restarts", u.get("pod/app", ".status.containerStatuses[0].restartCount"), "0")
}

// fill takes all of a node's disk but some MiB, until undo is called.
func (c client) fill(n lab.Node, leave int) (undo func()) {
	c.Helper()
	c.onNode(n, fmt.Sprintf("fallocate -l $(($(df --output=avail -BM /var | tr -dc 0-9) - %d))M /var/filler", leave))
	return func() { c.onNode(n, "rm /var/filler") }
}

func placement(t *testing.T) {
	u := newTenant(t, anywhere)
	u.apply(`apiVersion: storage.k8s.io/v1
kind: StorageClass
metadata: {name: immediate}
provisioner: csi.nilfs.io
volumeBindingMode: Immediate`, claim("eager", "immediate", "64Mi"))
	defer u.remove("storageclass/immediate")
	eager := u.volume("eager")
	u.snapshot("eager", "eager")
	for _, n := range lab.Nodes {
		if u.stored(volume{handle: eager.handle, node: n}) != (n == eager.node) {
			t.Errorf("volume %s is not on its own node alone", eager.handle)
		}
	}

	// Each claim starts out as the scheduler leaves it when its view is stale.
	selected := func(name string, n lab.Node) {
		u.kubectl("annotate", "pvc/"+name, "volume.kubernetes.io/selected-node="+n.Name)
	}
	other := otherNode[eager.node]
	u.apply(claim("restored", "nilfs", "64Mi", fromSnapshot("eager")))
	selected("restored", other)
	u.apply(pod("restored", "restored", idle))
	u.awaitReady("restored")
	u.equal("the node of a restore's pod", u.get("pod/restored", ".spec.nodeName"), other.Name)

	defer u.fill(other, 2048)()
	u.apply(claim("large", "nilfs", "4Gi"))
	selected("large", other)
	u.awaitEvent("large", "ProvisioningFailed", "ResourceExhausted")
	u.apply(pod("large", "large", idle))
	u.awaitReady("large")
	u.equal("the node of a pod too large for the other", u.get("pod/large", ".spec.nodeName"), eager.node.Name)
}

// diskPressure deletes a volume on a node that the kubelet finds short of disk.
func diskPressure(u tenant) {
	u.apply(claim("data", "nilfs", "64Mi"))
	u.kubectl("annotate", "pvc/data", "volume.kubernetes.io/selected-node="+u.node.Name)
	v := u.volume("data")
	d, node := driver(u.T), "node/"+u.node.Name
	const pressure = `.spec.taints[?(@.key=="node.kubernetes.io/disk-pressure")].effect`
	func() {
		defer u.fill(u.node, 512)()
		u.awaitField(node, pressure, "NoSchedule")
		// The plugin must also be able to start there.
		d.remove("pod/" + d.podOn(u.node, "node"))
		u.remove("pvc/data")
		u.awaitGone(v.object)
		u.equal("the taint", u.get(node, pressure), "NoSchedule")
		if u.stored(v) {
			u.Errorf("%s is still there", v.dir())
		}
	}()
	u.kubectl("wait", timeoutFlag, "--for=condition=DiskPressure=false", node)
	d.awaitDriver()
}
