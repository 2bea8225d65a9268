package driver_test

import (
	"fmt"
	"slices"
	"sync"
	"testing"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/drivertest"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/testenv"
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
