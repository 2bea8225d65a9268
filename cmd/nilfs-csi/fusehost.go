package main

import (
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/nilfs-csi/nilfs-csi/internal/cli"
	"github.com/nilfs-csi/nilfs-csi/internal/fuse/host"
)

func newFUSEHostCommand() *cobra.Command {
	var config host.Config
	cmd := &cobra.Command{
		Use:   "fuse-host --socket SOCKET",
		Short: "Run one node's FUSE servers, so that they outlive its node plugin",
		Args:  cli.WithUsage(onlyFlags("socket")),
		RunE: func(cmd *cobra.Command, _ []string) error {
			// Neither a second SIGTERM nor a broken log may end the container while
			// volumes are open. Signals that are ignored, not caught, pass to children.
			signal.Notify(make(chan os.Signal, 1), syscall.SIGTERM, syscall.SIGPIPE)
			return host.Run(cmd.Context(), config)
		},
	}
	cmd.Flags().StringVar(&config.Socket, "socket", "", "the `SOCKET` to listen on")
	cmd.Flags().StringVar(&config.Pool, "pool", "", "take over the socket, and the running servers of the pool in `DIR`")
	cmd.Flags().Var((*namedPools)(&config.Pools), "pools", poolsHelp)
	cmd.Flags().DurationVar(&config.HandOver, "hand-over", 0, "how long to go on serving after SIGTERM, for another host to take over")
	addVerbosityFlag(cmd)
	return cmd
}
