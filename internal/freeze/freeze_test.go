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
	now := time.Now()
	look := func(after time.Duration, want int) {
		t.Helper()
		now = now.Add(after)
		err := w.Look(image, now, func() error { thaws++; return refusal })
		if !errors.Is(err, refusal) || thaws != want {
			t.Fatalf("%d thaws and %v; want %d and %v", thaws, err, want, refusal)
		}
	}
	release, err := Lease(image, Group)
	if err != nil {
		t.Fatal(err)
	}
	look(0, 0)
	for seen := w.seen[path].renewed; ; time.Sleep(renewEvery / 10) {
		if info, err := os.Stat(path); err != nil {
			t.Fatal(err)
		} else if !info.ModTime().Equal(seen) {
			break
		}
	}
	look(time.Hour, 0)
	release()
	look(time.Hour, 0)

	if err := os.WriteFile(path, nil, 0o600); err != nil {
		t.Fatal(err)
	}
	look(0, 0)
	look(LapseAfter-1, 0)
	refusal = errors.New("cannot thaw")
	look(1, 1)
	refusal = nil
	look(1, 2)
	look(time.Hour, 2)
	look(time.Hour, 2)
}
