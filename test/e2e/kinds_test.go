//go:build e2e

package e2e

import (
	"fmt"
	"os"
	"path"
	"strconv"
	"strings"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/lab"
)

// device gives the path at which the kubelet has a block volume for its one pod.
func (u tenant) device(v volume, pod string) string {
	u.Helper()
	uid := u.get("pod/"+pod, ".metadata.uid")
	return path.Join(lab.KubeletDir, "plugins/kubernetes.io/csi/volumeDevices/publish", strings.TrimPrefix(v.object, "pv/"), uid)
}

// blockVolume keeps ext4 in a block claim. The tools are the node's, since the pods have only busybox.
func blockVolume(u tenant) {
	u.example("block")
	u.awaitReady("disk")
	disk := u.volume("disk")
	const size = "blockdev --getsize64 /dev/disk0"
	u.equal("the device's size", u.sh("disk", size), strconv.Itoa(64<<20))
	device, dir := u.device(disk, "disk"), "/tmp/"+u.namespace
	// It stays mounted, so the snapshot is of a file system in use.
	first := u.onNode(u.node, fmt.Sprintf(`mkfs.ext4 -q %[1]s; mkdir %[2]s; mount -t ext4 %[1]s %[2]s; cd %[2]s
head -c 1000000 /dev/urandom >blob; sync blob .; sha256sum blob`, device, dir))
	u.snapshot("disk", "disk")
	u.onNode(u.node, fmt.Sprintf("echo later >%[1]s/blob; umount %[1]s", dir))

	example, err := os.ReadFile("examples/block.yaml")
	_, manifest, _ := strings.Cut(u.must(string(example), err), "---\n")
	u.apply(claim("restored", "nilfs", "64Mi", "volumeMode: Block", fromSnapshot("disk")),
		strings.NewReplacer("\n  name: disk", "\n  name: restored", "claimName: disk", "claimName: restored").Replace(manifest))
	u.kubectl("patch", "pvc/disk", "--patch", `{"spec": {"resources": {"requests": {"storage": "96Mi"}}}}`)
	u.awaitReady("restored")
	restored := u.volume("restored")
	u.equal("the restore", u.onNode(u.node, fmt.Sprintf(`mount -t ext4 %[1]s %[2]s; (cd %[2]s; sha256sum blob); umount %[2]s`,
		u.device(restored, "restored"), dir)), first)
	u.onNode(u.node, "e2fsck -fn "+u.device(restored, "restored"))
	u.equal("ext4's magic number in the pod", u.sh("restored", "od -An -tx1 -j1080 -N2 /dev/disk0 | tr -d ' '"), "53ef")

	u.awaitField("pvc/disk", ".status.capacity.storage", "96Mi")
	u.equal("the grown device's size", u.sh("disk", size), strconv.Itoa(96<<20))
	u.remove("pod/disk", "pod/restored", "volumesnapshot/disk", "pvc/disk", "pvc/restored")
	u.awaitRemoved(disk, restored)
}

func (u tenant) awaitRemoved(volumes ...volume) {
	u.Helper()
	for _, v := range volumes {
		u.await(func() error {
			if u.stored(v) {
				return fmt.Errorf("%s is still there", v.dir())
			}
			return nil
		})
	}
}

