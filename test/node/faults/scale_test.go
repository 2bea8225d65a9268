//go:build long

package faults

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/container-storage-interface/spec/lib/go/csi"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/drivertest"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/testenv"
)

const (
	rounds  = 41
	growth  = 10 // how many times more the larger node holds
	slowest = 2  // how many times longer a call may take there
)

// node is one of the two that are compared.
type node struct {
	*drivertest.Driver
	subject   testVolume // the published volume that the calls are about
	snapshots []string   // of the subject, oldest first
	times     map[string][]time.Duration
}

// isolated gives the driver a mount table of its own, and ends its servers with
// it. The copies of others' mounts in that table would keep their servers alive.
const isolated = `#!/bin/sh
exec unshare --pid --kill-child --mount-proc --propagation private sh -c 'umount -ailt nilfs2,fuse.nilfs2; exec "$@"' sh '%s' "$@"
`

func newNode(t *testing.T, binary string) *node {
	wrapper := filepath.Join(t.TempDir(), "isolated")
	n := &node{Driver: drivertest.New(t, wrapper, "fuse"), times: map[string][]time.Duration{}}
	n.Must(os.WriteFile(wrapper, fmt.Appendf(nil, isolated, binary), 0o700))
	n.subject = n.Start().Mounted(spec{Name: "subject", Size: 1 << 30, Parameters: thin})
	return n
}

func (n *node) change() {
	n.Must(os.WriteFile(fmt.Sprintf("/proc/%d/root%s", n.PID(), n.subject.Path("f")), []byte(drivertest.Noise(100)), 0o644))
}

type timedCall struct {
	name string
	do   func() error
}

// round gives calls that leave the node with as much as it had.
func (n *node) round(t *testing.T, round int) []timedCall {
	ctx, v, name := t.Context(), n.subject, fmt.Sprint("round ", round)
	var made, cloned, restored, reader testVolume
	var taken, past *csi.Snapshot
	var group *csi.VolumeGroupSnapshot
	create := func(v *testVolume, s spec) func() error {
		s.Parameters = thin
		return func() (err error) { *v, err = n.TryCreate(s); return err }
	}
	remove := func(v *testVolume) func() error { return func() error { return v.Delete() } }
	old := n.snapshots[len(n.snapshots)/2]
	return []timedCall{
		{"CreateVolume", create(&made, spec{Name: name})},
		{"ControllerGetVolume", func() error {
			return failure(n.ControllerGetVolume(ctx, &csi.ControllerGetVolumeRequest{VolumeId: v.ID}))
		}},
		{"ListVolumes, 50", func() error { return failure(n.ListVolumes(ctx, &csi.ListVolumesRequest{MaxEntries: 50})) }},
		{"ListSnapshots, 50", func() error { return failure(n.ListSnapshots(ctx, &csi.ListSnapshotsRequest{MaxEntries: 50})) }},
		{"GetSnapshot", func() error { return failure(n.GetSnapshot(ctx, &csi.GetSnapshotRequest{SnapshotId: old})) }},
		{"GetCapacity", func() error { return failure(n.GetCapacity(ctx, &csi.GetCapacityRequest{})) }},
		{"NodeGetVolumeStats", func() error {
			return failure(n.NodeGetVolumeStats(ctx, &csi.NodeGetVolumeStatsRequest{VolumeId: v.ID, VolumePath: v.Target}))
		}},
		{"NodeGetVolumeHealth", func() error {
			return failure(n.NodeGetVolumeHealth(ctx, &csi.NodeGetVolumeHealthRequest{VolumeId: v.ID}))
		}},
		{"CreateSnapshot", func() (err error) { taken, err = v.TrySnapshot(name); return err }},
		{"CreateSnapshot of the past", func() error {
			request := drivertest.SnapshotRequest("past of "+name, v.ID)
			request.Parameters["at"] = "1s"
			response, err := n.CreateSnapshot(ctx, request)
			past = response.GetSnapshot()
			return err
		}},
		{"CreateVolumeGroupSnapshot", func() (err error) { group, err = n.TryGroup(name, v, made); return err }},
		{"DeleteVolumeGroupSnapshot", func() error { return n.DropGroup(group) }},
		{"CreateVolume, a clone", create(&cloned, spec{Name: "clone", Size: 2 << 30, From: v.ID})},
		{"CreateVolume, a restore", create(&restored, spec{Name: "restore", Size: 2 << 30, From: old})},
		{"CreateVolume, read-only", create(&reader, spec{Name: "reader", Size: 2 << 30, From: old, Access: drivertest.ReadOnlyMany})},
		{"DeleteVolume, read-only", remove(&reader)},
		{"DeleteSnapshot", func() error {
			n.snapshots = append(slices.Delete(n.snapshots, len(n.snapshots)/2, len(n.snapshots)/2+1), taken.GetSnapshotId())
			return n.DropSnapshot(old)
		}},
		{"ControllerExpandVolume", func() error { return failure(v.Expand(1<<30 + int64(round+1)<<24)) }},
		{"ControllerModifyVolume", func() error { return v.Modify(map[string]string{"history": fmt.Sprint(25+round, "h")}) }},
		{"NodeUnpublishVolume", v.Unpublish},
		{"NodeUnstageVolume", v.Unstage},
		{"NodeStageVolume", func() error { return v.Stage() }},
		{"NodePublishVolume", func() error { return v.Publish() }},
		{"DeleteVolume", remove(&made)},
		{"", func() error {
			n.change()
			return errors.Join(cloned.Delete(), restored.Delete(), n.DropSnapshot(past.GetSnapshotId()))
		}},
	}
}

