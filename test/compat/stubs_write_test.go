package compat

import (
	"fmt"
	"go/format"
	"go/token"
	"go/types"
	"maps"
	"regexp"
	"slices"
	"strings"
	"testing"

	"golang.org/x/tools/txtar"
)

// stubs gives the API of packages as Go declarations without bodies, one file of
// a txtar archive for each. Unlike the compiler's export data, which apidiff's
// command stores, they are small, can be reviewed, and suit any later Go.
//
// An internal type keeps only its name, and whether it is comparable.
func stubs(t *testing.T, public []*types.Package) []byte {
	t.Helper()
	w := stubWriter{files: map[string]*stubFile{}, seen: map[types.Object]bool{}}
	for _, p := range public {
		for _, name := range p.Scope().Names() {
			if token.IsExported(name) {
				w.declare(p.Scope().Lookup(name))
			}
		}
	}
	var archive txtar.Archive
	for _, path := range slices.Sorted(maps.Keys(w.files)) {
		source, err := format.Source(w.files[path].source())
		must(t, err)
		archive.Files = append(archive.Files, txtar.File{Name: strings.TrimPrefix(path, module+"/"), Data: source})
	}
	return txtar.Format(&archive)
}

type stubFile struct {
	pkg          *types.Package
	imports      map[string]string // the paths, by the name in this file
	declarations map[string]string // by name
}

// qualify is a types.Qualifier that notes the imports.
func (f *stubFile) qualify(p *types.Package) string {
	if p == f.pkg {
		return ""
	}
	name := p.Name()
	for f.imports[name] != "" && f.imports[name] != p.Path() {
		name += "_"
	}
	f.imports[name] = p.Path()
	return name
}

func (f *stubFile) source() []byte {
	source := fmt.Appendf(nil, "package %s\n", f.pkg.Name())
	for _, name := range slices.Sorted(maps.Keys(f.imports)) {
		source = fmt.Appendf(source, "import %s %q\n", name, f.imports[name])
	}
	for _, name := range slices.Sorted(maps.Keys(f.declarations)) {
		source = fmt.Appendln(source, f.declarations[name])
	}
	return source
}

type stubWriter struct {
	files map[string]*stubFile // by import path
	seen  map[types.Object]bool
}

// declare adds an object of this module, and every type that it names.
func (w stubWriter) declare(o types.Object) {
	if o.Pkg() == nil || !inModule(o.Pkg().Path()) || w.seen[o] {
		return
	}
	w.seen[o] = true
	f := w.files[o.Pkg().Path()]
	if f == nil {
		f = &stubFile{o.Pkg(), map[string]string{}, map[string]string{}}
		w.files[o.Pkg().Path()] = f
	}
	f.declarations[o.Name()] = w.declaration(f, o)
}

func (w stubWriter) declaration(f *stubFile, o types.Object) string {
	switch o := o.(type) {
	case *types.Const:
		if basic, ok := o.Type().(*types.Basic); ok && basic.Info()&types.IsUntyped != 0 {
			return fmt.Sprintf("const %s = %s", o.Name(), literal(o))
		}
		return fmt.Sprintf("const %s %s = %s", o.Name(), w.spell(f, o.Type()), literal(o))
	case *types.Var:
		return fmt.Sprintf("var %s %s", o.Name(), w.spell(f, o.Type()))
	case *types.Func:
		return "func " + o.Name() + w.signature(f, o)
	}
	named, ok := o.Type().(*types.Named)
	switch {
	case isInternal(f.pkg.Path()):
		return fmt.Sprintf("type %s %s", o.Name(), w.structure(f, o.Type(), nil))
	case !ok:
		return fmt.Sprintf("type %s = %s", o.Name(), w.spell(f, types.Unalias(o.Type())))
	}
	// The name of a generic type is spelt with its parameters.
	text := "type " + w.spell(f, named) + " "
	if s, ok := named.Underlying().(*types.Struct); ok {
		text += w.structure(f, named, slices.Collect(s.Fields()))
	} else {
		text += w.spell(f, named.Underlying())
	}
	for method := range named.Methods() {
		if method.Exported() {
			text += fmt.Sprintf("\nfunc (%s) %s%s", w.spell(f, method.Signature().Recv().Type()), method.Name(), w.signature(f, method))
		}
	}
	return text
}

// literal spells a constant exactly. A fraction needs a point, or it would be rounded.
func literal(c *types.Const) string {
	exact := c.Val().ExactString()
	if basic := c.Type().Underlying().(*types.Basic); basic.Info()&types.IsFloat != 0 && !strings.Contains(exact, "p") {
		return exact + ".0"
	}
	return exact
}

// madeUpName matches the names that the compiler gives to some unnamed or blank results.
var madeUpName = regexp.MustCompile(`#\w+ `)

func (w stubWriter) signature(f *stubFile, fn *types.Func) string {
	return madeUpName.ReplaceAllString(strings.TrimPrefix(w.spell(f, fn.Signature()), "func"), "_ ")
}

// structure spells a struct with the fields that a caller can see or see through.
// It is comparable only if the original is.
func (w stubWriter) structure(f *stubFile, original types.Type, fields []*types.Var) string {
	var lines []string
	for _, field := range fields {
		if field.Embedded() {
			lines = append(lines, w.spell(f, field.Type()))
		} else if field.Exported() {
			lines = append(lines, field.Name()+" "+w.spell(f, field.Type()))
		}
	}
	if !types.Comparable(original) {
		lines = append(lines, "_ func()")
	}
	return "struct{" + strings.Join(lines, "\n") + "}"
}

// spell gives a type as f must write it, and declares the types that it names.
func (w stubWriter) spell(f *stubFile, typ types.Type) string {
	w.declareParts(typ)
	return types.TypeString(typ, f.qualify)
}

func (w stubWriter) declareParts(typ types.Type) {
	switch typ := typ.(type) {
	case *types.Alias:
		w.declare(typ.Obj())
	case *types.Named:
		w.declare(typ.Obj())
		for argument := range typ.TypeArgs().Types() {
			w.declareParts(argument)
		}
	case *types.Map:
		w.declareParts(typ.Key())
		w.declareParts(typ.Elem())
	case interface{ Elem() types.Type }:
		w.declareParts(typ.Elem())
	case *types.Signature:
		for parameter := range typ.TypeParams().TypeParams() {
			w.declareParts(parameter.Constraint())
		}
		w.declareParts(typ.Params())
		w.declareParts(typ.Results())
	case *types.Tuple:
		for v := range typ.Variables() {
			w.declareParts(v.Type())
		}
	case *types.Struct:
		for field := range typ.Fields() {
			w.declareParts(field.Type())
		}
	case *types.Interface:
		for embedded := range typ.EmbeddedTypes() {
			w.declareParts(embedded)
		}
		for method := range typ.ExplicitMethods() {
			w.declareParts(method.Type())
		}
	case *types.Union:
		for term := range typ.Terms() {
			w.declareParts(term.Type())
		}
	}
}
