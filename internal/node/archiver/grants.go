package archiver

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"iter"
	"maps"
	"slices"
	"sync/atomic"
	"time"

	"k8s.io/klog/v2"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/api/nodeapi"
	"github.com/nilfs-csi/nilfs-csi/internal/replication"
	"github.com/nilfs-csi/nilfs-csi/internal/replication/archive"
)

const (
	// Credentials may be temporary, and are then good for ten minutes more at least.
	renewCredentials, renewGrant = time.Minute, 10 * time.Minute
	// grantTime is how long a controller gets to answer, before another is asked and the push goes on without.
	grantTime = 15 * time.Second
)

var (
	errNoGrant = errors.New("no controller has handed over the archive's key since the volume was staged or the plugin started")
	// errNoPlace wraps a final refusal.
	errNoPlace = errors.New("the volume cannot be archived")
)

// store is one of the chart's archives.
type store struct {
	address     archive.Address
	claims      archive.Claims
	limits      *replication.Limits
	credentials atomic.Pointer[archive.Credentials]
}

// grant is one volume's place in a store.
type grant struct {
	store *store
	// storeName and name say which archive it is, wherever that store has moved.
	storeName string
	name      archive.Name
	key       archive.Key
	claim     archive.Claim
}

// Serve asks one controller for all that the archivers' volumes need, until that fails or ctx ends.
func Serve(ctx context.Context, ask nodeapi.Granter, archivers iter.Seq[*Archiver]) error {
	renewed := map[*Archiver]time.Time{}
	for ticks := time.Tick(tick); ; {
		for a := range archivers {
			if wants := a.wants(); len(wants.GetVolumes()) > 0 || len(wants.GetStores()) > 0 && time.Since(renewed[a]) > renewCredentials {
				grants, err := ask(wants)
				if err != nil {
					return err
				}
				a.accept(grants)
				renewed[a] = time.Now()
			}
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-ticks:
		}
	}
}

func (a *Archiver) wants() *nodeapi.ArchiveWants {
	a.mu.Lock()
	defer a.mu.Unlock()
	wants := &nodeapi.ArchiveWants{Stores: slices.Collect(maps.Keys(a.stores))}
	for key, w := range a.workers {
		if v, err := a.pool.Volume(key); err == nil && archived(v) && time.Now().After(w.askAt) {
			w.askAt = time.Now().Add(grantTime)
			wants.Volumes = append(wants.Volumes, &nodeapi.ArchiveWant{
				VolumeId: ids.ID{Kind: ids.Volume, Node: cmp.Or(v.Born, a.node), Key: key}.String(), Name: v.Name, Store: v.Settings.Archive, NamespaceUid: w.state.NamespaceUID,
			})
		}
	}
	return wants
}

func (a *Archiver) accept(grants *nodeapi.ArchiveGrants) {
	a.mu.Lock()
	defer a.mu.Unlock()
	for _, s := range grants.GetStores() {
		if err := a.setStore(s); err != nil {
			klog.ErrorS(err, "Cannot use a store of archives", "store", s.GetName())
		}
	}
	for _, answer := range grants.GetVolumes() {
		id, _ := ids.Parse(ids.Volume, answer.GetVolumeId()) // no worker has the zero key
		if w := a.workers[id.Key]; w != nil {
			w.answered(a.parseGrant(answer))
		}
	}
}

// setStore needs a.mu.
func (a *Archiver) setStore(m *nodeapi.ArchiveStore) error {
	address := archive.Address{URL: m.GetUrl(), Endpoint: m.GetEndpoint(), Region: m.GetRegion(), CA: m.GetCa()}
	s := a.stores[m.GetName()]
	if s == nil || s.address != address {
		s = &store{address: address, limits: replication.NewLimits(a.rate)}
		tree, err := address.Open(func(context.Context) (archive.Credentials, error) { return *s.credentials.Load(), nil })
		if err != nil {
			return err
		}
		s.claims, a.stores[m.GetName()] = archive.Claims{Tree: tree}, s
		for _, w := range a.workers {
			if w.grant != nil && w.grant.storeName == m.GetName() {
				w.askAt = time.Time{}
			}
		}
	}
	s.credentials.Store(&archive.Credentials{ID: m.GetAccessKeyId(), Secret: m.GetSecretAccessKey(), Token: m.GetSessionToken()})
	return nil
}

