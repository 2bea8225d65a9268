package kernel

import (
	"errors"
	"io/fs"
	"os"
	"path"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

// editor changes a tree by path, through system calls or through the engine.
type editor interface {
	create(name string, f nilfs.NewFile) error
	write(name string, data []byte, off int64) error
	truncate(name string, size int64) error
	punch(name string, off, length int64) error // not under the kernel's NILFS2
	setMeta(name string, perm nilfs.Mode, uid, gid uint32, mtime time.Time) error
	link(old, name string) error
	rename(old, name string) error
	remove(name string) error
	read(name string) ([]byte, error)
}

// directory edits whatever file system holds it.
type directory string

func (d directory) path(name string) string { return path.Join(string(d), name) }

func (d directory) create(name string, f nilfs.NewFile) error {
	defer unix.Umask(unix.Umask(0))
	switch f.Mode.Type() {
	case ondisk.ModeDir:
		return unix.Mkdir(d.path(name), uint32(f.Mode))
	case ondisk.ModeSymlink:
		return unix.Symlink(f.Target, d.path(name))
	}
	return unix.Mknod(d.path(name), uint32(f.Mode), int(f.Device))
}

func (d directory) with(name string, use func(*os.File) error) error {
	f, err := os.OpenFile(d.path(name), os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	return errors.Join(use(f), f.Close())
}

func (d directory) write(name string, data []byte, off int64) error {
	return d.with(name, func(f *os.File) error { return errorOf(f.WriteAt(data, off)) })
}

func (d directory) punch(name string, off, length int64) error {
	return d.with(name, func(f *os.File) error {
		return unix.Fallocate(int(f.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, off, length)
	})
}

func (d directory) read(name string) ([]byte, error)       { return os.ReadFile(d.path(name)) }
func (d directory) truncate(name string, size int64) error { return os.Truncate(d.path(name), size) }
func (d directory) link(old, name string) error            { return os.Link(d.path(old), d.path(name)) }
func (d directory) rename(old, name string) error          { return os.Rename(d.path(old), d.path(name)) }
func (d directory) remove(name string) error               { return os.Remove(d.path(name)) }

func (d directory) setMeta(name string, perm nilfs.Mode, uid, gid uint32, mtime time.Time) error {
	p := d.path(name)
	return errors.Join(os.Chown(p, int(uid), int(gid)), unix.Chmod(p, uint32(perm)), os.Chtimes(p, mtime, mtime))
}

type engine struct{ *nilfs.Tree }

// at calls f with the inode of a path.
func (e engine) at(name string, f func(nilfs.Ino) error) error {
	attr, err := e.Resolve(name)
	if err != nil {
		return err
	}
	return f(attr.Ino)
}

func errorOf[T any](_ T, err error) error { return err }

func (e engine) create(name string, f nilfs.NewFile) error {
	return e.at(path.Dir(name), func(dir nilfs.Ino) error { return errorOf(e.Create(dir, path.Base(name), f)) })
}

func (e engine) write(name string, data []byte, off int64) error {
	return e.at(name, func(ino nilfs.Ino) error { return errorOf(e.WriteAt(ino, data, off)) })
}

func (e engine) punch(name string, off, length int64) error {
	return e.at(name, func(ino nilfs.Ino) error { return e.PunchHole(ino, off, length) })
}

func (e engine) read(name string) ([]byte, error) {
	return fs.ReadFile(e.FS(), strings.TrimPrefix(name, "/"))
}

func (e engine) change(name string, c nilfs.AttrChange) error {
	return e.at(name, func(ino nilfs.Ino) error { return errorOf(e.SetAttr(ino, c)) })
}

func (e engine) truncate(name string, size int64) error {
	return e.change(name, nilfs.AttrChange{Size: &size})
}

func (e engine) setMeta(name string, perm nilfs.Mode, uid, gid uint32, mtime time.Time) error {
	return e.change(name, nilfs.AttrChange{Perm: &perm, UID: &uid, GID: &gid, MTime: &mtime})
}

func (e engine) link(old, name string) error {
	return e.at(old, func(ino nilfs.Ino) error {
		return e.at(path.Dir(name), func(dir nilfs.Ino) error { return errorOf(e.Link(dir, path.Base(name), ino)) })
	})
}

func (e engine) rename(old, name string) error {
	return e.at(path.Dir(old), func(from nilfs.Ino) error {
		return e.at(path.Dir(name), func(to nilfs.Ino) error { return e.Rename(from, path.Base(old), to, path.Base(name), true) })
	})
}

func (e engine) remove(name string) error {
	return e.at(path.Dir(name), func(dir nilfs.Ino) error {
		if err := e.Unlink(dir, path.Base(name)); !errors.Is(err, unix.EISDIR) {
			return err
		}
		return e.Rmdir(dir, path.Base(name))
	})
}
