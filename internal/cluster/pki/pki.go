// Package pki makes, renews and presents the keys of the mutual TLS between the
// controller and the node plugins. docs/architecture.md gives their life cycle.
package pki

import (
	"context"
	"errors"
	"time"
)

// ErrStale means that someone else saved the keys first.
var ErrStale = errors.New("the keys have changed meanwhile")

// Store keeps the keys where every process can read them.
type Store interface {
	// LoadKeys gives the stored keys, which are zero if there are none.
	LoadKeys(ctx context.Context) (StoredKeys, error)
	// SaveKeys replaces the keys of that revision, or fails with ErrStale.
	SaveKeys(ctx context.Context, keys StoredKeys) error
}

// StoredKeys are the keys as a Store holds them.
type StoredKeys struct {
	Data     []byte
	Revision string
}

// Config says where a keyring finds its keys, and when.
type Config struct {
	Store Store
	// Lifetime is how long new keys are valid.
	Lifetime time.Duration
	// Refresh is how often the keys are read.
	Refresh time.Duration
}
