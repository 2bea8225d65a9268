package driver

import (
	"context"
	"net"

	"google.golang.org/grpc"

	"github.com/nilfs-csi/nilfs-csi/internal/api/nodeapi"
	"github.com/nilfs-csi/nilfs-csi/internal/cleaner"
	"github.com/nilfs-csi/nilfs-csi/internal/cli/heap"
	"github.com/nilfs-csi/nilfs-csi/internal/cluster"
	"github.com/nilfs-csi/nilfs-csi/internal/cluster/pki"
	"github.com/nilfs-csi/nilfs-csi/internal/fuse/host"
	"github.com/nilfs-csi/nilfs-csi/internal/node"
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
	// ArchiveRate limits what is sent to archives in the same way.
	ArchiveRate int64
}

// RunNode serves the kubelet at the endpoint, and the node's Controller service
// over mutual TLS, until ctx ends. Only the second needs the API server, and
// only to learn the keys.
func RunNode(ctx context.Context, config NodeConfig) error {
	defer config.API.Close()
	heap.KeepTight() // transfers have large buffers
	return runPool(ctx, config.Config, host.Client(config.FUSEHost), func(p *process, d *driver, _ *grpc.Server) {
		d.pools.EnableArchives(p.ctx, config.ArchiveRate)
		d.pools.Prepare(func(n *node.Node) {
			n.StartEvents(p.ctx, config.Cluster)
			go cleaner.ThawAbandoned(p.ctx, n.Pool.View())
		})

		keys := config.Cluster.NewKeyring(pki.Node)
		p.background(keys.Run)
		d.pools.EnablePulls(keys, config.MaxPulls, config.PullRate)
		d.pools.EnableMoves(p.ctx, config.Cluster.Placements)
		server, service := p.newServer(cluster.ServerOptions(keys)...), &nodeAPI{driver: d, running: p.ctx, calls: map[string]int{}}
		nodeapi.Register(server, service, localController{driver: d})
		nodeapi.RegisterReplicationServer(server, replicationAPI{node: service})
		d.registerSnapshotServices(server)
		config.Cluster.RegisterEnrolment(server, keys, d.pools.Key)
		p.listen(server, config.API)
	})
}
