package ids

import (
	"errors"
	"strings"
	"testing"

	"pgregory.net/rapid"
)

func TestAnyNamesGiveShortIDsThatParse(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		node := rapid.OneOf(rapid.String(), rapid.StringMatching(`[a-z0-9.-]{55,253}`)).Draw(t, "node")
		id := ID{Snapshot, NodeOf(node), KeyOf(Snapshot, rapid.String().Draw(t, "name"), 0)}
		got, err := Parse(Snapshot, id.String())
		if err != nil || got != id || len(id.String()) > 128 {
			t.Fatalf("%s parses as %v, %v", id, got, err)
		}
	})
}

func TestLongNodeNamesStayApart(t *testing.T) {
	long := strings.Repeat("n", 200)
	if a, b := NodeOf(long+"a"), NodeOf(long+"b"); a == b {
		t.Errorf("both nodes have the key %s", a)
	}
}

// IDs are stored in PersistentVolumes, so their derivation may never change.
func TestIDsAreStable(t *testing.T) {
	const want = "vol:worker-1.example:576fe4900210c3fdc439e3b2da1928e4"
	if got := (ID{Volume, NodeOf("worker-1.example"), KeyOf(Volume, "data", 0)}).String(); got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func TestMalformedIDsAreRefused(t *testing.T) {
	key := string(KeyOf(Volume, "data", 0))
	for _, s := range []string{
		"", key, "snap:n:" + key, "vol::" + key, "vol:n/m:" + key, "vol:n:../" + key[3:],
		"vol:n:" + key + "\n", "vol:n:" + key + ":x", "vol:n:" + strings.ToUpper(key),
	} {
		if _, err := Parse(Volume, s); !errors.Is(err, ErrMalformed) {
			t.Errorf("%q: got %v", s, err)
		}
	}
}
