package kernel

import (
	"errors"
	"hash/crc32"
	"io"
	"io/fs"
	"maps"
	"os"
	"path"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

// manifest describes a tree by path.
type manifest map[string]entry

type entry struct {
	portable
	Ino          nilfs.Ino
	Sectors      uint64
	DirSize      int64
	MTime, CTime int64 // in nanoseconds
}

// portable is what the same edits give on any file system.
type portable struct {
	Mode                    nilfs.Mode
	Links, UID, GID, Device uint32
	Size                    int64
	Content                 uint32
	Target                  string
	SetTime                 int64 // the mtime, if an edit chose it
}

func entryOf(a nilfs.Attr) entry {
	e := entry{
		portable: portable{Mode: a.Mode, Links: a.Links, UID: a.UID, GID: a.GID, Device: a.Device, Size: a.Size},
		Ino:      a.Ino, Sectors: a.Sectors, MTime: a.MTime.UnixNano(), CTime: a.CTime.UnixNano(),
	}
	if a.Mode.Type() == ondisk.ModeDir {
		e.Size, e.DirSize = 0, a.Size
	}
	if a.MTime.Year() == chosenTime.Year() {
		e.SetTime = e.MTime
	}
	return e
}

var readBuffer = make([]byte, 256<<10)

// checksum covers a whole file, or both ends of one too sparse to read.
func checksum(t *testing.T, size int64, readAt func([]byte, int64) (int, error)) (sum uint32) {
	step := int64(len(readBuffer))
	for off := int64(0); off < size; off += step {
		if size > 1<<30 && off == step {
			off = size - step
		}
		p := readBuffer[:min(step, size-off)]
		if n, err := readAt(p, off); n != len(p) || err != nil && !errors.Is(err, io.EOF) {
			t.Fatalf("read %d of %d bytes at %d: %v", n, len(p), off, err)
		}
		sum = crc32.Update(sum, crc32.IEEETable, p)
	}
	return sum
}

func (d directory) manifest(t *testing.T) manifest {
	m := manifest{}
	must(t, filepath.WalkDir(string(d), func(name string, _ fs.DirEntry, err error) error {
		var s unix.Stat_t
		must(t, err)
		must(t, unix.Lstat(name, &s))
		e := entryOf(nilfs.Attr{
			Ino: nilfs.Ino(s.Ino), Mode: nilfs.Mode(s.Mode), Links: uint32(s.Nlink), UID: s.Uid, GID: s.Gid, Device: uint32(s.Rdev),
			Size: s.Size, Sectors: uint64(s.Blocks), MTime: time.Unix(s.Mtim.Unix()), CTime: time.Unix(s.Ctim.Unix()),
		})
		if e.Mode.Type() == ondisk.ModeSymlink {
			e.Target = try(os.Readlink(name)).in(t)
		} else if e.Size > 0 {
			f := try(os.Open(name)).in(t)
			defer f.Close()
			e.Content = checksum(t, e.Size, f.ReadAt)
		}
		m[path.Join("/", name[len(d):])] = e
		return nil
	}))
	return m
}

func (e engine) manifest(t *testing.T) manifest {
	m := manifest{}
	var walk func(name string, ino nilfs.Ino)
	walk = func(name string, ino nilfs.Ino) {
		found := entryOf(try(e.Stat(ino)).in(t))
		switch found.Mode.Type() {
		case ondisk.ModeSymlink:
			found.Target = try(e.ReadLink(ino)).in(t)
		case ondisk.ModeRegular:
			found.Content = checksum(t, found.Size, func(p []byte, off int64) (int, error) { return e.ReadAt(ino, p, off) })
		case ondisk.ModeDir:
			for child, err := range e.ReadDir(ino, 0) {
				if must(t, err); child.Name != "." && child.Name != ".." {
					walk(path.Join(name, child.Name), child.Ino)
				}
			}
		}
		m[name] = found
	}
	walk("/", nilfs.RootIno)
	return m
}

func (m manifest) portable() manifest {
	p := manifest{}
	for name, e := range m {
		p[name] = entry{portable: e.portable}
	}
	delete(p, "/.nilfs") // from an older mkfs.nilfs2
	return p
}

func (m manifest) mustEqual(t *testing.T, want manifest, what string) {
	t.Helper()
	if maps.Equal(m, want) {
		return
	}
	all, shown := maps.Clone(m), 0
	maps.Copy(all, want)
	for _, name := range slices.Sorted(maps.Keys(all)) {
		if m[name] != want[name] && shown < 5 {
			t.Errorf("%q:\n got %+v\nwant %+v", name, m[name], want[name])
			shown++
		}
	}
	t.Fatal(what)
}
