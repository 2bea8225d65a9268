// Package export writes a tree of a volume as a tar archive.
package export

import (
	"archive/tar"
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"path"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

const (
	stepBytes   = 1 << 20
	stepEntries = 256
)

// Source lends a tree for short steps, as a volume.Past does.
type Source interface {
	Do(ctx context.Context, step func(*nilfs.Tree) error) error
	// Volume gives the volume of that tree.
	Volume() *nilfs.Volume
}

// Options says what to write.
type Options struct {
	// Paths start at the volume's root. None stands for all of it.
	Paths []string
	// Socket, if set, is told of each socket, which tar cannot hold.
	Socket func(name string)
	// Damaged, if set, is told of each file with data in a log whose checksum is
	// wrong. Such files are then left out, and metadata is not verified.
	Damaged func(name string)
	// LostXAttrs, if set, is told of each file whose extended attributes cannot be read. It is then written without.
	LostXAttrs func(name string)
}

// RootHint explains a path that was not found.
const RootHint = "paths start at the volume's root, wherever that is mounted"

// Tar writes files of src to w in the pax format. It verifies each log that it
// reads from, and writes only between steps, so a slow reader holds up nobody else.
//
// Memory grows only with the depth of the tree, and with the number of files
// of which it has met some hard links but not yet all.
func Tar(ctx context.Context, w io.Writer, src Source, o Options) error {
	level := nilfs.VerifyAll
	if o.Damaged != nil {
		level = nilfs.VerifyData
	}
	previous := src.Volume().SetVerification(level)
	err := write(ctx, w, src, o)
	src.Volume().SetVerification(previous)
	return NameDamage(ctx, src, err)
}

func write(ctx context.Context, w io.Writer, src Source, o Options) error {
	buffered := bufio.NewWriterSize(w, 64<<10)
	a := archiver{
		src: src, out: tar.NewWriter(buffered), Options: o, buf: make([]byte, stepBytes),
		links: map[nilfs.Ino]*link{}, ancestors: map[nilfs.Ino]bool{},
	}
	var roots []file
	for _, name := range Outermost(o.Paths) {
		err := src.Do(ctx, func(t *nilfs.Tree) error {
			attr, err := t.Resolve(name)
			roots = append(roots, file{name, attr})
			return err
		})
		if errors.Is(err, fs.ErrNotExist) {
			return fmt.Errorf("%q: %w; %s", name, err, RootHint)
		} else if err != nil {
			return fmt.Errorf("%q: %w", name, err)
		}
	}
	for _, root := range roots {
		if err := a.add(ctx, root); err != nil {
			return err
		}
	}
	if err := a.out.Close(); err != nil {
		return err
	}
	return buffered.Flush()
}

// Outermost makes paths relative to the root, and drops those inside another.
func Outermost(paths []string) []string {
	var names []string
	for _, p := range paths {
		names = append(names, path.Clean("/" + p)[1:])
	}
	if len(names) == 0 || slices.Contains(names, "") {
		return []string{"."}
	}
	slices.Sort(names)
	var kept []string
	for _, name := range names {
		if !slices.ContainsFunc(kept, func(outer string) bool { return strings.HasPrefix(name+"/", outer+"/") }) {
			kept = append(kept, name)
		}
	}
	return kept
}

type file struct {
	name string
	nilfs.Attr
}

// link is the first name of a file that has more.
type link struct {
	name   string
	unseen uint32
}

type archiver struct {
	Options
	src       Source
	out       *tar.Writer
	buf       []byte
	links     map[nilfs.Ino]*link
	ancestors map[nilfs.Ino]bool
}

func (a *archiver) add(ctx context.Context, f file) error {
	if f.Mode.Type() == ondisk.ModeSocket {
		if a.Socket != nil {
			a.Socket(f.name)
		}
		return nil
	}
	// Once its header is written, a file can no longer be left out.
	if a.Damaged != nil && f.Mode.Type() == ondisk.ModeRegular {
		if _, damaged := errors.AsType[*nilfs.ChecksumError](a.copy(ctx, io.Discard, f)); damaged {
			a.Damaged(f.name)
			return nil
		}
	}
	h, err := a.header(ctx, f)
	if err == nil {
		err = a.out.WriteHeader(h)
	}
	if err == nil && h.Typeflag == tar.TypeReg {
		err = a.copy(ctx, a.out, f)
	}
	if err != nil {
		return fmt.Errorf("%q: %w", f.name, err)
	}
	if h.Typeflag == tar.TypeDir {
		return a.addChildren(ctx, f)
	}
	return nil
}

func (a *archiver) header(ctx context.Context, f file) (*tar.Header, error) {
	h := &tar.Header{
		Format: tar.FormatPAX, Name: f.name, Mode: int64(f.Mode & ondisk.ModePerm),
		Uid: int(f.UID), Gid: int(f.GID), ModTime: f.MTime,
	}
	if first, ok := a.links[f.Ino]; ok {
		if first.unseen--; first.unseen == 0 {
			delete(a.links, f.Ino)
		}
		h.Typeflag, h.Linkname = tar.TypeLink, first.name
		return h, nil
	}
	err := a.src.Do(ctx, func(t *nilfs.Tree) error {
		set, err := t.XAttrs(f.Ino)
		h.PAXRecords = paxRecords(set)
		return err
	})
	if errors.Is(err, nilfs.ErrCorrupt) && a.LostXAttrs != nil {
		a.LostXAttrs(f.name)
	} else if err != nil {
		return nil, err
	}
	if f.Links > 1 && f.Mode.Type() != ondisk.ModeDir {
		a.links[f.Ino] = &link{f.name, f.Links - 1}
	}
	switch f.Mode.Type() {
	case ondisk.ModeRegular:
		h.Typeflag, h.Size = tar.TypeReg, f.Size
	case ondisk.ModeDir:
		h.Typeflag, h.Name = tar.TypeDir, f.name+"/"
	case ondisk.ModeFIFO:
		h.Typeflag = tar.TypeFifo
	case ondisk.ModeChar, ondisk.ModeBlock:
		h.Typeflag = tar.TypeChar
		if f.Mode.Type() == ondisk.ModeBlock {
			h.Typeflag = tar.TypeBlock
		}
		h.Devmajor, h.Devminor = int64(unix.Major(uint64(f.Device))), int64(unix.Minor(uint64(f.Device)))
	case ondisk.ModeSymlink:
		h.Typeflag = tar.TypeSymlink
		return h, a.src.Do(ctx, func(t *nilfs.Tree) (err error) {
			h.Linkname, err = t.ReadLink(f.Ino)
			return err
		})
	default:
		return nil, ondisk.Corruptf("mode %#o is of no known type", f.Mode)
	}
	return h, nil
}

func (a *archiver) copy(ctx context.Context, w io.Writer, f file) error {
	for off := int64(0); off < f.Size; off += stepBytes {
		chunk := a.buf[:min(f.Size-off, stepBytes)]
		err := a.src.Do(ctx, func(t *nilfs.Tree) error {
			n, err := t.ReadAt(f.Ino, chunk, off)
			if err == nil && n < len(chunk) {
				return io.ErrUnexpectedEOF
			}
			return err
		})
		if err != nil {
			return err
		}
		if _, err := w.Write(chunk); err != nil {
			return err
		}
	}
	return nil
}

func (a *archiver) addChildren(ctx context.Context, dir file) error {
	if a.ancestors[dir.Ino] {
		return ondisk.Corruptf("directory %q lies inside itself", dir.name)
	}
	a.ancestors[dir.Ino] = true
	defer delete(a.ancestors, dir.Ino)
	for pos := int64(0); ; {
		var children []file
		err := a.src.Do(ctx, func(t *nilfs.Tree) (err error) {
			children, pos, err = list(t, dir, pos)
			return err
		})
		if err != nil {
			return err
		}
		for _, child := range children {
			if err := a.add(ctx, child); err != nil {
				return err
			}
		}
		if len(children) < stepEntries {
			return nil
		}
	}
}

func list(t *nilfs.Tree, dir file, pos int64) (children []file, next int64, _ error) {
	for e, err := range t.ReadDir(dir.Ino, pos) {
		if err == nil && strings.Contains(e.Name, "/") { // it could lead out of where the archive is unpacked
			err = ondisk.Corruptf("the name %q holds a slash", e.Name)
		}
		if err != nil {
			return nil, 0, fmt.Errorf("%q: %w", dir.name, err)
		}
		if e.Name == "." || e.Name == ".." {
			continue
		}
		child := file{name: path.Join(dir.name, e.Name)}
		if child.Attr, err = t.Stat(e.Ino); err != nil {
			return nil, 0, fmt.Errorf("%q: %w", child.name, err)
		}
		if children, next = append(children, child), e.Next; len(children) == stepEntries {
			break
		}
	}
	return children, next, nil
}
