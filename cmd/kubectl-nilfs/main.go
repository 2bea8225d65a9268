// Command kubectl-nilfs is the kubectl plugin for looking into the past of a
// claim, and for going back to it.
package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"strings"
	"syscall"

	"github.com/spf13/cobra"
	"k8s.io/cli-runtime/pkg/genericclioptions"
	_ "k8s.io/client-go/plugin/pkg/client/auth" // as kubectl does, for OIDC

	"github.com/nilfs-csi/nilfs-csi/internal/api/kubectlapi"
	"github.com/nilfs-csi/nilfs-csi/internal/cli"
	"github.com/nilfs-csi/nilfs-csi/internal/cli/display"
)

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // a second signal ends a command that is stuck
	root := newRootCommand()
	root.SetArgs(arguments(os.Args))
	if err := root.ExecuteContext(ctx); err != nil {
		fmt.Fprintln(os.Stderr, "error:", display.Plain(err.Error()))
		os.Exit(1)
	}
}

// plugin is what all commands share.
type plugin struct {
	*client
	printer
}

func newRootCommand() *cobra.Command {
	p, flags := new(plugin), genericclioptions.NewConfigFlags(false)
	root := &cobra.Command{
		Use:   "kubectl-nilfs",
		Short: "Look into the past of a claim, and go back to it",
		Long: `Look into the past of a claim of csi.nilfs.io, and go back to it.

WHEN is an age (90s, 1h30m, "10 min ago"), a time (10:01, "2026-03-01 10:01",
2026-03-01T10:01:00Z), a checkpoint (cp:42) or now. A time without a zone is local.`,
		Annotations:       map[string]string{cobra.CommandDisplayNameAnnotation: "kubectl nilfs"},
		Version:           cli.Version(),
		CompletionOptions: cobra.CompletionOptions{DisableDefaultCmd: true},
		SilenceErrors:     true,
		SilenceUsage:      true,
	}
	flags.AddFlags(root.PersistentFlags())
	root.PersistentFlags().VarP(&p.format, "output", "o", "print `json` in place of text")
	root.SetFlagErrorFunc(cli.UsageError)
	for _, cmd := range []*cobra.Command{
		p.statusCommand(), p.historyCommand(), p.browseCommand(), p.diffCommand(), p.lsCommand(), p.catCommand(), p.cpCommand(), p.undoCommand(),
		p.snapshotCommand(), p.restoreCommand(), p.rollbackCommand(), p.forgetCommand(),
		p.backupCommand(), p.importCommand(), p.deletedCommand(), p.undeleteCommand(), p.archivesCommand(),
		p.moveCommand(), p.failoverCommand(), p.releaseNodeCommand(), p.nodesCommand(), p.doctorCommand(),
	} {
		check := cmd.Args
		cmd.Args = func(cmd *cobra.Command, args []string) error {
			if err := errors.Join(check(cmd, args), cmd.ValidateRequiredFlags()); err != nil {
				return cli.UsageError(cmd, err)
			}
			return nil
		}
		cmd.PreRunE = func(cmd *cobra.Command, _ []string) (err error) {
			p.in, p.out, p.errOut = bufio.NewReader(cmd.InOrStdin()), cmd.OutOrStdout(), cmd.ErrOrStderr()
			p.client, err = newClient(flags)
			return err
		}
		root.AddCommand(cmd)
	}
	addCompletion(root, flags)
	return root
}

// claimName takes a claim as kubectl names it, too.
func claimName(arg string) string {
	switch kind, name, _ := strings.Cut(arg, "/"); kind {
	case "pvc", "persistentvolumeclaim", "persistentvolumeclaims":
		if name != "" {
			return name
		}
	}
	return arg
}

// claimPath takes PVC or PVC:PATH.
func claimPath(arg string) (claim, name string) {
	claim, name, _ = strings.Cut(arg, ":")
	return claimName(claim), kubectlapi.CleanPath(name)
}
