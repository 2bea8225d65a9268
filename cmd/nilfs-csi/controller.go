package main

import (
	"context"
	"errors"
	"fmt"
	"net"

	"github.com/spf13/cobra"
	"k8s.io/client-go/rest"

	"github.com/nilfs-csi/nilfs-csi/internal/cli"
	"github.com/nilfs-csi/nilfs-csi/internal/cluster"
	"github.com/nilfs-csi/nilfs-csi/internal/cluster/kube"
	"github.com/nilfs-csi/nilfs-csi/internal/controller/apiserver"
	"github.com/nilfs-csi/nilfs-csi/pkg/driver"
)

func newControllerCommand() *cobra.Command {
	config := driver.ControllerConfig{Version: cli.Version()}
	var objects kube.Config
	var service, address, authority string
	var placements, schedules bool
	cmd := &cobra.Command{
		Use:   "controller --endpoint unix:///PATH --namespace NS --node-selector LABELS --tls-secret NAME",
		Short: "Serve a cluster's CSI sidecars, passing each call to its node",
		Args:  cli.WithUsage(onlyFlags("endpoint", "namespace", "node-selector", "tls-secret")),
		RunE: func(cmd *cobra.Command, _ []string) error {
			if authority == objects.Secret {
				return errors.New("--ca-secret must not be --tls-secret, which every node reads")
			}
			api, err := connect(cmd.Context(), objects)
			if err != nil {
				return err
			}
			config.Cluster = cluster.New(api)
			if authority != "" {
				config.Cluster.Authority = api.KeyStore(authority)
			}
			if placements {
				config.Placements = api
			}
			if schedules {
				config.Schedules = api
			}
			if service != "" {
				config.PluginAPI = apiserver.Config{Name: service + "." + objects.Namespace + ".svc", Kubernetes: api.Clientset(), Events: api}
				if config.PluginAPI.Listener, err = new(net.ListenConfig).Listen(cmd.Context(), "tcp", address); err != nil {
					return fmt.Errorf("--plugin-api-address: %w", err)
				}
			}
			return driver.RunController(cmd.Context(), config)
		},
	}
	addServerFlags(cmd, &config.Endpoint, &config.MetricsAddress)
	addClusterFlags(cmd, &objects)
	cmd.Flags().StringVar(&objects.NodeSelector, "node-selector", "", "the `LABELS` of the node plugins' pods, as in kubectl -l")
	cmd.Flags().StringVar(&authority, "ca-secret", "", "the `NAME` of the Secret for the authority that certifies each node; without it all nodes share one key")
	cmd.Flags().StringVar(&service, "plugin-api-service", "", "serve kubectl nilfs, behind the Service of this `NAME`")
	cmd.Flags().StringVar(&address, "plugin-api-address", ":9443", "serve kubectl nilfs on `HOST:PORT`")
	cmd.Flags().StringVar(&config.Archives, "archives", "", "the `DIR` that describes the stores of archives, each in a directory")
	cmd.Flags().BoolVar(&placements, "placements", false, "let volumes move and have standbys, with a ConfigMap in NS for each that does")
	cmd.Flags().BoolVar(&schedules, "schedules", false, "make and prune the VolumeSnapshots of claims that have a schedule")
	return cmd
}

func addClusterFlags(cmd *cobra.Command, objects *kube.Config) {
	cmd.Flags().StringVar(&objects.Namespace, "namespace", "", "the `NS` in which the driver is installed")
	cmd.Flags().StringVar(&objects.Secret, "tls-secret", "", "the `NAME` of the Secret that tells every process which TLS keys to trust")
}

func connect(ctx context.Context, objects kube.Config) (*kube.Client, error) {
	inCluster, err := rest.InClusterConfig()
	if err != nil {
		return nil, fmt.Errorf("this command runs in a pod with a service account; elsewhere use standalone: %w", err)
	}
	return kube.Connect(ctx, inCluster, objects)
}
