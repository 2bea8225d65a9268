package keylock

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"
)

func TestWaitersGiveUpOrTakeTheirTurn(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var s Set[string]
		unlock, err := s.Lock(t.Context(), "a")
		if err != nil {
			t.Fatal(err)
		}
		time.AfterFunc(time.Minute, unlock)
		short, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		if _, err := s.Lock(short, "b"); err != nil {
			t.Errorf("another key: %v", err)
		}
		if _, err := s.Lock(short, "a"); !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("a held key: %v", err)
		}
		if _, err := s.Lock(t.Context(), "a"); err != nil {
			t.Errorf("after the unlock: %v", err)
		}
	})
}
