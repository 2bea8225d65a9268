//go:build long

package bench

import (
	"errors"
	"fmt"
	"os"
	"testing"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/churn"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/drivertest"
)

func peaksBelow(t *testing.T, what string, pid int, limit int64) {
	t.Helper()
	peak := drivertest.PeakMemory(t, pid) / mib
	if t.Logf("%s peaks at %d MiB", what, peak); peak >= limit {
		t.Errorf("that is not under %d MiB", limit)
	}
}

func TestServerMemory(t *testing.T) {
	const size = 8 * fileBytes
	l := newLab(t)
	v := l.Mounted(drivertest.Spec{Name: "busy", Size: size})
	peaksBelow(t, "an idle FUSE server", v.ServerPID(), 32)

	for i := range 200_000 {
		must(t, os.WriteFile(v.Path(fmt.Sprint(i)), []byte("small"), 0o600))
	}
	f, err := os.Create(v.Path("large"))
	must(t, err)
	defer f.Close()
	load, err := churn.Fill(f, size*3/4)
	must(t, err)
	// This is more than there is room for, so the cleaner has to work.
	must(t, errors.Join(load.Overwrite(size*3/4), load.Verify(f)))
	peaksBelow(t, "a busy FUSE server", v.ServerPID(), 256)
}

// TestPluginMemory measures standalone, which is a node plugin and its cleaner.
func TestPluginMemory(t *testing.T) {
	l := newLab(t)
	for i := range 100 {
		l.Mounted(drivertest.Spec{Name: fmt.Sprint(i)}).Snapshot(fmt.Sprint(i))
	}
	peaksBelow(t, "a node plugin with its cleaner and 100 volumes", l.PID(), 64)
}
