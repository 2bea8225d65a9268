package main

import (
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"

	"github.com/nilfs-csi/nilfs-csi/internal/api/kubectlapi"
	"github.com/nilfs-csi/nilfs-csi/internal/cli/display"
)

func (p *plugin) undoCommand() *cobra.Command {
	var at, revert moment
	var overwrite bool
	cmd := &cobra.Command{
		Use:   "undo PVC[:PATH] [--at WHEN]",
		Short: "Put files or directories back into a claim while its pods run",
		Long: `Put files or directories back into a claim while its pods run, with their owners,
modes and times, and leave everything else. Without --at they come from the last
state before their latest loss. PATH starts at the root of the volume.`,
		Example: `  kubectl nilfs undo data:reports
  kubectl nilfs undo data:config.yaml --at 10m --overwrite`,
		Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			claim, name, _ := strings.Cut(args[0], ":")
			q := kubectlapi.Query{At: string(at), From: string(revert), Path: name}
			if overwrite {
				q.Overwrite = "true"
			}
			done, err := kubectlapi.Call[kubectlapi.Undone](cmd.Context(), p.client, kubectlapi.OpUndo, claimName(claim), q)
			if err != nil {
				return err
			}
			p.sayUsing(done.From, done.Distance)
			return p.show(done, func(w io.Writer) {
				if done.Print(w); done.Changed() && revert == "" {
					fmt.Fprintf(w, "To take this back: kubectl nilfs undo %s %s%s\n", display.ShellQuote(args[0]), done.RevertFlags(), p.connectionFlags)
				}
			})
		},
	}
	cmd.Flags().Var(&at, "at", "the moment to take the files from")
	cmd.Flags().BoolVar(&overwrite, "overwrite", false, "also replace files that differ")
	cmd.Flags().Var(&revert, "revert", "take back the undo from --at that was made at this checkpoint, as that printed it")
	cmd.MarkFlagsMutuallyExclusive("overwrite", "revert")
	return cmd
}
