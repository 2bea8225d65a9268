package schedule

import (
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/util/yaml"

	"github.com/nilfs-csi/nilfs-csi/internal/cluster/kube"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/kubetest"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/testenv"
)

const (
	claims    = "/api/v1/namespaces/default/persistentvolumeclaims"
	snapshots = "/apis/snapshot.storage.k8s.io/v1/namespaces/default/volumesnapshots"
)

// rig is a real API server, in which the test plays the snapshot controller.
type rig struct {
	*testing.T
	server *kubetest.Server
	kube   *kube.Client
}

func (r rig) send(method, path, body string, args ...any) {
	r.Helper()
	_, err := r.server.Try(method, path, body, args...)
	testenv.Must(r, err)
}

func (r rig) await(what, path, text string) {
	r.Helper()
	testenv.Eventually(r, time.Minute, what, func() bool {
		reply, err := r.server.Try("GET", path, "")
		return err == nil && strings.Contains(string(reply), text)
	})
}

func newRig(t *testing.T) rig {
	r := rig{T: t, server: kubetest.Start(t)}
	crd, err := os.ReadFile("../../../deploy/helm/charts/snapshot-crds/crds/snapshot.storage.k8s.io_volumesnapshots.yaml")
	testenv.Must(t, err)
	crd, err = yaml.ToJSON(crd)
	testenv.Must(t, err)
	r.send("POST", "/apis/apiextensions.k8s.io/v1/customresourcedefinitions", "%s", crd)
	r.await("the CRD is served", snapshots, "items")
	r.kube, err = kube.Connect(t.Context(), r.server.Config, kube.Config{})
	testenv.Must(t, err)
	r.send("POST", "/apis/storage.k8s.io/v1/storageclasses", `{"metadata": {"name": "hourly"}, "provisioner": "csi.nilfs.io", "parameters": {"snapshotSchedule": "hourly for 2h"}}`)
	return r
}

func (r rig) addClaim(name, driver, schedule string) {
	r.send("POST", "/api/v1/persistentvolumes", `{"metadata": {"name": %[1]q}, "spec": {"storageClassName": "hourly", "accessModes": ["ReadWriteOnce"],
		"capacity": {"storage": "1Gi"}, "csi": {"driver": %[2]q, "volumeHandle": %[1]q}}}`, name, driver)
	r.send("POST", claims, `{"metadata": {"name": %[1]q, "annotations": {"csi.nilfs.io/snapshot-schedule": %[2]q}},
		"spec": {"storageClassName": "hourly", "volumeName": %[1]q, "accessModes": ["ReadWriteOnce"], "resources": {"requests": {"storage": "1Gi"}}}}`, name, schedule)
	r.await("the claim is bound", claims+"/"+name, `"Bound"`)
}

// pass runs two controllers at some hour, and wants snapshots such as data@10. With ready, they then become so.
func (r rig) pass(hour int, ready bool, want ...string) (names []string) {
	r.Helper()
	for range 2 {
		testenv.Must(r, New(r.kube).Pass(r.Context(), time.Date(2100, 1, 1, hour, 30, 0, 0, time.UTC)))
	}
	list, err := r.kube.Clientset().VolumeSnapshots("default").List(r.Context(), metav1.ListOptions{})
	testenv.Must(r, err)
	var got []string
	for _, s := range list.Items {
		short := s.Name
		if parts := strings.Split(s.Name, "-"); len(parts) == 4 {
			short = parts[0] + "@" + parts[3][:2]
		}
		if got, names = append(got, short), append(names, s.Name); ready {
			r.send("PATCH", snapshots+"/"+s.Name+"/status", `{"status": {"readyToUse": true}}`)
		}
	}
	if !slices.Equal(got, want) {
		r.Fatalf("at %d:30 the snapshots are %q, want %q", hour, names, want)
	}
	return names
}

func TestOnlyItsOwnSnapshotsArePruned(t *testing.T) {
	r := newRig(t)
	r.addClaim("data", "csi.nilfs.io", "")
	r.addClaim("off", "csi.nilfs.io", "none")
	r.addClaim("foreign", "other.example.com", "hourly for 2h")
	r.addClaim("typo", "csi.nilfs.io", "hourly")
	first := r.pass(1, true, "data@01")[0]
	r.await("the typo is reported", "/api/v1/namespaces/default/events", "InvalidSchedule")

	// A tool copies a snapshot, with its label and its annotation.
	original, err := r.kube.Clientset().VolumeSnapshots("default").Get(t.Context(), first, metav1.GetOptions{})
	testenv.Must(t, err)
	original.ObjectMeta = metav1.ObjectMeta{Name: "copy", Labels: original.Labels, Annotations: original.Annotations}
	_, err = r.kube.Clientset().VolumeSnapshots("default").Create(t.Context(), original, metav1.CreateOptions{})
	testenv.Must(t, err)
	second := r.pass(2, true, "copy", "data@01", "data@02")[2]
	r.send("PATCH", snapshots+"/"+second, `{"metadata": {"labels": null}}`)
	r.pass(3, true, "copy", "data@01", "data@02", "data@03")
	r.pass(4, false, "copy", "data@02", "data@03", "data@04")

	// While none succeeds, they do not pile up, and the last good one stays.
	r.pass(5, false, "copy", "data@02", "data@03", "data@04")
	r.await("the stall is reported", "/api/v1/namespaces/default/events", "ScheduleStalled")
	r.pass(9, true, "copy", "data@02", "data@03", "data@09")

	r.send("PATCH", claims+"/data", `{"metadata": {"annotations": {"csi.nilfs.io/snapshot-schedule": "none"}}}`)
	r.pass(10, true, "copy", "data@02", "data@09")
	r.pass(12, true, "copy", "data@02")

	// A schedule that goes without a word, as with a change of class, leaves its last snapshot.
	r.send("PATCH", claims+"/data", `{"metadata": {"annotations": null}}`)
	r.pass(13, true, "copy", "data@02", "data@13")
	r.send("DELETE", "/apis/storage.k8s.io/v1/storageclasses/hourly", "")
	r.pass(20, true, "copy", "data@02", "data@13")
	r.await("that is reported", "/api/v1/namespaces/default/events", "ScheduleLost")
}
