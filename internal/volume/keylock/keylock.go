// Package keylock gives one lock per key, for waiters that may give up.
package keylock

import (
	"context"
	"sync"
)

// Set holds the locks that are taken. Its zero value is ready to use.
type Set[K comparable] struct {
	mu   sync.Mutex
	held map[K]chan struct{} // closed at unlock
}

// Lock waits until key is free or ctx ends.
func (s *Set[K]) Lock(ctx context.Context, key K) (unlock func(), err error) {
	for ctx.Err() == nil {
		released, won := s.try(key)
		if won {
			return func() {
				s.mu.Lock()
				defer s.mu.Unlock()
				delete(s.held, key)
				close(released)
			}, nil
		}
		select {
		case <-released:
		case <-ctx.Done():
		}
	}
	return nil, ctx.Err()
}

func (s *Set[K]) try(key K) (released chan struct{}, won bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if released, held := s.held[key]; held {
		return released, false
	}
	if s.held == nil {
		s.held = map[K]chan struct{}{}
	}
	released = make(chan struct{})
	s.held[key] = released
	return released, true
}
