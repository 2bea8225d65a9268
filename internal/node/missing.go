package node

import (
	"errors"
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"

	"k8s.io/klog/v2"

	"github.com/nilfs-csi/nilfs-csi/internal/api"
	"github.com/nilfs-csi/nilfs-csi/internal/pool"
)

// presence knows whether the directory of the pool holds the pool that it used to.
type presence struct {
	marker  pool.Marker // empty if there is no place for one
	missing atomic.Bool
}

func (n *Node) identifyPool(stateDir string) {
	switch {
	case stateDir == "":
	case n.PoolName == "":
		n.presence.marker = n.Pool.MarkerIn(stateDir)
	default:
		n.presence.marker = pool.NamedMarker(stateDir, n.PoolName)
	}
	id, missing := n.Pool.View().Identify(n.presence.marker)
	n.terms.ID = id
	if n.presence.missing.Store(missing); missing {
		klog.ErrorS(n.PoolMissing(), "The pool is missing")
	}
}

// PoolMissing fails with api.ErrUnavailable while the node's volumes are not where they were.
func (n *Node) PoolMissing() error {
	if n.Pool.Displaced() {
		return fmt.Errorf("%s of node %s is %w: %s has gone, or is another directory now. Mount its disk, and restart the driver on that node",
			n.poolTitle(), n.Key, api.ErrUnavailable, n.Pool.View())
	}
	if !n.presence.missing.Load() {
		return nil
	}
	if !n.presence.marker.Exists() {
		n.presence.missing.Store(false)
		return nil
	}
	return n.pools.missing(n.PoolName, n.presence.marker,
		fmt.Sprintf("%s had volumes, and is another directory now. Mount its disk, and restart the driver on that node", n.Pool.View()))
}

func (p *Pools) missing(name string, marker pool.Marker, why string) error {
	return fmt.Errorf("%s of node %s is %w: %s. If the disk is lost for good, delete the file %s beside the driver's socket",
		poolTitle(name), p.Key, api.ErrUnavailable, why, filepath.Base(string(marker)))
}

func (n *Node) poolTitle() string { return poolTitle(n.PoolName) }

func poolTitle(name string) string { return strings.TrimSpace("the pool " + name) }

// Unopened has an error for each pool that had volumes and is not open, by its name.
func (p *Pools) Unopened() map[string]error {
	p.mu.Lock()
	closed := maps.Clone(p.closed)
	p.mu.Unlock()
	for name, why := range closed {
		marker, remedy := pool.NamedMarker(p.config.StateDir, name), "Mount its disk"
		if errors.Is(why, errNotListed) {
			remedy = "Add it again"
		}
		if p.config.StateDir != "" && marker.Exists() {
			closed[name] = p.missing(name, marker, fmt.Sprintf("it had volumes, and %v. %s", why, remedy))
		} else {
			delete(closed, name)
		}
	}
	return closed
}

// Missing fails with api.ErrUnavailable while any pool's volumes are not where they were.
func (p *Pools) Missing() (err error) {
	unopened := p.Unopened()
	for _, name := range slices.Sorted(maps.Keys(unopened)) {
		err = errors.Join(err, unopened[name])
	}
	for _, n := range p.All() {
		err = errors.Join(err, n.PoolMissing())
	}
	return err
}

// markPool is tried again and again, since either disk may be full.
func (n *Node) markPool() {
	if n.presence.marker == "" || n.PoolMissing() != nil {
		return
	}
	n.pools.marking.Lock()
	defer n.pools.marking.Unlock()
	if err := n.Pool.Mark(n.presence.marker); err != nil {
		klog.ErrorS(err, "Cannot note that the pool has volumes", "marker", n.presence.marker)
	}
}
