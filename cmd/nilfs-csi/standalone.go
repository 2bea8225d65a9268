package main

import (
	"errors"
	"flag"
	"os"

	"github.com/spf13/cobra"
	"k8s.io/klog/v2"

	"github.com/nilfs-csi/nilfs-csi/pkg/driver"
)

func newStandaloneCommand() *cobra.Command {
	config := driver.Config{Version: buildVersion()}
	cmd := &cobra.Command{
		Use:   "standalone --endpoint unix:///PATH --pool DIR",
		Short: "Serve all of CSI for one node, without Kubernetes",
		Args:  withUsage(cobra.NoArgs),
		RunE: func(cmd *cobra.Command, _ []string) (err error) {
			if config.Endpoint == "" || config.Pool == "" {
				return usageError(cmd, errors.New("--endpoint and --pool are required"))
			}
			if !cmd.Flags().Changed("node-id") {
				if config.NodeID, err = os.Hostname(); err != nil {
					return err
				}
			}
			return driver.Run(cmd.Context(), config)
		},
	}
	flags := cmd.Flags()
	flags.StringVar(&config.Endpoint, "endpoint", "", "the socket to listen on, as `unix:///PATH`")
	flags.StringVar(&config.Pool, "pool", "", "the `DIR` that holds the volumes")
	flags.StringVar(&config.NodeID, "node-id", "", "this node's `NAME`, which is part of every ID (default: the host name)")
	flags.StringVar(&config.Backend, "backend", "auto", "how to mount volumes that do not choose: auto, kernel or fuse")
	flags.BoolVar(&config.AllowErrorsPanic, "allow-errors-panic", false, "permit the mount option errors=panic, which can halt this node")
	var logFlags flag.FlagSet
	klog.InitFlags(&logFlags)
	flags.AddGoFlag(logFlags.Lookup("v"))
	return cmd
}
