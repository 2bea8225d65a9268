package doctor

import (
	"fmt"
	"strings"
	"testing"

	"github.com/nilfs-csi/nilfs-csi/internal/api/kubectlapi"
)

func wantOne(t *testing.T, found []kubectlapi.Finding, want string) {
	t.Helper()
	if len(found) != 1 || !strings.Contains(fmt.Sprint(found[0].Verdict, " ", found[0].Message), want) {
		t.Errorf("got %+v, want %q", found, want)
	}
}

func TestEachFaultOfANodeIsOneFinding(t *testing.T) {
	sound := kubectlapi.Pool{Name: "default", Free: 1 << 30, Lendable: 1}
	for want, n := range map[string]kubectlapi.Node{
		"ok Its backend is kernel, and the pool default has 1 GiB free.": {Backend: "kernel", NoFUSE: true, Pools: []kubectlapi.Pool{sound, {Name: "fast", Absent: "not here"}}},

		"failed The controller gets no report": {Failure: "refused"},
		"failed It can mount no volume":        {Backend: "fuse", NoFUSE: true},
		"warning The pool slow can lend no":    {Pools: []kubectlapi.Pool{{Name: "slow"}}},
		"failed Mount the disk":                {Pools: []kubectlapi.Pool{{Absent: "gone", Troubles: []kubectlapi.Trouble{{Reason: "PoolMissing", Message: "Mount the disk"}}}}},
		"ArchiveBehind affects 2 volumes":      {Pools: []kubectlapi.Pool{{Lendable: 1, VolumeTroubles: map[string]int{"ArchiveBehind": 2}}}},
	} {
		wantOne(t, Nodes([]kubectlapi.Node{n}), want)
	}
}

func TestAClassNeedsNodesThatCanServeIt(t *testing.T) {
	nodes := []kubectlapi.Node{
		{Name: "a", NoKernel: "no module", Pools: []kubectlapi.Pool{{Name: "default"}, {Name: "fast"}}},
		{Name: "b", Pools: []kubectlapi.Pool{{Name: "default"}, {Name: "fast", Absent: "no disk"}}},
	}
	for needs, want := range map[Needs]string{
		{Pool: "default", Second: true}: "ok",
		{Pool: "fast", Kernel: true}:    "failed No node has the pool fast and the kernel backend",
		{Pool: "fast", Second: true}:    "warning Only a has the pool fast",
	} {
		var f findings
		checkNeeds(&f, needs, nodes)
		wantOne(t, f.orElse(""), want)
	}
}
