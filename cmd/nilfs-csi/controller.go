package main

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"
	"k8s.io/client-go/rest"

	"github.com/nilfs-csi/nilfs-csi/internal/cluster"
	"github.com/nilfs-csi/nilfs-csi/internal/cluster/kube"
	"github.com/nilfs-csi/nilfs-csi/pkg/driver"
)

func newControllerCommand() *cobra.Command {
	config := driver.ControllerConfig{Version: buildVersion()}
	var objects kube.Config
	cmd := &cobra.Command{
		Use:   "controller --endpoint unix:///PATH --namespace NS --node-selector LABELS --tls-secret NAME",
		Short: "Serve a cluster's CSI sidecars, passing each call to its node",
		Args:  withUsage(onlyFlags("endpoint", "namespace", "node-selector", "tls-secret")),
		RunE: func(cmd *cobra.Command, _ []string) (err error) {
			if config.Cluster, err = joinCluster(cmd.Context(), objects); err != nil {
				return err
			}
			return driver.RunController(cmd.Context(), config)
		},
	}
	addServerFlags(cmd, &config.Endpoint, &config.MetricsAddress)
	addClusterFlags(cmd, &objects)
	cmd.Flags().StringVar(&objects.NodeSelector, "node-selector", "", "the `LABELS` of the node plugins' pods, as in kubectl -l")
	return cmd
}

func addClusterFlags(cmd *cobra.Command, objects *kube.Config) {
	cmd.Flags().StringVar(&objects.Namespace, "namespace", "", "the `NS` in which the driver is installed")
	cmd.Flags().StringVar(&objects.Secret, "tls-secret", "", "the `NAME` of the Secret in which the controller keeps the TLS keys")
}

func joinCluster(ctx context.Context, objects kube.Config) (cluster.Cluster, error) {
	server, err := rest.InClusterConfig()
	if err != nil {
		return cluster.Cluster{}, fmt.Errorf("this command runs in a pod with a service account; elsewhere use standalone: %w", err)
	}
	api, err := kube.Connect(ctx, server, objects)
	return cluster.New(api), err
}
