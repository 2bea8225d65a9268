package undo

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"slices"
	"strconv"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

const (
	chunkBytes = 1 << 20
	// tempPrefix starts the name of a file that is not whole yet.
	tempPrefix = ".nilfs-undo-"
)

// writer changes a mount that others may be changing too. So it names a file only
// by a directory that it has open, and one name in that.
type writer struct {
	*job
	root *os.File
	// dir is the directory that was opened last.
	dir     *os.File
	dirPath string
	links   map[nilfs.Ino]string // the first path of each file that has several
	buf     []byte
}

func (j *job) apply(ctx context.Context, mount string) error {
	root, err := os.OpenFile(mount, os.O_RDONLY|unix.O_DIRECTORY, 0)
	if err != nil {
		return err
	}
	w := &writer{job: j, root: root, links: map[nilfs.Ino]string{}, buf: make([]byte, chunkBytes)}
	defer w.close()
	defer j.past.Volume().SetVerification(j.past.Volume().SetVerification(nilfs.VerifyAll))
	var made []step // directories, whose times their entries would change
	for _, s := range j.steps {
		if err = ctx.Err(); err == nil {
			err = w.do(ctx, s)
		}
		if errors.Is(err, fs.ErrExist) || errors.Is(err, syscall.ENOTEMPTY) {
			j.result.Left.Add(s.path) // a program has just put something there
			continue
		} else if _, damaged := errors.AsType[*nilfs.ChecksumError](err); damaged {
			j.damaged.Add(s.path)
			continue
		} else if err != nil {
			return fmt.Errorf("%q: %w", s.path, err)
		}
		if w.count(s); s.attr.isDir() && (s.action == create || s.action == replace) {
			made = append(made, step{restamp, s.path, s.attr})
		}
	}
	for _, s := range slices.Backward(made) {
		if err := w.do(ctx, s); err != nil {
			return fmt.Errorf("%q: %w", s.path, err)
		}
	}
	return nil
}

func (w *writer) count(s step) {
	name := s.path
	if s.attr.isDir() {
		name += "/"
	} else if s.action == create || s.action == replace {
		w.result.Bytes += s.attr.Size
	}
	switch s.action {
	case create:
		w.result.Restored.Add(name)
	case remove:
		w.result.Removed.Add(name)
	case replace, restamp:
		w.result.Overwritten.Add(name)
	}
}

func (w *writer) close() {
	_ = w.dir.Close() // neither has anything to write
	_ = w.root.Close()
}

func fd(f *os.File) int { return int(f.Fd()) }

func openAt(dir *os.File, name string, flags int, mode uint32) (*os.File, error) {
	for {
		opened, err := unix.Openat(fd(dir), name, flags|unix.O_NOFOLLOW|unix.O_CLOEXEC, mode)
		if err == nil {
			return os.NewFile(uintptr(opened), name), nil
		} else if !errors.Is(err, unix.EINTR) {
			return nil, err
		}
	}
}

// openDir follows no link, and enters no other mount.
func (w *writer) openDir(name string) (*os.File, error) {
	dir, err := openAt(w.root, ".", unix.O_PATH|unix.O_DIRECTORY, 0)
	for _, part := range parts(name) {
		if err != nil {
			break
		}
		parent := dir
		dir, err = openAt(parent, part, unix.O_PATH|unix.O_DIRECTORY, 0)
		_ = parent.Close()
	}
	if err != nil {
		return nil, err
	}
	var want, got unix.Stat_t
	if err = errors.Join(unix.Fstat(fd(w.root), &want), unix.Fstat(fd(dir), &got)); err == nil && got.Dev != want.Dev {
		err = syscall.EXDEV
	}
	if err != nil {
		return nil, errors.Join(err, dir.Close())
	}
	return dir, nil
}

func (w *writer) do(ctx context.Context, s step) (err error) {
	parent, name := path.Dir(s.path), path.Base(s.path)
	if w.dir == nil || w.dirPath != parent {
		_ = w.dir.Close()
		if w.dir, err = w.openDir(parent); err != nil {
			return err
		}
		w.dirPath = parent
	}
	switch {
	case s.action == restamp:
		return w.stamp(name, s.attr)
	case s.action == remove && s.attr.isDir():
		return unix.Unlinkat(fd(w.dir), name, unix.AT_REMOVEDIR)
	case s.action == remove:
		return unix.Unlinkat(fd(w.dir), name, 0)
	case s.attr.isDir():
		return w.makeDir(name, s)
	}
	temp, flags := tempPrefix+rand.Text(), uint(unix.RENAME_NOREPLACE)
	if s.action == replace {
		flags = 0
	}
	if err = w.makeFile(ctx, temp, s.attr); err == nil {
		err = unix.Renameat2(fd(w.dir), temp, fd(w.dir), name, flags)
	}
	if err != nil {
		_ = unix.Unlinkat(fd(w.dir), temp, 0) // it may not have been made
	} else if s.attr.Links > 1 && w.links[s.attr.Ino] == "" {
		w.links[s.attr.Ino] = s.path
	}
	return err
}

