package driver_test

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"google.golang.org/grpc/codes"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/drivertest"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
)

func beside(v drivertest.Volume, name string) string {
	return filepath.Join(filepath.Dir(v.Image), name)
}

func snapshotRecord(v drivertest.Volume, id string) string {
	return beside(v, "refs/snapshot-"+drivertest.KeyOf(id)+".json")
}

func TestParametersReachTheRecordAndTheImage(t *testing.T) {
	d := start(t)
	v := d.Create(spec{Name: "v", Size: 12345, Parameters: map[string]string{
		"history": "2d", "minHistory": "90s", "historyReserve": "100%", "cleanerPolicy": "greedy", "provisioning": "thin",
		"backend": "fuse", "blockSize": "2048", "blocksPerSegment": "64",
		"csi.storage.k8s.io/pvc/name": "data", "csi.storage.k8s.io/pvc/namespace": "shop", "csi.storage.k8s.io/other": "x",
	}})
	record, err := os.ReadFile(beside(v, "volume.json"))
	d.Must(err)
	const want = `{"version":1,"record":{"name":"v","size":12345,"settings":{"history":"48h0m0s","minHistory":"1m30s",` +
		`"historyReservePercent":100,"cleanerPolicy":"greedy","thin":true,"backend":"fuse","blockSize":2048,"blocksPerSegment":64},` +
		`"claim":{"namespace":"shop","name":"data"},"created":"`
	if got := strings.Join(strings.Fields(string(record)), ""); !strings.HasPrefix(got, want) {
		t.Errorf("got  %s\nwant %s", got, want)
	}
	past, err := volume.Image(v.Image).OpenPast(t.Context(), 0)
	d.Must(err)
	defer past.Close()
	if g := past.Volume().Geometry(); g.BlockSize != 2048 || g.BlocksPerSegment != 64 || int64(g.Segments)*g.SegmentBytes() < 32<<20 {
		t.Errorf("the image has the geometry %+v", g)
	}
}

func TestUnreadableRecordsAreKeptAndStopNothingElse(t *testing.T) {
	for content, code := range map[string]codes.Code{
		`{"version":2,"record":[]}`: codes.FailedPrecondition,
		`{"version":1,"rec`:         codes.Internal,
		`{"version":1,"record":{}}`: codes.Internal,
		``:                          codes.Internal,
	} {
		d := start(t)
		bad, good := d.Create(spec{Name: "bad"}), d.Create(spec{Name: "good"})
		badSnapshot, sibling := good.Snapshot("bad"), good.Snapshot("sibling")
		d.Stop()
		records := []string{beside(bad, "volume.json"), snapshotRecord(good, badSnapshot)}
		for _, path := range records {
			d.Must(os.WriteFile(path, []byte(content), 0))
		}
		d.Start()

		_, createErr := d.TryCreate(spec{Name: "bad"})
		_, snapshotErr := good.TrySnapshot("bad")
		for _, err := range []error{createErr, snapshotErr, bad.Stage(), bad.Delete(), d.DropSnapshot(badSnapshot)} {
			d.Refused(err, code, ".json")
		}
		d.Create(spec{Name: "restored", From: sibling}).Check()
		d.Must(errors.Join(bad.Unpublish(), bad.Unstage(), d.DropSnapshot(sibling), good.Delete()))
		if len(good.Marks()) == 0 {
			t.Error("the unreadable snapshot has lost its checkpoint")
		}
		for _, path := range records {
			if got, err := os.ReadFile(path); err != nil || string(got) != content {
				t.Errorf("%s now holds %q (%v)", path, got, err)
			}
		}
	}
}

func TestSharedCheckpointStaysUntilItsLastReference(t *testing.T) {
	d := start(t)
	v := d.Create(spec{Name: "v"})
	first := v.Snapshot("first")
	second := strings.Replace(first, drivertest.KeyOf(first), strings.Repeat("0", 32), 1)
	d.Stop()
	d.Must(os.Link(snapshotRecord(v, first), snapshotRecord(v, second)))
	marks := v.Marks()
	d.Must(d.Start().DropSnapshot(first))
	d.Create(spec{Name: "restored", From: second})
	if got := v.Marks(); !slices.Equal(got, marks) {
		t.Errorf("with one reference left the marks are %v, want %v", got, marks)
	}
	d.Must(d.DropSnapshot(second))
	if got := v.Marks(); len(got) > 0 {
		t.Errorf("with no reference left the marks are %v", got)
	}
}

func TestRestartFinishesWhatACrashInterrupted(t *testing.T) {
	d := start(t)
	v, deleted := d.Create(spec{Name: "v"}), d.Create(spec{Name: "deleted"})
	recorded, unrecorded, copied := v.Snapshot("recorded"), v.Snapshot("unrecorded"), v.Snapshot("copied")
	marks := v.Marks()
	if len(marks) != 3 {
		t.Fatalf("three snapshots have the marks %v", marks)
	}
	d.Stop()
	halfMade := filepath.Join(d.Config.Pool, "unfinished", drivertest.KeyOf(copied)+".X")
	d.Must(errors.Join(
		os.WriteFile(beside(v, fmt.Sprintf("refs/%d.loose", marks[0])), nil, 0o600),
		os.Rename(snapshotRecord(v, unrecorded), beside(v, fmt.Sprintf("refs/%d.loose", marks[1]))),
		os.Rename(snapshotRecord(v, copied), beside(v, "refs/copy-"+drivertest.KeyOf(copied)+".json")),
		os.Mkdir(halfMade, 0o700),
		os.WriteFile(filepath.Join(halfMade, "volume.img"), nil, 0o600),
		os.Rename(beside(deleted, "volume.json"), beside(deleted, "deleted.json")),
	))
	d.Start()
	d.Eventually("only the recorded snapshot's mark is left", func() bool { return slices.Equal(v.Marks(), marks[:1]) })
	d.Eventually("the deleted volume is gone", func() bool {
		_, err := os.Stat(deleted.Image)
		return err != nil
	})
	d.Must(errors.Join(d.DropSnapshot(recorded), v.Delete()))
	d.Stop()
	d.ExpectEmpty()
}

func TestRestoreOutlivesItsCallerAndItsSource(t *testing.T) {
	d := start(t)
	v := d.Create(spec{Name: "v"})
	restore := spec{Name: "restored", From: v.Snapshot("s")}
	cleaner, err := volume.Image(v.Image).OpenInProcess(true)
	d.Must(err)
	ctx, giveUp := context.WithCancel(t.Context())
	defer giveUp()
	// The copy cannot read while this lock is held.
	d.Must(cleaner.Exclusive(t.Context(), func() error {
		answer := make(chan error, 1)
		go func() {
			_, err := d.CreateVolume(ctx, restore.Request())
			answer <- err
		}()
		d.Eventually("the copy holds its source", func() bool {
			refs, _ := filepath.Glob(beside(v, "refs/copy-*"))
			return len(refs) > 0
		})
		giveUp()
		d.Refused(<-answer, codes.Canceled)
		if volumes, err := os.ReadDir(filepath.Join(d.Config.Pool, "volumes")); len(volumes) != 1 {
			t.Errorf("during the copy the pool has the volumes %v (%v)", volumes, err)
		}
		return d.DropSnapshot(restore.From)
	}))
	d.Must(cleaner.Close())
	restored := d.Create(restore)
	restored.Check()
	if marks := v.Marks(); len(marks) > 0 {
		t.Errorf("checkpoints %v are still snapshots", marks)
	}
	d.Must(errors.Join(v.Delete(), restored.Delete()))
	d.ExpectEmpty()
}
