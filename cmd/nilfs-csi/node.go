package main

import (
	"fmt"
	"net"

	"github.com/spf13/cobra"

	"github.com/nilfs-csi/nilfs-csi/internal/cli"
	"github.com/nilfs-csi/nilfs-csi/internal/cluster"
	"github.com/nilfs-csi/nilfs-csi/internal/cluster/kube"
	"github.com/nilfs-csi/nilfs-csi/pkg/driver"
)

func newNodeCommand() *cobra.Command {
	config := driver.NodeConfig{Config: driver.Config{Version: cli.Version()}}
	var objects kube.Config
	var apiAddress, tokenFile string
	cmd := &cobra.Command{
		Use:   "node --endpoint unix:///PATH --pool DIR --node-id NAME --namespace NS --tls-secret NAME --fuse-host SOCKET",
		Short: "Serve one node's kubelet, and the controller's calls about its pool",
		Args:  cli.WithUsage(onlyFlags("endpoint", "pool", "node-id", "namespace", "tls-secret", "api-address", "fuse-host")),
		RunE: func(cmd *cobra.Command, _ []string) error {
			objects.Host = config.NodeID
			api, err := connect(cmd.Context(), objects)
			if err != nil {
				return err
			}
			config.Cluster = cluster.New(api)
			config.Cluster.TokenFile, config.Cluster.Placements = tokenFile, api
			if config.API, err = new(net.ListenConfig).Listen(cmd.Context(), "tcp", apiAddress); err != nil {
				return fmt.Errorf("--api-address: %w", err)
			}
			return driver.RunNode(cmd.Context(), config)
		},
	}
	addPoolFlags(cmd, &config.Config)
	addClusterFlags(cmd, &objects)
	cmd.Flags().StringVar(&apiAddress, "api-address", ":9807", "serve the controller on `HOST:PORT`")
	cmd.Flags().StringVar(&tokenFile, "token-file", "", "the `FILE` with the pod's token for the audience csi.nilfs.io, which proves the node's name")
	cmd.Flags().StringVar(&config.FUSEHost, "fuse-host", "", "the `SOCKET` of this node's fuse-host")
	cmd.Flags().IntVar(&config.MaxPulls, "max-pulls", 2, "how many volumes are copied from other nodes or archives at a time")
	config.PullRate = 200 << 20
	cmd.Flags().Var((*sizeOrZero)(&config.PullRate), "pull-rate", "the most that they, standbys and moves take from the network in a second, together; 0 for no limit")
	config.ArchiveRate = 200 << 20
	cmd.Flags().Var((*sizeOrZero)(&config.ArchiveRate), "archive-rate", "the most that is sent to archives in a second; 0 for no limit")
	return cmd
}
