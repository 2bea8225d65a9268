package main

import (
	"errors"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/nilfs-csi/nilfs-csi/internal/cli"
	"github.com/nilfs-csi/nilfs-csi/internal/cli/display"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/check"
)

// Exit codes, as fsck(8) defines them.
const (
	fsckRepaired = 1
	fsckDamaged  = 4
	fsckFailed   = 8
)

var (
	errRepaired = errors.New("repaired")
	errDamaged  = errors.New("damaged")
)

func newFsckCommand() *cobra.Command {
	var repair bool
	cmd := &cobra.Command{
		Use:   "fsck IMAGE",
		Short: "Check an unmounted image, and repair it if asked",
		Long: "Check an unmounted image: every checksum, the present and every snapshot. Without --repair it never writes.\n\n" +
			"Exit codes: 0 clean, 1 repaired, 4 damage left, 8 could not check.",
		Args: cli.WithUsage(cobra.ExactArgs(1)),
		RunE: func(cmd *cobra.Command, args []string) error {
			image, err := patiently(cmd.Context(), func() (*nilfs.Image, error) { return volume.Image(args[0]).OpenDevice(repair) })
			if err != nil {
				return err
			}
			defer image.Close()
			if repair {
				outcome, err := check.Repair(cmd.Context(), image)
				if err != nil {
					return fmt.Errorf("%s: %w", args[0], err)
				}
				return printOutcome(cmd.OutOrStdout(), args[0], outcome)
			}
			report, err := check.Run(cmd.Context(), image)
			if err != nil {
				return fmt.Errorf("%s: %w", args[0], err)
			}
			printReport(cmd.OutOrStdout(), report)
			if len(report.Problems) > 0 {
				return fmt.Errorf("%s is %w; copy it if you can, then run this with --repair", args[0], errDamaged)
			}
			printClean(cmd.OutOrStdout(), args[0], report)
			return nil
		},
	}
	cmd.Flags().BoolVar(&repair, "repair", false, "mend the damage, and list what is lost; safe to interrupt")
	return cmd
}

func printFindings(w io.Writer, kind string, findings []check.Finding) {
	for _, f := range findings {
		fmt.Fprintf(w, "%s: %s\n", kind, display.Plain(f.String()))
	}
}

func printReport(w io.Writer, r *check.Report) {
	printFindings(w, "note", r.Notes)
	printFindings(w, "problem", r.Problems)
	if r.Omitted > 0 {
		fmt.Fprintf(w, "and %d more findings\n", r.Omitted)
	}
}

func printClean(w io.Writer, image string, r *check.Report) {
	fmt.Fprintf(w, "%s: clean at checkpoint %d (inodes: %d, blocks: %d; trees checked: %d, logs checked: %d)\n",
		display.Plain(image), r.Newest, r.Inodes, r.Blocks, r.Checkpoints, r.Logs)
}

func printOutcome(w io.Writer, image string, o *check.Outcome) error {
	printReport(w, o.Before)
	if len(o.After.Problems) > 0 {
		return fmt.Errorf("%s is %w beyond repair, and is as it was", image, errDamaged)
	}
	printFindings(w, "repaired", o.Repairs)
	printFindings(w, "lost", o.Losses)
	printClean(w, image, o.After)
	switch {
	case len(o.Repairs) == 0:
		return nil
	case len(o.Losses) == 0:
		return fmt.Errorf("%s is %w, and nothing is lost", image, errRepaired)
	}
	return fmt.Errorf("%s is %w; the lines that start with \"lost\" say what that cost", image, errRepaired)
}
