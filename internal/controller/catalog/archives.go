package catalog

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/nilfs-csi/nilfs-csi/internal/api"
	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/api/kubectlapi"
	"github.com/nilfs-csi/nilfs-csi/internal/api/when"
	"github.com/nilfs-csi/nilfs-csi/internal/replication/archive"
)

const (
	parallelReads = 8
	// readTime bounds the wait for one store, so that a dead one hides no other.
	readTime = 20 * time.Second
)

// Entitled is whose archives and deleted claims someone may have, as kubectlapi.Entitlements lists them.
type Entitled []string

// Everyone is for an administrator. No annotation can hold it.
var Everyone = Entitled{","}

func (e Entitled) all() bool { return slices.Equal(e, Everyone) }

// To reports whether that includes a volume of some namespace.
func (e Entitled) To(namespaceUID, volumeID string) bool {
	return e.all() || slices.Contains(e, namespaceUID) || slices.Contains(e, volumeID)
}

func (e Entitled) allows(n archive.Name) bool { return e.To(n.NamespaceUID, n.Volume.String()) }

// Entry is an archive, as it was when it was found.
type Entry struct {
	*archive.Archive
	Store *Store
	Name  archive.Name
}

// String gives the name that Open takes.
func (e Entry) String() string { return e.Store.Name + "/" + e.Name.String() }

func (s *Store) open(ctx context.Context, n archive.Name) (Entry, error) {
	a, err := archive.Open(ctx, s.claims.Store(n), s.master.For(n))
	return Entry{a, s, n}, err
}

// Open gives the same error for an archive of someone else as for none.
func (s *Stores) Open(ctx context.Context, who Entitled, name string) (Entry, error) {
	absent := api.Invalidf("the namespace has no archive %.200q: kubectl nilfs archives lists those that it has", name)
	storeName, rest, _ := strings.Cut(name, "/")
	n, err := archive.ParseName(rest)
	if err != nil || !who.allows(n) {
		return Entry{}, absent
	}
	ctx, cancel := context.WithTimeout(ctx, readTime)
	defer cancel()
	var e Entry
	store, err := s.Get(storeName)
	if err == nil {
		e, err = store.open(ctx, n)
	}
	switch {
	case errors.Is(err, ErrUnknown), errors.Is(err, archive.ErrNotFound):
		return e, absent
	case errors.Is(err, archive.ErrDamaged), errors.Is(err, archive.ErrNewer), errors.Is(err, archive.ErrWrongKey):
		return e, api.Invalidf("%s: %w", name, err)
	case err != nil:
		return e, unavailable(err)
	}
	return e, nil
}

func unavailable(err error) error {
	return fmt.Errorf("the archive is %w: %v", api.ErrUnavailable, err) //nolint:errorlint // the cause must not decide the code
}

// List gives all archives that can be read, by name, and why any others cannot.
func (s *Stores) List(ctx context.Context, who Entitled) ([]Entry, []error) {
	return s.collect(ctx, s.Names(), func(ctx context.Context, store *Store) ([]archive.Name, error) { return store.names(ctx, who) })
}

// ListOne is List for everyone, in one store.
func (s *Stores) ListOne(ctx context.Context, name string) ([]Entry, []error) {
	return s.collect(ctx, []string{name}, func(ctx context.Context, store *Store) ([]archive.Name, error) { return store.names(ctx, Everyone) })
}

func (s *Store) names(ctx context.Context, who Entitled) (names []archive.Name, err error) {
	namespaces := []string(who)
	// A volume's archive may be under any namespace.
	if who.all() || slices.ContainsFunc(who, func(text string) bool { return strings.HasPrefix(text, string(ids.Volume)+":") }) {
		namespaces, err = s.claims.Tree.Dirs(ctx)
	}
	for _, uid := range slices.Compact(slices.Sorted(slices.Values(namespaces))) {
		if err == nil {
			var more []archive.Name
			more, err = s.claims.Names(ctx, uid)
			names = append(names, more...)
		}
	}
	return slices.DeleteFunc(names, func(n archive.Name) bool { return !who.allows(n) }), err
}

