package compat

import (
	"slices"
	"strings"
	"testing"
)

// kinds gives, for each list in a baseline, the names that the checkout offers.
// A name is one line. What can be added by itself has a line of its own, so that
// no addition changes a line.
var kinds = map[string]func(*testing.T) []string{
	"annotations":  annotations,
	"chart-values": chartValues,
	"commands":     commands,
	"json-fields":  jsonFields,
	"metrics":      metrics,
	"parameters":   parameters,
	"routes":       routes,
}

func TestReleasedNames(t *testing.T) {
	for kind, list := range kinds {
		t.Run(kind, func(t *testing.T) {
			t.Parallel()
			file, current := kind+".txt", slices.Compact(slices.Sorted(slices.Values(list(t))))
			if *newBaseline != "" {
				writeBaseline(t, file, []byte(strings.Join(current, "\n")+"\n"))
			}
			for release, baseline := range baselines(t, file) {
				for _, name := range missing(baseline, current) {
					t.Errorf("release %s has this, and now it is gone: %s", release, name)
				}
			}
		})
	}
}

// missing gives the lines of a baseline that are not among the current names.
func missing(baseline []byte, current []string) []string {
	released := strings.Split(strings.TrimSpace(string(baseline)), "\n")
	return slices.DeleteFunc(released, func(name string) bool { return slices.Contains(current, name) })
}
