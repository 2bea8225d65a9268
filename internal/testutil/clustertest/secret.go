package clustertest

import (
	"context"
	"strconv"

	"github.com/nilfs-csi/nilfs-csi/internal/cluster/pki"
)

// Secret is a pki.Store in a Static.
type Secret struct {
	api   *Static
	keys  pki.StoredKeys
	saves int
}

// LoadKeys implements pki.Store.
func (s *Secret) LoadKeys(context.Context) (pki.StoredKeys, error) {
	defer s.api.lock()()
	if s.api.down {
		return pki.StoredKeys{}, errDown
	}
	s.keys.Revision = strconv.Itoa(s.saves)
	return s.keys, nil
}

// SaveKeys implements pki.Store.
func (s *Secret) SaveKeys(_ context.Context, keys pki.StoredKeys) error {
	defer s.api.lock()()
	switch {
	case s.api.down:
		return errDown
	case keys.Revision != strconv.Itoa(s.saves):
		return pki.ErrStale
	}
	s.keys = keys
	s.saves++
	return nil
}

// Saves counts how often the keys have changed.
func (s *Secret) Saves() int {
	defer s.api.lock()()
	return s.saves
}
