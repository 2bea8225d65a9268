package freeze

import (
	"errors"
	"os"
	"path/filepath"
	"testing"
	"time"
)

func TestOnlyALeaseThatStandsStillLapses(t *testing.T) {
	image := filepath.Join(t.TempDir(), "image")
	path := image + string(Group)
	var w Watcher
	var thaws int
	var refusal error
	look := func(times, want int) {
		t.Helper()
		var err error
		for range times {
			err = w.Look(image, func() error { thaws++; return refusal })
		}
		if !errors.Is(err, refusal) || thaws != want {
			t.Fatalf("%d thaws and %v; want %d and %v", thaws, err, want, refusal)
		}
	}
	release, err := Lease(image, Group)
	if err != nil {
		t.Fatal(err)
	}
	for range lapseLooks + 1 {
		look(1, 0)
		for seen := w.seen[path].renewed; ; time.Sleep(renewEvery / 10) {
			if info, err := os.Stat(path); err != nil {
				t.Fatal(err)
			} else if !info.ModTime().Equal(seen) {
				break
			}
		}
	}
	release()
	look(2*lapseLooks, 0)

	// However old a lease is, its holder may only have been stalled with us.
	if err := errors.Join(os.WriteFile(path, nil, 0o600), os.Chtimes(path, time.Time{}, time.Unix(1, 0))); err != nil {
		t.Fatal(err)
	}
	look(lapseLooks, 0)
	refusal = errors.New("cannot thaw")
	look(1, 1)
	refusal = nil
	look(1, 2)
	look(2*lapseLooks, 2)
}
