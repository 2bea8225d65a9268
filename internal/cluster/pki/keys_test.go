package pki

import (
	"bytes"
	"context"
	"errors"
	"strconv"
	"testing"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/testenv"
)

// secret is a Store in memory.
type secret struct {
	data   []byte
	bundle []byte
	saves  int
	// meanwhile runs once, between a load and its save.
	meanwhile func()
}

func (s *secret) LoadKeys(context.Context) (StoredKeys, error) {
	return StoredKeys{s.data, s.bundle, strconv.Itoa(s.saves)}, nil
}

func (s *secret) SaveKeys(_ context.Context, keys StoredKeys) error {
	if f := s.meanwhile; f != nil {
		s.meanwhile = nil
		f()
	}
	if keys.Revision != strconv.Itoa(s.saves) {
		return ErrStale
	}
	s.data, s.bundle = keys.Data, keys.Bundle
	s.saves++
	return nil
}

func (s *secret) config() Config { return Config{Store: s, Lifetime: 365 * 24 * time.Hour} }

var must = testenv.Must

// accepts checks what one keyring presents at some time against what another trusts.
func accepts(t *testing.T, verifier, presenter *Keyring, now time.Time) error {
	t.Helper()
	theirs, err := presenter.certificates(now)
	must(t, err)
	id, err := verifier.identify(theirs[0].Leaf, now)
	if err == nil && id.Role != presenter.role {
		t.Errorf("a %s is taken for a %s", presenter.role, id.Role)
	}
	return err
}

func TestRenewalLeavesNoGapForANodeThatSeldomReads(t *testing.T) {
	const day = 24 * time.Hour
	store := &secret{}
	controller, node := NewKeyring(store.config(), Controller), NewKeyring(store.config(), Node)
	start := time.Now()
	for d := 0; d < 4*365; d += 5 {
		now := start.Add(time.Duration(d) * day)
		must(t, controller.refresh(t.Context(), now))
		if d%90 == 0 {
			must(t, node.refresh(t.Context(), now))
		}
		if err := errors.Join(accepts(t, node, controller, now), accepts(t, controller, node, now)); err != nil {
			t.Fatalf("day %d: %v", d, err)
		}
		if n := len(controller.shared.Load().Generations); n > 3 {
			t.Fatalf("day %d: %d generations are kept", d, n)
		}
	}
	if store.saves != 8 {
		t.Errorf("%d generations in four years, want 8", store.saves)
	}
}

func TestExpiredKeysAreRefusedAndReplaced(t *testing.T) {
	store := &secret{}
	controller, node := NewKeyring(store.config(), Controller), NewKeyring(store.config(), Node)
	must(t, errors.Join(controller.refresh(t.Context(), time.Now()), node.refresh(t.Context(), time.Now())))
	later := time.Now().AddDate(2, 0, 0)
	must(t, controller.refresh(t.Context(), later))
	if accepts(t, controller, node, later) == nil {
		t.Error("an expired key was accepted")
	}
	must(t, node.refresh(t.Context(), later))
	must(t, accepts(t, controller, node, later))
}

func TestRacingControllersEndWithTheSameKeys(t *testing.T) {
	store := &secret{}
	a, b := NewKeyring(store.config(), Controller), NewKeyring(store.config(), Controller)
	store.meanwhile = func() { must(t, b.refresh(t.Context(), time.Now())) }
	must(t, a.refresh(t.Context(), time.Now()))
	must(t, accepts(t, a, b, time.Now()))
	if store.saves != 1 {
		t.Errorf("the keys were saved %d times", store.saves)
	}
}

func TestOnlyAControllerReplacesKeysAndNeverNewerOnes(t *testing.T) {
	for data, replaced := range map[string]bool{
		``: true, `{`: true, `{"version":1}`: true, `{"version":1,"generations":[{}]}`: true,
		`{"version":2,"generations":"another form"}`: false,
	} {
		store := &secret{data: []byte(data)}
		if err := NewKeyring(store.config(), Node).refresh(t.Context(), time.Now()); err == nil || store.saves > 0 {
			t.Errorf("%#q: a node got %v and saved %d times", data, err, store.saves)
		}
		err := NewKeyring(store.config(), Controller).refresh(t.Context(), time.Now())
		if (err == nil) != replaced || bytes.Equal(store.data, []byte(data)) == replaced {
			t.Errorf("%#q: a controller got %v and saved %d times", data, err, store.saves)
		}
	}
}