// parseGrant needs a.mu.
func (a *Archiver) parseGrant(m *nodeapi.ArchiveGrant) (*grant, error) {
	switch {
	case m.GetFinal():
		return nil, fmt.Errorf("%w: %s", errNoPlace, m.GetRefusal())
	case m.GetRefusal() != "":
		return nil, errors.New(m.GetRefusal())
	case a.stores[m.GetStore()] == nil:
		return nil, fmt.Errorf("the store %s cannot be used: the node plugin's log says why", m.GetStore())
	}
	name, nameErr := archive.NameOf(m.GetNamespaceUid(), m.GetVolumeId())
	key, keyErr := archive.KeyFromBytes(m.GetKey())
	return &grant{store: a.stores[m.GetStore()], storeName: m.GetStore(), name: name, key: key, claim: archive.Claim{
		Namespace: m.GetNamespace(), Name: m.GetClaim(), StorageClass: m.GetStorageClass(), AttributesClass: m.GetAttributesClass(), AccessModes: m.GetAccessModes(),
	}}, cmp.Or(nameErr, keyErr)
}

// Open opens an archive to which the controller has given access, for a restore.
func (a *Archiver) Open(ctx context.Context, s *nodeapi.ArchiveStore, m *nodeapi.ArchiveGrant) (*archive.Archive, error) {
	a.mu.Lock()
	storeErr := a.setStore(s)
	g, err := a.parseGrant(m)
	a.mu.Unlock()
	if err := cmp.Or(storeErr, err); err != nil {
		return nil, err
	}
	return archive.Open(ctx, g.store.claims.Store(g.name), g.key)
}

// Renew takes fresh credentials for the archives that Open has given.
func (a *Archiver) Renew(s *nodeapi.ArchiveStore) {
	a.accept(&nodeapi.ArchiveGrants{Stores: []*nodeapi.ArchiveStore{s}})
}

// reconfirm lets nothing more be pushed on the present grant.
func (w *worker) reconfirm() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.abort()
	w.doubt()
}

// doubt needs w.mu.
func (w *worker) doubt() {
	if w.askAt = (time.Time{}); w.confirmed == nil {
		w.confirmed, w.doubted = make(chan struct{}), time.Now()
	}
}

// answered needs w.mu. A refusal that may pass leaves the last grant in force, unless that is in doubt.
func (w *worker) answered(g *grant, refusal error) {
	if w.refusal = refusal; refusal == nil {
		if w.grant == nil || !w.grant.same(g) {
			w.rouse()
		}
		w.grant, w.askAt, w.doubted = g, time.Now().Add(renewGrant), time.Time{}
	} else {
		if errors.Is(refusal, errNoPlace) {
			w.grant = nil
		}
		// A new volume gets its PersistentVolume in a moment.
		w.askAt = time.Now().Add(min(time.Since(w.started)/2, renewCredentials))
	}
	if w.confirmed != nil {
		close(w.confirmed)
		w.confirmed = nil
	}
}

func (g *grant) same(other *grant) bool {
	return g.store == other.store && g.name == other.name && slices.Equal(g.key.Bytes(), other.key.Bytes())
}

// awaitGrant gives the grant for a store.
func (w *worker) awaitGrant(ctx context.Context, storeName string) (*grant, error) {
	w.mu.Lock()
	confirmed, until := w.confirmed, w.doubted.Add(grantTime)
	w.mu.Unlock()
	if confirmed != nil {
		select {
		case <-confirmed:
		case <-time.After(time.Until(until)):
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.grant == nil || w.grant.storeName != storeName || !w.doubted.IsZero() {
		return nil, cmp.Or(w.refusal, errNoGrant)
	}
	return w.grant, nil
}
