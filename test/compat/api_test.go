package compat

import (
	"go/token"
	"go/types"
	"maps"
	"slices"
	"strings"
	"testing"

	"golang.org/x/exp/apidiff"
	"golang.org/x/tools/go/packages"
)

const apiFile = "api.txtar"

func TestReleasedGoAPI(t *testing.T) {
	if *newBaseline != "" {
		writeBaseline(t, apiFile, stubs(t, public(loadTypes(t))))
	}
	needed := map[string]bool{}
	for release, baseline := range baselines(t, apiFile) {
		current := loadTypes(t, baseline)
		for _, change := range breakingChanges(t, baseline, current, moves) {
			t.Errorf("incompatible with release %s: %s", release, change)
		}
		for _, old := range neededMoves(t, baseline, current, moves) {
			needed[old] = true
		}
	}
	for old, now := range moves {
		if !needed[old] {
			t.Errorf("no release needs the move of %s to %s: correct or remove it", old, now)
		}
	}
}

// loadTypes gives the checkout's packages under pkg/, and those of other modules
// that the baselines import, by path.
func loadTypes(t *testing.T, baselines ...[]byte) map[string]*types.Package {
	t.Helper()
	patterns := []string{"./pkg/..."}
	for _, baseline := range baselines {
		for _, file := range parseStubs(t, token.NewFileSet(), baseline) {
			for _, spec := range file.Imports {
				if imported := strings.Trim(spec.Path.Value, `"`); !inModule(imported) {
					patterns = append(patterns, imported)
				}
			}
		}
	}
	byPath := map[string]*types.Package{}
	for _, p := range load(t, packages.NeedTypes, patterns...) {
		byPath[p.PkgPath] = p.Types
	}
	return byPath
}

func load(t *testing.T, mode packages.LoadMode, patterns ...string) []*packages.Package {
	t.Helper()
	loaded, err := packages.Load(&packages.Config{Context: t.Context(), Mode: mode | packages.NeedName, Dir: checkout, Env: buildEnv()}, patterns...)
	if must(t, err); packages.PrintErrors(loaded) > 0 {
		t.Fatal("the packages do not compile")
	}
	return loaded
}

func inModule(path string) bool { return strings.HasPrefix(path, module+"/") }

func isInternal(path string) bool { return inModule(path) && strings.Contains(path+"/", "/internal/") }

// public gives the module's packages that an outside program can import, in order.
func public(byPath map[string]*types.Package) (list []*types.Package) {
	for _, path := range slices.Sorted(maps.Keys(byPath)) {
		if inModule(path) && !isInternal(path) {
			list = append(list, byPath[path])
		}
	}
	return list
}

// breakingChanges gives apidiff's message for each incompatible change since a baseline.
func breakingChanges(t *testing.T, baseline []byte, current map[string]*types.Package, moves map[string]string) (messages []string) {
	t.Helper()
	old := &apidiff.Module{Path: module, Packages: public(checkStubs(t, baseline, current, moves))}
	for _, change := range apidiff.ModuleChanges(old, &apidiff.Module{Path: module, Packages: public(current)}).Changes {
		if !change.Compatible {
			messages = append(messages, change.Message)
		}
	}
	return messages
}

// neededMoves gives the old name of each move without which more would break.
func neededMoves(t *testing.T, baseline []byte, current map[string]*types.Package, moves map[string]string) (needed []string) {
	t.Helper()
	withAll := len(breakingChanges(t, baseline, current, moves))
	for old := range moves {
		others := maps.Clone(moves)
		delete(others, old)
		if len(breakingChanges(t, baseline, current, others)) > withAll {
			needed = append(needed, old)
		}
	}
	return needed
}
