package main

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/nilfs-csi/nilfs-csi/internal/cli"
	"github.com/nilfs-csi/nilfs-csi/internal/cli/display"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

func newMkfsCommand() *cobra.Command {
	var size, blockSize byteSize
	var o nilfs.FormatOptions
	cmd := &cobra.Command{
		Use:   "mkfs IMAGE",
		Short: "Format a file or block device as NILFS2",
		Long:  "Format a file or block device as NILFS2. A file that is absent is created, sparse.",
		Args:  cli.WithUsage(cobra.ExactArgs(1)),
		RunE: func(cmd *cobra.Command, args []string) error {
			o.BlockSize = int(blockSize)
			made, err := patiently(cmd.Context(), func() (int64, error) { return volume.Image(args[0]).Format(int64(size), o) })
			if errors.Is(err, nilfs.ErrNotBlank) {
				return fmt.Errorf("%w; --force overwrites it", err)
			}
			if err == nil {
				fmt.Fprintf(cmd.OutOrStdout(), "Formatted %s: %s.\n", display.Plain(args[0]), byteSize(made))
			}
			return err
		},
	}
	f := cmd.Flags()
	f.Var(&size, "size", "of the file, such as 512Mi or 10G (default: as it is, or 1Gi if new)")
	f.Var(&blockSize, "block-size", "1Ki, 2Ki or 4Ki (default 4Ki)")
	f.IntVar(&o.BlocksPerSegment, "blocks-per-segment", 0, "at least 16 (default: by size)")
	f.StringVar(&o.Label, "label", "", "the volume's name")
	f.BoolVar(&o.Force, "force", false, "overwrite a file system or partition table")
	return cmd
}
