// Package driver serves the services of CSI: all in one process with Run, or
// across a cluster with RunNode and RunController.
// Every call is idempotent and safe beside any other, and any process may be
// killed at any moment.
package driver

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"strings"

	"github.com/nilfs-csi/nilfs-csi/internal/api"
	"github.com/nilfs-csi/nilfs-csi/internal/node"
	"github.com/nilfs-csi/nilfs-csi/internal/pool"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc"
	"k8s.io/klog/v2"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/api/socket"
	"github.com/nilfs-csi/nilfs-csi/internal/cleaner"
	"github.com/nilfs-csi/nilfs-csi/internal/fuse/host"
	"github.com/nilfs-csi/nilfs-csi/internal/mount"
)

// maxNodeID is the limit that CSI sets.
const maxNodeID = 256

// Config describes a driver.
type Config struct {
	// Endpoint is where to listen, as unix:///PATH.
	Endpoint string
	// Pool is the directory of the volumes. It is created if need be.
	Pool string
	// Pools are further ones for the parameter pool, as NAME=DIR,NAME=DIR. Each is
	// used once its directory exists.
	Pools string
	// NodeID is the node's name. It is part of every ID, so it must not change.
	NodeID string
	// Backend is "auto" (or empty), "kernel" or "fuse". It applies to volumes
	// whose own backend parameter is auto.
	Backend string
	// AllowErrorsPanic permits the mount option errors=panic.
	AllowErrorsPanic bool
	// MaxInlineSize is the size of the largest inline volume. With 0 there are none.
	MaxInlineSize int64
	// KeepFree is the part of the pool's disk that history may not borrow: a
	// percentage such as "30%", which is the default, or a size such as "50Gi".
	KeepFree string
	// Executable is the nilfs-csi binary that serves FUSE mounts. The default
	// is the running program.
	Executable string
	// Version is reported to callers.
	Version string
	// MetricsAddress, if set, is the HOST:PORT for /metrics and /healthz.
	MetricsAddress string
}

// driver is what the services of one node share.
type driver struct {
	config Config
	pools  *node.Pools
}

// Run serves and cleans the volumes of one node until ctx ends, and then waits
// for the calls under way. Volumes stay mounted.
func Run(ctx context.Context, config Config) error {
	return runPool(ctx, config, host.Process{Executable: config.Executable}, func(p *process, d *driver, endpoint *grpc.Server) {
		csi.RegisterControllerServer(endpoint, localController{driver: d})
		d.registerSnapshotServices(endpoint)
		p.run(func(ctx context.Context) error {
			return cleaner.Run(ctx, cleaner.Config{Pool: string(d.pools.Default.Pool.View()), Pools: d.pools.Listed(), Metrics: p.metrics})
		})
	})
}

func (d *driver) registerSnapshotServices(server *grpc.Server) {
	csi.RegisterGroupControllerServer(server, groupController{driver: d})
	csi.RegisterSnapshotMetadataServer(server, snapshotMetadata{driver: d})
}

// runPool serves the Node service of a pool, and whatever extend adds.
func runPool(ctx context.Context, config Config, launcher host.Launcher, extend func(p *process, d *driver, endpoint *grpc.Server)) error {
	path, err := socketPath(config.Endpoint)
	if err != nil {
		return err
	}
	n, err := openNode(config, filepath.Dir(path), launcher)
	if err != nil {
		return err
	}
	defer n.Close()
	listener, err := socket.Listen(ctx, path)
	if err != nil {
		return err
	}

	p, d := newProcess(ctx, n.Key, config.MetricsAddress), &driver{config, n}
	p.metrics.MustRegister(n.Metrics())
	endpoint := p.newEndpoint(config.Version)
	csi.RegisterNodeServer(endpoint, nodeService{driver: d})
	extend(p, d, endpoint)
	n.Start(p.ctx)
	klog.InfoS("Serving", "endpoint", config.Endpoint, "pool", config.Pool, "node", n.Key, "backend", n.Default.DefaultBackend())
	p.listen(endpoint, listener)
	return p.serve()
}

func openNode(config Config, stateDir string, launcher host.Launcher) (*node.Pools, error) {
	if config.Pool == "" {
		return nil, errors.New("no pool directory is given")
	}
	if config.NodeID == "" || len(config.NodeID) > maxNodeID {
		return nil, fmt.Errorf("the node ID must have 1 to %d bytes", maxNodeID)
	}
	backend, err := mount.ParseBackend(cmp.Or(config.Backend, string(mount.Auto)))
	if err != nil {
		return nil, fmt.Errorf("backend %q: %w", config.Backend, err)
	}
	keepFree, err := pool.ParseAmount(cmp.Or(config.KeepFree, string(pool.DefaultKeepFree)))
	if err == nil && keepFree.Of(100) > 100 && strings.HasSuffix(string(keepFree), "%") {
		err = errors.New("allowed is at most 100%")
	}
	if err != nil {
		return nil, fmt.Errorf("keep-free %q: %w", config.KeepFree, err)
	}
	named, err := pool.ParseNamed(config.Pools)
	if err != nil {
		return nil, err
	}
	return node.Open(node.Config{KeepFree: keepFree, Name: config.NodeID, Pool: config.Pool, Pools: named, StateDir: stateDir, Backend: backend, Launcher: launcher})
}

// id gives the ID of something on this node.
func (d *driver) id(kind ids.Kind, key ids.Key) string { return d.pools.Default.ID(kind, key) }

// volume gives the record of the volume with a caller's ID, and its pool.
func (d *driver) volume(id string) (*node.Node, pool.Volume, error) {
	n, err := d.pools.Of(ids.Volume, id)
	if err != nil {
		return nil, pool.Volume{}, err
	}
	v, err := n.Volume(id)
	return n, v, err
}

// snapshot is volume for a snapshot.
func (d *driver) snapshot(id string) (*node.Node, pool.Ref, error) {
	n, err := d.pools.Of(ids.Snapshot, id)
	if err != nil {
		return nil, pool.Ref{}, err
	}
	r, err := n.Snapshot(id)
	return n, r, err
}

// locate checks an ID in a field of a request, and gives its key and its pool. It need not exist.
func (d *driver) locate(kind ids.Kind, field, id string) (*node.Node, ids.Key, error) {
	n, err := d.pools.Of(kind, id)
	if err != nil {
		return nil, "", err
	}
	key, err := n.KeyOf(kind, field, id)
	return n, key, err
}

// inPoolOf runs f in the pool of a volume.
func (d *driver) inPoolOf(id string, f func(*node.Node) error) error {
	n, err := d.pools.Of(ids.Volume, id)
	if err != nil {
		return err
	}
	return f(n)
}

func (d *driver) topology() *csi.Topology {
	return &csi.Topology{Segments: map[string]string{api.TopologyKey: string(d.pools.Key)}}
}

// within reports whether this node lies in a topology.
func (d *driver) within(t *csi.Topology) bool {
	value, ok := t.GetSegments()[api.TopologyKey]
	return !ok || value == string(d.pools.Key)
}
