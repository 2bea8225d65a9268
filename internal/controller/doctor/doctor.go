// Package doctor checks those parts of an installation that only the controller can see.
// The plugin checks the others itself, since it has to work while the controller does not.
package doctor

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/nilfs-csi/nilfs-csi/internal/api/kubectlapi"
	"github.com/nilfs-csi/nilfs-csi/internal/cli/display"
	"github.com/nilfs-csi/nilfs-csi/internal/controller/catalog"
)

// findings are about one subject.
type findings struct {
	subject string
	list    []kubectlapi.Finding
}

func (f *findings) add(verdict kubectlapi.Verdict, message, remedy string) {
	f.list = append(f.list, kubectlapi.Finding{Verdict: verdict, Subject: f.subject, Message: message, Remedy: remedy})
}

// orElse gives them, or if there are none, one that says that all is well.
func (f *findings) orElse(well string) []kubectlapi.Finding {
	if len(f.list) == 0 {
		f.add(kubectlapi.OK, well, "")
	}
	return f.list
}

// Nodes checks each node's backend and pools.
func Nodes(nodes []kubectlapi.Node) (all []kubectlapi.Finding) {
	for _, n := range nodes {
		f := findings{subject: "node " + n.Name}
		if n.Failure != "" {
			f.add(kubectlapi.Failed, "The controller gets no report from it: "+n.Failure,
				"See that its plugin runs and is up to date, and that no firewall or NetworkPolicy keeps the controller from the port named api of its pod.")
		} else if n.Backend == "fuse" && n.NoFUSE {
			f.add(kubectlapi.Failed, "It can mount no volume: its backend is FUSE, and it has no /dev/fuse.",
				"Run modprobe fuse or modprobe nilfs2 on the node, and delete its plugin's pod. Or keep the driver off the node with the chart's node.nodeSelector.")
		}
		var rooms []string
		for _, p := range n.Pools {
			if checkPool(&f, p); p.Absent == "" {
				rooms = append(rooms, fmt.Sprintf("the pool %s has %s free", p.Name, display.Bytes(p.Free)))
			}
		}
		all = append(all, f.orElse(fmt.Sprintf("Its backend is %s, and %s.", n.Backend, strings.Join(rooms, ", ")))...)
	}
	return all
}

func checkPool(f *findings, p kubectlapi.Pool) {
	for _, t := range p.Troubles {
		verdict := kubectlapi.Failed
		if t.Reason == "PoolNearlyFull" {
			verdict = kubectlapi.Warning
		}
		f.add(verdict, t.Message, "")
	}
	if p.Absent == "" && p.Lendable == 0 && len(p.Troubles) == 0 {
		f.add(kubectlapi.Warning, fmt.Sprintf("The pool %s can lend no more, so a full claim may not survive a large loss.", p.Name),
			"Make room on its disk, or lower the chart's node.keepFree.")
	}
	for _, reason := range slices.Sorted(maps.Keys(p.VolumeTroubles)) {
		f.add(kubectlapi.Warning, fmt.Sprintf("In the pool %s, the trouble %s affects %s.", p.Name, reason, display.Count(p.VolumeTroubles[reason], "volume")),
			"kubectl nilfs status -A names them, and says what to do.")
	}
}

// Archives reads every archive's index. It writes nothing, so a store that refuses writes shows only as a volume's trouble.
func Archives(ctx context.Context, stores *catalog.Stores) (all []kubectlapi.Finding) {
	const most = 5
	for _, name := range stores.Names() {
		f := findings{subject: "archive " + name}
		entries, failures := stores.ListOne(ctx, name)
		for _, err := range failures[:min(len(failures), most)] {
			f.add(kubectlapi.Failed, err.Error(), "Check its url and endpoint in the chart's archives, and the key and the credentials in its Secret.")
		}
		all = append(all, f.orElse(fmt.Sprintf("The store answers, and has %s.", display.Count(len(entries), "archive")))...)
	}
	return all
}
