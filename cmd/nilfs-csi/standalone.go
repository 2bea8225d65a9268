package main

import (
	"flag"
	"fmt"
	"os"
	"strings"

	"github.com/spf13/cobra"
	"k8s.io/klog/v2"

	"github.com/nilfs-csi/nilfs-csi/internal/cli"
	"github.com/nilfs-csi/nilfs-csi/internal/pool"
	"github.com/nilfs-csi/nilfs-csi/pkg/driver"
)

func newStandaloneCommand() *cobra.Command {
	config := driver.Config{Version: cli.Version()}
	cmd := &cobra.Command{
		Use:   "standalone --endpoint unix:///PATH --pool DIR",
		Short: "Serve all of CSI for one node, without Kubernetes",
		Args:  cli.WithUsage(onlyFlags("endpoint", "pool")),
		RunE: func(cmd *cobra.Command, _ []string) (err error) {
			if !cmd.Flags().Changed("node-id") {
				if config.NodeID, err = os.Hostname(); err != nil {
					return err
				}
			}
			return driver.Run(cmd.Context(), config)
		},
	}
	addPoolFlags(cmd, &config)
	cmd.Flag("node-id").Usage += " (default: the host name)"
	return cmd
}

// onlyFlags allows no arguments, and wants a value for each of these flags.
func onlyFlags(required ...string) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		for _, name := range required {
			if cmd.Flag(name).Value.String() == "" {
				return fmt.Errorf("--%s is required", name)
			}
		}
		return cobra.NoArgs(cmd, args)
	}
}

func addPoolFlags(cmd *cobra.Command, config *driver.Config) {
	addServerFlags(cmd, &config.Endpoint, &config.MetricsAddress)
	flags := cmd.Flags()
	flags.StringVar(&config.Pool, "pool", "", "the `DIR` that holds the volumes")
	flags.StringVar(&config.Pools, "pools", "", poolsHelp)
	flags.StringVar(&config.NodeID, "node-id", "", "this node's `NAME`, which is part of every ID")
	flags.StringVar(&config.Backend, "backend", "auto", "how to mount volumes that do not choose: auto, kernel or fuse")
	flags.BoolVar(&config.AllowErrorsPanic, "allow-errors-panic", false, "permit the mount option errors=panic, which can halt this node")
	flags.StringVar(&config.KeepFree, "keep-free", string(pool.DefaultKeepFree), "the `PART` of the pool's disk that history may not borrow: a percentage or a size")
	config.MaxInlineSize = 1 << 30
	flags.Var((*sizeOrZero)(&config.MaxInlineSize), "max-inline-size", "the largest inline volume that a pod may ask for; 0 for none")
}

const poolsHelp = "further pools, as `NAME=DIR,...`; each is used once its DIR exists"

// namedPools is the value of --pools.
type namedPools []pool.Named

func (p *namedPools) Set(text string) (err error) {
	*p, err = pool.ParseNamed(text)
	return err
}

func (p namedPools) String() string {
	var items []string
	for _, named := range p {
		items = append(items, named.Name+"="+named.Dir)
	}
	return strings.Join(items, ",")
}

func (namedPools) Type() string { return "pools" }

// sizeOrZero is a byteSize for which 0 has a meaning.
type sizeOrZero int64

func (s *sizeOrZero) Set(text string) error {
	if text == "0" {
		*s = 0
		return nil
	}
	return (*byteSize)(s).Set(text)
}

func (s sizeOrZero) String() string { return byteSize(s).String() }

func (s sizeOrZero) Type() string { return byteSize(s).Type() }

func addServerFlags(cmd *cobra.Command, endpoint, metricsAddress *string) {
	cmd.Flags().StringVar(endpoint, "endpoint", "", "the socket to listen on, as `unix:///PATH`")
	cmd.Flags().StringVar(metricsAddress, "metrics-address", "", "serve /metrics and /healthz on `HOST:PORT`")
	addVerbosityFlag(cmd)
}

func addVerbosityFlag(cmd *cobra.Command) {
	var logFlags flag.FlagSet
	klog.InitFlags(&logFlags)
	cmd.Flags().AddGoFlag(logFlags.Lookup("v"))
}