func (s *Stores) collect(ctx context.Context, stores []string, find func(context.Context, *Store) ([]archive.Name, error)) (entries []Entry, failures []error) {
	ctx, cancel := context.WithTimeout(ctx, readTime)
	defer cancel()
	var mu sync.Mutex
	add := func(e Entry, err error) {
		mu.Lock()
		defer mu.Unlock()
		if err == nil {
			entries = append(entries, e)
		} else if !errors.Is(err, archive.ErrNotFound) {
			failures = append(failures, err)
		}
	}
	var reading sync.WaitGroup
	for _, name := range stores {
		reading.Go(func() {
			var names []archive.Name
			store, err := s.Get(name)
			if err == nil {
				names, err = find(ctx, store)
			}
			if err != nil {
				add(Entry{}, err)
			}
			var reads errgroup.Group
			reads.SetLimit(parallelReads)
			for _, n := range names {
				reads.Go(func() error {
					e, err := store.open(ctx, n)
					if err != nil {
						err = fmt.Errorf("%s: %w", e, err)
					}
					add(e, err)
					return nil
				})
			}
			_ = reads.Wait() // none fails
		})
	}
	reading.Wait()
	slices.SortFunc(entries, func(a, b Entry) int { return cmp.Compare(a.String(), b.String()) })
	return entries, failures
}

// Resolve finds a moment in the archive. If that is the newest, later changes may have been lost.
func (e Entry) Resolve(at when.When, now time.Time) (_ kubectlapi.Resolved, newest bool, _ error) {
	answer, newest, err := e.Find(at, now)
	return kubectlapi.Resolved{Point: kubectlapi.PointOf(answer.Checkpoint), Distance: answer.Distance, Volume: e.Name.Volume.String(), Archive: e.String()}, newest, err
}

// Recall gives the latest checkpoint that any of a volume's archives has for a moment. It
// gives the zero Entry if none surely has one, and fails only if one could not be asked.
func (s *Stores) Recall(ctx context.Context, who Entitled, volume ids.ID, at when.When, now time.Time) (best kubectlapi.Resolved, from Entry, _ error) {
	entries, failures := s.collect(ctx, s.Names(), func(context.Context, *Store) (names []archive.Name, _ error) {
		for _, uid := range who {
			if archive.IsUID(uid) {
				names = append(names, archive.Name{NamespaceUID: uid, Volume: volume})
			}
		}
		return names, nil
	})
	for _, e := range entries {
		if r, newest, err := e.Resolve(at, now); err == nil && (!newest || at.Number() != 0) && r.Checkpoint > best.Checkpoint {
			best, from = r, e
		}
	}
	if from.Archive == nil && len(failures) > 0 {
		return best, from, unavailable(failures[0])
	}
	return best, from, nil
}

// Describe gives all of the archive's moments, or only the two at its ends.
func (e Entry) Describe(all bool) kubectlapi.Archive {
	c, moments := e.Claim(), e.Moments()
	a := kubectlapi.Archive{
		Name: e.String(), Store: e.Store.Name, NamespaceUID: e.Name.NamespaceUID, Volume: e.Name.Volume.String(),
		Namespace: c.Namespace, Claim: c.Name, Size: c.Size, Block: c.Block, StorageClass: c.StorageClass, AttributesClass: c.AttributesClass, AccessModes: c.AccessModes,
		Stored: e.Bytes(), Expires: e.Expires(), Count: len(moments), Moments: []kubectlapi.ArchivedMoment{},
	}
	for i, m := range moments {
		if all || i == 0 || i == len(moments)-1 {
			a.Moments = append(a.Moments, kubectlapi.ArchivedMoment{Point: kubectlapi.Point{Checkpoint: m.Checkpoint, Time: m.Time}, Snapshot: m.Snapshot, Landmark: m.Landmark})
		}
	}
	return a
}
