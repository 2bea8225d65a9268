package driver_test

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/nilfs-csi/nilfs-csi/internal/drivertest"
	"github.com/nilfs-csi/nilfs-csi/internal/ident"
	"github.com/nilfs-csi/nilfs-csi/internal/testenv"
)

func startWithMounts(t *testing.T) *drivertest.Driver {
	testenv.Need(t, testenv.FUSE)
	d := drivertest.New(t, testenv.Binary(t), "fuse")
	d.InProcess = true
	return d.Start()
}

func TestIdenticalCallsAtOnceAgree(t *testing.T) {
	d := startWithMounts(t)
	together := func(call func() (string, error)) {
		t.Helper()
		answers := make([]string, 8)
		var wg sync.WaitGroup
		for i := range answers {
			wg.Go(func() {
				var err error
				if answers[i], err = call(); err != nil {
					t.Error(err)
				}
			})
		}
		wg.Wait()
		if len(slices.Compact(answers)) != 1 {
			t.Fatalf("different answers: %q", answers)
		}
	}
	create := func(s spec) drivertest.Volume {
		together(func() (string, error) {
			v, err := d.TryCreate(s)
			return v.ID, err
		})
		return d.Create(s)
	}
	v := create(spec{Name: "v"})
	together(func() (string, error) { return "", v.Stage() })
	together(func() (string, error) { return "", v.Publish() })
	together(func() (string, error) {
		s, err := v.TrySnapshot("s")
		return fmt.Sprint(s.GetSnapshotId(), s.GetCreationTime().AsTime()), err
	})
	if len(d.Mounts()) != 2 || len(v.Marks()) != 1 {
		t.Errorf("mounts %v, marks %v", d.Mounts(), v.Marks())
	}
	snapshot := v.Snapshot("s")
	restored := create(spec{Name: "restored", From: snapshot})
	for _, call := range []func() error{v.Unpublish, v.Unstage, v.Delete, restored.Delete, func() error { return d.DropSnapshot(snapshot) }} {
		together(func() (string, error) { return "", call() })
	}
	d.ExpectEmpty()
}

func TestRandomCallsAtOnceLeaveNothingBehind(t *testing.T) {
	d := startWithMounts(t)
	var known sync.Map // of every volume ever made, by ID
	create := func(s spec) (drivertest.Volume, error) {
		v, err := d.TryCreate(s)
		if err == nil {
			known.Store(v.ID, v)
		}
		return v, err
	}
	call := func(r *rand.Rand) error {
		name, snapshot := fmt.Sprint(r.IntN(3)), fmt.Sprint(r.IntN(4))
		snapshotID := ident.ID{Kind: ident.Snapshot, Node: "node-a", Key: ident.KeyOf(ident.Snapshot, snapshot, 0)}.String()
		v, err := create(spec{Name: name})
		if err != nil {
			return err
		}
		copyOf := func(source string) error {
			c, err := create(spec{Name: "copy " + name, From: source})
			if err != nil {
				return err
			}
			return c.Delete()
		}
		calls := []func() error{
			func() error { return v.Stage() },
			func() error { return v.Publish() },
			v.Unpublish, v.Unpublish, v.Unstage, v.Unstage, v.Delete,
			func() error { _, err := v.TrySnapshot(snapshot); return err },
			func() error { return d.DropSnapshot(snapshotID) },
			func() error { return copyOf(snapshotID) },
			func() error { return copyOf(v.ID) },
			func() error { _, err := d.ListSnapshots(t.Context(), &csi.ListSnapshotsRequest{}); return err },
			func() error {
				_, err := d.NodeGetVolumeStats(t.Context(), &csi.NodeGetVolumeStatsRequest{VolumeId: v.ID, VolumePath: v.Target})
				return err
			},
		}
		return calls[r.IntN(len(calls))]()
	}
	var wg sync.WaitGroup
	for client := range uint64(8) {
		wg.Go(func() {
			r := rand.New(rand.NewPCG(client, 0))
			for range 40 {
				err := call(r)
				if !slices.Contains([]codes.Code{codes.OK, codes.NotFound, codes.AlreadyExists, codes.FailedPrecondition}, status.Code(err)) {
					t.Error(err)
				}
			}
		})
	}
	wg.Wait()

	snapshots, err := d.ListSnapshots(t.Context(), &csi.ListSnapshotsRequest{})
	d.Must(err)
	for _, e := range snapshots.GetEntries() {
		d.Must(d.Create(spec{Name: "last", From: e.GetSnapshot().GetSnapshotId()}).Delete())
		d.Must(d.DropSnapshot(e.GetSnapshot().GetSnapshotId()))
	}
	volumes, err := d.ListVolumes(t.Context(), &csi.ListVolumesRequest{})
	d.Must(err)
	for _, e := range volumes.GetEntries() {
		value, _ := known.Load(e.GetVolume().GetVolumeId())
		v := value.(drivertest.Volume)
		v.Unmount()
		if marks := v.Marks(); len(marks) > 0 {
			t.Errorf("checkpoints %v of %s are still snapshots", marks, v.ID)
		}
		d.Must(v.Delete())
	}
	d.ExpectEmpty()
}
