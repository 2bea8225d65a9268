//go:build e2e

package e2e

import (
	"fmt"
	"strings"
)

// velero replays the objects that Velero makes to back a claim up with its data mover, and to restore it.
func velero(u tenant) {
	u.apply(claim("origin", "nilfs", "64Mi"))
	u.kubectl("annotate", "pvc/origin", "volume.kubernetes.io/selected-node="+u.node.Name)
	u.volume("origin")
	// The claim to back up was once restored from a past moment, and still says so.
	u.apply(annotatedClaim("data", "3Gi", "", "dataSource: {kind: PersistentVolumeClaim, name: origin}"), pod("app", "data", idle))
	u.awaitReady("app")
	backUpWithMover(u, newTenant(u.T, anywhere), u.sh("app", writeSynced))
	restoreForMover(u)
}

// annotatedClaim asks for the first checkpoint, in which a volume is empty.
func annotatedClaim(name, size, labels string, more ...string) string {
	return strings.Replace(claim(name, "nilfs", size, more...), "{name: "+name+"}",
		fmt.Sprintf("{name: %s, annotations: {csi.nilfs.io/at: 'cp:1'}, labels: {%s}}", name, labels), 1)
}

// adopt moves a snapshot into the namespace, by a new content for the same handle.
func (u tenant) adopt(from tenant, name string) (content string) {
	u.Helper()
	old := from.awaitSnapshot(name)
	handle := u.get(old, ".status.snapshotHandle")
	u.kubectl("patch", old, "--type=merge", "--patch", `{"spec": {"deletionPolicy": "Retain"}}`)
	u.apply(fmt.Sprintf(`apiVersion: snapshot.storage.k8s.io/v1
kind: VolumeSnapshotContent
metadata: {name: %[1]s-%[2]s}
spec:
  driver: csi.nilfs.io
  deletionPolicy: Delete
  volumeSnapshotClassName: nilfs
  source: {snapshotHandle: %[3]q}
  volumeSnapshotRef: {namespace: %[1]s, name: %[2]s}
---
apiVersion: snapshot.storage.k8s.io/v1
kind: VolumeSnapshot
metadata: {name: %[2]s}
spec: {volumeSnapshotClassName: nilfs, source: {volumeSnapshotContentName: %[1]s-%[2]s}}`, u.namespace, name, handle))
	from.remove("volumesnapshot/"+name, old)
	return u.awaitSnapshot(name)
}

// backUpWithMover has a pod read a snapshot of the claim, on a pool too full for a copy.
func backUpWithMover(u, mover tenant, want string) {
	// Some operators give a snapshot all the annotations of its claim.
	inherited := strings.Trim(u.get("pvc/data", ".metadata.annotations"), "{}")
	u.apply(snapshotAt("backup", inherited))
	content := mover.adopt(u, "backup")
	defer u.fill(u.node, 2048)()
	mover.apply(strings.Replace(claim("backup", "nilfs-backup", "3Gi", fromSnapshot("backup")), "ReadWriteOnce", "ReadOnlyMany", 1),
		strings.Replace(pod("backup", "backup", idle), "claimName: backup", "claimName: backup, readOnly: true", 1))
	mover.awaitReady("backup")
	u.equal("the mover's node", mover.get("pod/backup", ".spec.nodeName"), u.node.Name)
	u.equal("what the mover reads", mover.sh("backup", digest), want)
	reader := mover.volume("backup")
	mover.remove("pod/backup", "pvc/backup", "volumesnapshot/backup")
	mover.awaitGone(content, reader.object)
	u.equal("the snapshots in lscp", countSnapshots(u, u.volume("data")), "0")
}

// restoreForMover makes the claim anew, as it was saved but for its source, and fills it.
func restoreForMover(u tenant) {
	u.remove("pod/app", "pvc/data")
	u.apply(annotatedClaim("data", "3Gi", "velero.io/backup-name: nightly, velero.io/restore-name: today"), pod("app", "data", idle))
	u.awaitReady("app")
	u.equal("the new claim's files", u.sh("app", "ls -A /data"), "")
	written := u.sh("app", writeSynced)
	u.equal("the restored claim", u.sh("app", digest), written)
}