func failure[T any](_ T, err error) error { return err }

// compare makes each call on the two nodes in turn, so that noise hits both alike.
func compare(t *testing.T, fill func(n *node, scale int)) {
	testenv.Need(t, testenv.FUSE, testenv.Program("unshare"))
	binary := testenv.Binary(t)
	nodes := []*node{newNode(t, binary), newNode(t, binary)}
	fill(nodes[1], growth)
	fill(nodes[0], 1)
	time.Sleep(2 * time.Second) // a second ago there must have been a checkpoint
	var calls [2][]timedCall
	for round := range rounds {
		calls = [2][]timedCall{nodes[0].round(t, round), nodes[1].round(t, round)}
		for i := range calls[0] {
			for _, side := range []int{round % 2, 1 - round%2} {
				n, call, start := nodes[side], calls[side][i], time.Now()
				n.Must(call.do())
				n.times[call.name] = append(n.times[call.name], time.Since(start))
			}
		}
	}
	for _, call := range calls[0][:len(calls[0])-1] {
		median := func(n *node) float64 {
			return slices.Sorted(slices.Values(n.times[call.name]))[rounds/2].Seconds() * 1000
		}
		small, large := median(nodes[0]), median(nodes[1])
		if t.Logf("%-28s %7.2f ms %7.2f ms %5.2fx", call.name, small, large, large/small); large > slowest*small {
			t.Errorf("%s does not scale", call.name)
		}
	}
}

// Each volume has a snapshot, and a tenth are published: a kubelet runs 110 pods.
func TestScaleTo1000Volumes(t *testing.T) {
	compare(t, func(n *node, scale int) {
		n.snapshots = []string{n.subject.Snapshot("first")}
		for i := 1; i < 100*scale; i++ {
			v := n.Create(spec{Name: fmt.Sprint(i), Parameters: thin})
			if v.Snapshot(fmt.Sprint(i)); i%10 == 0 {
				n.Must(v.Publish())
			}
		}
	})
}

func TestScaleTo10000Snapshots(t *testing.T) {
	compare(t, func(n *node, scale int) {
		for i := range 1000 * scale {
			n.change()
			n.snapshots = append(n.snapshots, n.subject.Snapshot(fmt.Sprint(i)))
		}
	})
}
