package pki

import (
	"bytes"
	"encoding/json"
	"errors"
	"os"
	"path/filepath"
	"testing"
	"time"
)

// Each file in testdata is a keys.json that a release wrote: one generation made
// on 1 January 2027, and its renewal on 1 August. The keys guard nothing. A
// controller replaces keys that it cannot read, which would cut off every node
// that has not yet read the new ones.
func TestReleasedKeysStayInUse(t *testing.T) {
	paths, err := filepath.Glob("testdata/*.json")
	if err != nil || len(paths) == 0 {
		t.Fatal("there are no fixtures", err)
	}
	for _, path := range paths {
		t.Run(filepath.Base(path), func(t *testing.T) {
			released, err := os.ReadFile(path)
			must(t, err)
			store := &secret{data: released}
			controller, node := NewKeyring(store.config(), Controller), NewKeyring(store.config(), Node)
			// The first generation is presented in September, and the second in November.
			for _, month := range []time.Month{time.September, time.November} {
				now := time.Date(2027, month, 1, 0, 0, 0, 0, time.UTC)
				must(t, errors.Join(controller.refresh(t.Context(), now), node.refresh(t.Context(), now)))
				must(t, errors.Join(accepts(t, node, controller, now), accepts(t, controller, node, now)))
			}
			if store.saves > 0 {
				t.Fatal("the controller replaced the keys before they were due")
			}

			// A released node reads what a new controller renews, so the form stays.
			must(t, controller.refresh(t.Context(), time.Date(2028, time.March, 1, 0, 0, 0, 0, time.UTC)))
			var before, after struct {
				Version     int
				Generations []json.RawMessage
			}
			must(t, errors.Join(json.Unmarshal(released, &before), json.Unmarshal(store.data, &after)))
			if store.saves != 1 || after.Version != before.Version || len(after.Generations) != 2 || !bytes.Equal(after.Generations[0], before.Generations[1]) {
				t.Errorf("the renewal did not keep the version and the second generation as they were:\n%s", store.data)
			}
		})
	}
}
