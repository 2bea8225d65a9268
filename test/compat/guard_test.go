package compat

import (
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"golang.org/x/exp/apidiff"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/testenv"
)

// A stub that lost a name would leave that name unguarded.
func TestStubsHoldTheWholeAPI(t *testing.T) {
	baseline := stubs(t, public(loadTypes(t)))
	current := loadTypes(t, baseline)
	old := &apidiff.Module{Path: module, Packages: public(checkStubs(t, baseline, current, nil))}
	if report := apidiff.ModuleChanges(old, &apidiff.Module{Path: module, Packages: public(current)}); len(report.Changes) > 0 {
		t.Errorf("the packages differ from their own stubs:\n%s", report)
	}
}

func TestGoAPIGuard(t *testing.T) {
	const released = `-- internal/old --
package old
type Key struct{}
-- pkg/store --
package store
import "` + module + `/internal/old"
type Options struct{ Size int }
func Open(Options) error
func Delete(key old.Key, force bool)
`
	moved := strings.ReplaceAll(released, "old", "fresh")
	move := map[string]string{"internal/old.Key": "internal/fresh.Key"}
	for name, c := range map[string]struct {
		now    string
		moves  map[string]string
		broken string // the start of the only message
		needed bool
	}{
		"a name is added":           {now: released + "func Close()"},
		"a name is removed":         {now: strings.Replace(released, "func Open(Options) error", "", 1), broken: "./pkg/store.Open: removed"},
		"a field is removed":        {now: strings.Replace(released, "Size int", "", 1), broken: "./pkg/store.Options.Size: removed"},
		"a package is removed":      {broken: "package " + module + "/pkg/store: removed"},
		"a move is listed":          {now: moved, moves: move, needed: true},
		"a move is not listed":      {now: moved, broken: "./pkg/store.Delete: changed"},
		"more changes than a move":  {now: strings.Replace(moved, ", force bool", "", 1), moves: move, broken: "./pkg/store.Delete: changed"},
		"a listed move is not made": {now: released, moves: move, broken: "./pkg/store.Delete: changed"},
		"a listed type is unknown":  {now: released, moves: map[string]string{"internal/old.Name": "internal/fresh.Name"}},
	} {
		t.Run(name, func(t *testing.T) {
			current := checkStubs(t, []byte(c.now), nil, nil)
			got := breakingChanges(t, []byte(released), current, c.moves)
			if len(got) != min(len(c.broken), 1) || len(got) > 0 && !strings.HasPrefix(got[0], c.broken) {
				t.Errorf("the breaking changes are %q, want %q", got, c.broken)
			}
			if needed := neededMoves(t, []byte(released), current, c.moves); (len(needed) > 0) != c.needed {
				t.Errorf("of the moves %q, those needed are %q", slices.Collect(maps.Keys(c.moves)), needed)
			}
		})
	}
}

// The baseline has what the real program lacks, and lacks most of what it has.
func TestNameGuard(t *testing.T) {
	removed := []string{
		"nilfs-csi defragment",
		"nilfs-csi lscp --json VALUE",
		"nilfs-csi lscp -j is --json",
		"nilfs-csi mkfs --quick",
	}
	kept := []string{"nilfs-csi lscp --json", "nilfs-csi lscp -s is --snapshots", "nilfs-csi serve-fuse --ready-fd VALUE"}
	baseline := strings.Join(slices.Concat(kept, removed), "\n")
	if diff := cmp.Diff(removed, missing([]byte(baseline), commandsOf(t, testenv.Binary(t), "nilfs-csi"))); diff != "" {
		t.Errorf("the missing names differ (-want +got):\n%s", diff)
	}
}
