package pki

import (
	"bytes"
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"k8s.io/klog/v2"
)

// apiTimeout bounds one exchange with the API server.
const apiTimeout = 20 * time.Second

var errNoKeys = errors.New("there are no TLS keys yet: the controller makes them, in the Secret")

// Keyring holds the newest keys that this process has seen. A controller's also
// makes and renews them.
type Keyring struct {
	config Config
	role   Role

	// reading keeps what was read from the Store from replacing something newer.
	reading sync.Mutex
	// Each is nil while there is none.
	shared    atomic.Pointer[keySet]
	authority atomic.Pointer[keySet]        // only in a controller
	bundle    atomic.Pointer[x509.CertPool] // the authority, as every process knows it

	retired atomic.Pointer[retiredKeys]

	own         ownKey // only in a node
	connections sharedConnections
}

// retiredKeys are shared keys with which another controller may still serve until some time.
type retiredKeys struct {
	*keySet
	until time.Time
}

// NewKeyring gives a keyring that refuses every connection until Run has
// found keys.
func NewKeyring(c Config, role Role) *Keyring { return &Keyring{config: c, role: role} }

// Run keeps the keys fresh until ctx ends. While they cannot be read, those
// that it has stay in use.
func (k *Keyring) Run(ctx context.Context) {
	var logged string
	for {
		pause := k.config.Refresh
		err := k.refresh(ctx, time.Now())
		if err == nil {
			logged = ""
		} else if err.Error() != logged && ctx.Err() == nil {
			logged = err.Error()
			klog.ErrorS(err, "Cannot refresh the TLS keys")
		}
		if k.shared.Load() == nil && k.bundle.Load() == nil {
			pause = min(pause, 2*time.Second)
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(pause):
		}
	}
}

func (k *Keyring) refresh(ctx context.Context, now time.Time) error {
	return k.update(ctx, func(ctx context.Context, stored *StoredKeys) (err error) {
		if k.role != Controller {
			return nil
		}
		if k.config.Authority != nil {
			if err := k.refreshAuthority(ctx, now); err != nil {
				return fmt.Errorf("the controller's authority: %w", err)
			}
			if stored.Bundle = k.authority.Load().bundle(); len(stored.Data) == 0 {
				return nil
			}
		}
		stored.Data, err = sharedKind.upToDate(stored.Data, now, k.config.Lifetime)
		return err
	})
}

// update reads the Store, saves what change has made of it, and takes that into use.
func (k *Keyring) update(ctx context.Context, change func(context.Context, *StoredKeys) error) error {
	k.reading.Lock()
	defer k.reading.Unlock()
	ctx, cancel := context.WithTimeout(ctx, apiTimeout)
	defer cancel()
	for {
		stored, err := k.config.Store.LoadKeys(ctx)
		if err != nil {
			return err
		}
		next := stored
		if err = change(ctx, &next); err == nil {
			err = saveChanged(ctx, k.config.Store, stored, next)
		}
		if err == nil {
			return k.adopt(next)
		}
		if !errors.Is(err, ErrStale) {
			_ = k.adopt(stored) // err says more
			return err
		}
	}
}

func (k *Keyring) refreshAuthority(ctx context.Context, now time.Time) error {
	stored, err := k.config.Authority.LoadKeys(ctx)
	if err != nil {
		return err
	}
	next := stored
	if next.Data, err = ownKind.upToDate(stored.Data, now, k.config.Lifetime); err != nil {
		return err
	}
	if err := saveChanged(ctx, k.config.Authority, stored, next); err != nil {
		return err
	}
	keys, err := ownKind.parse(next.Data)
	if err == nil {
		k.authority.Store(&keys)
	}
	return err
}

func saveChanged(ctx context.Context, store Store, old, next StoredKeys) error {
	sameKeys := bytes.Equal(old.Data, next.Data)
	if sameKeys && bytes.Equal(old.Bundle, next.Bundle) {
		return nil
	}
	err := store.SaveKeys(ctx, next)
	if err == nil && !sameKeys && len(next.Data) > 0 {
		klog.InfoS("Made new TLS keys")
	}
	return err
}

// adopt takes what the Store has into use. An empty Store changes nothing.
func (k *Keyring) adopt(stored StoredKeys) error {
	bundle := x509.NewCertPool()
	published := bundle.AppendCertsFromPEM(stored.Bundle)
	if published {
		k.bundle.Store(bundle)
	}
	switch {
	case len(stored.Data) > 0:
		keys, err := sharedKind.parse(stored.Data)
		if err == nil {
			k.shared.Store(&keys)
		}
		return err
	case !published:
		return errNoKeys
	case k.shared.Load() != nil:
		k.retired.Store(&retiredKeys{k.shared.Load(), time.Now().Add(2 * k.config.Refresh)})
		k.shared.Store(nil)
		klog.InfoS("The shared TLS keys are retired")
		k.connections.closeAll()
	}
	return nil
}

// TrustsSharedKeys reports whether keys that every node can read are still
// accepted. Until they are retired, any node can pass for the controller.
func (k *Keyring) TrustsSharedKeys() bool { return k.shared.Load() != nil }

// RetireSharedKeys deletes the shared keys. Every other process drops them at
// its next refresh.
func (k *Keyring) RetireSharedKeys(ctx context.Context) error {
	return k.update(ctx, func(_ context.Context, stored *StoredKeys) error {
		authority := k.authority.Load()
		if authority == nil || !bytes.Equal(stored.Bundle, authority.bundle()) {
			return errors.New("the controller's authority is not published")
		}
		stored.Data = nil
		return nil
	})
}
