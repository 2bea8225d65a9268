package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/nilfs-csi/nilfs-csi/internal/api/kubectlapi"
	"github.com/nilfs-csi/nilfs-csi/internal/cli/display"
)

func (p *plugin) nodesCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "nodes",
		Short: "Show each node's pools: their room, loans, lags and trouble",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			nodes, err := kubectlapi.CallAll[kubectlapi.Node](cmd.Context(), p.client, kubectlapi.OpNodes, kubectlapi.AnyClaim, kubectlapi.Query{})
			if err != nil {
				return err
			} else if len(nodes) == 0 {
				p.notef("No node runs the driver. kubectl nilfs doctor says why.")
			}
			for _, n := range nodes {
				if n.Failure != "" {
					err = errors.Join(err, fmt.Errorf("node %s: %s", n.Name, n.Failure))
				}
			}
			return errors.Join(p.show(nodes, func(w io.Writer) { nodeTable(w, nodes) }), err)
		},
	}
}

func nodeTable(w io.Writer, nodes []kubectlapi.Node) {
	const unknown = "\t-\t-\t-\t-\t-\t-\t-\t-\t-\t"
	var notes []string
	for i, n := range nodes {
		if i == 0 {
			fmt.Fprintln(w, "NODE\tBACKEND\tPOOL\tDISK\tFREE\tCLAIMED\tLENT\tCAN LEND\tVOLUMES\tCOPIES\tARCHIVE LAG\tSTANDBY LAG\tTROUBLE")
		}
		if n.Failure != "" {
			fmt.Fprintln(w, n.Name+"\t-\t-"+unknown+"NoAnswer")
		}
		for _, p := range n.Pools {
			troubles := slices.Clone(p.Troubles)
			for _, t := range troubles {
				notes = append(notes, n.Name+": "+t.Message)
			}
			for _, reason := range slices.Sorted(maps.Keys(p.VolumeTroubles)) {
				troubles = append(troubles, kubectlapi.Trouble{Reason: fmt.Sprintf("%s(%d)", reason, p.VolumeTroubles[reason])})
			}
			if fmt.Fprintf(w, "%s\t%s\t%s", n.Name, n.Backend, p.Name); p.Absent != "" {
				fmt.Fprintln(w, unknown+cmp.Or(strings.TrimPrefix(reasons(troubles), "-"), "not on this node"))
				continue
			}
			fmt.Fprintf(w, "\t%s\t%s\t%s\t%s\t%s\t%d\t%d\t%s\t%s\t%s\n", display.Bytes(p.Size), display.Bytes(p.Free), display.Bytes(p.Claimed), display.Bytes(p.Lent),
				display.Bytes(p.Lendable), p.Volumes, p.Copies, longestLag(p.ArchiveLag), longestLag(p.StandbyLag), reasons(troubles))
		}
	}
	if len(notes) > 0 {
		fmt.Fprintf(w, "\n%s\n", strings.Join(notes, "\n"))
	}
}

func longestLag(seconds *int64) string {
	if seconds == nil {
		return "-"
	}
	return formatLag(*seconds)
}
