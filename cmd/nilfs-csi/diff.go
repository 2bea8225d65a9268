package main

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"time"

	"github.com/spf13/cobra"

	"github.com/nilfs-csi/nilfs-csi/internal/cli"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/diff"
)

func newDiffCommand() *cobra.Command {
	var asJSON bool
	cmd := &cobra.Command{
		Use:     "diff TARGET --from WHEN [--at WHEN]",
		Short:   "List what was added, changed, removed and renamed between two moments",
		Long:    "List what was added, changed, removed and renamed between two moments, by path.\n\n" + targetHelp,
		Example: "  nilfs-csi diff /mnt/data --from 10m",
		Args:    cli.WithUsage(cobra.MatchAll(cobra.ExactArgs(1), needsFlag("from"))),
		RunE: func(cmd *cobra.Command, args []string) error {
			from, at, err := openBoth(cmd, args[0], comparing)
			if err != nil {
				return err
			}
			entries, err := compareWith(cmd.Context(), at, from)
			if err := errors.Join(err, at.Close()); err != nil {
				return err
			}
			return printList(cmd.OutOrStdout(), entries, func(e diff.Entry) diff.Entry { return e }, "CHANGE   PATH", asJSON)
		},
	}
	cmd.Flags().String("from", "", "the first moment: "+whenHelp)
	cmd.Flags().String("at", "", "the second moment, if not the present")
	cmd.Flags().BoolVar(&asJSON, "json", false, "print a JSON array")
	return cmd
}

func needsFlag(name string) cobra.PositionalArgs {
	return func(cmd *cobra.Command, _ []string) error {
		if !cmd.Flag(name).Changed {
			return fmt.Errorf("--%s is missing", name)
		}
		return nil
	}
}

// openBoth resolves through the volume, which for a mount of one checkpoint
// reveals no other.
func openBoth(cmd *cobra.Command, path string, purpose use) (from nilfs.CheckpointNo, at *volume.Past, err error) {
	now := time.Now()
	err = withTarget(cmd.Context(), path, false, func(t *volume.Volume) (err error) {
		if from, err = resolveFlag(cmd, "from", t, now, purpose); err != nil {
			return err
		}
		no, err := resolveFlag(cmd, "at", t, now, purpose)
		if err == nil {
			at, err = t.OpenPast(cmd.Context(), no)
		}
		return err
	})
	return from, at, err
}

func compareWith(ctx context.Context, at *volume.Past, from nilfs.CheckpointNo) (iter.Seq2[diff.Entry, error], error) {
	var before, after *nilfs.Tree
	err := at.Do(ctx, func(t *nilfs.Tree) (err error) {
		after = t
		before, err = at.Pin(from)
		return err
	})
	if err != nil {
		return nil, err
	}
	return diff.Entries(ctx, before, after, at.Guard)
}
