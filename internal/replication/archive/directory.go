package archive

import (
	"context"
	"crypto/sha256"
	"errors"
	"io"
	"io/fs"
	"os"
	"path"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// directory is a Store in a file system that has flock.
type directory string

func (d directory) path(name string) string { return filepath.Join(string(d), name) }

func versionOf(data []byte) Version {
	sum := sha256.Sum256(data)
	return Version(sum[:])
}

func (d directory) Get(ctx context.Context, name string) ([]byte, Version, error) {
	if err := ctx.Err(); err != nil {
		return nil, "", err
	}
	f, err := os.Open(d.path(name))
	if err != nil {
		return nil, "", err
	}
	defer f.Close()
	info, err := f.Stat()
	if err != nil {
		return nil, "", err
	}
	data := make([]byte, min(info.Size(), maxObject))
	if _, err := io.ReadFull(f, data); err != nil || len(data) >= defaultPartBytes {
		return data, "unread", err // only small objects are ever replaced
	}
	return data, versionOf(data), nil
}

func (d directory) Put(ctx context.Context, name string, data []byte) error {
	dir, err := d.openDir(ctx, path.Dir(name))
	if err != nil {
		return err
	}
	defer dir.Close()
	// What a crash leaves has a name that the next writer sweeps, or writes again.
	temp := d.path(name) + ".new"
	f, err := os.OpenFile(temp, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	shareWithGroup(dir, temp, 0o660)
	_, err = f.Write(data)
	if err = errors.Join(err, f.Sync(), f.Close()); err != nil {
		return errors.Join(err, os.Remove(temp))
	}
	return errors.Join(os.Rename(temp, d.path(name)), dir.Sync())
}

// shareWithGroup passes on the group's rights to a set-group-ID directory, so that a controller
// that is not root can use what the nodes write. A file system that has no modes needs none.
func shareWithGroup(parent *os.File, path string, most fs.FileMode) {
	if info, err := parent.Stat(); err == nil && info.Mode()&fs.ModeSetgid != 0 {
		_ = os.Chmod(path, (info.Mode()|0o700)&most)
	}
}

// openDir first makes the directory, durably, if there is none.
func (d directory) openDir(ctx context.Context, name string) (*os.File, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	dir, err := os.Open(d.path(name))
	if !errors.Is(err, fs.ErrNotExist) {
		return dir, err
	}
	parent, err := d.openDir(ctx, path.Join(name, ".."))
	if err != nil {
		return nil, err
	}
	defer parent.Close()
	if err := errors.Join(os.MkdirAll(d.path(name), 0o700), parent.Sync()); err != nil {
		return nil, err
	}
	shareWithGroup(parent, d.path(name), fs.ModeSetgid|0o770)
	return os.Open(d.path(name))
}

func (d directory) Replace(ctx context.Context, name string, data []byte, old Version) (Version, error) {
	dir, err := d.openDir(ctx, ".")
	if err != nil {
		return "", err
	}
	defer dir.Close()
	if err := unix.Flock(int(dir.Fd()), unix.LOCK_EX); err != nil {
		return "", &fs.PathError{Op: "lock", Path: dir.Name(), Err: err}
	}
	present, err := os.ReadFile(d.path(name))
	switch absent := errors.Is(err, fs.ErrNotExist); {
	case err != nil && !absent:
		return "", err
	case absent && old != "", !absent && versionOf(present) != old:
		return "", errConflict
	}
	return versionOf(data), d.Put(ctx, name, data)
}

func (d directory) Delete(_ context.Context, name string) error {
	if err := os.Remove(d.path(name)); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

func (d directory) Sub(dir string) Tree { return directory(d.path(dir)) }

func (d directory) List(_ context.Context, dir string) ([]string, error) { return d.list(dir, false) }

func (d directory) Dirs(context.Context) ([]string, error) { return d.list("", true) }

func (d directory) list(dir string, dirs bool) (names []string, _ error) {
	entries, err := os.ReadDir(d.path(dir))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	for _, e := range entries {
		if e.IsDir() == dirs {
			names = append(names, path.Join(dir, e.Name()))
		}
	}
	return names, err
}
