package nilfs

import (
	"io"
	"io/fs"
	"path"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

const maxSymlinks = 40

// FS gives the tree as an fs.FS, which also implements fs.StatFS and
// fs.ReadLinkFS. Names need not be UTF-8. Symbolic links are followed inside
// the tree, as if it were the root. FileInfo.Sys gives an Attr.
func (t *Tree) FS() fs.FS { return treeFS{t} }

type treeFS struct{ t *Tree }

func (s treeFS) stat(op, name string, followLast bool) (fileInfo, error) {
	if !fs.ValidPath(strings.ToValidUTF8(name, "?")) {
		return fileInfo{}, &fs.PathError{Op: op, Path: name, Err: fs.ErrInvalid}
	}
	a, err := s.walk(name, followLast)
	return fileInfo{path.Base(name), a}, pathError(op, name, err)
}

func pathError(op, name string, err error) error {
	if err == nil {
		return nil
	}
	return &fs.PathError{Op: op, Path: name, Err: err}
}

func (s treeFS) walk(rest string, followLast bool) (Attr, error) {
	dir, links := RootIno, 0
	var above []Ino // the directories that led to dir
	for rest != "" {
		var name string
		if name, rest, _ = strings.Cut(rest, "/"); name == "" {
			continue
		}
		a, err := s.t.Lookup(dir, name)
		if err != nil {
			return a, err
		}
		if a.Mode.Type() != ondisk.ModeSymlink || rest == "" && !followLast {
			switch {
			case name == "..":
				above = above[:max(len(above)-1, 0)]
			case name == ".":
			case a.Ino == dir || slices.Contains(above, a.Ino):
				return a, ondisk.Corruptf("directory inode %d lies inside itself", a.Ino)
			default:
				above = append(above, dir)
			}
			dir = a.Ino
			continue
		}
		if links++; links > maxSymlinks {
			return a, syscall.ELOOP
		}
		target, err := s.t.ReadLink(a.Ino)
		if err != nil {
			return a, err
		}
		if rest = target + "/" + rest; path.IsAbs(target) {
			dir, above = RootIno, nil
		}
	}
	return s.t.Stat(dir)
}

func (s treeFS) Open(name string) (fs.File, error) {
	info, err := s.stat("open", name, true)
	if err != nil {
		return nil, err
	}
	if info.IsDir() {
		return &openDir{t: s.t, path: name, fileInfo: info}, nil
	}
	return openFile{info, io.NewSectionReader(fileReader{s.t, info.attr.Ino}, 0, info.Size())}, nil
}

func (s treeFS) Stat(name string) (fs.FileInfo, error) { return orNil(s.stat("stat", name, true)) }

func (s treeFS) Lstat(name string) (fs.FileInfo, error) { return orNil(s.stat("lstat", name, false)) }

func orNil(info fileInfo, err error) (fs.FileInfo, error) {
	if err != nil {
		return nil, err
	}
	return info, nil
}

func (s treeFS) ReadLink(name string) (string, error) {
	info, err := s.stat("readlink", name, false)
	if err != nil {
		return "", err
	}
	target, err := s.t.ReadLink(info.attr.Ino)
	return target, pathError("readlink", name, err)
}

type fileInfo struct {
	name string
	attr Attr
}

func (i fileInfo) Name() string       { return i.name }
func (i fileInfo) Size() int64        { return i.attr.Size }
func (i fileInfo) ModTime() time.Time { return i.attr.MTime }
func (i fileInfo) IsDir() bool        { return i.Mode().IsDir() }
func (i fileInfo) Sys() any           { return i.attr }

var (
	fileTypes = map[Mode]fs.FileMode{
		ondisk.ModeDir: fs.ModeDir, ondisk.ModeSymlink: fs.ModeSymlink, ondisk.ModeFIFO: fs.ModeNamedPipe,
		ondisk.ModeSocket: fs.ModeSocket, ondisk.ModeBlock: fs.ModeDevice, ondisk.ModeChar: fs.ModeDevice | fs.ModeCharDevice,
	}
	specialBits = map[Mode]fs.FileMode{0o4000: fs.ModeSetuid, modeSetGID: fs.ModeSetgid, 0o1000: fs.ModeSticky}
)

func (i fileInfo) Mode() fs.FileMode {
	mode := fs.FileMode(i.attr.Mode).Perm() | fileTypes[i.attr.Mode.Type()]
	for bit, flag := range specialBits {
		if i.attr.Mode&bit != 0 {
			mode |= flag
		}
	}
	return mode
}

type fileReader struct {
	t   *Tree
	ino Ino
}

func (r fileReader) ReadAt(p []byte, off int64) (int, error) {
	n, err := r.t.ReadAt(r.ino, p, off)
	if err == nil && n < len(p) {
		err = io.EOF
	}
	return n, err
}

type openFile struct {
	info fileInfo
	*io.SectionReader
}

func (f openFile) Stat() (fs.FileInfo, error) { return f.info, nil }
func (f openFile) Close() error               { return nil }

type openDir struct {
	fileInfo
	t    *Tree
	path string
	pos  int64
}

func (d *openDir) Stat() (fs.FileInfo, error) { return d.fileInfo, nil }
func (d *openDir) Close() error               { return nil }
func (d *openDir) Read([]byte) (int, error)   { return 0, pathError("read", d.path, syscall.EISDIR) }

func (d *openDir) ReadDir(limit int) (list []fs.DirEntry, err error) {
	for e, err := range d.t.ReadDir(d.attr.Ino, d.pos) {
		if err == nil && !isDots(e.Name) {
			var a Attr
			if a, err = d.t.Stat(e.Ino); err == nil {
				list = append(list, fs.FileInfoToDirEntry(fileInfo{e.Name, a}))
			}
		}
		if err != nil {
			return list, pathError("readdir", d.path, err)
		}
		if d.pos = e.Next; limit > 0 && len(list) == limit {
			break
		}
	}
	if limit > 0 && len(list) == 0 {
		return nil, io.EOF
	}
	return list, nil
}
