package ids

import (
	"errors"
	"path/filepath"
	"strings"
	"testing"
)

func FuzzParse(f *testing.F) {
	f.Add("vol:worker-1.example:576fe4900210c3fdc439e3b2da1928e4")
	f.Add("vol:n:../\x1b" + strings.Repeat("0", 4000))
	f.Fuzz(func(t *testing.T, s string) {
		id, err := Parse(Volume, s)
		if err != nil && (!errors.Is(err, ErrMalformed) || len(err.Error()) > 2000 || strings.ContainsAny(err.Error(), "\x1b\n")) {
			t.Errorf("%q gives %q", s, err)
		}
		if key := string(id.Key); err == nil && (id.String() != s || len(s) > 128 || !filepath.IsLocal(key) || filepath.Base(key) != key) {
			t.Errorf("%q is taken as %#v", s, id)
		}
		made := ID{Volume, NodeOf(s), KeyOf(Volume, s, 0)}
		if got, err := Parse(Volume, made.String()); got != made {
			t.Errorf("%s reads back as %v, %v", made, got, err)
		}
	})
}