func (w *writer) makeDir(name string, s step) error {
	if s.action == replace {
		if err := unix.Unlinkat(fd(w.dir), name, 0); err != nil {
			return err
		}
	}
	if err := unix.Mkdirat(fd(w.dir), name, 0o700); err != nil {
		return err
	}
	// Its owner can use it at once, and a second run finds it as it should be.
	open := s.attr
	open.Mode |= 0o700
	return w.stamp(name, open)
}

func (w *writer) makeFile(ctx context.Context, name string, a file) (err error) {
	if first := w.links[a.Ino]; first != "" {
		dir, err := w.openDir(path.Dir(first))
		if err != nil {
			return err
		}
		defer dir.Close()
		return unix.Linkat(fd(dir), path.Base(first), fd(w.dir), name, 0)
	}
	switch a.Mode.Type() {
	case ondisk.ModeRegular:
		f, err := openAt(w.dir, name, unix.O_WRONLY|unix.O_CREAT|unix.O_EXCL, 0o600)
		if err != nil {
			return err
		}
		defer f.Close()
		if err := w.copy(ctx, f, a); err != nil {
			return err
		}
		return errors.Join(stampOpen(f, a), f.Close())
	case ondisk.ModeSymlink:
		var target string
		err = w.source.Do(ctx, func(t *nilfs.Tree) (err error) {
			target, err = t.ReadLink(a.Ino)
			return err
		})
		if err == nil {
			err = unix.Symlinkat(target, fd(w.dir), name)
		}
	default:
		err = unix.Mknodat(fd(w.dir), name, uint32(a.Mode.Type()), int(a.Device))
	}
	if err != nil {
		return err
	}
	return w.stamp(name, a)
}

// copy writes only between steps of reading, since a write may have to wait for the cleaner.
func (w *writer) copy(ctx context.Context, f *os.File, a file) error {
	var end int64
	for off := int64(0); off < a.Size; {
		var chunk []byte
		err := w.source.Do(ctx, func(t *nilfs.Tree) error {
			r, err := nextData(t, a.Attr, off)
			if off = r.Start; err != nil || r.Start >= r.End {
				return err
			}
			chunk = w.buf[:min(r.End-r.Start, chunkBytes)]
			_, err = t.ReadAt(a.Ino, chunk, off)
			return err
		})
		if err != nil {
			return err
		}
		if len(chunk) == 0 {
			break
		}
		if _, err := f.WriteAt(chunk, off); err != nil {
			return err
		}
		off += int64(len(chunk))
		end = off
	}
	if end < a.Size {
		if err := f.Truncate(a.Size); err != nil {
			return err
		}
	}
	return nil
}

// stamp gives a file of the open directory the owner, mode, extended attributes and time of another.
func (w *writer) stamp(name string, a file) error {
	f, err := openAt(w.dir, name, unix.O_PATH, 0)
	if err != nil {
		return err
	}
	defer f.Close()
	return stampOpen(f, a)
}

func stampOpen(f *os.File, a file) error {
	var st unix.Stat_t
	if err := unix.Fstat(fd(f), &st); err != nil {
		return err
	}
	if nilfs.Mode(st.Mode).Type() != a.Mode.Type() {
		return fs.ErrExist // something else has taken its place
	}
	if st.Uid != a.UID || st.Gid != a.GID {
		if err := unix.Fchownat(fd(f), "", int(a.UID), int(a.GID), unix.AT_EMPTY_PATH); err != nil {
			return os.NewSyscallError("chown", err)
		}
	}
	// This name leads to the file that is open and no further, even if that is a symbolic link.
	self := "/proc/self/fd/" + strconv.Itoa(fd(f))
	if err := setXAttrs(self, a.xattrs); err != nil {
		return err
	}
	if a.Mode.Type() != ondisk.ModeSymlink {
		if err := unix.Chmod(self, uint32(a.Mode&ondisk.ModePerm)); err != nil {
			return os.NewSyscallError("chmod", err)
		}
	}
	modified := unix.Timespec{Sec: a.MTime.Unix(), Nsec: int64(a.MTime.Nanosecond())}
	return os.NewSyscallError("utimensat", unix.UtimesNano(self, []unix.Timespec{modified, modified}))
}
