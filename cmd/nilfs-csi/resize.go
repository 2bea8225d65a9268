package main

import (
	"context"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/nilfs-csi/nilfs-csi/internal/cli"
	"github.com/nilfs-csi/nilfs-csi/internal/cli/display"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

func newResizeCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "resize TARGET SIZE",
		Short: "Grow or shrink a volume",
		Long: "Make a volume end at SIZE, such as 512Mi or 10G. An image file changes size with it.\n" +
			"Enlarge a block device before, or reduce it afterwards. Shrinking keeps every checkpoint.\n" +
			"If it is interrupted, run it again.\n\n" + targetHelp,
		Args: cli.WithUsage(cobra.ExactArgs(2)),
		RunE: func(cmd *cobra.Command, args []string) error {
			var size byteSize
			if err := size.Set(args[1]); err != nil {
				return fmt.Errorf("size %q: %w", args[1], err)
			}
			if err := resize(cmd.Context(), args[0], int64(size)); err != nil {
				return err
			}
			fmt.Fprintf(cmd.OutOrStdout(), "Resized %s to %s.\n", display.Plain(args[0]), size)
			return nil
		},
	}
}

func resize(ctx context.Context, path string, size int64) error {
	opened := false
	try := func() error {
		return withTarget(ctx, path, true, func(t *volume.Volume) error {
			opened = true
			return t.SetSize(ctx, size)
		})
	}
	err := try()
	if !opened && errors.Is(err, nilfs.ErrNoSpace) {
		if err = volume.Image(path).Grow(ctx, size, volume.AsBefore); err == nil {
			err = try()
		}
	}
	return err
}
