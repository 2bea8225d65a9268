package main

import (
	"errors"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/nilfs-csi/nilfs-csi/internal/target"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/check"
)

// Exit codes, as fsck(8) defines them.
const (
	fsckDamaged = 4
	fsckFailed  = 8
)

var errDamaged = errors.New("damaged")

func newFsckCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "fsck IMAGE",
		Short: "Check an unmounted image",
		Long: "Check an unmounted image: every checksum, the present and every snapshot. It never writes.\n\n" +
			"Exit codes: 0 clean, 4 damaged, 8 could not check.",
		Args: withUsage(cobra.ExactArgs(1)),
		RunE: func(cmd *cobra.Command, args []string) error {
			image, err := patiently(cmd.Context(), func() (*nilfs.Image, error) { return target.Claim(args[0], false) })
			if err != nil {
				return err
			}
			defer image.Close()
			report, err := check.Run(cmd.Context(), image)
			if err != nil {
				return fmt.Errorf("%s: %w", args[0], err)
			}
			return printReport(cmd.OutOrStdout(), args[0], report)
		},
	}
}

func printReport(w io.Writer, image string, r *check.Report) error {
	for _, f := range r.Notes {
		fmt.Fprintln(w, "note:", plain(f.String()))
	}
	for _, f := range r.Problems {
		fmt.Fprintln(w, "problem:", plain(f.String()))
	}
	if r.Omitted > 0 {
		fmt.Fprintf(w, "and %d more findings\n", r.Omitted)
	}
	if len(r.Problems) > 0 {
		return fmt.Errorf("%s is %w", image, errDamaged)
	}
	fmt.Fprintf(w, "%s: clean at checkpoint %d (inodes: %d, blocks: %d; trees checked: %d, logs checked: %d)\n",
		plain(image), r.Newest, r.Inodes, r.Blocks, r.Checkpoints, r.Logs)
	return nil
}
