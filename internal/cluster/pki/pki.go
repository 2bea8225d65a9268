// Package pki makes, renews and presents the keys of the mutual TLS between the
// controller and the node plugins. docs/architecture.md gives their life cycle.
//
// There are two sets of keys. The controller's own authority certifies a key that
// each node has made for itself. The shared keys are those of release 0.1.0, which
// every process can read. They are trusted for as long as they are stored.
package pki

import (
	"context"
	"errors"
	"time"
)

// ErrStale means that someone else saved the keys first.
var ErrStale = errors.New("the keys have changed meanwhile")

// Store keeps keys.
type Store interface {
	// LoadKeys gives the stored keys, which are zero if there are none.
	LoadKeys(ctx context.Context) (StoredKeys, error)
	// SaveKeys replaces the keys of that revision, or fails with ErrStale.
	SaveKeys(ctx context.Context, keys StoredKeys) error
}

// StoredKeys are the keys as a Store holds them.
type StoredKeys struct {
	// Data has private keys.
	Data []byte
	// Bundle has the certificates of the controller's own authorities, in PEM.
	Bundle   []byte
	Revision string
}

// Config says where a keyring finds its keys, and when.
type Config struct {
	// Store is read by every process. It has the bundle, and any shared keys.
	Store Store
	// Authority is read only by controllers. One that lacks it makes shared keys.
	Authority Store
	// Lifetime is how long new keys are valid.
	Lifetime time.Duration
	// Refresh is how often the keys are read.
	Refresh time.Duration
}