// groupSnapshot reads the members through ReadOnlyMany restores, which outlive the group.
func groupSnapshot(u tenant) {
	u.example("group-app")
	u.awaitReady("database")
	volumes := map[string]volume{"journal": u.volume("journal"), "tables": u.volume("tables")}
	u.sh("database", `(i=0; while i=$((i+1)); do echo $i >>/journal/n; echo $i >>/tables/n; sleep 0.2; done) </dev/null >/dev/null 2>&1 &
until [ -s /tables/n ]; do sleep 0.2; done`)
	u.example("group-snapshot")
	u.awaitField("volumegroupsnapshot/database", ".status.readyToUse", "true")
	content := "volumegroupsnapshotcontent/" + u.get("volumegroupsnapshot/database", ".status.boundVolumeGroupSnapshotContentName")
	for name := range volumes {
		var member string
		u.await(func() error {
			if member = u.get("volumesnapshots", `.items[?(@.spec.source.persistentVolumeClaimName=="`+name+`")].metadata.name`); member == "" {
				return fmt.Errorf("claim %s has no VolumeSnapshot", name)
			}
			return nil
		})
		u.awaitSnapshot(member)
		u.apply(strings.Replace(claim(name+"-then", "nilfs", "64Mi", fromSnapshot(member)), "ReadWriteOnce", "ReadOnlyMany", 1))
	}
	u.kubectl("delete", "pod/database", "--wait=false")
	example, err := os.ReadFile("examples/group-app.yaml")
	manifests := strings.Split(u.must(string(example), err), "---\n")
	u.apply(strings.NewReplacer("name: database", "name: reader", "claimName: tables", "claimName: tables-then, readOnly: true",
		"claimName: journal", "claimName: journal-then, readOnly: true").Replace(manifests[len(manifests)-1]))
	u.awaitReady("reader")
	u.remove("volumegroupsnapshot/database")
	u.awaitGone(content)

	var journal, tables int
	_, err = fmt.Sscan(u.sh("reader", "wc -l </journal/n; wc -l </tables/n"), &journal, &tables)
	if err != nil || tables == 0 || journal != tables && journal != tables+1 {
		u.Fatalf("the journal has %d lines and the tables %d (%v)", journal, tables, err)
	}
	then := u.volume("tables-then")
	u.equal("the names of a read-only restore's image", u.onNode(u.node, "stat -c %h "+then.dir()+"/volume.img"), "2")
	u.remove("pod/reader", "pvc/tables", "pvc/journal", "pvc/tables-then", "pvc/journal-then")
	u.awaitRemoved(then, volumes["tables"], volumes["journal"])
}

func modifyVolume(u tenant) {
	// Both nodes' tenants run at once, and a class is not in a namespace.
	class := "volumeattributesclass/" + u.namespace
	example, err := os.ReadFile("examples/attributes.yaml")
	u.apply(strings.ReplaceAll(u.must(string(example), err), "one-week", u.namespace), claim("data", "nilfs", "64Mi"), pod("app", "data", idle))
	defer u.kubectl("delete", class, "--wait=false")
	u.awaitReady("app")
	data, before := u.volume("data"), u.sh("app", writeUnsynced)
	u.kubectl("patch", "pvc/data", "--patch", fmt.Sprintf(`{"spec": {"volumeAttributesClassName": %q}}`, u.namespace))
	u.awaitField("pvc/data", ".status.currentVolumeAttributesClassName", u.namespace)
	record := u.onNode(u.node, "cat "+data.dir()+"/volume.json")
	for _, setting := range []string{`"history": "168h0m0s"`, `"minHistory": "10m0s"`, `"cleanerPolicy": "greedy"`} {
		if !strings.Contains(record, setting) {
			u.Errorf("the record lacks %s:\n%s", setting, record)
		}
	}
	u.equal("the volume", u.sh("app", digest), before)
}

func inlineVolume(u tenant) {
	example, err := os.ReadFile("examples/inline.yaml")
	manifest := u.must(string(example), err)
	u.apply(manifest, strings.NewReplacer("name: inline", "name: greedy", "64Mi", "2Gi").Replace(manifest))
	u.awaitReady("inline")
	u.equal("a new file's owner", u.sh("inline", "echo >/data/f; stat -c %u:%g /data/f"), "1000:1000")
	record := u.onNode(u.node, "grep -ls "+u.get("pod/inline", ".metadata.uid")+" "+poolDir+"/volumes/*/volume.json")
	u.awaitEvent("greedy", "FailedMount", "that the administrator allows")
	u.remove("pod/inline", "pod/greedy")
	u.awaitRemoved(volume{handle: path.Base(path.Dir(record)), node: u.node})
}
