package moves

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/container-storage-interface/spec/lib/go/csi"
	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/nilfs-csi/nilfs-csi/internal/api"
	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/api/kubectlapi"
	"github.com/nilfs-csi/nilfs-csi/internal/controller/mover"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/drivertest"
)

// claim has a PersistentVolume of the same name, and at times a pod of that name too.
type claim struct {
	rig
	name string
	// volume is as the node sees it that had it last.
	volume drivertest.Volume
}

// claim does what the provisioner would. The parameters are names and values in turn.
func (r rig) claim(s drivertest.Spec, n *process, parameters ...string) *claim {
	r.t.Helper()
	s.Size, s.Parameters = cmp.Or(s.Size, 32*mib), map[string]string{api.ClaimNamespaceKey: "shop", api.ClaimNameKey: s.Name}
	for i := 1; i < len(parameters); i += 2 {
		s.Parameters[parameters[i-1]] = parameters[i]
	}
	var pvc corev1.PersistentVolumeClaim
	r.must(json.Unmarshal(r.do("POST", shop+"/persistentvolumeclaims", `{"metadata": {"name": %q},
"spec": {"storageClassName": "nilfs", "accessModes": ["ReadWriteOnce"], "resources": {"requests": {"storage": %d}}}}`, s.Name, s.Size), &pvc))
	request := s.Request()
	request.Name, request.AccessibilityRequirements = "pvc-"+string(pvc.UID), &csi.TopologyRequirement{Requisite: []*csi.Topology{topology(n)}}
	var response *csi.CreateVolumeResponse
	r.await(func() (err error) { response, err = n.CreateVolume(r.t.Context(), request); return err })
	c := &claim{r, s.Name, n.Volume(response.GetVolume().GetVolumeId(), s.Access)}
	affinity, err := json.Marshal(mover.AffinityFor(ids.Node(n.NodeID)))
	r.must(err)
	r.do("POST", "/api/v1/persistentvolumes", `{"metadata": {"name": %q, "labels": {"team": "shop"}, "annotations": {"note": "kept"}, "finalizers": ["example.com/theirs"]},
"spec": {"storageClassName": "nilfs", "accessModes": ["ReadWriteOnce"], "capacity": {"storage": %d}, "persistentVolumeReclaimPolicy": "Delete", "mountOptions": ["noatime"],
"csi": {"driver": "csi.nilfs.io", "volumeHandle": %q}, "nodeAffinity": %s, "claimRef": {"namespace": "shop", "name": %q, "uid": %q}}}`,
		request.GetName(), s.Size, c.volume.ID, affinity, s.Name, pvc.UID)
	c.awaitBound()
	return c
}

func (c *claim) awaitBound() (pv *corev1.PersistentVolume) {
	c.t.Helper()
	c.await(func() error {
		pvc, err := c.api.PersistentVolumeClaims("shop").Get(c.t.Context(), c.name, metav1.GetOptions{})
		if err := cmp.Or(err, unless(pvc.Status.Phase == corev1.ClaimBound, "%s is %s", c.name, pvc.Status.Phase)); err != nil {
			return err
		}
		pv, err = c.api.PersistentVolumes().Get(c.t.Context(), pvc.Spec.VolumeName, metav1.GetOptions{})
		return cmp.Or(err, unless(pv.Status.Phase == corev1.VolumeBound, "its volume is %s", pv.Status.Phase))
	})
	return pv
}

// awaitOn waits until the PersistentVolume leads to a node, and wants all else of it as it was made.
func (c *claim) awaitOn(n *process) {
	c.t.Helper()
	var pv *corev1.PersistentVolume
	c.await(func() error {
		pv = c.awaitBound()
		return unless(reflect.DeepEqual(pv.Spec.NodeAffinity, mover.AffinityFor(ids.Node(n.NodeID))), "%s leads to %v", c.name, pv.Spec.NodeAffinity)
	})
	got := fmt.Sprint(pv.Spec.CSI.VolumeHandle == c.volume.ID, pv.Spec.MountOptions, pv.Spec.PersistentVolumeReclaimPolicy, " ", pv.Labels["team"], " ", pv.Annotations["note"],
		slices.Contains(pv.Finalizers, "example.com/theirs"), pv.Labels[kubectlapi.OwnerLabel] == n.NodeID)
	if want := "true [noatime]Delete shop kepttrue true"; got != want {
		c.t.Fatalf("the PersistentVolume has %q, not %q", got, want)
	}
}

// mount does what the kubelet would.
func (c *claim) mount(n *process) drivertest.Volume {
	c.t.Helper()
	c.volume = n.Volume(c.volume.ID, c.volume.Access)
	c.await(func() error { return cmp.Or(c.volume.Stage(), c.volume.Publish()) })
	return c.volume
}

func (c *claim) unmount() {
	c.t.Helper()
	c.await(func() error { return cmp.Or(c.volume.Unpublish(), c.volume.Unstage()) })
}

func (c *claim) snapshot(name string) (id string) {
	c.t.Helper()
	var object metav1.PartialObjectMetadata
	c.must(json.Unmarshal(c.do("POST", "/apis/snapshot.storage.k8s.io/v1/namespaces/shop/volumesnapshots",
		`{"apiVersion": "snapshot.storage.k8s.io/v1", "kind": "VolumeSnapshot", "metadata": {"name": "%s-%s"}}`, c.name, name), &object))
	c.await(func() error {
		response, err := c.controller.CreateSnapshot(c.t.Context(), &csi.CreateSnapshotRequest{
			Name: "snapshot-" + string(object.UID), SourceVolumeId: c.volume.ID,
			Parameters: map[string]string{api.SnapshotNamespaceKey: "shop", api.SnapshotNameKey: object.Name},
		})
		id = response.GetSnapshot().GetSnapshotId()
		return err
	})
	return id
}

