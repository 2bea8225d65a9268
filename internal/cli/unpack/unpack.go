// Package unpack decompresses input, and writes the files of a tar archive that it
// does not trust. No name or link in the archive leads a write outside the destination.
package unpack

import (
	"archive/tar"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"time"
)

// Result says what was written.
type Result struct {
	Path  string `json:"path"`
	Files int    `json:"files"` // all but directories
	Bytes int64  `json:"bytes"`
	// Skipped are the devices and FIFOs.
	Skipped []string `json:"skipped,omitempty"`
}

// Tar writes the entry top of the archive, and all below it, as dest. If dest is
// a directory, top goes into it under its own name, or, being ".", merges with it.
//
// The archive is first unpacked into a hidden directory, so nothing appears unless
// r has reached a clean end. Directories merge; anything else that is in the way
// fails with fs.ErrExist, before any change, unless overwrite is set. Owners and
// set-ID bits are not restored.
func Tar(r io.Reader, top, dest string, overwrite bool) (Result, error) {
	dir, name := filepath.Dir(dest), filepath.Base(dest)
	if info, err := os.Stat(dest); err == nil && info.IsDir() {
		dir, name = dest, path.Base(top)
	} else if dest == "" || os.IsPathSeparator(dest[len(dest)-1]) {
		return Result{}, fmt.Errorf("%q is not a directory", dest)
	}
	root, err := os.OpenRoot(dir)
	if err != nil {
		return Result{}, err
	}
	defer root.Close()
	u := unpacker{root: root, top: top, overwrite: overwrite, merged: map[string]bool{}, result: Result{Path: filepath.Join(dir, name)}}
	if err := u.checkTop(name); err != nil {
		return Result{}, err
	}
	hidden := ".nilfs-" + rand.Text()
	if err := root.Mkdir(hidden, 0o700); err != nil {
		return Result{}, err
	}
	err = u.run(r, hidden, name)
	return u.result, errors.Join(err, root.RemoveAll(hidden))
}

// staged is what top is called in the hidden directory.
const staged = "top"

type unpacker struct {
	root      *os.Root
	stage     *os.Root
	top       string
	overwrite bool
	// directories get their modes last: one may be closed to its owner.
	directories []directory
	merged      map[string]bool // directories that were there already
	result      Result
}

type directory struct {
	below    string // relative to top
	mode     fs.FileMode
	modified time.Time
}

// checkTop spares a download that is sure to be refused.
func (u *unpacker) checkTop(name string) error {
	if info, err := u.root.Lstat(name); err == nil && !info.IsDir() && !u.overwrite {
		return u.exists(name)
	}
	return nil
}

func (u *unpacker) exists(name string) error {
	return fmt.Errorf("%q: %w", filepath.Join(u.root.Name(), name), fs.ErrExist)
}

func (u *unpacker) run(r io.Reader, hidden, name string) (err error) {
	if u.stage, err = u.root.OpenRoot(hidden); err != nil {
		return err
	}
	defer u.stage.Close()
	archive := tar.NewReader(r)
	for {
		h, err := archive.Next()
		if errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return err
		}
		if err := u.add(h, archive); err != nil {
			return fmt.Errorf("%q: %w", h.Name, err)
		}
	}
	// The sender's verdict comes after the archive's own end.
	if _, err := io.Copy(io.Discard, r); err != nil {
		return err
	}
	if _, err := u.stage.Lstat(staged); err != nil {
		return fmt.Errorf("%q is not a file, a directory or a link", u.top)
	}
	from := path.Join(hidden, staged)
	if err := u.merge(from, name, func(string, string) error { return nil }); err != nil {
		return err
	}
	if err := u.merge(from, name, u.root.Rename); err != nil {
		return err
	}
	for _, d := range slices.Backward(u.directories) {
		if to := path.Join(name, d.below); !u.merged[to] {
			if err := errors.Join(u.root.Chtimes(to, time.Time{}, d.modified), u.root.Chmod(to, d.mode)); err != nil {
				return err
			}
		}
	}
	return nil
}

// below gives a name of the archive relative to top.
func (u *unpacker) below(name string) (string, error) {
	rest, ok := path.Clean(name), true
	if rest == u.top {
		return ".", nil
	} else if u.top != "." {
		rest, ok = strings.CutPrefix(rest, u.top+"/")
	}
	if !ok || !filepath.IsLocal(rest) {
		return "", fmt.Errorf("%q is outside %q", name, u.top)
	}
	// Through a link, an entry would land elsewhere than its name says.
	for parent := path.Dir(path.Join(staged, rest)); parent != "."; parent = path.Dir(parent) {
		if info, err := u.stage.Lstat(parent); err != nil || !info.IsDir() {
			return "", fmt.Errorf("%q is not in a directory of the archive", name)
		}
	}
	return rest, nil
}

func (u *unpacker) add(h *tar.Header, content io.Reader) error {
	below, err := u.below(h.Name)
	if err != nil {
		return err
	}
	name, mode := path.Join(staged, below), h.FileInfo().Mode().Perm()
	switch h.Typeflag {
	case tar.TypeDir:
		u.directories = append(u.directories, directory{below, mode, h.ModTime})
		return u.stage.Mkdir(name, 0o700)
	case tar.TypeReg:
		u.result.Files++
		return u.write(name, mode, h.ModTime, content)
	case tar.TypeSymlink:
		u.result.Files++
		return u.stage.Symlink(h.Linkname, name)
	case tar.TypeLink:
		first, err := u.below(h.Linkname)
		if err != nil {
			return err
		}
		if !slices.Contains(u.result.Skipped, h.Linkname) {
			u.result.Files++
			return u.stage.Link(path.Join(staged, first), name)
		}
	}
	u.result.Skipped = append(u.result.Skipped, h.Name)
	return nil
}

func (u *unpacker) write(name string, mode fs.FileMode, modified time.Time, content io.Reader) error {
	f, err := u.stage.OpenFile(name, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	n, err := io.Copy(f, content)
	u.result.Bytes += n
	return errors.Join(err, f.Chmod(mode), f.Close(), u.stage.Chtimes(name, time.Time{}, modified))
}

// merge calls move for each largest part of from that can take its place whole.
func (u *unpacker) merge(from, to string, move func(from, to string) error) error {
	old, err := u.root.Lstat(to)
	if errors.Is(err, fs.ErrNotExist) {
		return move(from, to)
	} else if err != nil {
		return err
	}
	fresh, err := u.root.Lstat(from)
	switch {
	case err != nil:
		return err
	case old.IsDir() != fresh.IsDir():
		return fmt.Errorf("%q is in the way, and only one of the two is a directory", filepath.Join(u.root.Name(), to))
	case !old.IsDir() && !u.overwrite:
		return u.exists(to)
	case !old.IsDir():
		return move(from, to)
	}
	u.merged[to] = true
	dir, err := u.root.Open(from)
	if err != nil {
		return err
	}
	names, err := dir.Readdirnames(0)
	if err := errors.Join(err, dir.Close()); err != nil {
		return err
	}
	for _, name := range names {
		if err := u.merge(path.Join(from, name), path.Join(to, name), move); err != nil {
			return err
		}
	}
	return nil
}
