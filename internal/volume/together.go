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

// holdAttempts bounds the tries to find a group of volumes still.
const holdAttempts = 20

var errMoved = fmt.Errorf("the volumes could not be held still together: %w", nilfs.ErrBusy)

// holder keeps a mount's writers waiting until release is called.
type holder func() (release func() error, err error)

func (t *Volume) freezer(k *kernel.Client) holder {
	return func() (func() error, error) {
		image, err := t.image()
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

// SnapshotTogether makes a durable snapshot of each of several volumes, all as
// they were at one instant during the call. Writers wait for one checkpoint of
// the slowest volume, and go on even if the process is killed.
//
// decided, unless nil, learns the checkpoints before any is marked. If marking
// fails, some may be marked and others not.
func SnapshotTogether(ctx context.Context, targets []*Volume, decided func([]nilfs.Checkpoint) error) ([]nilfs.Checkpoint, error) {
	order, err := lockOrder(targets)
	if err != nil {
		return nil, err
	}
	for attempt := 1; ; attempt++ {
		// What is written now need not be while the writers wait.
		if err := forEach(targets, func(_ int, t *Volume) error { _, err := t.Sync(); return err }); err != nil {
			return nil, err
		}
		var chosen []nilfs.Checkpoint
		err := allExclusive(ctx, order, func() (err error) {
			if chosen, err = oneInstant(targets); err == nil && decided != nil {
				err = decided(chosen)
			}
			if err != nil {
				return err
			}
			return forEach(targets, func(i int, t *Volume) (err error) {
				chosen[i], err = t.mark(chosen[i].No, true)
				return err
			})
		})
		if err == nil {
			return chosen, nil
		} else if !errors.Is(err, errMoved) || attempt == holdAttempts {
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

// lockOrder keeps groups that overlap from waiting for each other for ever.
func lockOrder(targets []*Volume) ([]*Volume, error) {
	paths := map[*Volume]string{}
	seen := map[string]bool{}
	for _, t := range targets {
		image, err := t.image()
		if err != nil {
			return nil, err
		}
		if seen[image.path] {
			return nil, fmt.Errorf("%s is in the group twice", image.path)
		}
		paths[t], seen[image.path] = image.path, true
	}
	return slices.SortedFunc(slices.Values(targets), func(a, b *Volume) int { return cmp.Compare(paths[a], paths[b]) }), nil
}

func allExclusive(ctx context.Context, targets []*Volume, f func() error) error {
	if len(targets) == 0 {
		return f()
	}
	return targets[0].Exclusive(ctx, func() error { return allExclusive(ctx, targets[1:], f) })
}

// oneInstant does not rely on its holds, which anyone may end early. It syncs
// every volume, and then every volume again. If none has a new checkpoint by
// then, all were as they are at the instant between the two rounds.
func oneInstant(targets []*Volume) ([]nilfs.Checkpoint, error) {
	releases := make([]func() error, len(targets))
	first := make([]nilfs.CheckpointNo, len(targets))
	held := forEach(targets, func(i int, t *Volume) (err error) {
		if t.hold != nil {
			if releases[i], err = t.hold(); err != nil {
				return err
			}
		}
		first[i], err = t.Control.Sync()
		return err
	})
	chosen := make([]nilfs.Checkpoint, len(targets))
	err := forEach(targets, func(i int, t *Volume) error {
		again, err := t.Control.Sync()
		if releases[i] != nil {
			err = errors.Join(err, releases[i]())
		}
		if err != nil {
			return err
		} else if again != first[i] {
			return errMoved
		}
		chosen[i], err = find(t, again)
		return err
	})
	return chosen, cmp.Or(held, err)
}

// forEach runs f for all targets at once, and each to its end.
func forEach(targets []*Volume, f func(int, *Volume) error) error {
	var all errgroup.Group
	for i, t := range targets {
		all.Go(func() error { return f(i, t) })
	}
	return all.Wait()
}
