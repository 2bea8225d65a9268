package snapshotter_test

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/pool"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/drivertest"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/snapshotter"
)

// A rollback can leave the disk shorter than it was, or not there at all.
func TestChangesCoverWhatADiskHasLost(t *testing.T) {
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	p, err := pool.Open(t.TempDir())
	must(err)
	defer p.Close()
	s := snapshotter.New(p)
	v, err := p.Create(pool.Volume{Name: "v", Size: 1 << 20, Block: true, Settings: pool.Settings{BlockSize: 4096, Thin: true}}, nil)
	must(err)
	var base pool.Ref
	for _, step := range []struct{ size, changed int64 }{{12288, 12288}, {4096, 12288}, {0, 4096}} {
		_, written := drivertest.WriteDated(string(p.Image(v.Key)), time.Now(), "disk", strings.Repeat("x", int(step.size)))
		at, err := s.Create(t.Context(), fmt.Sprint(step.size), v.Key, snapshotter.Moment{})
		must(errors.Join(written, err))
		var got []nilfs.Range
		must(s.Changes(t.Context(), base, at, 0, 1, func(list []nilfs.Range) error {
			got = slices.Concat(got, list)
			return nil
		}))
		var end int64
		for _, r := range got {
			if r.Start == end {
				end = r.End
			}
		}
		if end != step.changed {
			t.Errorf("at a size of %d the ranges are %v, want all up to %d", step.size, got, step.changed)
		}
		base = at
	}
}
