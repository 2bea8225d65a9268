package fsmodel

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

// storeName is that of the directory in which the kernel shows the store of extended attributes.
const storeName = ".nilfs-attributes"

// CheckMounted says how the tree that the kernel has mounted at dir differs from the
// model, if it does. Of a file it reads the pages that were ever written and still count.
func (m *Model) CheckMounted(dir string) (err error) {
	m.walk(func(path string, n *node) {
		if err == nil {
			if err = n.checkMounted(dir + "/" + path); err != nil {
				err = fmt.Errorf("%q: %w", path, err)
			}
		}
	})
	return err
}

func (n *node) checkMounted(path string) (err error) {
	var st unix.Stat_t
	if err := unix.Lstat(path, &st); err != nil {
		return err
	}
	got := File{
		Mode: nilfs.Mode(st.Mode), UID: st.Uid, GID: st.Gid, Device: uint32(st.Rdev), Links: uint32(st.Nlink),
		Size: st.Size, MTime: st.Mtim.Nano(), CTime: st.Ctim.Nano(),
	}
	if n.ino == nilfs.RootIno {
		if got.MTime, got.CTime = n.MTime, n.CTime; unix.Access(path+"/"+storeName, unix.F_OK) == nil {
			got.Links--
		}
	}
	switch n.Mode.Type() {
	case ondisk.ModeSymlink:
		got.Target, err = os.Readlink(path)
	case ondisk.ModeDir:
		got.Size, err = 0, n.checkNames(path)
	case ondisk.ModeRegular:
		err = n.checkContent(path)
	default:
	}
	if err == nil && got != n.File {
		err = fmt.Errorf("got %+v, want %+v", got, n.File)
	}
	return err
}

func (n *node) checkNames(path string) error {
	entries, err := os.ReadDir(path)
	entries = slices.DeleteFunc(entries, func(e os.DirEntry) bool { return n.ino == nilfs.RootIno && e.Name() == storeName })
	same := slices.EqualFunc(entries, slices.Sorted(maps.Keys(n.children)), func(e os.DirEntry, name string) bool { return e.Name() == name })
	if err == nil && !same {
		err = errors.New("it holds other names")
	}
	return err
}

func (n *node) checkContent(path string) error {
	f, err := os.Open(path)
	if err != nil {
		return err
	}
	defer f.Close()
	for index := range n.pages {
		want := n.read(index*pageSize, pageSize)
		got := make([]byte, len(want))
		if _, err := f.ReadAt(got, index*pageSize); err != nil || !bytes.Equal(got, want) {
			return errors.Join(err, fmt.Errorf("it differs at byte %d", index*pageSize))
		}
	}
	return nil
}
