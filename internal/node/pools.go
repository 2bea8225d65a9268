package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strings"
	"sync"
	"time"

	"k8s.io/klog/v2"

	"github.com/nilfs-csi/nilfs-csi/internal/api"
	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/pool"
	"github.com/nilfs-csi/nilfs-csi/internal/volume/keylock"
)

// awaitPoolEvery is how often a named pool that is not there is looked for.
const awaitPoolEvery = time.Second

// Pools is all of a node: a Node for each of its pools, and what they share. An ID
// does not say which pool has it, so Of asks each. It is safe for concurrent use.
type Pools struct {
	// Key is the node's part in IDs, and its topology.
	Key ids.Node
	// Default has the pool that is always open.
	Default *Node

	config   Config
	prepare  []func(*Node)
	watching sync.WaitGroup
	names    keylock.Set[string] // of volumes that are being made
	marking  sync.Mutex          // the markers share a temporary file
	puller   *puller             // nil outside a cluster
	allowed  allowedPulls
	moves    *moves // nil outside a cluster

	mu   sync.Mutex
	open []*Node
	// closed says of each other pool why it is not open.
	closed map[string]error
}

var errNotListed = errors.New("it is no longer among the driver's pools")

// Open takes over the pools until Close. Only the default one has to be there.
func Open(config Config) (*Pools, error) {
	p := &Pools{Key: ids.NodeOf(config.Name), config: config, closed: map[string]error{}}
	var err error
	if p.Default, err = p.openPool(pool.Named{Dir: config.Pool}); err != nil {
		return nil, err
	}
	p.open = []*Node{p.Default}
	for _, name := range pool.MarkedNames(config.StateDir) {
		p.closed[name] = errNotListed
	}
	for _, named := range config.Pools {
		p.closed[named.Name] = nil
	}
	p.openArrivals(func(*Node) {})
	return p, nil
}

// openArrivals opens the named pools that have come, and gives each to start before any call can find it.
func (p *Pools) openArrivals(start func(*Node)) {
	for _, named := range p.config.Pools {
		p.mu.Lock()
		last, closed := p.closed[named.Name]
		p.mu.Unlock()
		if !closed {
			continue
		}
		n, err := p.openNamed(named)
		if err == nil {
			klog.InfoS("Using a pool", "name", named.Name, "dir", named.Dir)
			start(n)
		} else if last == nil || last.Error() != err.Error() {
			klog.InfoS("Waiting for a pool", "name", named.Name, "reason", err.Error())
		}
		p.mu.Lock()
		if p.closed[named.Name] = err; err == nil {
			delete(p.closed, named.Name)
			p.open = append(slices.Clone(p.open), n)
		}
		p.mu.Unlock()
	}
}

func (p *Pools) openNamed(named pool.Named) (*Node, error) {
	if _, err := os.Stat(named.Dir); errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("there is no directory %s", named.Dir)
	} else if err != nil {
		return nil, err
	}
	if _, other := pool.View(named.Dir).Identify(pool.NamedMarker(p.config.StateDir, named.Name)); other {
		return nil, fmt.Errorf("%s is another directory now", named.Dir)
	}
	return p.openPool(named)
}

// Prepare has f run for each pool before it starts. It must come before Start.
func (p *Pools) Prepare(f func(*Node)) { p.prepare = append(p.prepare, f) }

// Start begins the work that no call waits for, and that lasts until ctx ends.
// No volume can be created before.
func (p *Pools) Start(ctx context.Context) {
	start := func(n *Node) {
		for _, f := range p.prepare {
			f(n)
		}
		n.start(ctx)
	}
	for _, n := range p.All() {
		start(n)
	}
	p.watching.Go(func() {
		for ticks := time.Tick(awaitPoolEvery); len(p.All()) <= len(p.config.Pools); {
			select {
			case <-ctx.Done():
				return
			case <-ticks:
				p.openArrivals(start)
			}
		}
	})
}

// Close waits for the work of Start, and gives up the pools. Volumes stay mounted.
func (p *Pools) Close() (err error) {
	p.watching.Wait()
	p.moves.wait()
	// A copy may be reading from another pool than its own.
	for _, n := range p.All() {
		n.background.Wait()
	}
	for _, n := range p.All() {
		err = errors.Join(err, n.close())
	}
	return err
}

