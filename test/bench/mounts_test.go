//go:build long

package bench

import (
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/mount"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/drivertest"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/testenv"
)

// fileSystem is one that has just been made on a preallocated image.
type fileSystem struct {
	dir, image             string
	mount, unmount, remove func()
}

// chill leaves nothing of the file system in memory.
func (fs fileSystem) chill(t *testing.T) {
	fs.unmount()
	uncache(t, fs.image)
	fs.mount()
}

// lab makes file systems, all with their images on the same disk.
type lab struct {
	*drivertest.Driver
	t *testing.T
}

func newLab(t *testing.T) lab {
	testenv.Need(t, testenv.FUSE, testenv.Loop)
	d := drivertest.New(t, testenv.Binary(t), "fuse").Start()
	must(t, os.Chmod(d.Dir, 0o711))
	return lab{d, t}
}

// maker makes a file system that holds size bytes.
type maker struct {
	name string
	make func(l lab, size int64) fileSystem
}

var (
	product = maker{ours, lab.claim}
	ext4    = maker{"ext4", lab.ext4}
	fuse2fs = maker{"fuse2fs", lab.fuse2fs}
)

// on gives a side that does the work on a new file system each time.
func (l lab) on(m maker, least float64, size int64, work func(fileSystem) time.Duration) side {
	return side{m.name, least, func() time.Duration {
		fs := m.make(l, size)
		defer fs.remove()
		fs.mount()
		defer fs.unmount()
		return work(fs)
	}}
}

// claim is a volume with the default parameters, and the cleaner at work.
func (l lab) claim(size int64) fileSystem {
	return l.claimed(l.Create(drivertest.Spec{Name: rand.Text(), Size: size}))
}

func (l lab) claimed(v drivertest.Volume) fileSystem {
	return fileSystem{
		dir: v.Target, image: v.Image,
		mount:   func() { l.Must(errors.Join(v.Stage(), v.Publish(), os.Chmod(filepath.Dir(v.Target), 0o711))) },
		unmount: func() { l.Must(errors.Join(v.Unpublish(), v.Unstage())) },
		remove:  func() { l.Must(v.Delete()) },
	}
}

func (l lab) blank(size int64, mkfs ...string) fileSystem {
	dir := filepath.Join(l.Dir, rand.Text())
	fs := fileSystem{dir: dir, image: dir + ".img"}
	l.Must(os.Mkdir(dir, 0o755))
	run(l.t, "fallocate", "--length", fmt.Sprint(size+size/4), fs.image)
	run(l.t, append(mkfs, fs.image)...)
	fs.remove = func() { l.Must(errors.Join(os.Remove(fs.image), os.Remove(dir))) }
	return fs
}

// mkfsExt4 leaves no work for later, and the image as allocated as ours.
var mkfsExt4 = []string{"mkfs.ext4", "-q", "-E", "nodiscard,lazy_itable_init=0,lazy_journal_init=0"}

func (l lab) ext4(size int64) fileSystem { return l.looped(l.blank(size, mkfsExt4...)) }

func (l lab) btrfs(size int64) fileSystem {
	return l.looped(l.blank(size, "mkfs.btrfs", "--quiet", "--nodiscard"))
}

// looped mounts through a loop device with direct I/O.
func (l lab) looped(fs fileSystem) fileSystem {
	fs.mount = func() {
		out, err := exec.CommandContext(l.t.Context(), "losetup", "--find", "--show", "--direct-io=on", fs.image).Output()
		l.Must(err)
		device := strings.TrimSpace(string(out))
		defer run(l.t, "losetup", "--detach", device) // which waits for the unmount
		run(l.t, "mount", device, fs.dir)
	}
	fs.unmount = func() { run(l.t, "umount", fs.dir) }
	return fs
}

func (l lab) fuse2fs(size int64) fileSystem {
	testenv.Need(l.t, testenv.Program("fuse2fs"))
	fs, wait := l.blank(size, mkfsExt4...), func() error { return nil }
	fs.mount = func() {
		server := exec.Command("fuse2fs", fs.image, fs.dir, "-f") //nolint:noctx // it ends with its mount
		l.Must(server.Start())
		wait = sync.OnceValue(server.Wait)
		l.Eventually("fuse2fs has mounted", func() bool {
			entry, err := mount.At(fs.dir)
			l.Must(err)
			return entry != nil
		})
	}
	fs.unmount = func() {
		run(l.t, "umount", fs.dir)
		l.Must(wait())
	}
	return fs
}
