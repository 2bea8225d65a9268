// Package cluster tests controllers in front of several node plugins.
package cluster

import (
	"fmt"
	"net"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"github.com/google/go-cmp/cmp"
	"google.golang.org/grpc/codes"

	"github.com/nilfs-csi/nilfs-csi/internal/cluster"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/clustertest"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/drivertest"
)

// request asks as the provisioner does: any of these nodes, the first if possible.
func request(name string, nodes ...*clustertest.Node) *csi.CreateVolumeRequest {
	r := drivertest.Spec{Name: name, Parameters: map[string]string{
		"provisioning": "thin", "csi.storage.k8s.io/pvc/namespace": "default", "csi.storage.k8s.io/pvc/name": name,
	}}.Request()
	r.AccessibilityRequirements = &csi.TopologyRequirement{}
	for _, n := range nodes {
		r.AccessibilityRequirements.Requisite = append(r.AccessibilityRequirements.Requisite, n.Topology())
	}
	r.AccessibilityRequirements.Preferred = r.AccessibilityRequirements.Requisite
	return r
}

// createOn makes a volume, and checks where it went.
func createOn(t *testing.T, controller *drivertest.Driver, want *clustertest.Node, r *csi.CreateVolumeRequest) string {
	t.Helper()
	response, err := controller.CreateVolume(t.Context(), r)
	controller.Must(err)
	if got := response.GetVolume().GetAccessibleTopology(); len(got) != 1 || !cmp.Equal(got[0].GetSegments(), want.Topology().GetSegments()) {
		t.Fatalf("volume %s is on %v, want %s", r.GetName(), got, want.Member.Node)
	}
	return response.GetVolume().GetVolumeId()
}

func snapshot(t *testing.T, r *clustertest.Rig, name, volume string) string {
	t.Helper()
	response, err := r.CreateSnapshot(t.Context(), drivertest.SnapshotRequest(name, volume))
	r.Must(err)
	return response.GetSnapshot().GetSnapshotId()
}

func images(n *clustertest.Node) int {
	found, err := filepath.Glob(filepath.Join(n.Config.Pool, "volumes", "*", "*.img"))
	n.Must(err)
	return len(found)
}

func errOf[T any](_ T, err error) error { return err }

func TestCallsReachTheOwner(t *testing.T) {
	r := clustertest.New(t)
	a, b := r.AddNode("a"), r.AddNode(strings.Repeat("long.", 50)+"b")
	for _, n := range []*clustertest.Node{a, b} {
		name := string(n.Member.Node)
		id := createOn(t, r.Driver, n, request(name, n, a, b))
		snap := snapshot(t, r, name, id)
		grown, err := r.ControllerExpandVolume(t.Context(), &csi.ControllerExpandVolumeRequest{VolumeId: id, CapacityRange: &csi.CapacityRange{RequiredBytes: 2 * drivertest.Size}})
		r.Must(err)
		if grown.GetCapacityBytes() != 2*drivertest.Size || images(n) != 1 {
			t.Errorf("node %s has %d images, and the volume %d bytes", name, images(n), grown.GetCapacityBytes())
		}
		r.Must(errOf(r.DeleteVolume(t.Context(), &csi.DeleteVolumeRequest{VolumeId: id})))
		r.Refused(errOf(r.ControllerGetVolume(t.Context(), &csi.ControllerGetVolumeRequest{VolumeId: id})), codes.NotFound)
		r.Must(r.DropSnapshot(snap))
		n.ExpectEmpty()
	}
}

func TestANodeOutOfReachIsUnavailable(t *testing.T) {
	r := clustertest.New(t)
	a, b := r.AddNode("a"), r.AddNode("b")
	id := createOn(t, r.Driver, a, request("v", a))
	snap := snapshot(t, r, "s", id)
	ctx := t.Context()
	expectUnavailable := func() {
		t.Helper()
		for _, err := range []error{
			errOf(r.DeleteVolume(ctx, &csi.DeleteVolumeRequest{VolumeId: id})),
			errOf(r.ControllerGetVolume(ctx, &csi.ControllerGetVolumeRequest{VolumeId: id})),
			errOf(r.CreateSnapshot(ctx, drivertest.SnapshotRequest("t", id))),
			r.DropSnapshot(snap),
			errOf(r.GetSnapshot(ctx, &csi.GetSnapshotRequest{SnapshotId: snap})),
			errOf(r.ListSnapshots(ctx, &csi.ListSnapshotsRequest{SnapshotId: snap})),
			errOf(r.ListSnapshots(ctx, &csi.ListSnapshotsRequest{SourceVolumeId: id})),
			errOf(r.GetCapacity(ctx, &csi.GetCapacityRequest{AccessibleTopology: a.Topology()})),
			errOf(r.CreateVolume(ctx, request("w", a))),
			errOf(r.TryCreate(drivertest.Spec{Name: "x", From: snap})),
		} {
			r.Refused(err, codes.Unavailable, "node a")
		}
	}
	a.Stop()
	expectUnavailable()
	r.API.Set(cluster.Member{Node: "a", Address: b.Member.Address})
	expectUnavailable()
	r.API.Remove("a")
	expectUnavailable()
	b.ExpectEmpty()

	a.Start()
	r.Must(errOf(r.GetSnapshot(ctx, &csi.GetSnapshotRequest{SnapshotId: snap})))
}

func TestListingsPageAcrossNodes(t *testing.T) {
	r := clustertest.New(t)
	var volumes, snapshots []string
	for i, count := range []int{2, 0, 3, 1} {
		n := r.AddNode(fmt.Sprint("node-", i))
		for j := range count {
			name := fmt.Sprint(i, "-", j)
			id := createOn(t, r.Driver, n, request(name, n))
			volumes, snapshots = append(volumes, id), append(snapshots, snapshot(t, r, name, id))
		}
	}
	// One that accepts connections and says nothing, as behind a dead switch.
	hole, err := net.Listen("tcp", "127.0.0.1:0")
	r.Must(err)
	defer hole.Close()
	r.API.Set(cluster.Member{Node: "node-1x", Address: hole.Addr().String(), DownSince: time.Now()})

	check := func(limit int32, want []string, list func(token string) (ids []string, next string)) {
		var got []string
		for token := ""; ; {
			ids, next := list(token)
			if got, token = append(got, ids...), next; limit > 0 && len(ids) > int(limit) || next != "" && len(ids) != int(limit) {
				t.Fatalf("a page of %d has %d entries", limit, len(ids))
			}
			if token == "" {
				break
			}
		}
		if diff := cmp.Diff(slices.Sorted(slices.Values(want)), got); diff != "" {
			t.Errorf("in pages of %d: %s", limit, diff)
		}
	}
	for limit := range int32(8) {
		check(limit, volumes, func(token string) (ids []string, _ string) {
			page, err := r.ListVolumes(t.Context(), &csi.ListVolumesRequest{MaxEntries: limit, StartingToken: token})
			r.Must(err)
			for _, e := range page.GetEntries() {
				ids = append(ids, e.GetVolume().GetVolumeId())
			}
			return ids, page.GetNextToken()
		})
		check(limit, snapshots, func(token string) (ids []string, _ string) {
			page, err := r.ListSnapshots(t.Context(), &csi.ListSnapshotsRequest{MaxEntries: limit, StartingToken: token})
			r.Must(err)
			for _, e := range page.GetEntries() {
				ids = append(ids, e.GetSnapshot().GetSnapshotId())
			}
			return ids, page.GetNextToken()
		})
	}
}