// All gives the pools that are open, the default one first.
func (p *Pools) All() []*Node {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.open
}

// Listed gives the named pools that the driver has been told of.
func (p *Pools) Listed() []pool.Named { return p.config.Pools }

// ErrNoSuchPool means that the driver has not been told of a pool.
var ErrNoSuchPool = fmt.Errorf("%w: parameter pool", api.ErrInvalid)

// Named gives the pool for a new volume. The default one's name is empty.
func (p *Pools) Named(name string) (*Node, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if i := slices.IndexFunc(p.open, func(n *Node) bool { return n.PoolName == name }); i >= 0 {
		return p.open[i], nil
	}
	if why := p.closed[name]; why != nil && !errors.Is(why, errNotListed) {
		return nil, fmt.Errorf("%w: the node %s lacks the pool %s: %v", api.ErrNotHere, p.Key, name, why) //nolint:errorlint // whatever the cause, another node may do
	}
	known := []string{pool.DefaultName}
	for _, named := range p.config.Pools {
		known = append(known, named.Name)
	}
	return nil, fmt.Errorf("%w is %q: allowed are %s", ErrNoSuchPool, name, strings.Join(known, ", "))
}

// Of gives the pool that has what a caller's ID names. For an ID that names nothing
// here it gives the default pool, whose methods then say so. But while a pool is
// missing nobody can tell that, and Of fails.
func (p *Pools) Of(kind ids.Kind, id string) (*Node, error) {
	parsed, err := ids.Parse(kind, id)
	if err != nil || !p.knows(parsed) {
		return p.Default, nil //nolint:nilerr // as above
	}
	if n := p.Holder(kind, parsed.Key); n != nil {
		return n, nil
	}
	missing := p.Missing()
	if n := p.Holder(kind, parsed.Key); n != nil { // which has just arrived
		return n, nil
	}
	return p.Default, missing
}

// Holder gives the open pool that has a key, or nil.
func (p *Pools) Holder(kind ids.Kind, key ids.Key) *Node {
	for _, n := range p.All() {
		var err error
		switch kind {
		case ids.Volume:
			if !n.Pool.Holds(key) {
				continue
			}
		case ids.Snapshot:
			_, err = n.Pool.Snapshot(key)
		case ids.Group:
			_, err = n.Pool.Group(key)
		}
		if !errors.Is(err, pool.ErrNotFound) {
			return n
		}
	}
	return nil
}

// ForUnmounting is Of for calls that go by what is mounted, and so work with any pool.
func (p *Pools) ForUnmounting(id string) *Node {
	parsed, _ := ids.Parse(ids.Volume, id) // no pool has the zero key
	return cmp.Or(p.Holder(ids.Volume, parsed.Key), p.Default)
}

// HasVolume reports whether any pool has a volume of that name, or is making one.
func (p *Pools) HasVolume(name string) bool {
	return slices.ContainsFunc(p.All(), func(n *Node) bool { return n.hasVolume(name) })
}

// Create gives the volume of that name, which it makes in the pool of its settings
// unless there is one. The work goes on if ctx ends first, and a retry joins it.
func (p *Pools) Create(ctx context.Context, r CreateRequest) (pool.Volume, error) {
	name := r.Volume.Name
	if len(p.config.Pools) > 0 {
		unlock, err := p.names.Lock(ctx, name)
		if err != nil {
			return r.Volume, fmt.Errorf("volume %q is still being made: %w", name, err)
		}
		defer unlock()
	}
	for _, n := range p.All() {
		if n.hasVolume(name) {
			return n.findOrCreate(ctx, r)
		}
	}
	n, err := p.Named(r.Volume.Settings.Pool)
	if err != nil {
		return r.Volume, err
	}
	key, _ := n.Pool.KeyFor(name) // it has no volume of that name to be damaged
	if other := p.Holder(ids.Volume, key); other != nil && other != n {
		return r.Volume, fmt.Errorf("a deleted volume %q %w in %s, and still has the ID", name, api.ErrConflict, other.poolTitle())
	}
	return n.findOrCreate(ctx, r)
}
