package main

import (
	"fmt"
	"io"
	"os"
	"path"

	"github.com/spf13/cobra"

	"github.com/nilfs-csi/nilfs-csi/internal/api/kubectlapi"
	"github.com/nilfs-csi/nilfs-csi/internal/cli/display"
	"github.com/nilfs-csi/nilfs-csi/internal/cli/progress"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/diff"
)

const pathHelp = "PATH starts at the root of the volume, wherever a pod mounts that."

func (p *plugin) lsCommand() *cobra.Command {
	var at moment
	cmd := &cobra.Command{
		Use:     "ls PVC[:PATH] [--at WHEN]",
		Short:   "List a directory as it was at a moment",
		Long:    "List a directory as it was at a moment.\n" + pathHelp,
		Example: "  kubectl nilfs ls data:reports --at 10m",
		Args:    cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			ctx := cmd.Context()
			claim, name := claimPath(args[0])
			q := kubectlapi.Query{At: string(p.resolve(ctx, kubectlapi.OpResolve, claim, at)), Path: name}
			files, err := kubectlapi.CallAll[kubectlapi.File](ctx, p.client, kubectlapi.OpList, claim, q)
			if err != nil {
				return err
			}
			if len(files) == 0 {
				p.notef("The directory is empty.")
			} else if files[0].Name == "." {
				files[0].Name = diff.Path(path.Base(name))
			}
			return p.show(files, func(w io.Writer) { fileTable(w, files) })
		},
	}
	cmd.Flags().Var(&at, "at", "the moment (default: now)")
	return cmd
}

func fileTable(w io.Writer, files []kubectlapi.File) {
	for i, f := range files {
		if i == 0 {
			fmt.Fprintln(w, "MODE\tOWNER\tSIZE\tMODIFIED\tNAME")
		}
		name, size := f.Name.String(), "-"
		switch f.Type {
		case diff.File:
			size = display.Bytes(f.Size)
		case diff.Directory:
			name += "/"
		case diff.Symlink:
			name += " -> " + f.Target.String()
		}
		fmt.Fprintf(w, "%s\t%d:%d\t%s\t%s\t%s\n", f.Mode, f.UID, f.GID, size, formatTime(f.Modified), name)
	}
}

func (p *plugin) catCommand() *cobra.Command {
	var at moment
	cmd := &cobra.Command{
		Use:     "cat PVC:PATH [--at WHEN]",
		Short:   "Print a file as it was at a moment",
		Long:    "Print a file as it was at a moment. A terminal gets its control characters escaped.\n" + pathHelp,
		Example: "  kubectl nilfs cat data:config.yaml --at 10m",
		Args:    cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			ctx := cmd.Context()
			claim, name := claimPath(args[0])
			contents, err := kubectlapi.OpenFile(ctx, p.client, claim, kubectlapi.Query{At: string(p.resolve(ctx, kubectlapi.OpResolve, claim, at)), Path: name})
			if err != nil {
				return err
			}
			defer contents.Close()
			if f, ok := p.out.(*os.File); ok && progress.IsTerminal(f) {
				return display.CopyPlain(p.out, contents)
			}
			_, err = io.Copy(p.out, contents)
			return err
		},
	}
	cmd.Flags().Var(&at, "at", "the moment (default: now)")
	return cmd
}
