package driver

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/drivertest"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/kernel"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

// exhaust rewrites the file f of an unstaged volume until the engine refuses,
// and then uses up the reserve too. With crash, all of that is synced data that
// recovery has to copy.
func exhaust(t *testing.T, d *drivertest.Driver, v drivertest.Volume, content string, crash bool) {
	image, err := nilfs.OpenImage(v.Image, nilfs.ReadWrite)
	d.Must(err)
	defer image.Close()
	volume, err := nilfs.Open(image, nilfs.Options{Manual: true})
	d.Must(err)
	tree := volume.Present()
	file, err := tree.Create(nilfs.RootIno, "f", nilfs.NewFile{Mode: ondisk.ModeRegular | 0o644})
	d.Must(err)
	untilFull := func(change func() error) {
		err := change()
		for ; err == nil; err = change() {
			d.Must(tree.Fsync(file.Ino, crash))
			if !crash {
				_, err = volume.Sync()
				d.Must(err)
			}
		}
		if !errors.Is(err, nilfs.ErrNoSpace) {
			t.Fatal(err)
		}
	}
	const piece = 128 << 10
	at := 0
	untilFull(func() error {
		_, err := tree.WriteAt(file.Ino, []byte(content[at:at+piece]), int64(at))
		at = (at + piece) % len(content)
		return err
	})
	if crash {
		volume.Abort()
		return
	}
	// Of all changes, setting a segment's flags may go deepest into the reserve.
	untilFull(func() error { return volume.SetSegmentFlags(0, ondisk.SegmentDirty) })
	d.Must(volume.Close())
}

func imagesOutOfRoomAreRescued(t *testing.T, d *drivertest.Driver) {
	d.Start()
	content := drivertest.Noise(12 * mib)
	for _, c := range []struct {
		name, minHistory string
		crash, grows     bool
	}{
		{"history gives way", "0", false, false},
		{"history must stay", "1h", false, false},
		{"recovery does not fit", "0", true, true},
	} {
		v := d.Create(spec{Name: c.name, Parameters: map[string]string{"minHistory": c.minHistory, "historyLimit": "0"}})
		exhaust(t, d, v, content, c.crash)
		before, _ := imageSize(d, v)
		d.Must(v.Publish())
		v.Expect("f", content)
		v.WriteSynced("more", "room")
		v.Unmount()
		if c.minHistory != "0" {
			past, err := volume.Image(v.Image).OpenPast(t.Context(), 1)
			d.Must(err)
			d.Must(past.Close())
		}
		// What was added is a loan, and may be back already.
		grew := strings.Contains(d.Log(), fmt.Sprintf(`too full to open" image=%q`, v.Image))
		if after, allocated := imageSize(d, v); grew != c.grows || after > before && !grew || after > before+before/4 || allocated < after {
			t.Errorf("%s: the image went from %d to %d bytes, and takes %d; it grew to open: %t", c.name, before, after, allocated, grew)
		}
		if !strings.Contains(d.Log(), fmt.Sprintf("volume=%q", drivertest.KeyOf(v.ID))) {
			t.Errorf("%s: the rescue is not in the log", c.name)
		}
	}
}

func imageWithNoCleanSegmentIsRescued(_ *testing.T, d *drivertest.Driver) {
	v := d.Start().Mounted(spec{Name: "data"})
	d.Stop() // and with it the cleaner
	content := drivertest.Noise(mib)
	v.WriteSynced("f", content)
	filler, err := os.Create(v.Path("filler"))
	d.Must(err)
	for err == nil {
		_, err = filler.WriteString(content)
	}
	d.Must(filler.Sync())
	client, err := kernel.Open(v.Target)
	d.Must(err)
	// The kernel lets chmod use up the reserve.
	for mode := os.FileMode(0); ; mode ^= 1 {
		stat, err := client.SegmentStat()
		d.Must(err)
		if stat.Clean == 0 {
			break
		}
		d.Must(filler.Chmod(mode))
		_, err = client.Sync()
		d.Must(err)
	}
	d.Must(errors.Join(filler.Close(), client.Close()))
	d.UnmountAll()
	image, err := os.ReadFile(v.Image)
	d.Must(err)

	for _, d.Config.Backend = range []string{"kernel", "fuse"} {
		d.Must(os.WriteFile(v.Image, image, 0))
		d.Restart()
		d.Must(v.Publish())
		v.Expect("f", content)
		d.Must(os.Remove(v.Path("filler")))
		v.WriteSynced("more", content)
		d.Stop() // the cleaner now has the whole volume to go through, which is slow in a guest
		d.UnmountAll()
		v.Check()
	}
}