func (c *claim) has(n *process, file string) bool {
	_, err := os.Stat(filepath.Join(n.Pool, "volumes", drivertest.KeyOf(c.volume.ID), file))
	return err == nil
}

func (c *claim) awaitNothingOn(nodes ...*process) {
	c.t.Helper()
	for _, n := range nodes {
		c.await(func() error { return unless(!c.has(n, ""), "%s still has something of %s", n.NodeID, c.name) })
	}
}

// awaitStandby waits until it has all that was written before the call, and gives its node.
func (c *claim) awaitStandby(not ...*process) (on *process) {
	c.t.Helper()
	written := time.Now()
	c.await(func() error {
		s := ask[kubectlapi.Status](c.rig, "status", c.name).Standby
		i := slices.IndexFunc(c.nodes(), func(n *process) bool { return s != nil && n.NodeID == s.Node && !slices.Contains(not, n) })
		if i < 0 || s.Current.Before(written) {
			return fmt.Errorf("the standby is at %+v", s)
		}
		on = c.nodes()[i]
		return nil
	})
	return on
}

// remove deletes the claim, and waits until no node has anything of it.
func (c *claim) remove(snapshots ...string) {
	c.t.Helper()
	c.unmount()
	pv := c.awaitBound()
	c.await(c.volume.Delete)
	c.must(c.volume.Delete())
	c.do("DELETE", shop+"/persistentvolumeclaims/"+c.name, "")
	c.do("PATCH", shop+"/persistentvolumeclaims/"+c.name, `{"metadata": {"finalizers": null}}`)
	c.do("DELETE", "/api/v1/persistentvolumes/"+pv.Name, "")
	c.do("PATCH", "/api/v1/persistentvolumes/"+pv.Name, `{"metadata": {"finalizers": null}}`)
	for _, id := range snapshots {
		c.must(errors.Join(c.controller.DropSnapshot(id), c.controller.DropSnapshot(id)))
	}
	c.awaitNothingOn(c.nodes()...)
}

// pod runs on a node, and has the name of its first claim.
type pod struct {
	rig
	name   string
	claims []*claim
}

// run starts a pod. More is fields of its spec, each with a comma after it.
func (r rig) run(n *process, more string, claims ...*claim) pod {
	p, volumes := pod{r, claims[0].name, claims}, []string{}
	for _, c := range claims {
		volumes = append(volumes, fmt.Sprintf(`{"name": %[1]q, "persistentVolumeClaim": {"claimName": %[1]q}}`, c.name))
		c.mount(n)
	}
	r.do("POST", shop+"/pods", `{"metadata": {"name": %q, "labels": {"app": "db"}}, "spec": {%s "nodeName": %q, "volumes": [%s],
"containers": [{"name": "app", "image": "none", "resources": {"requests": {"cpu": "1"}}}]}}`, p.name, more, n.NodeID, strings.Join(volumes, ","))
	r.do("PATCH", shop+"/pods/"+p.name+"/status", `{"status": {"phase": "Running"}}`)
	return p
}

func (p pod) get() (*corev1.Pod, error) {
	return p.api.Pods("shop").Get(p.t.Context(), p.name, metav1.GetOptions{})
}

func (p pod) awaitHeld() {
	p.t.Helper()
	p.await(func() error {
		object, err := p.get()
		return cmp.Or(err, unless(len(object.Finalizers) > 0, "the pod %s has no finalizer", p.name))
	})
}

// evict does what kubectl drain does, and stop then what the kubelet does.
func (p pod) evict() {
	p.do("POST", shop+"/pods/"+p.name+"/eviction", `{"apiVersion": "policy/v1", "kind": "Eviction", "metadata": {"name": %q}}`, p.name)
	p.stop()
}

func (p pod) stop() {
	p.do("DELETE", shop+"/pods/"+p.name, "")
	for _, c := range p.claims {
		c.unmount()
	}
	_, _ = p.server.Try("DELETE", shop+"/pods/"+p.name+"?gracePeriodSeconds=0", "") // awaitGone tells
}

func (p pod) awaitGone() {
	p.t.Helper()
	p.await(func() error {
		_, err := p.get()
		return unless(apierrors.IsNotFound(err), "the pod %s is still there: %v", p.name, err)
	})
}

// journal appends synced lines to a file until stop is called, which gives them all.
func journal(v drivertest.Volume) (stop func() (string, error)) {
	ctx, cancel := context.WithCancel(context.Background())
	var lines strings.Builder
	ended := make(chan error, 1)
	go func() {
		f, err := os.Create(v.Path("journal"))
		for n := 0; err == nil && (n == 0 || ctx.Err() == nil); n++ {
			_, err = fmt.Fprintln(io.MultiWriter(f, &lines), n)
			err = cmp.Or(err, f.Sync())
			time.Sleep(20 * time.Millisecond)
		}
		ended <- errors.Join(err, f.Close())
	}()
	return sync.OnceValues(func() (string, error) {
		cancel()
		err := <-ended
		return lines.String(), err
	})
}
