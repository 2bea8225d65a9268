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
	"sync"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"golang.org/x/sync/singleflight"
	"google.golang.org/grpc"
	"k8s.io/klog/v2"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/api/socket"
	"github.com/nilfs-csi/nilfs-csi/internal/cleaner"
	"github.com/nilfs-csi/nilfs-csi/internal/fuse/host"
	"github.com/nilfs-csi/nilfs-csi/internal/mount"
	"github.com/nilfs-csi/nilfs-csi/internal/pool"
	"github.com/nilfs-csi/nilfs-csi/internal/volume/keylock"
	"github.com/nilfs-csi/nilfs-csi/pkg/snapshotter"
)

const (
	driverName  = "csi.nilfs.io"
	topologyKey = driverName + "/node"
	// maxNodeID is the limit that CSI sets.
	maxNodeID = 256
)

// Config describes a driver.
type Config struct {
	// Endpoint is where to listen, as unix:///PATH.
	Endpoint string
	// Pool is the directory of the volumes. It is created if need be.
	Pool string
	// NodeID is the node's name. It is part of every ID, so it must not change.
	NodeID string
	// Backend is "auto" (or empty), "kernel" or "fuse". It applies to volumes
	// whose own backend parameter is auto.
	Backend string
	// AllowErrorsPanic permits the mount option errors=panic.
	AllowErrorsPanic bool
	// MaxInlineSize is the size of the largest inline volume. With 0 there are none.
	MaxInlineSize int64
	// Executable is the nilfs-csi binary that serves FUSE mounts. The default
	// is the running program.
	Executable string
	// Version is reported to callers.
	Version string
	// MetricsAddress, if set, is the HOST:PORT for /metrics and /healthz.
	MetricsAddress string
}

// driver is what the services share.
type driver struct {
	config    Config
	node      ids.Node
	pool      *pool.Pool
	snapshots *snapshotter.Snapshotter
	launcher  host.Launcher
	creations creations
	inline    keylock.Set[string] // by the ID that the kubelet made up; locked before any volume
	probes    singleflight.Group
	puller    *puller // nil outside a cluster
	// deaths gets volumes whose FUSE server has died. It is nil if nobody listens.
	deaths chan ids.Key

	autoBackend mount.Backend
	noKernel    error        // why the kernel backend cannot be used
	noLoop      func() error // why there can be no block volumes
}

// Run serves and cleans the volumes of one node until ctx ends, and then waits
// for the calls under way. Volumes stay mounted.
func Run(ctx context.Context, config Config) error {
	return runPool(ctx, config, func(p *process, d *driver, endpoint *grpc.Server) {
		d.registerControllers(endpoint)
		p.run(func(ctx context.Context) error {
			return cleaner.Run(ctx, cleaner.Config{Pool: string(d.pool.View()), Metrics: p.metrics})
		})
	})
}

func (d *driver) registerControllers(server *grpc.Server) {
	csi.RegisterControllerServer(server, controller{driver: d})
	csi.RegisterGroupControllerServer(server, groupController{driver: d})
	csi.RegisterSnapshotMetadataServer(server, snapshotMetadata{driver: d})
}

// runPool serves the Node service of a pool, and whatever extend adds.
func runPool(ctx context.Context, config Config, extend func(p *process, d *driver, endpoint *grpc.Server)) error {
	path, err := socketPath(config.Endpoint)
	if err != nil {
		return err
	}
	d, err := newDriver(config)
	if err != nil {
		return err
	}
	defer d.pool.Close()
	listener, err := socket.Listen(ctx, path)
	if err != nil {
		return err
	}

	p := newProcess(ctx, d.node, config.MetricsAddress)
	p.metrics.MustRegister(healthMetrics{d})
	var jobs sync.WaitGroup
	defer jobs.Wait()
	d.creations.start = func(job func(context.Context)) { jobs.Go(func() { job(p.ctx) }) }
	p.background(d.snapshots.Recover)
	endpoint := p.newEndpoint(config.Version)
	csi.RegisterNodeServer(endpoint, node{driver: d})
	extend(p, d, endpoint)
	p.background(node{driver: d}.sweepInline)
	klog.InfoS("Serving", "endpoint", config.Endpoint, "pool", config.Pool, "node", d.node, "backend", d.autoBackend)
	p.serve(endpoint, listener)
	return p.wait()
}

