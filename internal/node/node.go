// Package node does the work behind the CSI calls on one node: it creates,
// stages, publishes, expands and deletes volumes, copies them from other nodes,
// and watches their health. Package history answers questions about their past.
//
// Pools finds the pool that a call is about, and a Node does the work in it.
// Methods take the IDs that callers know, and lock the volume themselves. Each is
// idempotent, and the process may be killed at any moment.
package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"

	"golang.org/x/sync/singleflight"
	"k8s.io/klog/v2"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/cluster"
	"github.com/nilfs-csi/nilfs-csi/internal/fuse/host"
	"github.com/nilfs-csi/nilfs-csi/internal/fuse/session"
	"github.com/nilfs-csi/nilfs-csi/internal/mount"
	"github.com/nilfs-csi/nilfs-csi/internal/node/archiver"
	"github.com/nilfs-csi/nilfs-csi/internal/pool"
	"github.com/nilfs-csi/nilfs-csi/internal/volume/keylock"
	"github.com/nilfs-csi/nilfs-csi/pkg/snapshotter"
)

// Config describes a node.
type Config struct {
	// Name is the node's name in Kubernetes.
	Name string
	// Pool is the directory of the default pool.
	Pool string
	// Pools are the others.
	Pools []pool.Named
	// StateDir, if set, is a lasting directory that does not depend on the pool's disk.
	StateDir string
	// Backend applies to volumes whose own is mount.Auto.
	Backend mount.Backend
	// Launcher starts FUSE servers.
	Launcher host.Launcher
	// KeepFree is the part of the pool's disk that loans leave alone, and zero for the default.
	KeepFree pool.Amount
}

// Node has the volumes of one pool. It is safe for concurrent use.
type Node struct {
	Name string
	// Key is the node's part in IDs, and its topology.
	Key       ids.Node
	Pool      *pool.Pool
	Snapshots *snapshotter.Snapshotter
	// PoolName is empty for the default pool.
	PoolName string

	pools      *Pools
	launcher   host.Launcher
	keeper     *session.Keeper
	terms      pool.Terms
	presence   presence
	objects    cluster.API // nil outside a cluster
	background sync.WaitGroup
	creations  creations
	inline     keylock.Set[string] // by the ID that the kubelet made up; locked before any volume
	probes     singleflight.Group
	archiver   *archiver.Archiver // nil outside a cluster
	// deaths gets volumes whose FUSE server has died. It is nil if nobody listens.
	deaths chan ids.Key

	autoBackend mount.Backend
	noKernel    error        // why the kernel backend cannot be used
	noLoop      func() error // why there can be no block volumes
}

func (p *Pools) openPool(named pool.Named) (_ *Node, err error) {
	config := p.config
	n := &Node{
		Name: config.Name, Key: p.Key, PoolName: named.Name, pools: p, launcher: config.Launcher,
		terms:       pool.Terms{KeepFree: cmp.Or(config.KeepFree, pool.DefaultKeepFree)},
		autoBackend: config.Backend, noKernel: mount.CheckKernel(), noLoop: sync.OnceValue(mount.CheckLoop),
	}
	switch {
	case config.Backend == mount.Kernel && n.noKernel != nil:
		return nil, n.noKernel
	case config.Backend == mount.Auto && n.noKernel != nil:
		if named.Name == "" {
			klog.InfoS("Using FUSE", "reason", n.noKernel.Error())
		}
		n.autoBackend = mount.FUSE
	case config.Backend == mount.Auto:
		n.autoBackend = mount.Kernel
	}
	if n.Pool, err = pool.Open(named.Dir); err != nil {
		return nil, err
	}
	for _, problem := range n.Pool.Problems() {
		klog.ErrorS(problem, "A volume or snapshot is out of service")
	}
	n.identifyPool(config.StateDir)
	n.keeper = session.NewKeeper(func(s *session.Session) error { return n.launcher.Resume(s) }, session.Patience)
	n.Snapshots = snapshotter.New(n.Pool)
	return n, nil
}

func (n *Node) start(ctx context.Context) {
	n.creations.start = func(job func(context.Context)) { n.background.Go(func() { job(ctx) }) }
	n.background.Go(func() { n.Snapshots.Recover(ctx) })
	n.background.Go(func() { n.sweepInline(ctx) })
	n.background.Go(func() { n.keeper.KeepPool(ctx, n.Pool.View()) })
	n.background.Go(func() { n.Pool.UnshareClones(ctx) })
	n.setTerms()
	n.background.Go(func() { n.collectLoans(ctx) })
}

func (n *Node) close() error {
	n.markPool() // a snapshot's deletion may just have emptied it
	n.keeper.Close()
	return errors.Join(n.Snapshots.Close(), n.Pool.Close())
}

// DefaultBackend gives the backend of the volumes that do not choose one.
func (n *Node) DefaultBackend() mount.Backend { return n.autoBackend }

// backend gives the backend for a volume with these settings on this node.
func (n *Node) backend(s pool.Settings) (mount.Backend, error) {
	backend, err := mount.ParseBackend(s.Backend)
	switch {
	case err != nil:
		return "", fmt.Errorf("backend %q: %w", s.Backend, err)
	case backend == mount.Auto && s.PastDir && !mount.HasFUSE():
		return "", errors.New("parameter pastDir needs FUSE, and there is no /dev/fuse")
	case backend == mount.Auto && s.PastDir:
		return mount.FUSE, nil
	case backend == mount.Auto:
		return n.autoBackend, nil
	case backend == mount.Kernel:
		return backend, n.noKernel
	}
	return backend, nil
}

// UsesKernel reports whether the kernel would mount a new volume with these settings.
func (n *Node) UsesKernel(s pool.Settings) bool {
	backend, _ := n.backend(s) // CanServe reports it
	return backend == mount.Kernel
}

// CanServe says why this node cannot have such a volume, if it cannot.
func (n *Node) CanServe(s pool.Settings, block bool) error {
	if err := n.PoolMissing(); err != nil {
		return err
	}
	if _, err := n.backend(s); err != nil || !block {
		return err
	}
	if err := n.noLoop(); err != nil {
		return fmt.Errorf("a block volume needs a loop device: %w", err)
	}
	return nil
}
