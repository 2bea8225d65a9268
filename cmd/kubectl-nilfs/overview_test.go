package main

import (
	"strings"
	"testing"
)

func TestStatusAndNodesCoverTheCluster(t *testing.T) {
	r := newRig(t)
	r.put("/api/v1/persistentvolumeclaims", strings.Replace(r.get(claimsPath), `"name": "data"`, `"name": "data", "namespace": "shop"`, 1))
	r.match(`^NAMESPACE +NAME .*\nshop +data +node-a +not mounted +16 MiB`, r.run("status", "-A", "--namespace=other"))
	r.refuses("either", "status", "-A", "data")
	r.match(`\nnode-a +\w+ +default .* 16 MiB .* 1 +0 +- +- +\S+\n`, r.run("nodes"))
	r.refuses("ClusterRoleBinding", "nodes", "--as=tenant", "--as-group=get timelines/proxy.csi.nilfs.io shop/-")

	r.node.Stop()
	if out, err := r.try("", "status", "-A"); err == nil || !strings.Contains(err.Error(), "shop/data: ") {
		t.Errorf("without its node, status gives %q, %v", out, err)
	}
}

// install gives the rig the objects of a sound installation.
func (r *rig) install() {
	for path, object := range map[string]string{
		"/apis/storage.k8s.io/v1/csidrivers/csi.nilfs.io": `{}`,
		"/apis/storage.k8s.io/v1/csinodes":                `{"items": [{"metadata": {"name": "node-a"}, "spec": {"drivers": [{"name": "csi.nilfs.io"}]}}]}`,
		"/apis/storage.k8s.io/v1/storageclasses":          `{"items": [{"metadata": {"name": "nilfs"}, "provisioner": "csi.nilfs.io"}]}`,
		"/apis/coordination.k8s.io/v1/leases":             `{"items": [{"spec": {"holderIdentity": "a", "leaseDurationSeconds": 15, "renewTime": "2026-03-01T10:00:00.000000Z"}}]}`,
		"/apis/snapshot.storage.k8s.io/v1/volumesnapshotclasses": `{"items": [
			{"metadata": {"name": "nilfs", "annotations": {"snapshot.storage.kubernetes.io/is-default-class": "true"}}, "driver": "csi.nilfs.io"}]}`,
		"/api/v1/namespaces/ns/events": `{"items": [{"reason": "FailedMount", "message": "hostPath type check failed: /var/lib/kubelet/plugins_registry is not a directory"}]}`,
		"/api/v1/pods": `{"items": [
			{"metadata": {"name": "c", "labels": {"app.kubernetes.io/component": "controller"}}, "status": {"conditions": [{"type": "Ready", "status": "True"}]}},
			{"spec": {"containers": [{"image": "sig-storage/snapshot-controller:v8"}]}, "status": {"conditions": [{"type": "Ready", "status": "True"}]}},
			{"metadata": {"name": "n", "namespace": "ns", "labels": {"app.kubernetes.io/component": "node"}},
			 "spec": {"nodeName": "node-a", "volumes": [{"name": "kubelet", "hostPath": {"path": "/var/lib/kubelet"}}]},
			 "status": {"conditions": [{"status": "True", "type": "Ready"}]}}]}`,
	} {
		r.put(path, object)
	}
}

func TestDoctorNamesEachFaultAndItsRemedy(t *testing.T) {
	r := newRig(t)
	r.install()
	r.match(`(?s)ok +pods: 1 controller and 1 node plugin are ready.*ok +kubelets.*ok +snapshot controller.*ok +plugin API.* node node-a`, r.run("doctor"))
	for _, c := range []struct{ path, old, broken, want string }{
		{"/apis/storage.k8s.io/v1/csidrivers/csi.nilfs.io", "{}", "", `failed +driver: .*\n.*Install the chart`},
		{"/apis/storage.k8s.io/v1/csinodes", "csi.nilfs.io", "other", `failed +node node-a: .* has not found it in /var/lib/kubelet.\n.*kubeletDir`},
		{"/api/v1/pods", `"True", "type"`, `"False", "type"`, `failed +pod n: The kubelet's directory on node-a is not /var/lib/kubelet.*\n.*kubeletDir`},
		{"/api/v1/pods", "snapshot-controller", "other", `failed +snapshot controller: .*\n.*snapshotController.enabled`},
		{"/api/v1/pods", `"controller"`, `"other"`, `failed +pods: The deployment nilfs-csi-controller has no pod`},
	} {
		r.put(c.path, strings.Replace(r.get(c.path), c.old, c.broken, 1))
		out, err := r.try("", "doctor")
		if r.match(c.want, out); err == nil || err.Error() != "1 check failed" {
			t.Errorf("with %s for %s, it ends with %v:\n%s", c.broken, c.old, err, out)
		}
		r.install()
	}

	r.put("/apis/snapshot.storage.k8s.io/v1/volumesnapshotclasses", "")
	r.match(`warning +snapshot classes: The cluster has no CRDs`, r.run("doctor"))
	store := t.TempDir()
	r.AddStore("main", "file://"+store, nil)
	r.match(`ok +archive main: The store answers`, r.run("doctor"))
	r.AddStore("broken", "ftp://somewhere", nil)
	out, _ := r.try("", "doctor")
	r.match(`failed +archive broken: .*\n.*url`, out)
	out, _ = r.try("", "doctor", "--as=tenant")
	r.match(`warning +pools, classes and archives: Not checked`, out)
}
