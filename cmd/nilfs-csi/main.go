// Command nilfs-csi is the CSI driver for NILFS2 volumes, and the tools for
// working on such volumes by hand.
package main

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"
	"os/signal"
	"runtime/debug"
	"syscall"

	"github.com/spf13/cobra"
)

// version is set by the linker in a release.
var version string

func main() { os.Exit(run()) }

func run() int {
	log.SetFlags(0)
	log.SetPrefix("nilfs-csi: ")
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	context.AfterFunc(ctx, stop) // a second signal ends a command that is stuck

	cmd, err := newRootCommand().ExecuteContextC(ctx)
	if err == nil {
		return 0
	}
	fmt.Fprintf(os.Stderr, "%s: %s\n", cmd.CommandPath(), plain(err.Error()))
	switch {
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
		Version:       buildVersion(),
		SilenceErrors: true,
		SilenceUsage:  true,
	}
	root.SetFlagErrorFunc(usageError)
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
		newDiffCommand(),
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
	return root
}

func buildVersion() string {
	if version != "" {
		return version
	}
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" {
		return info.Main.Version
	}
	return "(devel)"
}

func usageError(cmd *cobra.Command, err error) error {
	return fmt.Errorf("%w\nUsage: %s", err, cmd.UseLine())
}

// withUsage adds the usage line to a complaint about the arguments.
func withUsage(check cobra.PositionalArgs) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		if err := check(cmd, args); err != nil {
			return usageError(cmd, err)
		}
		return nil
	}
}
