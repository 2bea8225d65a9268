package main

import (
	"errors"
	"os"
	"runtime/debug"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/spf13/cobra"
	"golang.org/x/sync/errgroup"

	"github.com/nilfs-csi/nilfs-csi/internal/api/metrics"
	"github.com/nilfs-csi/nilfs-csi/internal/cleaner"
	"github.com/nilfs-csi/nilfs-csi/internal/cli"
)

// cleanerHeap is a soft limit that leaves room for the tables of 100 busy volumes.
const cleanerHeap = 72 << 20

func newCleanerCommand() *cobra.Command {
	config := cleaner.Config{ScrubPeriod: cleaner.DefaultScrubPeriod}
	var metricsAddress string
	cmd := &cobra.Command{
		Use:   "cleaner --pool DIR",
		Short: "Keep all the staged volumes of a node clean",
		Args:  cli.WithUsage(cobra.NoArgs),
		RunE: func(cmd *cobra.Command, _ []string) error {
			if config.Pool == "" {
				return cli.UsageError(cmd, errors.New("--pool is required"))
			}
			if os.Getenv("GOMEMLIMIT") == "" {
				debug.SetMemoryLimit(cleanerHeap)
			}
			group, ctx := errgroup.WithContext(cmd.Context())
			if metricsAddress != "" {
				registry := prometheus.NewRegistry()
				registry.MustRegister(collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
				config.Metrics = registry
				group.Go(func() error { return metrics.Serve(ctx, metricsAddress, registry) })
			}
			group.Go(func() error { return cleaner.Run(ctx, config) })
			return group.Wait()
		},
	}
	flags := cmd.Flags()
	flags.StringVar(&config.Pool, "pool", "", "the `DIR` that holds the volumes")
	flags.Var((*namedPools)(&config.Pools), "pools", poolsHelp)
	flags.StringVar(&metricsAddress, "metrics-address", "", "serve /metrics and /healthz on `HOST:PORT`")
	flags.BoolVar(&config.WearLevelling, "wear-levelling", false, wearLevellingHelp)
	flags.Var((*span)(&config.ScrubPeriod), "scrub-period", "how long verifying every checksum of a volume takes")
	addVerbosityFlag(cmd)
	return cmd
}
