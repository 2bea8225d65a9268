//go:build long

package bench

import (
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"testing"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/drivertest"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/testenv"
)

// TestQuickClone restores a mounted claim that is 80% full, with default settings, in a pool on XFS.
// Another size of segment makes the driver copy.
func TestQuickClone(t *testing.T) {
	const files = 10
	const size = files * fileBytes * 5 / 4
	testenv.Need(t, testenv.FUSE)
	d := drivertest.New(t, testenv.Binary(t), "fuse")
	d.PoolOn("xfs", 3*size/mib, t.TempDir())
	v := d.Start().Mounted(drivertest.Spec{Name: "source", Size: size})
	for i := range files {
		writeFile(t, v.Path(fmt.Sprint(i)), fileBytes)
	}
	snapshot := v.Snapshot("source")
	var whole []time.Duration
	restore := func(parameters map[string]string) (usable, reserved time.Duration) {
		uncache(t, v.Image)
		var restored drivertest.Volume
		usable = timed(func() {
			restored = d.Create(drivertest.Spec{Name: rand.Text(), Size: size, From: snapshot, Parameters: parameters})
		})
		reserved = usable + timed(func() {
			for _, err := os.Stat(restored.Image + ".ballast"); !errors.Is(err, os.ErrNotExist); _, err = os.Stat(restored.Image + ".ballast") {
				time.Sleep(100 * time.Millisecond)
			}
		})
		d.Must(restored.Delete())
		return usable, reserved
	}
	compare(t, "a writable restore of 10 GiB on XFS", "", 1,
		side{ours, 0, func() time.Duration {
			usable, reserved := restore(nil)
			whole = append(whole, reserved)
			return usable
		}},
		side{"its own copy", 20, func() time.Duration {
			usable, _ := restore(map[string]string{"blocksPerSegment": "1024"})
			return usable
		}})
	t.Logf("it has its own blocks after %.0f s", median(whole).Seconds())
}
