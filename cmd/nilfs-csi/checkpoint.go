package main

import (
	"cmp"
	"fmt"
	"math"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/nilfs-csi/nilfs-csi/internal/cli"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

func newMkcpCommand() *cobra.Command {
	var snapshot bool
	cmd := &cobra.Command{
		Use:   "mkcp TARGET",
		Short: "Make a checkpoint and print its number",
		Long:  "Make a checkpoint of everything written so far, and print its number.\nIf nothing has changed, that is the newest one.\n\n" + targetHelp,
		Args:  cli.WithUsage(cobra.ExactArgs(1)),
		RunE: func(cmd *cobra.Command, args []string) error {
			return withTarget(cmd.Context(), args[0], true, func(t *volume.Volume) (err error) {
				var cp nilfs.Checkpoint
				if snapshot {
					cp, err = t.Snapshot(cmd.Context())
				} else {
					cp.No, err = t.Sync()
				}
				if err == nil {
					_, err = fmt.Fprintln(cmd.OutOrStdout(), cp.No)
				}
				return err
			})
		},
	}
	cmd.Flags().BoolVarP(&snapshot, "snapshot", "s", false, "make it a snapshot")
	return cmd
}

func newChcpCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "chcp ss|cp TARGET N",
		Short: "Turn a checkpoint into a snapshot, or back",
		Long:  "Turn checkpoint N into a snapshot (ss), or back into an ordinary checkpoint (cp).\n\n" + targetHelp,
		Args:  cli.WithUsage(cobra.ExactArgs(3)),
		RunE: func(cmd *cobra.Command, args []string) error {
			if args[0] != "ss" && args[0] != "cp" {
				return cli.UsageError(cmd, fmt.Errorf("the mode is %q; want ss or cp", args[0]))
			}
			no, err := parseCheckpoint(args[2])
			if err != nil {
				return err
			}
			return withTarget(cmd.Context(), args[1], true, func(t *volume.Volume) error {
				return t.Mark(cmd.Context(), no, args[0] == "ss")
			})
		},
	}
}

func newRmcpCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "rmcp TARGET N[..M]",
		Short: "Delete checkpoints",
		Long: "Delete checkpoint N, or those from N to M. Either end of a range may be left out.\n" +
			"Snapshots, the newest checkpoint and those being read stay, and the command then fails.\n\n" + targetHelp,
		Args: cli.WithUsage(cobra.ExactArgs(2)),
		RunE: func(cmd *cobra.Command, args []string) error {
			first, last, err := parseRange(args[1])
			if err != nil {
				return err
			}
			return withTarget(cmd.Context(), args[0], true, func(t *volume.Volume) error {
				if err := t.DeleteRange(cmd.Context(), first, last); err != nil {
					return fmt.Errorf("%s: %w", args[1], err)
				}
				return nil
			})
		},
	}
}

func parseCheckpoint(s string) (nilfs.CheckpointNo, error) {
	no, err := strconv.ParseUint(strings.TrimPrefix(s, "cp:"), 10, 64)
	if err != nil || no == 0 {
		return 0, fmt.Errorf("%q is not a checkpoint's number", s)
	}
	return nilfs.CheckpointNo(no), nil
}

func parseRange(s string) (first, last nilfs.CheckpointNo, err error) {
	from, to, isRange := strings.Cut(s, "..")
	if !isRange || s == ".." {
		first, err = parseCheckpoint(s)
		return first, first, err
	}
	if first, err = parseCheckpoint(cmp.Or(from, "1")); err != nil || to == "" {
		return first, math.MaxUint64, err
	}
	if last, err = parseCheckpoint(to); err == nil && last < first {
		err = fmt.Errorf("the range %s runs backwards", s)
	}
	return first, last, err
}
