package main

import (
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/spf13/cobra"

	"github.com/nilfs-csi/nilfs-csi/internal/cli"
	"github.com/nilfs-csi/nilfs-csi/internal/cli/progress"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
	"github.com/nilfs-csi/nilfs-csi/internal/volume/export"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

func newExportCommand() *cobra.Command {
	var skipDamaged bool
	cmd := &cobra.Command{
		Use:     "export TARGET [PATH...]",
		Short:   "Write a volume's files, now or in the past, as a tar archive",
		Long:    "Write a volume's files as a tar archive on standard output. All are from one moment.\n\n" + targetHelp,
		Example: "  nilfs-csi export /mnt/data --at 10m reports | tar -x",
		Args:    cli.WithUsage(cobra.MinimumNArgs(1)),
		RunE: func(cmd *cobra.Command, args []string) error {
			if progress.IsTerminal(os.Stdout) {
				return errors.New("standard output is a terminal; send the archive to a file or a pipe")
			}
			src, err := openSource(cmd, args[0])
			if err != nil {
				return err
			}
			o := export.Options{Paths: args[1:], Socket: func(name string) { fmt.Fprintf(cmd.ErrOrStderr(), "Left out the socket %q.\n", name) }}
			if skipDamaged {
				o.Damaged = func(name string) { fmt.Fprintf(cmd.ErrOrStderr(), "Left out %q, which may be damaged.\n", name) }
				o.LostXAttrs = func(name string) {
					fmt.Fprintf(cmd.ErrOrStderr(), "Left out any extended attributes and ACLs of %q, which may be damaged.\n", name)
				}
			}
			return errors.Join(offerToSkip(export.Tar(cmd.Context(), os.Stdout, src, o)), src.Close())
		},
	}
	cmd.Flags().String("at", "", "export the past: "+whenHelp)
	cmd.Flags().BoolVar(&skipDamaged, "skip-damaged", false, "leave out files whose checksum is wrong, and do not verify names and attributes")
	return cmd
}

func offerToSkip(err error) error {
	if _, damaged := errors.AsType[*nilfs.ChecksumError](err); damaged {
		return fmt.Errorf("%w; --skip-damaged copies the rest", err)
	}
	return err
}

type source interface {
	export.Source
	io.Closer
}

func openSource(cmd *cobra.Command, path string) (src source, err error) {
	if !cmd.Flag("at").Changed {
		// Whatever else path is, the general way opens it or says why not.
		if idle, err := volume.Image(path).OpenIdle(); err == nil {
			return idle, nil
		}
	}
	err = withTarget(cmd.Context(), path, false, func(t *volume.Volume) error {
		no, err := resolveAt(cmd, t)
		if err == nil {
			src, err = t.OpenPast(cmd.Context(), no)
		}
		return err
	})
	return src, err
}
