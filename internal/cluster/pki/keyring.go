package pki

import (
	"context"
	"encoding/json"
	"errors"
	"net"
	"sync/atomic"
	"time"

	"google.golang.org/grpc/credentials"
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
	keys   atomic.Pointer[keySet]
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
		if k.keys.Load() == nil {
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
	ctx, cancel := context.WithTimeout(ctx, apiTimeout)
	defer cancel()
	for {
		stored, err := k.config.Store.LoadKeys(ctx)
		if err != nil {
			return err
		}
		keys, err := keySet{}, errNoKeys
		if len(stored.Data) > 0 {
			keys, err = parseKeys(stored.Data)
		}
		if err == nil {
			k.keys.Store(&keys)
		}
		// Keys guard no stored data, so damaged ones are simply replaced.
		if k.role != Controller || errors.Is(err, errNewerKeys) || !keys.due(now) {
			return err
		}
		if keys, err = keys.renewed(now, k.config.Lifetime); err != nil {
			return err
		}
		if stored.Data, err = json.Marshal(keys); err != nil {
			return err
		}
		if err = k.config.Store.SaveKeys(ctx, stored); err == nil {
			klog.InfoS("Made new TLS keys", "lifetime", k.config.Lifetime)
			k.keys.Store(&keys)
		}
		if !errors.Is(err, ErrStale) {
			return err
		}
	}
}

// Credentials secure the node API, at either end. Each handshake takes the keys
// of that moment.
func (k *Keyring) Credentials() credentials.TransportCredentials {
	return liveTLS{credentials.NewTLS(nil), k}
}

type liveTLS struct {
	credentials.TransportCredentials
	keyring *Keyring
}

func (l liveTLS) current() (credentials.TransportCredentials, error) {
	keys := l.keyring.keys.Load()
	if keys == nil {
		return nil, errNoKeys
	}
	config, err := keys.config(l.keyring.role, time.Now())
	if err != nil {
		return nil, err
	}
	return credentials.NewTLS(config), nil
}

func (l liveTLS) ClientHandshake(ctx context.Context, _ string, conn net.Conn) (net.Conn, credentials.AuthInfo, error) {
	c, err := l.current()
	if err != nil {
		return nil, nil, err
	}
	return c.ClientHandshake(ctx, string(Node), conn)
}

func (l liveTLS) ServerHandshake(conn net.Conn) (net.Conn, credentials.AuthInfo, error) {
	c, err := l.current()
	if err != nil {
		return nil, nil, err
	}
	return c.ServerHandshake(conn)
}

func (l liveTLS) Clone() credentials.TransportCredentials { return l }
