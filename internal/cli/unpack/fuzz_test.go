package unpack

import (
	"archive/tar"
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

// Each line is an entry: its type, its name and the target of a link.
func FuzzNothingLandsOutside(f *testing.F) {
	f.Add("5 .\n5 d\n0 d/f\n2 l d\n1 h d/f\n6 p")
	f.Add("5 .\n2 l ../../..\n0 l/f")
	f.Add("5 .\n1 h ../kept\n0 ../kept")
	f.Fuzz(func(t *testing.T, entries string) {
		var archive bytes.Buffer
		w := tar.NewWriter(&archive)
		dir := t.TempDir()
		for line := range strings.Lines(entries) {
			// Even were the guards to fail, every path would stay within dir.
			if words := append(strings.Fields(line), "", "", ""); words[0] != "" && strings.Count(entries, "..") <= 3 && !filepath.IsAbs(words[1]) && !filepath.IsAbs(words[2]) {
				_ = w.WriteHeader(&tar.Header{Typeflag: words[0][0], Name: words[1], Linkname: words[2], Mode: 0o700}) // tar cannot hold every one
			}
		}
		parent := filepath.Join(dir, "a/b/c")
		dest, kept := filepath.Join(parent, "dest"), filepath.Join(parent, "kept")
		if err := errors.Join(os.MkdirAll(dest, 0o700), os.WriteFile(kept, []byte("kept"), 0o600)); err != nil {
			t.Fatal(err)
		}
		_, err := Tar(&archive, ".", dest, true)
		if left, _ := os.ReadDir(dest); err != nil && len(left) > 0 {
			t.Errorf("%v, and it left %v", err, left)
		}
		for path, want := range map[string]int{dir: 1, dir + "/a": 1, dir + "/a/b": 1, parent: 2} {
			if got, err := os.ReadDir(path); len(got) != want {
				t.Errorf("%s holds %v, %v", path, got, err)
			}
		}
		if got, err := os.ReadFile(kept); string(got) != "kept" {
			t.Errorf("the file beside the destination holds %q, %v", got, err)
		}
	})
}
