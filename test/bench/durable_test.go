//go:build long

package bench

import (
	"crypto/rand"
	"errors"
	"fmt"
	mathrand "math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/drivertest"
)

// diskBytes gives what has been written to the disk that holds a path.
func diskBytes(t *testing.T, path string) int64 {
	var st unix.Stat_t
	must(t, unix.Stat(path, &st))
	text, err := os.ReadFile(fmt.Sprintf("/sys/dev/block/%d:%d/stat", unix.Major(st.Dev), unix.Minor(st.Dev)))
	must(t, err)
	sectors, err := strconv.ParseInt(strings.Fields(string(text))[6], 10, 64)
	must(t, err)
	return sectors * 512
}

func TestSyncedAppends(t *testing.T) {
	const count = 5000
	l, written := newLab(t), map[string][]int64{}
	on := func(m maker, least float64) side {
		return l.on(m, least, roomy, func(fs fileSystem) time.Duration {
			f, err := os.Create(fs.file())
			must(t, err)
			defer f.Close()
			unix.Sync()
			before := diskBytes(t, l.Dir)
			defer func() { written[m.name] = append(written[m.name], (diskBytes(t, l.Dir)-before)/count) }()
			return timed(func() {
				for range count {
					_, err := f.Write(make([]byte, 200))
					must(t, errors.Join(err, unix.Fdatasync(int(f.Fd()))))
				}
			})
		})
	}
	compare(t, "append 200 bytes and fdatasync", "writes", count, on(product, 0), on(ext4, 2))
	for name, bytes := range written {
		t.Logf("%s writes %d bytes to the disk for each", name, slices.Sorted(slices.Values(bytes))[len(bytes)/2])
	}
}

func TestSafeReplace(t *testing.T) {
	const count = 2000
	l := newLab(t)
	work := func(fs fileSystem) time.Duration {
		return timed(func() {
			for range count {
				f, err := os.Create(fs.file() + ".new")
				must(t, err)
				_, err = f.Write(make([]byte, 1000))
				must(t, errors.Join(err, f.Sync(), f.Close(), unix.Rename(f.Name(), fs.file())))
			}
		})
	}
	compare(t, "create, write, fsync and rename", "files", count, l.on(product, 0, roomy, work), l.on(ext4, 1.5, roomy, work))
}

func TestSyncedWritesOnAThinClaim(t *testing.T) {
	const count = 5000
	l, work := newLab(t), overwrite(t, 64*mib, count, unix.Fdatasync)
	thin := maker{ours, func(l lab, size int64) fileSystem {
		return l.claimed(l.Create(drivertest.Spec{Name: rand.Text(), Size: size, Parameters: map[string]string{"provisioning": "thin"}}))
	}}
	compare(t, "4 KiB write and fdatasync, thin", "writes", count, l.on(thin, 0, roomy, work), l.on(ext4, 1, roomy, work))
}

// TestLargeFile makes each file system once, since filling it takes longer than the work.
func TestLargeFile(t *testing.T) {
	const size, reads, writes = 4 * fileBytes, 20_000, 16_000
	l, random := newLab(t), mathrand.New(mathrand.NewPCG(0, 0))
	block, err := unix.Mmap(-1, 0, 8192, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_ANON|unix.MAP_PRIVATE) // aligned
	must(t, err)
	var reading, writing []side
	for _, m := range []maker{product, ext4} {
		fs := m.make(l, size+fileBytes)
		defer fs.remove()
		fs.mount()
		defer fs.unmount()
		writeFile(t, fs.file(), size)
		fs.chill(t)
		repeat := func(flags, count int, do func(f *os.File, i int) error) func() time.Duration {
			return func() time.Duration {
				f, err := os.OpenFile(fs.file(), flags, 0)
				must(t, err)
				defer f.Close()
				return timed(func() {
					for i := range count {
						must(t, do(f, i))
					}
				})
			}
		}
		reading = append(reading, side{m.name, 0.7, repeat(os.O_RDONLY|unix.O_DIRECT, reads, func(f *os.File, _ int) error {
			_, err := f.ReadAt(block[:4096], random.Int64N(size/4096)*4096)
			return err
		})})
		writing = append(writing, side{m.name, 1, repeat(os.O_WRONLY, writes, func(f *os.File, i int) error {
			if _, err := f.WriteAt(block, random.Int64N(size/8192)*8192); err != nil || i%16 < 15 {
				return err
			}
			return unix.Fdatasync(int(f.Fd()))
		})})
	}
	compare(t, "direct random 4 KiB reads in 4 GiB", "reads", reads, reading...)
	compare(t, "random 8 KiB writes in 4 GiB, a sync after 16", "writes", writes, writing...)
}

// slowestCall gives the longest append or fdatasync of a small writer while something else goes on.
func slowestCall(t *testing.T, fs fileSystem, meanwhile func()) (slowest time.Duration) {
	f, err := os.Create(filepath.Join(fs.dir, "small"))
	must(t, err)
	defer f.Close()
	var stop atomic.Bool
	ended := make(chan error)
	go func() {
		var err error
		for ; err == nil && !stop.Load(); time.Sleep(time.Millisecond) {
			slowest = max(slowest, timed(func() { _, err = f.Write(make([]byte, 200)) }))
			slowest = max(slowest, timed(func() { err = errors.Join(err, unix.Fdatasync(int(f.Fd()))) }))
		}
		ended <- err
	}()
	meanwhile()
	stop.Store(true)
	must(t, <-ended)
	return slowest
}

func TestSmallWriterBesideADeletion(t *testing.T) {
	const size = 10 * fileBytes
	l := newLab(t)
	work := func(fs fileSystem) time.Duration {
		writeFile(t, fs.file(), size)
		fs.chill(t)
		return slowestCall(t, fs, func() {
			must(t, os.Remove(fs.file()))
			l.Eventually("the space is free", func() bool {
				var st unix.Statfs_t
				must(t, unix.Statfs(fs.dir, &st))
				return int64(st.Blocks-st.Bfree)*st.Bsize < size/10
			})
			time.Sleep(4 * time.Second) // for the checkpoint that ends the blocks' lives
		})
	}
	compare(t, "slowest small write, deleting 10 GiB", "", 1, l.on(product, 0, size+fileBytes, work), l.on(ext4, 1, size+fileBytes, work))
}

// TestSmallWriterBesideRewriting has large checkpoints made, and the cleaner at work.
func TestSmallWriterBesideRewriting(t *testing.T) {
	const size = 512 * mib
	l := newLab(t)
	work := func(fs fileSystem) time.Duration {
		writeFile(t, fs.file(), size*4/5)
		f, err := os.OpenFile(fs.file(), os.O_WRONLY, 0)
		must(t, err)
		defer f.Close()
		return slowestCall(t, fs, func() {
			const piece = 64 << 10
			data := make([]byte, piece)
			for range 4 * size / piece {
				_, err := f.WriteAt(data, mathrand.Int64N(size*4/5/piece)*piece)
				must(t, err)
			}
			must(t, f.Sync())
		})
	}
	compare(t, "slowest small write, rewriting a full claim", "", 1, l.on(product, 0, size, work), l.on(ext4, 1, size, work))
}
