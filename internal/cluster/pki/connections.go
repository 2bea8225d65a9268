package pki

import (
	"errors"
	"maps"
	"net"
	"slices"
	"sync"
)

// sharedConnections are those whose other end has shown a shared key. They end
// when those keys are retired.
type sharedConnections struct {
	mu   sync.Mutex
	open map[*sharedConnection]bool // true if it has come from an older process
}

type sharedConnection struct {
	net.Conn
	set *sharedConnections
}

func (s *sharedConnections) add(k *Keyring, conn net.Conn, older bool) (net.Conn, error) {
	c := &sharedConnection{conn, s}
	s.mu.Lock()
	if s.open == nil {
		s.open = map[*sharedConnection]bool{}
	}
	s.open[c] = older
	s.mu.Unlock()
	if !k.TrustsSharedKeys() {
		return nil, errors.Join(errors.New("the shared keys have just been retired"), c.Close())
	}
	return c, nil
}

func (c *sharedConnection) Close() error {
	c.set.mu.Lock()
	delete(c.set.open, c)
	c.set.mu.Unlock()
	return c.Conn.Close()
}

func (s *sharedConnections) closeAll() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for c := range s.open {
		go func() { _ = c.Close() }() // which waits for a peer that reads nothing
	}
}

// HasOlderClients reports whether a process that knows only the shared keys is
// connected to this node.
func (k *Keyring) HasOlderClients() bool {
	k.connections.mu.Lock()
	defer k.connections.mu.Unlock()
	return slices.Contains(slices.Collect(maps.Values(k.connections.open)), true)
}