func snapshotsMakeTheirOwnRoom(t *testing.T, d *drivertest.Driver) {
	d.Start()
	content := drivertest.Noise(mib)
	v := d.Create(spec{Name: "taking"})
	exhaust(t, d, v, content, false)
	d.Mounted(spec{Name: "restored", From: v.Snapshot("full")}).Expect("f", content)
	v.Check()

	v = d.Create(spec{Name: "deleting"})
	kept, dropped := v.Snapshot("kept"), v.Snapshot("dropped")
	exhaust(t, d, v, content, false)
	d.Must(d.DropSnapshot(dropped))
	d.Must(d.DropSnapshot(kept))
	if marks := v.Marks(); len(marks) != 0 {
		t.Errorf("the marks %v are left", marks)
	}
	v.Check()
	if n := strings.Count(d.Log(), "Cleaning a volume that is out of room"); n != 2 {
		t.Errorf("two full volumes were cleaned %d times", n)
	}
}

func unstageWaitsItsTurn(t *testing.T, d *drivertest.Driver) {
	v := d.Start().Mounted(spec{Name: "data"})
	d.Must(v.Unpublish())
	round, err := volume.OpenMount(v.Staging, volume.Image(v.Image))
	d.Must(err)
	unstaged := make(chan error, 1)
	go func() { unstaged <- v.Unstage() }()
	select {
	case err := <-unstaged:
		t.Fatalf("unstage did not wait: %v", errors.Join(err, round.Close()))
	case <-time.After(4 * time.Second):
	}
	d.Must(errors.Join(round.Close(), <-unstaged, v.Delete()))
	d.ExpectEmpty()
}

func frozenVolumeUnstages(_ *testing.T, d *drivertest.Driver) {
	v := d.Start().Mounted(spec{Name: "data"})
	v.Write("f", "kept")
	d.Must(v.Unpublish())
	freeze(d, v)
	d.Must(v.Unstage())
	d.Must(v.Publish())
	v.Expect("f", "kept")
	v.Unmount()
	d.Must(v.Delete())
	d.ExpectEmpty()
}

func thinVolumesGiveSpaceBack(_ *testing.T, d *drivertest.Driver) {
	v := d.Start().Mounted(spec{Name: "data", Parameters: map[string]string{"provisioning": "thin", "history": "0"}})
	content := drivertest.Noise(mib)
	v.WriteSynced("gone", drivertest.Noise(12*mib))
	d.Must(os.Remove(v.Path("gone")))
	v.WriteSynced("f", content)
	d.Eventually("the pool has the space back", func() bool {
		_, allocated := imageSize(d, v)
		return allocated < 4*mib
	})
	v.Unmount()
	d.Must(v.Publish())
	v.Expect("f", content)
}

func statisticsCountSnapshots(t *testing.T, d *drivertest.Driver) {
	v := d.Start().Mounted(spec{Name: "data"})
	const size = 4 * mib
	near := func(want int64) bool {
		used := usage(t, d, v).GetUsed()
		return used >= want-size/4 && used <= want+size/4
	}
	v.WriteSynced("f", drivertest.Noise(size))
	snapshot := v.Snapshot("s")
	v.WriteSynced("f", drivertest.Noise(size))
	d.Eventually("the snapshot counts", func() bool { return near(2 * size) })
	d.Must(d.DropSnapshot(snapshot))
	if !near(size) {
		t.Errorf("with no snapshot: %v", usage(t, d, v))
	}
}

func smallCommitsDoNotInflateUsage(t *testing.T, d *drivertest.Driver) {
	v := d.Start().Mounted(spec{Name: "data"})
	const size, piece = drivertest.Size / 2, 32 << 10
	content := []byte(drivertest.Noise(size))
	v.WriteSynced("f", string(content))
	f, err := os.OpenFile(v.Path("f"), os.O_WRONLY, 0)
	d.Must(err)
	defer f.Close()
	// With its metadata, that is more than the image holds.
	for i := range 1200 {
		at := rand.IntN(size - piece)
		copy(content[at:], fmt.Sprint(i))
		_, err := f.WriteAt(content[at:at+piece], int64(at))
		d.Must(errors.Join(err, f.Sync()))
		if i%50 != 0 {
			continue
		}
		if used := usage(t, d, v).GetUsed(); used < size || used > size+size/20 {
			t.Fatalf("after %d commits to a file of %d bytes, %d are used", i, size, used)
		}
	}
	d.Eventually("the cleaner reports a pass", func() bool { return !v.Report().LastPass.IsZero() })
	v.Expect("f", string(content))
	d.Must(f.Close())
	v.Unmount()
}
