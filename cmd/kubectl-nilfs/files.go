package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/nilfs-csi/nilfs-csi/internal/api/kubectlapi"
	"github.com/nilfs-csi/nilfs-csi/internal/cli"
	"github.com/nilfs-csi/nilfs-csi/internal/cli/display"
	"github.com/nilfs-csi/nilfs-csi/internal/cli/progress"
	"github.com/nilfs-csi/nilfs-csi/internal/cli/unpack"
)

func (p *plugin) diffCommand() *cobra.Command {
	var from, at moment
	cmd := &cobra.Command{
		Use:   "diff PVC[:PATH] --from WHEN [--at WHEN]",
		Short: "List what was added, changed, removed and renamed",
		Args:  cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			ctx := cmd.Context()
			claim, name := claimPath(args[0])
			q := kubectlapi.Query{From: string(p.resolve(ctx, kubectlapi.OpResolve, claim, from)), At: string(p.resolve(ctx, kubectlapi.OpResolve, claim, at))}
			changes, err := kubectlapi.CallAll[kubectlapi.Change](ctx, p.client, kubectlapi.OpDiff, claim, q)
			if err != nil {
				return err
			}
			changes = slices.DeleteFunc(changes, func(c kubectlapi.Change) bool { return !kubectlapi.Concerns(c, name) })
			if len(changes) == 0 && name != "." {
				// A mistyped path must not pass for one that is unchanged.
				reply, err := p.Open(ctx, kubectlapi.OpExport, claim, kubectlapi.Query{At: q.At, Path: name})
				if err != nil {
					return err
				}
				_ = reply.Close() // that it has begun is enough
			}
			return p.show(changes, func(w io.Writer) {
				for _, change := range changes {
					fmt.Fprintln(w, change)
				}
				if len(changes) == 0 {
					p.notef("Nothing differs.")
				}
			})
		},
	}
	requireMoment(cmd, &from, "from", "the moment to compare with")
	cmd.Flags().Var(&at, "at", "the other moment (default: now)")
	return cmd
}

func (p *plugin) cpCommand() *cobra.Command {
	var at moment
	var overwrite bool
	cmd := &cobra.Command{
		Use:   "cp PVC:PATH DEST --at WHEN",
		Short: "Copy a file or a directory out of a claim's past",
		Long: `Copy a file or a directory out of a claim's past.

PATH starts at the root of the volume, wherever a pod mounts that. If DEST is a
directory, PATH goes into it. If DEST is -, a tar archive goes to standard output.
To put files back into the claim itself, use undo.`,
		Example: `  kubectl nilfs cp data:reports . --at 10m
  kubectl nilfs cp data:reports - --at 10m | gzip >reports.tar.gz`,
		Args: cobra.ExactArgs(2),
		RunE: func(cmd *cobra.Command, args []string) error {
			if !strings.Contains(args[0], ":") {
				return cli.UsageError(cmd, fmt.Errorf("%q is not PVC:PATH; the whole volume is PVC:/", args[0]))
			}
			claim, name := claimPath(args[0])
			return p.cp(cmd.Context(), claim, kubectlapi.Query{At: string(at), Path: name}, args[1], overwrite)
		},
	}
	requireMoment(cmd, &at, "at", "the moment to copy from")
	cmd.Flags().BoolVar(&overwrite, "overwrite", false, "replace files that exist")
	return cmd
}

func (p *plugin) cp(ctx context.Context, claim string, q kubectlapi.Query, dest string, overwrite bool) error {
	if f, ok := p.out.(*os.File); ok && dest == "-" && progress.IsTerminal(f) {
		return errors.New("standard output is a terminal: send the archive to a file or a pipe")
	}
	q.At = string(p.resolve(ctx, kubectlapi.OpResolve, claim, moment(q.At)))
	archive, err := p.Open(ctx, kubectlapi.OpExport, claim, q)
	if err != nil {
		return err
	}
	defer archive.Close()
	if dest == "-" {
		_, err := io.Copy(p.out, archive)
		return err
	}
	result, err := unpack.Tar(archive, q.Path, dest, overwrite)
	if errors.Is(err, fs.ErrExist) && !overwrite {
		return fmt.Errorf("%w; nothing was copied: choose another DEST, or add --overwrite", err)
	} else if err != nil {
		return err
	}
	return p.show(result, func(w io.Writer) {
		for _, name := range result.Skipped {
			p.notef("Skipped %s, which is a device or a FIFO.", display.Name(name))
		}
		fmt.Fprintf(w, "Copied %s (%s) to %s.\n", display.Count(result.Files, "file"), display.Bytes(result.Bytes), display.Name(result.Path))
	})
}
