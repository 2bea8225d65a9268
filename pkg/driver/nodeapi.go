package driver

import (
	"context"
	"errors"
	"net"

	"google.golang.org/grpc"

	"github.com/nilfs-csi/nilfs-csi/internal/cleaner"
	"github.com/nilfs-csi/nilfs-csi/internal/cluster"
	"github.com/nilfs-csi/nilfs-csi/internal/cluster/pki"
	"github.com/nilfs-csi/nilfs-csi/internal/fuse/host"
	"github.com/nilfs-csi/nilfs-csi/internal/pool"
)

// NodeConfig describes a node plugin.
type NodeConfig struct {
	Config
	Cluster cluster.Cluster
	// API accepts the controller's connections.
	API net.Listener
	// FUSEHost is the socket of the daemon that starts FUSE servers.
	FUSEHost string
	// MaxPulls is how many volumes are copied from other nodes at a time, at
	// least 1. PullRate limits them together, in bytes per second, unless it is 0.
	MaxPulls int
	PullRate int64
}

// RunNode serves the kubelet at the endpoint, and the node's Controller service
// over mutual TLS, until ctx ends. Only the second needs the API server, and
// only to learn the keys.
func RunNode(ctx context.Context, config NodeConfig) error {
	defer config.API.Close()
	return runPool(ctx, config.Config, func(p *process, d *driver, _ *grpc.Server) {
		d.launcher = host.Client(config.FUSEHost)
		d.startReports(p.ctx, config.Cluster)
		go cleaner.ThawAbandoned(p.ctx, d.pool.View())
		keys := config.Cluster.NewKeyring(pki.Node)
		p.background(keys.Run)
		d.puller = newPuller(keys, config.MaxPulls, config.PullRate)
		api := p.newServer(cluster.ServerOptions(keys)...)
		d.registerControllers(api)
		cluster.RegisterPlacement(api, d.holds)
		d.serveClaims(p.ctx, api)
		p.serve(api, config.API)
	})
}

// holds reports whether this node has a volume of that name, even a damaged one,
// or is making one. A job ends only after its volume is in the pool, hence the order.
func (d *driver) holds(name string) bool {
	d.creations.mu.Lock()
	making := d.creations.jobs[name] != nil
	d.creations.mu.Unlock()
	_, err := d.pool.VolumeNamed(name)
	return making || !errors.Is(err, pool.ErrNotFound)
}
