package snapshotter

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/pool"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
)

// ErrInGroup is never returned: a member of a group can be deleted on its own.
var ErrInGroup = errors.New("belongs to a group snapshot: delete that instead")

// CreateGroup snapshots distinct volumes as they all were at one instant. If a
// group of that name exists it is returned instead, whichever volumes it is of.
func (s *Snapshotter) CreateGroup(ctx context.Context, name string, volumes []ids.Key) (pool.Group, error) {
	key := ids.KeyOf(ids.Group, name, 0)
	unlock, err := s.snapshots.Lock(ctx, key)
	if err != nil {
		return pool.Group{}, err
	}
	defer unlock()
	if g, err := s.pool.Group(key); !errors.Is(err, pool.ErrNotFound) {
		return g, err
	}
	if err := s.dropGroup(ctx, key); err != nil {
		return pool.Group{}, err
	}
	g, err := s.addGroup(ctx, pool.Group{Key: key, Name: name}, slices.Sorted(slices.Values(volumes)))
	if err != nil {
		return g, errors.Join(err, s.dropGroup(context.WithoutCancel(ctx), key))
	}
	return g, nil
}

// addGroup needs the keys sorted, so that groups that overlap lock in one order.
func (s *Snapshotter) addGroup(ctx context.Context, g pool.Group, keys []ids.Key) (pool.Group, error) {
	var volumes []pool.Volume
	for _, key := range keys {
		unlock, err := s.pool.Image(key).Lock(ctx)
		if err != nil {
			return g, err
		}
		defer unlock()
		v, err := s.pool.Volume(key)
		if err != nil {
			return g, err
		}
		if err := s.checkLoan(ctx, v); err != nil {
			return g, fmt.Errorf("volume %s: %w", key, err)
		}
		defer s.Tidy(ctx, key)
		volumes = append(volumes, v)
		g.Snapshots = append(g.Snapshots, ids.KeyOf(ids.Group, string(g.Key+key), 1))
	}
	for _, v := range volumes {
		if err := s.pool.FlushDisk(v); err != nil {
			return g, err
		}
	}
	err := s.withVolumes(ctx, keys, func(opened []*volume.Volume) error {
		pending, err := volume.BeginGroupSnapshot(ctx, opened)
		if err != nil {
			return err
		}
		defer pending.Close()
		g.Created = time.Now().UTC()
		for i, v := range volumes {
			r := pool.Ref{Kind: pool.Snapshot, Key: g.Snapshots[i], Volume: v.Key, Name: g.Name, Group: g.Key, Size: v.Size, Created: g.Created}
			if _, err := s.commit(r, pending[i]); err != nil {
				return err
			}
		}
		return nil
	})
	if err != nil {
		return g, err
	}
	return g, s.pool.AddGroup(g)
}

// DeleteGroup removes a group snapshot and its members, if it exists.
func (s *Snapshotter) DeleteGroup(ctx context.Context, key ids.Key) error {
	unlock, err := s.snapshots.Lock(ctx, key)
	if err != nil {
		return err
	}
	defer unlock()
	if _, err := s.pool.Group(key); err != nil && !errors.Is(err, pool.ErrNotFound) {
		return err
	}
	return s.dropGroup(ctx, key)
}

func (s *Snapshotter) dropGroup(ctx context.Context, key ids.Key) error {
	err := s.pool.DropGroup(key)
	if err != nil {
		return err
	}
	for _, r := range s.pool.RefsFor(key) {
		err = errors.Join(err, s.Delete(ctx, r.Key))
	}
	return err
}

// dropGroupOf removes the record of r's group, if that has no more than so many members left.
func (s *Snapshotter) dropGroupOf(r pool.Ref, left int) error {
	if !s.grouped(r) {
		return nil
	}
	if _, err := s.pool.Group(r.Group); err != nil && !errors.Is(err, pool.ErrNotFound) {
		return err // a record that cannot be read stays, and its members with it
	}
	if len(s.pool.RefsFor(r.Group)) > left {
		return nil
	}
	return s.pool.DropGroup(r.Group)
}

// grouped reports whether r is a member of a group that exists, even a damaged one.
func (s *Snapshotter) grouped(r pool.Ref) bool {
	if r.Group == "" {
		return false
	}
	_, err := s.pool.Group(r.Group)
	return !errors.Is(err, pool.ErrNotFound)
}
