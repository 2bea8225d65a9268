package fsmodel

import (
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"maps"
	"slices"

	"github.com/google/go-cmp/cmp"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

// File is all that two trees must agree on for one path.
type File struct {
	Mode             nilfs.Mode
	UID, GID, Device uint32
	Links            uint32
	Size             int64 // 0 for a directory
	MTime, CTime     int64 // 0 for the root, which is older than the model's clock
	Target           string
	Content          uint64 // a digest in which holes and zeros are alike
	XAttrs           string // names, with a digest of each value
	SameAs           string // the first path of a file with several
}

// State is a tree by path.
type State map[string]File

// digest sums the pages of a file in any order.
func digest(index int64, b *page) uint64 {
	if *b == (page{}) {
		return 0
	}
	seed := crc32.ChecksumIEEE(binary.LittleEndian.AppendUint64(nil, uint64(index)))
	return uint64(crc32.Update(seed, crc32.IEEETable, b[:])) * uint64(seed|1)
}

type builder struct {
	state State
	first map[nilfs.Ino]string
}

func newBuilder() builder { return builder{State{}, map[nilfs.Ino]string{}} }

func (b builder) add(path string, ino nilfs.Ino, f File) {
	if f.SameAs = b.first[ino]; f.SameAs == "" {
		b.first[ino] = path
	}
	if ino == nilfs.RootIno {
		f.MTime, f.CTime = 0, 0
	}
	b.state[path] = f
}

// State gives what the tree should hold.
func (m *Model) State() State {
	b := newBuilder()
	m.walk(func(path string, n *node) {
		f := n.File
		f.XAttrs = describeXAttrs(n.xattrs())
		for index, p := range n.pages {
			f.Content += digest(index, p)
		}
		b.add(path, n.ino, f)
	})
	return b.state
}

// Read gives what a tree holds.
func Read(t *nilfs.Tree) (State, error) {
	b := newBuilder()
	return b.state, b.read(t, ".", nilfs.RootIno, nilfs.RootIno)
}

func (b builder) read(t *nilfs.Tree, path string, ino, parent nilfs.Ino) error {
	a, err := t.Stat(ino)
	f := File{
		Mode: a.Mode, UID: a.UID, GID: a.GID, Device: a.Device, Links: a.Links, Size: a.Size,
		MTime: a.MTime.UnixNano(), CTime: a.CTime.UnixNano(),
	}
	if err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	if f.XAttrs, err = readXAttrs(t, ino); err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	var names []string
	switch a.Mode.Type() {
	case ondisk.ModeRegular:
		f.Content, err = readContent(t, a)
	case ondisk.ModeSymlink:
		f.Target, err = t.ReadLink(ino)
	case ondisk.ModeDir:
		f.Size = 0
		names, err = readNames(t, ino, parent)
	default:
	}
	if err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	b.add(path, ino, f)
	for _, name := range names {
		child, err := t.Lookup(ino, name)
		if err != nil {
			return fmt.Errorf("%s/%s: %w", path, name, err)
		}
		if err := b.read(t, path+"/"+name, child.Ino, ino); err != nil {
			return err
		}
	}
	return nil
}

func readNames(t *nilfs.Tree, dir, parent nilfs.Ino) (names []string, err error) {
	for e, err := range t.ReadDir(dir, 0) {
		switch {
		case err != nil:
			return nil, err
		case e.Name == "." && e.Ino == dir, e.Name == ".." && e.Ino == parent:
		case e.Name == "." || e.Name == "..":
			return nil, fmt.Errorf("%q leads to inode %d", e.Name, e.Ino)
		default:
			names = append(names, e.Name)
		}
	}
	slices.Sort(names)
	return names, nil
}

func readContent(t *nilfs.Tree, a nilfs.Attr) (sum uint64, err error) {
	var start, end int64
	for end < a.Size {
		if start, end, err = t.NextData(a.Ino, end); err != nil {
			return 0, err
		}
		buf := make([]byte, (end-start+pageSize-1)/pageSize*pageSize)
		if _, err := t.ReadAt(a.Ino, buf[:end-start], start); err != nil {
			return 0, err
		}
		for i := 0; i < len(buf); i += pageSize {
			sum += digest((start+int64(i))/pageSize, (*page)(buf[i:]))
		}
	}
	return sum, nil
}

// Check says how a tree differs from the state, if it does.
func (want State) Check(t *nilfs.Tree) error {
	got, err := Read(t)
	if err != nil {
		return err
	}
	if maps.Equal(want, got) {
		return nil
	}
	return fmt.Errorf("the tree differs (-want +got):\n%s", cmp.Diff(want, got))
}
