package driver_test

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/drivertest"
)

func inPool(pool, name string) drivertest.Spec {
	return drivertest.Spec{Name: name, Parameters: map[string]string{"pool": pool}}
}

// withPools starts a driver that has the pool "fast", and knows of "slow".
func withPools(t *testing.T) (d *drivertest.Driver, fast, slow string) {
	d = drivertest.New(t, "", "fuse")
	fast, slow = d.AddPool("fast"), d.AddPool("slow")
	d.Must(os.Mkdir(fast, 0o700))
	return d.Start(), fast, slow
}

func capacityOf(t *testing.T, d *drivertest.Driver, pool string) int64 {
	response, err := d.GetCapacity(t.Context(), &csi.GetCapacityRequest{Parameters: map[string]string{"pool": pool}})
	d.Must(err)
	return response.GetAvailableCapacity()
}

func failure[T any](_ T, err error) error { return err }

func TestAVolumeGoesToThePoolOfItsClass(t *testing.T) {
	d, fast, slow := withPools(t)
	for pool, dir := range map[string]string{"fast": fast, "Fast": fast, "default": d.Config.Pool} {
		if v := d.Create(inPool(pool, "in "+pool)); !strings.HasPrefix(v.Image, dir+"/") || failure(os.Stat(v.Image)) != nil {
			t.Errorf("the image of a volume of the pool %q is %s", pool, v.Image)
		}
	}
	d.Refused(failure(d.TryCreate(inPool("default", "in fast"))), codes.AlreadyExists)
	d.Refused(failure(d.TryCreate(inPool("fats", "typo"))), codes.InvalidArgument, "allowed are default, fast, slow")
	d.Refused(d.Create(inPool("fast", "stays")).Modify(map[string]string{"pool": "slow"}), codes.InvalidArgument, "cannot be changed")

	// The driver never makes a named pool's directory, which would then be on the wrong disk.
	d.Refused(failure(d.TryCreate(inPool("slow", "early"))), codes.ResourceExhausted, "lacks the pool slow", slow)
	if capacityOf(t, d, "slow") != 0 || capacityOf(t, d, "fast") == 0 || failure(os.Stat(slow)) == nil {
		t.Error("only the pool that is there should have room")
	}
	d.Must(os.Mkdir(slow, 0o700))
	d.Eventually("the pool is found", func() bool { return capacityOf(t, d, "slow") > 0 })
	d.Must(d.Create(inPool("slow", "early")).Delete())
}

func TestANameIsOneVolumeOrSnapshotInAllPools(t *testing.T) {
	d, _, _ := withPools(t)
	for round := range 10 {
		var racing sync.WaitGroup
		var errs [2]error
		for i, pool := range []string{"default", "fast"} {
			racing.Go(func() { _, errs[i] = d.TryCreate(inPool(pool, fmt.Sprint("raced-", round))) })
		}
		if racing.Wait(); (errs[0] == nil) == (errs[1] == nil) {
			t.Fatalf("the two calls gave %v", errs)
		}
	}
	a, b := d.Create(inPool("default", "a")), d.Create(inPool("fast", "b"))
	snapshot := b.Snapshot("s")
	d.Refused(failure(a.TrySnapshot("s")), codes.AlreadyExists)
	d.Refused(failure(d.TryGroup("g", a, b)), codes.FailedPrecondition, "different pools")
	group, err := d.TryGroup("g", b, d.Create(inPool("fast", "c")))
	d.Must(err)
	d.Refused(failure(d.TryGroup("g", a)), codes.AlreadyExists)
	d.Must(errors.Join(d.DropGroup(group), b.Delete()))

	// The snapshot holds the deleted volume, and so its ID.
	d.Refused(failure(d.TryCreate(inPool("default", "b"))), codes.AlreadyExists, "the pool fast")
	d.Must(d.DropSnapshot(snapshot))
	d.Create(inPool("default", "b"))
}

func TestCopiesCrossPools(t *testing.T) {
	d, _, _ := withPools(t)
	for from, to := range map[string]string{"default": "fast", "fast": "default"} {
		source := d.Create(inPool(from, "source in "+from))
		d.Must(failure(drivertest.WriteDated(source.Image, time.Now(), "file", from)))
		snapshot := source.Snapshot("of " + from)
		for _, id := range []string{source.ID, snapshot} {
			spec := inPool(to, "copy of "+id)
			spec.From = id
			v := d.Create(spec)
			if got, err := drivertest.ReadIdle(v.Image, "file"); err != nil || got != from || filepath.Dir(filepath.Dir(v.Image)) == filepath.Dir(filepath.Dir(source.Image)) {
				t.Errorf("the copy %s has %q, %v", v.Image, got, err)
			}
			v.Check()
		}
		if d.Must(d.DropSnapshot(snapshot)); len(source.Marks()) > 0 {
			t.Error("a copy still holds its source")
		}
	}
}