func newDriver(config Config) (*driver, error) {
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
	d := &driver{
		config:      config,
		node:        ids.NodeOf(config.NodeID),
		launcher:    host.Process{Executable: config.Executable},
		autoBackend: backend,
		noKernel:    mount.CheckKernel(),
		noLoop:      sync.OnceValue(mount.CheckLoop),
	}
	switch {
	case backend == mount.Kernel && d.noKernel != nil:
		return nil, d.noKernel
	case backend == mount.Auto && d.noKernel != nil:
		klog.InfoS("Using FUSE", "reason", d.noKernel.Error())
		d.autoBackend = mount.FUSE
	case backend == mount.Auto:
		d.autoBackend = mount.Kernel
	}
	if d.pool, err = pool.Open(config.Pool); err != nil {
		return nil, err
	}
	for _, problem := range d.pool.Problems() {
		klog.ErrorS(problem, "A volume or snapshot is out of service")
	}
	d.snapshots = snapshotter.New(d.pool)
	return d, nil
}

// backend gives the backend for a volume with these settings on this node.
func (d *driver) backend(s pool.Settings) (mount.Backend, error) {
	backend, err := mount.ParseBackend(s.Backend)
	switch {
	case err != nil:
		return "", fmt.Errorf("backend %q: %w", s.Backend, err)
	case backend == mount.Auto:
		return d.autoBackend, nil
	case backend == mount.Kernel:
		return backend, d.noKernel
	}
	return backend, nil
}

// canServe says why this node cannot have such a volume, if it cannot.
func (d *driver) canServe(s pool.Settings, block bool) error {
	if _, err := d.backend(s); err != nil || !block {
		return err
	}
	if err := d.noLoop(); err != nil {
		return fmt.Errorf("a block volume needs a loop device: %w", err)
	}
	return nil
}

// key checks an ID from a caller, and gives its key on this node.
func (d *driver) key(kind ids.Kind, field, s string) (ids.Key, error) {
	if s == "" {
		return "", missing(field)
	}
	id, err := ids.Parse(kind, s)
	if err != nil {
		if v, ok := d.inlineVolume(s); ok && kind == ids.Volume {
			return v.Key, nil
		}
		return "", err
	}
	if id.Node != d.node {
		return "", fmt.Errorf("%s %w: this is %s", id, errOtherNode, d.node)
	}
	return id.Key, nil
}

// volume gives the record of the volume with a caller's ID.
func (d *driver) volume(id string) (pool.Volume, error) {
	key, err := d.key(ids.Volume, "volume_id", id)
	if err != nil {
		return pool.Volume{}, err
	}
	return d.pool.Volume(key)
}

// lockVolume waits for its turn at the volume with a caller's ID, which need
// not exist.
func (d *driver) lockVolume(ctx context.Context, id string) (key ids.Key, unlock func(), err error) {
	if key, err = d.key(ids.Volume, "volume_id", id); err == nil {
		unlock, err = d.pool.Image(key).Lock(ctx)
	}
	if err != nil {
		return "", nil, err
	}
	if err := d.pool.Image(key).AwaitStart(ctx, closeTime); err != nil {
		unlock()
		return "", nil, err
	}
	return key, unlock, nil
}

func (d *driver) id(kind ids.Kind, key ids.Key) string {
	return ids.ID{Kind: kind, Node: d.node, Key: key}.String()
}

func (d *driver) topology() *csi.Topology {
	return &csi.Topology{Segments: map[string]string{topologyKey: string(d.node)}}
}

// within reports whether this node lies in a topology.
func (d *driver) within(t *csi.Topology) bool {
	value, ok := t.GetSegments()[topologyKey]
	return !ok || value == string(d.node)
}
