//go:build e2e

package e2e

import (
	"crypto/rand"
	"fmt"
	"path"
	"strings"
	"testing"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/lab"
)

const poolDir = "/var/lib/nilfs-csi"

// anywhere is the node of a tenant whose pods the scheduler places freely.
var anywhere = lab.Node{Backend: "any"}

var otherNode = map[lab.Node]lab.Node{lab.Kernel: lab.FUSE, lab.FUSE: lab.Kernel}

// tenant has a namespace under the restricted Pod Security Standard, whose
// pods all go to one node. So the examples need no change to be tried on each.
type tenant struct {
	client
	node lab.Node
}

func newTenant(t *testing.T, n lab.Node) tenant {
	t.Helper()
	u := tenant{client{t, n.Backend + "-" + strings.ToLower(rand.Text()[:6])}, n}
	selector := "kubernetes.io/hostname=" + n.Backend
	if n == anywhere {
		selector = ""
	}
	u.apply(fmt.Sprintf(`apiVersion: v1
kind: Namespace
metadata:
  name: %s
  labels: {e2e: tenant, pod-security.kubernetes.io/enforce: restricted}
  annotations: {scheduler.alpha.kubernetes.io/node-selector: %q}`, u.namespace, selector))
	t.Cleanup(func() {
		if !t.Failed() {
			u.kubectl("delete", "namespace", u.namespace, "--wait=false", "--ignore-not-found")
		}
	})
	u.kubectl("wait", timeoutFlag, "--for=create", "serviceaccount/default")
	return u
}

// tenants gives one for each node, for a scenario that disturbs both.
func tenants(t *testing.T) []tenant {
	t.Helper()
	var all []tenant
	for _, n := range lab.Nodes {
		all = append(all, newTenant(t, n))
	}
	return all
}

// example applies files of the examples directory.
func (u tenant) example(names ...string) {
	u.Helper()
	for _, name := range names {
		u.kubectl("apply", "--filename", "examples/"+name+".yaml")
	}
}

// volume is a claim's PersistentVolume.
type volume struct {
	object string // as kubectl names it
	handle string
	node   lab.Node
}

func (v volume) dir() string {
	return path.Join(poolDir, "volumes", v.handle[strings.LastIndex(v.handle, ":")+1:])
}

func (u tenant) volume(claim string) volume {
	u.Helper()
	u.awaitField("pvc/"+claim, ".status.phase", "Bound")
	v := volume{object: "pv/" + u.get("pvc/"+claim, ".spec.volumeName")}
	v.handle = u.get(v.object, ".spec.csi.volumeHandle")
	for _, n := range lab.Nodes {
		if strings.HasPrefix(v.handle, "vol:"+n.Backend) {
			v.node = n
		}
	}
	return v
}

// stored reports whether the volume's node has anything of it.
func (u tenant) stored(v volume) bool {
	u.Helper()
	return u.onNode(v.node, "test ! -e "+v.dir()+" || echo yes") == "yes"
}

// snapshot takes a snapshot of a claim, and gives its VolumeSnapshotContent.
func (u tenant) snapshot(name, claim string) string {
	u.Helper()
	u.apply(fmt.Sprintf(`apiVersion: snapshot.storage.k8s.io/v1
kind: VolumeSnapshot
metadata: {name: %s}
spec: {source: {persistentVolumeClaimName: %s}}`, name, claim))
	return u.awaitSnapshot(name)
}

func (u tenant) awaitSnapshot(name string) string {
	u.Helper()
	u.awaitField("volumesnapshot/"+name, ".status.readyToUse", "true")
	return "volumesnapshotcontent/" + u.get("volumesnapshot/"+name, ".status.boundVolumeSnapshotContentName")
}

// claim gives a manifest. Each of more is a line of its spec.
func claim(name, class, size string, more ...string) string {
	return fmt.Sprintf(`apiVersion: v1
kind: PersistentVolumeClaim
metadata: {name: %s}
spec:
  storageClassName: %s
  accessModes: [ReadWriteOnce]
  resources: {requests: {storage: %s}}
  %s`, name, class, size, strings.Join(more, "\n  "))
}

func storageClass(name, parameters string) string {
	return fmt.Sprintf(`apiVersion: storage.k8s.io/v1
kind: StorageClass
metadata: {name: %s}
provisioner: csi.nilfs.io
volumeBindingMode: WaitForFirstConsumer
parameters: {%s}`, name, parameters)
}

func fromSnapshot(name string) string {
	return "dataSource: {apiGroup: snapshot.storage.k8s.io, kind: VolumeSnapshot, name: " + name + "}"
}

// on gives the line of a pod's spec that puts it on a node.
func on(n lab.Node) string { return "nodeSelector: {kubernetes.io/hostname: " + n.Backend + "}" }

// idle is the script of a pod that waits for kubectl exec.
const idle = "sleep 2147483647"

// pod gives the manifest of a pod that runs a script with a claim, if one is
// named, at /data. Each of more is a line of its spec.
func pod(name, claim, script string, more ...string) string {
	source := "persistentVolumeClaim: {claimName: " + claim + "}"
	if claim == "" {
		source = "emptyDir: {}"
	}
	return fmt.Sprintf(`apiVersion: v1
kind: Pod
metadata: {name: %s}
spec:
  automountServiceAccountToken: false
  terminationGracePeriodSeconds: 1
  securityContext: {runAsNonRoot: true, runAsUser: 1000, fsGroup: 1000, seccompProfile: {type: RuntimeDefault}}
  containers:
    - name: app
      image: %s
      command: [sh, -ec, %q]
      securityContext: {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
      volumeMounts: [{name: data, mountPath: /data}]
  volumes: [{name: data, %s}]
  %s`, name, lab.Busybox, strings.ReplaceAll(script, "$", "$$"), source, strings.Join(more, "\n  "))
}

// Scripts for a pod with a volume.
const (
	digest = "cd /data; sha256sum blob"
	// writeUnsynced leaves it to the driver to flush before a snapshot.
	writeUnsynced = "head -c 1000000 /dev/urandom >/data/blob; " + digest
	writeSynced   = writeUnsynced + "; sync blob ."
)
