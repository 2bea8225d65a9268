package unpack

import (
	"archive/tar"
	"bytes"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/google/go-cmp/cmp"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/testenv"
)

var must = testenv.Must

// archive takes entries such as "dir/", "file=content", "symlink>target" and "link:first".
func archive(t *testing.T, entries ...string) io.Reader {
	t.Helper()
	var b bytes.Buffer
	w := tar.NewWriter(&b)
	for _, e := range entries {
		h, content := tar.Header{Name: e, Typeflag: tar.TypeDir, Mode: 0o4750}, ""
		if i := strings.IndexAny(e, "=>:|"); i >= 0 {
			h.Name, h.Typeflag = e[:i], map[byte]byte{'=': tar.TypeReg, '>': tar.TypeSymlink, ':': tar.TypeLink, '|': tar.TypeFifo}[e[i]]
			if h.Linkname = e[i+1:]; h.Typeflag == tar.TypeReg {
				content, h.Linkname, h.Size = h.Linkname, "", int64(len(h.Linkname))
			}
		}
		must(t, w.WriteHeader(&h))
		_, err := io.WriteString(w, content)
		must(t, err)
	}
	must(t, w.Close())
	return &b
}

func expect(t *testing.T, dir string, want ...string) {
	t.Helper()
	var got []string
	must(t, filepath.WalkDir(dir, func(path string, d fs.DirEntry, err error) error {
		switch name := strings.TrimPrefix(path, dir+"/"); {
		case err != nil || path == dir:
		case d.IsDir():
			got = append(got, name+"/")
		case d.Type() == fs.ModeSymlink:
			target, err := os.Readlink(path)
			got = append(got, name+">"+target)
			return err
		default:
			content, err := os.ReadFile(path)
			got = append(got, name+"="+string(content))
			return err
		}
		return err
	}))
	if diff := cmp.Diff(want, got); diff != "" {
		t.Error(diff)
	}
}

func TestDestinations(t *testing.T) {
	dir := t.TempDir()
	for _, c := range []struct {
		top, dest string
		entries   []string
	}{
		{"a/b", "", []string{"a/b/", "a/b/f=1", "a/b/hard:a/b/f", "a/b/soft>/nowhere", "a/b/pipe|", "a/b/pipe2:a/b/pipe", "a/b/\xff=2"}},
		{"a/f", "renamed", []string{"a/f=3"}},
		{".", "", []string{"./", "b/", "b/more=4"}},
		{".", "whole", []string{"./", "f=5"}},
	} {
		_, err := Tar(archive(t, c.entries...), c.top, filepath.Join(dir, c.dest), false)
		must(t, err)
	}
	expect(t, dir, "b/", "b/f=1", "b/hard=1", "b/more=4", "b/soft>/nowhere", "b/\xff=2", "renamed=3", "whole/", "whole/f=5")
	for name, want := range map[string]fs.FileMode{"b": fs.ModeDir | 0o750, "renamed": 0o750} {
		if info, err := os.Stat(filepath.Join(dir, name)); err != nil || info.Mode() != want {
			t.Errorf("%s: %v, %v", name, info, err)
		}
	}
}

func TestOverwritingMustBeAskedFor(t *testing.T) {
	dir := t.TempDir()
	_, err := Tar(archive(t, "d/", "d/kept=0", "d/z=old", "d/link>kept"), "d", dir, false)
	must(t, err)
	newer := []string{"d/", "d/a=1", "d/z=new", "d/link=file"}
	if _, err := Tar(archive(t, newer...), "d", dir, false); !errors.Is(err, fs.ErrExist) {
		t.Errorf("got %v", err)
	}
	expect(t, dir, "d/", "d/kept=0", "d/link>kept", "d/z=old")
	_, err = Tar(archive(t, newer...), "d", dir, true)
	must(t, err)
	expect(t, dir, "d/", "d/a=1", "d/kept=0", "d/link=file", "d/z=new")
}

func TestNothingIsWrittenOutside(t *testing.T) {
	outer := t.TempDir()
	dest := filepath.Join(outer, "dest")
	must(t, errors.Join(os.Mkdir(dest, 0o700), os.WriteFile(outer+"/other", []byte("safe"), 0o600), os.Symlink("..", dest+"/up")))
	for _, entries := range [][]string{
		{"./", "../other=x"},
		{"./", outer + "/other=x"},
		{"./", "l>" + outer, "l/other=x"},
		{"./", "l>../../..", "l/other=x"},
		{"./", "l>" + outer + "/other", "l=x"},
		{"./", "l>" + outer, "l/"},
		{"./", "h:../../../other"},
		{"./", "l>" + outer, "h:l/other"},
		{"./", "up/", "up/other=x"},
		{".>" + outer, "other=x"},
	} {
		if _, err := Tar(archive(t, entries...), ".", dest, true); err == nil {
			t.Errorf("%q was accepted", entries)
		}
		expect(t, outer, "dest/", "dest/up>..", "other=safe")
	}
	if _, err := Tar(archive(t, "a=1", "other=x"), "a", filepath.Join(outer, "new"), true); err == nil {
		t.Error("a neighbour of the destination was accepted")
	}
	expect(t, outer, "dest/", "dest/up>..", "other=safe")
}

func TestFailureAfterTheLastEntryLeavesNothing(t *testing.T) {
	dir, late := t.TempDir(), errors.New("late")
	if _, err := Tar(io.MultiReader(archive(t, "f=1"), iotest.ErrReader(late)), "f", dir, false); !errors.Is(err, late) {
		t.Errorf("got %v", err)
	}
	expect(t, dir)
}
