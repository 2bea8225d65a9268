package driver

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"google.golang.org/grpc/codes"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/drivertest"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/testenv"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

func publishAfterRebootMountsTheRightVolume(t *testing.T, d *drivertest.Driver) {
	a, b := d.Start().Mounted(spec{Name: "a"}), d.Mounted(spec{Name: "b"})
	a.Write("f", "of a")
	b.Write("f", "of b")
	d.Stop()
	d.UnmountAll()
	d.Start()

	// In this order each gets the device number that the other had.
	d.Must(b.Publish())
	crossed := a
	crossed.Staging = b.Staging
	d.Refused(crossed.Publish(), codes.FailedPrecondition, b.Staging)
	d.Must(crossed.Unstage())
	d.Must(a.Publish())
	a.Expect("f", "of a")
	b.Expect("f", "of b")

	crossed = a
	crossed.Target = b.Target
	d.Refused(crossed.Publish(), codes.FailedPrecondition, b.Target)
	d.Refused(crossed.Unpublish(), codes.FailedPrecondition, b.Target)
	if mounts := d.Mounts(); len(mounts) != 4 {
		t.Errorf("two published volumes have the mounts %v", mounts)
	}
}

// A server may finish mounting after the driver that started it has died, and
// after the next driver has given up on its own attempt.
func stageRecordsAMountThatItFinds(t *testing.T, d *drivertest.Driver) {
	v := d.Start().Mounted(spec{Name: "data"})
	record := filepath.Join(filepath.Dir(v.Image), "stage.json")
	d.Must(os.Remove(record))
	d.Must(v.Stage())
	if got, err := os.ReadFile(record); !strings.Contains(string(got), v.Staging) {
		t.Errorf("the stage record is %q (%v)", got, err)
	}
}

func driverIsKilledBetweenAllCalls(_ *testing.T, d *drivertest.Driver) {
	v := d.Start().Create(spec{Name: "data"})
	var snapshot string
	for _, call := range []func() error{
		func() error { return v.Stage() },
		func() error { return v.Publish() },
		func() error { v.Write("f", "kept"); snapshot = v.Snapshot("s"); return nil },
		func() error { v.Expect("f", "kept"); return d.DropSnapshot(snapshot) },
		v.Unpublish, v.Unstage, v.Delete,
	} {
		// Each call comes twice, as if the first answer had been lost.
		d.Must(call())
		d.Restart()
		d.Must(call())
	}
	d.ExpectEmpty()
}

func mountedImageStaysLockedWithoutTheDriver(t *testing.T, d *drivertest.Driver) {
	v := d.Start().Mounted(spec{Name: "data"})
	d.Stop()
	if image, err := nilfs.OpenImage(v.Image, nilfs.ReadWrite); err == nil {
		t.Fatal("the mounted image opens for writing", image.Close())
	} else if !errors.Is(err, nilfs.ErrLocked) {
		t.Fatal(err)
	}
	v.WriteSynced("f", "with no driver")
	d.Start()
	v.Unmount()
	image, err := nilfs.OpenImage(v.Image, nilfs.ReadWrite)
	d.Must(err)
	d.Must(image.Close())
	d.Must(v.Publish())
	v.Expect("f", "with no driver")
}

// driverIsKilledDuringCalls holds wherever the kills land, so timing only
// decides how much it covers.
func driverIsKilledDuringCalls(t *testing.T, d *drivertest.Driver) {
	v := d.Start().Mounted(spec{Name: "data"})
	content := drivertest.Noise(1 << 20)
	v.Write("f", content)
	round := func() error {
		s, err := v.TrySnapshot("s")
		if err != nil {
			return err
		}
		for _, source := range []string{s.GetSnapshotId(), v.ID} {
			c, err := d.TryCreate(spec{Name: "copy of " + source, From: source})
			if err = errors.Join(err, c.Delete()); err != nil {
				return err
			}
		}
		return d.DropSnapshot(s.GetSnapshotId())
	}
	start := time.Now()
	d.Must(round())
	whole := time.Since(start)
	const kills = 8
	for i := range kills {
		v.Write("round", fmt.Sprint(i))
		var interrupted sync.WaitGroup
		interrupted.Go(func() { t.Logf("kill %d: %v", i, round()) })
		time.Sleep(whole / kills * time.Duration(i))
		d.Stop()
		interrupted.Wait()
		d.Start()
		d.Must(round())
	}
	v.Expect("f", content)
	v.Unmount()
	if marks := v.Marks(); len(marks) > 0 {
		t.Errorf("checkpoints %v are still snapshots", marks)
	}
	d.Must(v.Delete())
	d.ExpectEmpty()
}

// The kernel cannot replay a data-sync log of a deleted file by itself.
func volumeMountsAfterAPowerCut(t *testing.T, d *drivertest.Driver) {
	if d.Config.Backend == "kernel" {
		testenv.ExpectKernelMessage(t, "error -116")
	}
	v := d.Start().Mounted(spec{Name: "data"})
	v.Write("kept", "old")
	v.Write("deleted", "old")
	var files []*os.File
	for _, name := range []string{"deleted", "kept"} {
		f, err := os.OpenFile(v.Path(name), os.O_WRONLY, 0)
		d.Must(err)
		defer f.Close()
		files = append(files, f)
	}
	d.Must(os.Remove(v.Path("deleted")))
	v.Snapshot("s")
	for _, f := range files {
		_, err := f.WriteString("new")
		d.Must(errors.Join(err, syscall.Fdatasync(int(f.Fd()))))
	}
	atTheCut := v.Stored()
	d.Must(errors.Join(files[0].Close(), files[1].Close()))
	d.Stop()
	d.UnmountAll()
	d.Must(atTheCut.Into(v))

	d.Start()
	d.Must(v.Stage())
	d.Must(v.Publish())
	v.Expect("kept", "new")
	v.Unmount()
}

func deadServerIsReplaced(t *testing.T, d *drivertest.Driver) {
	v := d.Start().Mounted(spec{Name: "data"})
	v.WriteSynced("f", "synced")
	held, err := os.Open(v.Path("f"))
	d.Must(err)
	defer held.Close()

	v.BreakMount()
	d.Must(v.Publish())
	v.Expect("f", "synced")

	v.BreakMount()
	d.Must(v.Stage())
	// The target is still dead here, and must not be used for the snapshot.
	d.Mounted(spec{Name: "restored", From: v.Snapshot("s")}).Expect("f", "synced")
	d.Must(v.Publish())
	v.Expect("f", "synced")
	v.Unmount()
}

func deadServerDoesNotBlockTeardown(t *testing.T, d *drivertest.Driver) {
	v := d.Start().Mounted(spec{Name: "data"})
	v.BreakMount()
	d.Must(d.DropSnapshot(v.Snapshot("s")))
	d.Refused(v.Delete(), codes.FailedPrecondition, "mounted")
	v.Unmount()
	d.Must(v.Delete())
	d.ExpectEmpty()
}
