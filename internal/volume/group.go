package volume

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/nilfs-csi/nilfs-csi/internal/volume/freeze"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/kernel"
)

// pauseAttempts bounds the tries to find a group of volumes still.
const pauseAttempts = 20

var errMoved = fmt.Errorf("the volumes could not be held still together: %w", nilfs.ErrBusy)

// pauser keeps a mount's writers waiting until release is called.
type pauser func() (release func() error, err error)

func (v *Volume) freezer(k *kernel.Client) pauser {
	return func() (func() error, error) {
		image, err := v.locks()
		if err != nil {
			return nil, err
		}
		endLease, err := freeze.Lease(image.path, freeze.Group)
		if err != nil {
			return nil, err
		}
		err = k.Freeze()
		if err == nil {
			return func() error { defer endLease(); return freeze.Thaw(k) }, nil
		}
		if endLease(); errors.Is(err, nilfs.ErrBusy) {
			return func() error { return nil }, nil // someone else's freeze may serve as well
		}
		return nil, err
	}
}

// PendingGroup has a PendingSnapshot for each of several volumes, in their order.
type PendingGroup []*PendingSnapshot

// Close closes every member.
func (g PendingGroup) Close() {
	for _, p := range g {
		if p != nil {
			p.Close()
		}
	}
}

// BeginGroupSnapshot is BeginSnapshot for several volumes, all as they were at one
// instant during the call. Writers wait for one checkpoint of the slowest volume,
// and go on even if the process is killed.
func BeginGroupSnapshot(ctx context.Context, volumes []*Volume) (PendingGroup, error) {
	order, err := lockOrder(volumes)
	if err != nil {
		return nil, err
	}
	if err := forEach(volumes, func(_ int, v *Volume) error { return v.refuseFrozen(ctx) }); err != nil {
		return nil, err
	}
	for attempt := 1; ; attempt++ {
		// What is written now need not be while the writers wait.
		if err := forEach(volumes, func(_ int, v *Volume) error { _, err := v.Sync(); return err }); err != nil {
			return nil, err
		}
		g, err := lockAll(ctx, volumes, order)
		if err == nil {
			err = g.pickOneInstant(volumes)
		}
		if err == nil {
			return g, nil
		}
		g.Close()
		if !errors.Is(err, errMoved) || attempt == pauseAttempts {
			return nil, err
		}
		// The cleaner, whose brake is the usual cause, has the locks meanwhile.
		select {
		case <-ctx.Done():
			return nil, ctx.Err()
		case <-time.After(time.Duration(attempt) * 20 * time.Millisecond):
		}
	}
}

// lockAll gives the members that it has locked, even if it fails.
func lockAll(ctx context.Context, volumes, order []*Volume) (PendingGroup, error) {
	g := make(PendingGroup, len(volumes))
	for _, v := range order {
		unlock, err := v.lock(ctx)
		if err != nil {
			return g, err
		}
		g[slices.Index(volumes, v)] = &PendingSnapshot{volume: v, unlock: unlock}
	}
	return g, nil
}

// lockOrder keeps groups that overlap from waiting for each other for ever.
func lockOrder(volumes []*Volume) ([]*Volume, error) {
	paths := map[*Volume]string{}
	seen := map[string]bool{}
	for _, v := range volumes {
		image, err := v.locks()
		if err != nil {
			return nil, err
		}
		if seen[image.path] {
			return nil, fmt.Errorf("%s is in the group twice", image.path)
		}
		paths[v], seen[image.path] = image.path, true
	}
	return slices.SortedFunc(slices.Values(volumes), func(a, b *Volume) int { return cmp.Compare(paths[a], paths[b]) }), nil
}

// pickOneInstant does not rely on its pauses, which anyone may end early. It syncs
// every volume, and then every volume again. If none has a new checkpoint by
// then, all were as they are at the instant between the two rounds.
func (g PendingGroup) pickOneInstant(volumes []*Volume) error {
	releases := make([]func() error, len(volumes))
	first := make([]nilfs.CheckpointNo, len(volumes))
	paused := forEach(volumes, func(i int, v *Volume) (err error) {
		if v.pause != nil {
			if releases[i], err = v.pause(); err != nil {
				return err
			}
		}
		first[i], err = v.Control.Sync()
		return err
	})
	err := forEach(volumes, func(i int, v *Volume) error {
		again, err := v.Control.Sync()
		if releases[i] != nil {
			err = errors.Join(err, releases[i]())
		}
		if err != nil {
			return err
		} else if again != first[i] {
			return errMoved
		}
		g[i].Checkpoint, err = find(v, again)
		return err
	})
	return cmp.Or(paused, err)
}

// forEach runs f for all volumes at once, and each to its end.
func forEach(volumes []*Volume, f func(int, *Volume) error) error {
	var all errgroup.Group
	for i, v := range volumes {
		all.Go(func() error { return f(i, v) })
	}
	return all.Wait()
}
