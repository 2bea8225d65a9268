package main

import (
	"cmp"
	"context"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/nilfs-csi/nilfs-csi/internal/api/kubectlapi"
	"github.com/nilfs-csi/nilfs-csi/internal/api/when"
	"github.com/nilfs-csi/nilfs-csi/internal/cli/display"
)

func (p *plugin) forgetCommand() *cobra.Command {
	var before moment
	var yes bool
	cmd := &cobra.Command{
		Use:   "forget PVC --before WHEN",
		Short: "Drop a claim's history before a moment, for good",
		Long:  "Drop a claim's history before a moment, for good. Snapshots stay.\nIts archive forgets the same. With --before now only the present is left.",
		Args:  cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			return p.forget(cmd.Context(), claimName(args[0]), before, yes)
		},
	}
	requireMoment(cmd, &before, "before", "the oldest moment to keep")
	cmd.Flags().BoolVarP(&yes, "yes", "y", false, "do not ask")
	return cmd
}

func (p *plugin) forget(ctx context.Context, claim string, before moment, yes bool) error {
	q := kubectlapi.Query{At: string(before)}
	if !yes {
		// A node of the first release takes 0s for a second ago, which may contain what was just deleted.
		if w, _ := when.Parse(q.At, nil); w.IsPresent() {
			q.At = ""
		}
		first, err := p.lookUp(ctx, kubectlapi.OpRecall, claim, q)
		if err != nil {
			return err
		}
		question := fmt.Sprintf("Forget all that %s/%s was before %s? This cannot be undone.", p.namespace, claim, formatPoint(first.Point))
		if err := p.confirm(ctx, question); err != nil {
			return err
		}
		q = kubectlapi.Query{At: checkpointRef(first.Point), Volume: first.Volume}
	}
	result, err := kubectlapi.Call[kubectlapi.Forgotten](ctx, p.client, kubectlapi.OpForget, claim, q)
	if err != nil {
		return err
	}
	return p.show(result, func(w io.Writer) {
		fmt.Fprintf(w, "Forgot %s. The history of %s starts at %s.\n", display.Count(result.Checkpoints, "checkpoint"), claim, formatPoint(result.Oldest))
		if outcome := archiveOutcomes[result.Archive]; outcome != "" {
			fmt.Fprintln(w, outcome)
		}
		if len(result.Kept) == 0 {
			return
		}
		names := p.snapshotNames(ctx)
		fmt.Fprintln(w, "\nThese older states can still be read:\nCHECKPOINT\tTIME\tHELD BY")
		for _, kept := range result.Kept {
			fmt.Fprintf(w, "%s\t%s\t%s\n", checkpointRef(kept.Point), formatTime(kept.Time), cmp.Or(names[kept.Name], holderDescriptions[kept.Holder], kept.Name, string(kept.Holder)))
		}
	})
}

var archiveOutcomes = map[kubectlapi.ArchiveForgetting]string{
	kubectlapi.ArchiveErased:    "Its archive has erased them too.",
	kubectlapi.ArchiveHidden:    "Its archive restores them no more, but has their data, encrypted, while later moments build on that. With --before now it erases all.",
	kubectlapi.ArchivePending:   "Its archive STILL HAS them. It forgets them when it has caught up, which kubectl nilfs status shows.",
	kubectlapi.ArchiveUnreached: "An archive that it has left STILL HAS them, until that expires or the claim is archived there again.",
}

var holderDescriptions = map[kubectlapi.Holder]string{
	kubectlapi.HeldByCopy:    "a restore or clone that is under way",
	kubectlapi.HeldByRestore: "a read-only restore",
	kubectlapi.HeldByReader:  "a cp or diff that is under way",
	kubectlapi.HeldByMark:    "a snapshot that was made by hand",
}
