package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/nilfs-csi/nilfs-csi/internal/api/kubectlapi"
	"github.com/nilfs-csi/nilfs-csi/internal/cli"
	"github.com/nilfs-csi/nilfs-csi/internal/cli/display"
	"github.com/nilfs-csi/nilfs-csi/internal/pool"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
	"github.com/nilfs-csi/nilfs-csi/internal/volume/undo"
)

func newUndoCommand() *cobra.Command {
	var r undo.Request
	cmd := &cobra.Command{
		Use:   "undo TARGET [PATH...]",
		Short: "Put files or directories back into a mounted volume",
		Long: "Put files or directories back into a mounted volume, with their owners, modes and times, and leave everything else.\n" +
			"Without --at they come from the last state before their latest loss. A PATH starts at the volume's root.\n\n" +
			"TARGET is a mount point of either backend, or the image behind one.",
		Example: "  nilfs-csi undo /mnt/data reports",
		Args:    cli.WithUsage(cobra.MinimumNArgs(1)),
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			var atErr, revertErr error
			r.Paths = args[1:]
			r.At, atErr = parseFlag(cmd, "at")
			r.Revert, revertErr = parseFlag(cmd, "revert")
			if err := errors.Join(atErr, revertErr); err != nil {
				return err
			}
			done, err := undoAt(cmd.Context(), args[0], r)
			if done.From.Checkpoint != 0 {
				sayUsing(cmd, done.From, done.Distance)
			}
			if err == nil || done.Changed() {
				done.Print(cmd.OutOrStdout())
			}
			if done.Changed() && r.Revert.IsZero() {
				for i := range args {
					args[i] = display.ShellQuote(args[i])
				}
				fmt.Fprintf(cmd.OutOrStdout(), "To take this back: nilfs-csi undo %s %s\n", strings.Join(args, " "), done.RevertFlags())
			}
			return err
		},
	}
	cmd.Flags().String("at", "", "the moment to take the files from: "+whenHelp)
	cmd.Flags().BoolVar(&r.Overwrite, "overwrite", false, "also replace files that differ")
	cmd.Flags().String("revert", "", "take back the undo from --at that was made at this checkpoint, as that printed it")
	cmd.MarkFlagsMutuallyExclusive("overwrite", "revert")
	return cmd
}

func undoAt(ctx context.Context, target string, r undo.Request) (done kubectlapi.Undone, _ error) {
	info, err := os.Stat(target)
	if err != nil {
		return done, err
	}
	if !info.IsDir() {
		m, err := volume.Image(target).WritableMount()
		if m == nil {
			return done, cmp.Or(err, fmt.Errorf("%s %w: mount it, or use rollback or export", target, undo.ErrNotMounted))
		}
		target = m.Path
	}
	err = withTarget(ctx, target, true, func(v *volume.Volume) error {
		image, err := v.Image()
		if err != nil {
			return err
		}
		if view, key, ok := pool.ViewOf(image); ok {
			r.Credit = view.Credit(key)
		}
		done, err = undo.Run(ctx, v, target, r)
		return err
	})
	return done, err
}
