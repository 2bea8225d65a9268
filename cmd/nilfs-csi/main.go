// Command nilfs-csi is the CSI driver for NILFS2 volumes, and the tools for
// working on such volumes by hand.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/nilfs-csi/nilfs-csi/internal/cli"
	"github.com/nilfs-csi/nilfs-csi/internal/cli/display"
)

func main() { os.Exit(run()) }

func run() int {
	setUpLogs()
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	context.AfterFunc(ctx, stop) // a second signal ends a command that is stuck

	cmd, err := newRootCommand().ExecuteContextC(ctx)
	if err == nil {
		return 0
	}
	fmt.Fprintf(os.Stderr, "%s: %s\n", cmd.CommandPath(), display.Plain(err.Error()))
	switch {
	case errors.Is(err, errRepaired):
		return fsckRepaired
	case errors.Is(err, errDamaged):
		return fsckDamaged
	case cmd.Name() == "fsck":
		return fsckFailed
	}
	return 1
}

func newRootCommand() *cobra.Command {
	root := &cobra.Command{
		Use:           "nilfs-csi",
		Short:         "Kubernetes volumes that remember their past, and the tools for them",
		Version:       cli.Version(),
		SilenceErrors: true,
		SilenceUsage:  true,
	}
	root.SetFlagErrorFunc(cli.UsageError)
	root.AddCommand(
		newDemoCommand(),
		newStandaloneCommand(),
		newControllerCommand(),
		newNodeCommand(),
		newCleanerCommand(),
		newFUSEHostCommand(),
		newMkfsCommand(),
		newFsckCommand(),
		newMountCommand(),
		newExportCommand(),
		newSendCommand(),
		newReceiveCommand(),
		newArchiveCommand(),
		newBrowseCommand(),
		newDiffCommand(),
		newUndoCommand(),
		newRollbackCommand(),
		newLscpCommand(),
		newLssuCommand(),
		newMkcpCommand(),
		newChcpCommand(),
		newRmcpCommand(),
		newCleanCommand(),
		newResizeCommand(),
		newServeFUSECommand(),
	)
	cli.Completers{
		"IMAGE": cli.Files, "TARGET": cli.Files, "SOCKET": cli.Files, "DIR": cli.Directories, "ss|cp": cli.Words("ss", "cp"),
		"--backend": cli.Words("auto", "kernel", "fuse"), "--policy": cli.Words("cost-benefit", "greedy", "timestamp"),
		"--block-size": cli.Words("1024", "2048", "4096"), "--kubeconfig": cli.Files, "--key": cli.Files,
	}.Attach(root)
	return root
}
