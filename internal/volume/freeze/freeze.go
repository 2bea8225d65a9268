// Package freeze makes sure that a freeze of a kernel mount comes to an end.
//
// A freeze outlasts its process. Restarting that process is no cure: if another
// of its threads was changing the volume, the kernel lets no signal end it
// before the thaw, and so the process neither exits nor gives up its locks. A
// freezer therefore keeps a lease, an empty file beside the image whose time it
// renews, and another process thaws the volume once a lease stands still.
package freeze

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/kernel"
)

const (
	renewEvery = 500 * time.Millisecond
	// LookEvery is the pause between a Watcher's looks at a volume.
	LookEvery = 2500 * time.Millisecond
	// lapseLooks is how many looks in a row may find a lease as it was.
	lapseLooks = 4
)

// Purpose is what a lease is for, and ends its file's name. A volume has at
// most one holder for each.
type Purpose string

// The purposes of a freeze.
const (
	Brake Purpose = ".braked"
	Group Purpose = ".held"
)

// Lease announces that the caller may freeze the image's mount, until it calls
// release. Only a process that dies leaves the lease behind.
func Lease(image string, p Purpose) (release func(), err error) {
	path := image + string(p)
	renew := func() error {
		// A watcher removes the lease of a holder that is merely slow.
		return errors.Join(os.WriteFile(path, nil, 0o600), os.Chtimes(path, time.Time{}, time.Now()))
	}
	if err := renew(); err != nil {
		return nil, err
	}
	stop := make(chan struct{})
	var renewing sync.WaitGroup
	renewing.Go(func() {
		for tick := time.Tick(renewEvery); ; {
			select {
			case <-stop:
				return
			case <-tick:
				_ = renew() // at worst, the freeze ends early
			}
		}
	})
	return func() {
		close(stop)
		renewing.Wait()
		_ = os.Remove(path) // or else a watcher will
	}, nil
}

// Leased reports whether the image has a lease, lapsed or not.
func Leased(image string) bool {
	return slices.ContainsFunc([]Purpose{Brake, Group}, func(p Purpose) bool {
		_, err := os.Lstat(image + string(p))
		return err == nil
	})
}

// Watcher finds the leases that have lapsed. It counts its looks and reads no
// clock, since a machine that stalls or has its time set has lost no process.
// Its zero value is ready.
type Watcher struct{ seen map[string]sighting }

type sighting struct {
	renewed time.Time
	looks   int // since the first that found it so
}

// Look calls thaw if one of the image's leases has stood still for too long,
// and removes that lease once thaw succeeds.
func (w *Watcher) Look(image string, thaw func() error) error {
	for _, p := range []Purpose{Brake, Group} {
		path := image + string(p)
		info, err := os.Lstat(path)
		switch last, known := w.seen[path]; {
		case err != nil:
			delete(w.seen, path)
		case !known || !last.renewed.Equal(info.ModTime()):
			if w.seen == nil {
				w.seen = map[string]sighting{}
			}
			w.seen[path] = sighting{renewed: info.ModTime()}
		case last.looks+1 < lapseLooks:
			w.seen[path] = sighting{last.renewed, last.looks + 1}
		default:
			if err := thaw(); err != nil {
				return err
			}
			if err := os.Remove(path); err != nil && !errors.Is(err, fs.ErrNotExist) {
				return err
			}
			delete(w.seen, path)
		}
	}
	return nil
}

// Thaw ends the freeze of a volume, if there is one.
func Thaw(k *kernel.Client) error {
	if err := k.Thaw(); !errors.Is(err, syscall.EINVAL) {
		return err
	}
	return nil
}

// Clear is Thaw for a volume that a dying process may still be freezing. The
// kernel refuses to thaw that as it does one that is not frozen, and only a
// freeze tells the two apart.
func Clear(ctx context.Context, k *kernel.Client) error {
	for {
		if err := k.Thaw(); !errors.Is(err, syscall.EINVAL) {
			return err
		}
		if err := k.Freeze(); err == nil {
			return Thaw(k)
		} else if !errors.Is(err, nilfs.ErrBusy) {
			return err
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(10 * time.Millisecond):
		}
	}
}
