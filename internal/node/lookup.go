package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/nilfs-csi/nilfs-csi/internal/api"
	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/pool"
)

// Absent reports whether an error means that an ID names nothing, anywhere.
func Absent(err error) bool {
	return errors.Is(err, pool.ErrNotFound) || errors.Is(err, ids.ErrMalformed)
}

// ID gives the ID of something on this node.
func (n *Node) ID(kind ids.Kind, key ids.Key) string {
	return n.pools.id(kind, key).String()
}

func (p *Pools) id(kind ids.Kind, key ids.Key) ids.ID {
	var born ids.Node
	for _, n := range p.All() {
		born = cmp.Or(born, n.Pool.Born(kind, key))
	}
	return ids.ID{Kind: kind, Node: cmp.Or(born, p.Key), Key: key}
}

// knows reports whether an ID can be about this node. What has come from another goes by its own
// ID, and also by one with this node's key, under which its absence can be told.
func (p *Pools) knows(id ids.ID) bool { return id.Node == p.Key || id == p.id(id.Kind, id.Key) }

// KeyOf checks an ID from a caller, and gives its key on this node.
func (n *Node) KeyOf(kind ids.Kind, field, s string) (ids.Key, error) {
	if s == "" {
		return "", api.Missing(field)
	}
	id, err := ids.Parse(kind, s)
	if err != nil {
		if v, ok := n.inlineVolume(s); ok && kind == ids.Volume {
			return v.Key, nil
		}
		return "", err
	}
	if !n.pools.knows(id) {
		return "", fmt.Errorf("%s %w: this is %s", id, api.ErrOtherNode, n.Key)
	}
	return id.Key, n.PoolMissing()
}

// Volume gives the record of the volume with a caller's ID.
func (n *Node) Volume(id string) (pool.Volume, error) {
	key, err := n.KeyOf(ids.Volume, "volume_id", id)
	if err != nil {
		return pool.Volume{}, err
	}
	return n.Pool.Volume(key)
}

// Snapshot gives the reference of the snapshot with a caller's ID.
func (n *Node) Snapshot(id string) (pool.Ref, error) {
	key, err := n.KeyOf(ids.Snapshot, "snapshot_id", id)
	if err != nil {
		return pool.Ref{}, err
	}
	return n.Pool.Snapshot(key)
}

// lockVolume waits for its turn at the volume with a caller's ID, which need
// not exist.
func (n *Node) lockVolume(ctx context.Context, id string) (key ids.Key, unlock func(), err error) {
	if key, err = n.KeyOf(ids.Volume, "volume_id", id); err == nil {
		unlock, err = n.Pool.Image(key).Lock(ctx)
	}
	if err != nil {
		return "", nil, err
	}
	if err := n.Pool.Image(key).AwaitStart(ctx, closeTime); err != nil {
		unlock()
		return "", nil, err
	}
	return key, unlock, nil
}

// withVolume runs f under a volume's lock.
func (n *Node) withVolume(ctx context.Context, id string, f func(pool.Volume) error) error {
	key, unlock, err := n.lockVolume(ctx, id)
	if err != nil {
		return err
	}
	defer unlock()
	v, err := n.Pool.Volume(key)
	if err != nil {
		return err
	}
	return f(v)
}

// Owner gives this node for what it has, and otherwise the node in the ID. It never fails.
func (p *Pools) Owner(id ids.ID) (ids.Node, error) {
	if p.knows(id) {
		return p.Key, nil
	}
	return id.Node, nil
}
