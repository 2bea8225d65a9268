package compat

import (
	"fmt"
	"go/ast"
	"go/parser"
	"go/token"
	"go/types"
	"path"
	"strings"
	"testing"

	"golang.org/x/tools/txtar"
)

// parseStubs gives each package's file in a baseline, by import path.
func parseStubs(t *testing.T, fset *token.FileSet, baseline []byte) map[string]*ast.File {
	t.Helper()
	files := map[string]*ast.File{}
	for _, f := range txtar.Parse(baseline).Files {
		parsed, err := parser.ParseFile(fset, f.Name, f.Data, 0)
		must(t, err)
		files[path.Join(module, f.Name)] = parsed
	}
	return files
}

// checkStubs gives the packages of a baseline, as they would be after the moves.
// Those of other modules come from others.
func checkStubs(t *testing.T, baseline []byte, others map[string]*types.Package, moves map[string]string) map[string]*types.Package {
	t.Helper()
	i := &stubImporter{fset: token.NewFileSet(), others: others, moves: moves, checked: map[string]*types.Package{}}
	i.files = parseStubs(t, i.fset, baseline)
	for path := range i.files {
		_, err := i.Import(path)
		must(t, err)
	}
	return i.checked
}

type stubImporter struct {
	fset            *token.FileSet
	files           map[string]*ast.File
	others, checked map[string]*types.Package
	moves           map[string]string
}

func (i *stubImporter) Import(path string) (*types.Package, error) {
	switch {
	case i.checked[path] != nil:
		return i.checked[path], nil
	case i.files[path] == nil && i.others[path] == nil:
		return nil, fmt.Errorf("%s is neither in the baseline nor loaded", path)
	case i.files[path] == nil:
		return i.others[path], nil
	}
	config := types.Config{Importer: i, IgnoreFuncBodies: true}
	p, err := config.Check(path, i.fset, []*ast.File{i.files[path]}, nil)
	if err != nil {
		return nil, err
	}
	if isInternal(path) {
		p = i.applyMoves(p)
	}
	i.checked[path] = p
	return p, nil
}

// applyMoves makes each type that has moved an alias of a type with its new name.
func (i *stubImporter) applyMoves(old *types.Package) *types.Package {
	p := types.NewPackage(old.Path(), old.Name())
	for _, name := range old.Scope().Names() {
		typ := old.Scope().Lookup(name).Type()
		if to, moved := i.moves[strings.TrimPrefix(old.Path(), module+"/")+"."+name]; moved {
			dir, newName, _ := strings.Cut(to, ".")
			home := types.NewPackage(path.Join(module, dir), path.Base(dir))
			typ = types.NewNamed(types.NewTypeName(token.NoPos, home, newName, nil), typ.Underlying(), nil)
		}
		p.Scope().Insert(types.NewTypeName(token.NoPos, p, name, typ))
	}
	p.MarkComplete()
	return p
}
