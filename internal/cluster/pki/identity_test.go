package pki

import (
	"bytes"
	"crypto/ecdsa"
	"crypto/x509"
	"errors"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
)

func newController(store, authority *secret) *Keyring {
	c := store.config()
	c.Authority, c.Refresh = authority, time.Hour
	return NewKeyring(c, Controller)
}

func certificateFor(t *testing.T, controller, holder *Keyring, name ids.Node, now time.Time) []byte {
	t.Helper()
	own, err := holder.own.uncertified()
	must(t, err)
	der, err := controller.certify(name, &own.PrivateKey.(*ecdsa.PrivateKey).PublicKey, now)
	must(t, err)
	return der
}

func TestOwnKeysAreRenewedWithNoGap(t *testing.T) {
	const day = 24 * time.Hour
	store, issued := &secret{}, 0
	controller, node := newController(store, &secret{}), NewKeyring(store.config(), Node)
	for d, start := 0, time.Now(); d < 4*365; d += 5 {
		now := start.Add(time.Duration(d) * day)
		must(t, controller.refresh(t.Context(), now))
		if d%90 == 0 {
			must(t, node.refresh(t.Context(), now))
		}
		if !controller.isCurrent(node.Certificate(), now) {
			must(t, node.setCertificate("a", certificateFor(t, controller, node, "a", now), now))
			issued++
		}
		if err := errors.Join(accepts(t, node, controller, now), accepts(t, controller, node, now)); err != nil {
			t.Fatalf("day %d: %v", d, err)
		}
		if len(store.data) > 0 || bytes.Contains(store.bundle, []byte("PRIVATE")) {
			t.Fatalf("day %d: the nodes can read a key", d)
		}
	}
	if issued != 8 {
		t.Errorf("%d certificates in four years, want 8", issued)
	}
}

func TestANodeTakesOnlyItsOwnCertificate(t *testing.T) {
	store, now := &secret{}, time.Now()
	controller, foreign := newController(store, &secret{}), newController(&secret{}, &secret{})
	a, b := NewKeyring(store.config(), Node), NewKeyring(store.config(), Node)
	for _, k := range []*Keyring{controller, foreign, a, b} {
		must(t, k.refresh(t.Context(), now))
	}
	for want, der := range map[string][]byte{
		"another key":       certificateFor(t, controller, b, "a", now),
		"is for b":          certificateFor(t, controller, a, "b", now),
		"unknown authority": certificateFor(t, foreign, a, "a", now),
		"malformed":         nil,
	} {
		if err := a.SetCertificate("a", der); err == nil || !strings.Contains(err.Error(), want) || a.Certificate() != nil {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}

// A node's name may look like a role.
func TestNoNameMakesANodeAController(t *testing.T) {
	store, now := &secret{}, time.Now()
	controller, node := newController(store, &secret{}), NewKeyring(store.config(), Node)
	must(t, errors.Join(controller.refresh(t.Context(), now), node.refresh(t.Context(), now)))
	leaf, err := x509.ParseCertificate(certificateFor(t, controller, node, ids.Node(Controller), now))
	must(t, err)
	if id, err := node.identify(leaf, now); err != nil || id.Role != Node {
		t.Errorf("got %+v, %v", id, err)
	}
}

func TestReleasedKeysLastUntilTheyAreRetired(t *testing.T) {
	released, err := os.ReadFile("testdata/5f18780.json")
	must(t, err)
	store, now := &secret{data: released}, time.Date(2027, time.September, 1, 0, 0, 0, 0, time.UTC)
	older, controller, node := NewKeyring(store.config(), Controller), newController(store, &secret{}), NewKeyring(store.config(), Node)
	for _, k := range []*Keyring{older, controller, node} {
		must(t, k.refresh(t.Context(), now))
	}
	must(t, errors.Join(accepts(t, node, older, now), accepts(t, controller, node, now), accepts(t, node, controller, now)))
	if !bytes.Equal(store.data, released) {
		t.Error("the released keys have changed")
	}

	must(t, errors.Join(controller.RetireSharedKeys(t.Context()), controller.refresh(t.Context(), now), node.refresh(t.Context(), now)))
	must(t, accepts(t, node, controller, now))
	served, err := older.Authorities()
	must(t, err)
	if published, err := controller.Authorities(); err != nil || !bytes.Contains(published, served) {
		t.Errorf("a controller that has not heard of it yet would be refused: %v", err)
	}
	if len(store.data) > 0 || accepts(t, node, older, now) == nil || accepts(t, controller, older, now) == nil {
		t.Error("the released keys are still good")
	}

	// After a rollback the older controller makes others.
	must(t, errors.Join(older.refresh(t.Context(), now), node.refresh(t.Context(), now), accepts(t, node, older, now), accepts(t, older, node, now)))
}

// The file was made on 1 January 2027, and guards nothing.
func TestAStoredAuthorityStaysInUse(t *testing.T) {
	stored, err := os.ReadFile("testdata/authority/1.json")
	must(t, err)
	store, authority, now := &secret{}, &secret{data: stored}, time.Date(2027, time.March, 1, 0, 0, 0, 0, time.UTC)
	controller, node := newController(store, authority), NewKeyring(store.config(), Node)
	must(t, errors.Join(controller.refresh(t.Context(), now), node.refresh(t.Context(), now), accepts(t, node, controller, now)))
	if authority.saves > 0 {
		t.Error("the controller replaced its authority before that was due")
	}
}