func TestListingsPageAcrossPools(t *testing.T) {
	d, _, _ := withPools(t)
	var volumes, snapshots []string
	for i := range 7 {
		v := d.Create(inPool([]string{"default", "fast"}[i%2], fmt.Sprint(i)))
		volumes, snapshots = append(volumes, v.ID), append(snapshots, v.Snapshot(fmt.Sprint(i)))
	}
	for _, size := range []int32{0, 1, 3, 7} {
		var got []string
		for token, first := "", true; first || token != ""; first = false {
			page, err := d.ListVolumes(t.Context(), &csi.ListVolumesRequest{MaxEntries: size, StartingToken: token})
			d.Must(err)
			for _, e := range page.GetEntries() {
				got = append(got, e.GetVolume().GetVolumeId())
			}
			token = page.GetNextToken()
		}
		for token, first := "", true; first || token != ""; first = false {
			page, err := d.ListSnapshots(t.Context(), &csi.ListSnapshotsRequest{MaxEntries: size, StartingToken: token})
			d.Must(err)
			for _, e := range page.GetEntries() {
				got = append(got, e.GetSnapshot().GetSnapshotId())
			}
			token = page.GetNextToken()
		}
		if want := append(slices.Sorted(slices.Values(volumes)), slices.Sorted(slices.Values(snapshots))...); !slices.Equal(got, want) {
			t.Errorf("pages of %d give\n%s, want\n%s", size, got, want)
		}
	}
}

func TestAMissingDiskAffectsOnlyItsOwnVolumes(t *testing.T) {
	for _, lost := range []string{"fast", "default", "unlisted", "replaced", "while running"} {
		t.Run(lost, func(t *testing.T) {
			d, dir, _ := withPools(t)
			gone, kept, pools := "fast", "default", d.Config.Pools
			if lost == "default" {
				gone, kept, dir = kept, gone, d.Config.Pool
			}
			theirs, ours := d.Create(inPool(gone, "theirs")), d.Create(inPool(kept, "ours"))
			snapshot := theirs.Snapshot("theirs")
			switch lost {
			case "unlisted":
				d.Config.Pools = ""
			case "replaced":
				d.Must(errors.Join(os.Rename(dir, dir+".away"), os.Mkdir(dir, 0o700)))
			default:
				d.Must(os.Rename(dir, dir+".away"))
			}
			if lost != "while running" {
				d.Restart()
			}
			if lost != "unlisted" {
				d.Refused(failure(d.TryCreate(inPool(gone, "another"))), codes.ResourceExhausted)
			}

			copied := inPool(kept, "copy")
			copied.From = snapshot
			for _, err := range []error{
				theirs.Delete(), theirs.Stage(), d.DropSnapshot(snapshot), failure(theirs.TrySnapshot("new")), failure(d.TryCreate(copied)),
				failure(d.ListVolumes(t.Context(), &csi.ListVolumesRequest{})),
				failure(d.ListSnapshots(t.Context(), &csi.ListSnapshotsRequest{SnapshotId: snapshot})),
			} {
				d.Refused(err, codes.Unavailable, "of node node-a is unavailable")
			}
			d.Must(theirs.Unstage())
			health, err := d.NodeGetStorageHealth(t.Context(), &csi.NodeGetStorageHealthRequest{})
			if d.Must(err); !strings.Contains(health.String(), "PoolUnreachable") {
				t.Errorf("the health is %v", health)
			}

			own := ours.Snapshot("ours")
			d.Must(errors.Join(
				failure(d.ListSnapshots(t.Context(), &csi.ListSnapshotsRequest{SnapshotId: own})), failure(ours.Expand(64<<20)),
				d.DropSnapshot(own), d.Create(inPool(kept, "new")).Delete(),
			))

			// Only a named pool is found again with no restart.
			switch lost {
			case "fast", "while running", "replaced":
				if left, _ := os.ReadDir(dir); len(left) > 0 {
					t.Errorf("the driver has made %v where the disk was", left)
				}
				d.Must(errors.Join(os.RemoveAll(dir), os.Rename(dir+".away", dir)))
			case "default":
				d.Stop()
				d.Must(errors.Join(os.RemoveAll(dir), os.Rename(dir+".away", dir)))
				d.Start()
			default:
				d.Config.Pools = pools
				d.Restart()
			}
			d.Eventually("the pool is back", func() bool { return d.DropSnapshot(snapshot) == nil })
			d.Must(errors.Join(theirs.Delete(), theirs.Delete()))
		})
	}
}

func TestAPoolThatIsLostForGoodCanBeGivenUp(t *testing.T) {
	d, fast, _ := withPools(t)
	v := d.Create(inPool("fast", "lost"))
	d.Stop()
	d.Must(os.RemoveAll(fast))
	d.Start()
	d.Refused(v.Delete(), codes.Unavailable, "delete the file pool.fast.json")
	d.Must(errors.Join(os.Remove(filepath.Join(d.Dir, "pool.fast.json")), v.Delete()))
}

func TestAPoolThatHasJustBeenEmptiedCanBeTakenAway(t *testing.T) {
	d, _, _ := withPools(t)
	v := d.Create(inPool("fast", "last"))
	snapshot := v.Snapshot("holds the image")
	d.Must(errors.Join(v.Delete(), d.DropSnapshot(snapshot)))
	d.Config.Pools = ""
	d.Restart()
	d.Must(failure(d.ListVolumes(t.Context(), &csi.ListVolumesRequest{})))
}
