package node

import (
	"fmt"
	"path/filepath"
	"sync"
	"sync/atomic"

	"k8s.io/klog/v2"

	"github.com/nilfs-csi/nilfs-csi/internal/api"
	"github.com/nilfs-csi/nilfs-csi/internal/pool"
)

// presence knows whether the directory of the pool holds the pool that it used to.
type presence struct {
	marker  pool.Marker // empty if there is no place for one
	missing atomic.Bool
	marking sync.Mutex
}

func (n *Node) identifyPool(stateDir string) {
	if stateDir != "" {
		n.presence.marker = n.Pool.MarkerIn(stateDir)
	}
	id, missing := n.Pool.Identify(n.presence.marker)
	n.terms.ID = id
	if n.presence.missing.Store(missing); missing {
		klog.ErrorS(n.PoolMissing(), "The pool is missing")
	}
}

// PoolMissing fails with api.ErrUnavailable while the node's volumes are not where they were.
func (n *Node) PoolMissing() error {
	if !n.presence.missing.Load() {
		return nil
	}
	if !n.presence.marker.Exists() {
		n.presence.missing.Store(false)
		return nil
	}
	return fmt.Errorf("the pool of node %s is %w: %s had volumes, and is another directory now. Mount its disk, and restart the driver on that node. "+
		"If the disk is lost for good, delete the file %s beside the driver's socket",
		n.Key, api.ErrUnavailable, n.Pool.View(), filepath.Base(string(n.presence.marker)))
}

// markPool is tried again and again, since either disk may be full.
func (n *Node) markPool() {
	if n.presence.marker == "" || n.PoolMissing() != nil {
		return
	}
	n.presence.marking.Lock()
	defer n.presence.marking.Unlock()
	if err := n.Pool.Mark(n.presence.marker); err != nil {
		klog.ErrorS(err, "Cannot note that the pool has volumes", "marker", n.presence.marker)
	}
}
