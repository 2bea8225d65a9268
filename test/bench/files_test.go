//go:build long

package bench

import (
	"errors"
	"flag"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/nilfs-csi/nilfs-csi/internal/pool"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
)

const roomy = 2 << 30

func (fs fileSystem) file() string { return filepath.Join(fs.dir, "file") }

func TestSequentialWrite(t *testing.T) {
	l := newLab(t)
	work := func(fs fileSystem) time.Duration { return timed(func() { writeFile(t, fs.file(), fileBytes) }) }
	compare(t, "sequential write with a final fsync", "MiB", fileBytes/mib,
		l.on(product, 0, roomy, work), l.on(fuse2fs, 4, roomy, work), l.on(ext4, 0.7, roomy, work))
}

func readFile(t *testing.T, path string, size int64) {
	f, err := os.Open(path)
	must(t, err)
	defer f.Close()
	for buf := make([]byte, mib); size > 0; size -= mib {
		_, err := io.ReadFull(f, buf)
		must(t, err)
	}
}

func TestColdRead(t *testing.T) {
	l := newLab(t)
	work := readAfter(t, func(fs fileSystem) { fs.chill(t) })
	compare(t, "cold sequential read", "MiB", fileBytes/mib, l.on(product, 0, roomy, work), l.on(fuse2fs, 4, roomy, work))
}

func readAfter(t *testing.T, prepare func(fileSystem)) func(fileSystem) time.Duration {
	return func(fs fileSystem) time.Duration {
		writeFile(t, fs.file(), fileBytes)
		prepare(fs)
		return timed(func() { readFile(t, fs.file(), fileBytes) })
	}
}

func TestWarmRead(t *testing.T) {
	l := newLab(t)
	work := readAfter(t, func(fs fileSystem) { readFile(t, fs.file(), fileBytes) })
	compare(t, "warm sequential read", "MiB", fileBytes/mib, l.on(product, 0, roomy, work), l.on(ext4, 0, roomy, work))
}

// TestFirstCheckedRead has no checksums beside the image, as after a kernel mount.
func TestFirstCheckedRead(t *testing.T) {
	l := newLab(t)
	without := readAfter(t, func(fs fileSystem) {
		must(t, os.Remove(fs.image+".sums"))
		fs.chill(t)
	})
	compare(t, "cold read with no checksums beside the image", "MiB", fileBytes/mib,
		l.on(product, 0, roomy, without), l.on(maker{"with them", lab.claim}, 0, roomy, readAfter(t, func(fs fileSystem) { fs.chill(t) })))
}

// overwrite writes random blocks of a file, and ends with an fsync.
func overwrite(t *testing.T, size int64, count int, afterEach func(fd int) error) func(fileSystem) time.Duration {
	return func(fs fileSystem) time.Duration {
		writeFile(t, fs.file(), size)
		f, err := os.OpenFile(fs.file(), os.O_RDWR, 0)
		must(t, err)
		defer f.Close()
		fd, block, random := int(f.Fd()), make([]byte, 4096), rand.New(rand.NewPCG(0, 0))
		_, _ = noise().Read(block)
		return timed(func() {
			for i := 0; i < count && err == nil; i++ {
				_, err = f.WriteAt(block, random.Int64N(size/4096)*4096)
				err = errors.Join(err, afterEach(fd))
			}
			must(t, errors.Join(err, f.Sync()))
		})
	}
}

func TestRandomWrites(t *testing.T) {
	const count = 60_000
	l, work := newLab(t), overwrite(t, 256*mib, count, func(int) error { return nil })
	compare(t, "random 4 KiB writes", "writes", count, l.on(product, 0, roomy, work), l.on(fuse2fs, 2, roomy, work))
}

func TestSyncedWrites(t *testing.T) {
	const count = 5000
	l, work := newLab(t), overwrite(t, 64*mib, count, unix.Fdatasync)
	compare(t, "4 KiB write and fdatasync", "writes", count, l.on(product, 0, roomy, work), l.on(ext4, 1, roomy, work))
}

// settle makes all that was written durable. FUSE passes on no syncfs, but both
// servers write everything at an fsync of a changed file.
func settle(t *testing.T, fs fileSystem) {
	f, err := os.Create(filepath.Join(fs.dir, "last"))
	must(t, err)
	must(t, errors.Join(unix.Syncfs(int(f.Fd())), f.Sync(), f.Close()))
}

func TestUnpack(t *testing.T) {
	l := newLab(t)
	root, err := exec.CommandContext(t.Context(), "go", "env", "GOROOT").Output()
	must(t, err)
	archive := filepath.Join(l.Dir, "go.tar")
	run(t, "tar", "--create", "--file", archive, "--directory", strings.TrimSpace(string(root)), "src")
	work := func(fs fileSystem) time.Duration {
		return timed(func() {
			run(t, "tar", "--extract", "--file", archive, "--directory", fs.dir)
			settle(t, fs)
		})
	}
	compare(t, "unpacking Go's source", "", 1, l.on(product, 0, roomy, work), l.on(fuse2fs, 4, roomy, work))
}

func TestLargeDirectory(t *testing.T) {
	const sample = 10_000
	l := newLab(t)
	among := func(files int, least float64) side {
		return l.on(maker{fmt.Sprint(files, " files"), lab.claim}, least, roomy, func(fs fileSystem) time.Duration {
			name := func(i int) string { return filepath.Join(fs.dir, fmt.Sprintf("file-%07d", i)) }
			took := timed(func() {
				for i := range files {
					must(t, os.WriteFile(name(i), nil, 0o600))
				}
			})
			fs.chill(t)
			took += timed(func() {
				for _, i := range rand.Perm(files) {
					must(t, unix.Stat(name(i), new(unix.Stat_t)))
				}
			})
			return took * sample / time.Duration(files)
		})
	}
	compare(t, "create and look up, for each 10,000 files", "files", sample, among(100_000, 0), among(10_000, 0.5))
}

var pgbenchTime = flag.Duration("pgbench", 40*time.Second, "how long each run of pgbench takes")

const transactions, databaseSize = 10_000, 512 * mib

// TestPgbench has a claim so small that its log goes round several times.
func TestPgbench(t *testing.T) {
	l := newLab(t)
	work := l.pgbench()
	compare(t, "pgbench, for each 10,000 transactions", "transactions", transactions, l.on(product, 0, databaseSize, work), l.on(ext4, 0.85, databaseSize, work))
}

func (l lab) pgbench() func(fileSystem) time.Duration {
	const warmUp = 5 * time.Second
	t := l.t
	found, _ := filepath.Glob("/usr/lib/postgresql/*/bin") // the pattern is well formed
	if len(found) == 0 {
		t.Skip("needs Debian's postgresql")
	}
	return func(fs fileSystem) time.Duration {
		const nobody = 65534 // the server refuses to be root
		home, err := os.MkdirTemp(l.Dir, "postgres")
		must(t, errors.Join(err, os.Chown(home, nobody, nobody), os.Chown(fs.dir, nobody, nobody)))
		pg := func(name string, args ...string) string {
			cmd := exec.Command(filepath.Join(found[len(found)-1], name), args...) //nolint:noctx // stopping comes here too
			cmd.Dir, cmd.Env = home, []string{"PGDATA=" + filepath.Join(fs.dir, "data"), "PGHOST=" + home, "PGUSER=test", "PGDATABASE=postgres"}
			cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: nobody, Gid: nobody}}
			out, err := cmd.CombinedOutput()
			if err != nil {
				t.Fatalf("%s: %v\n%s", name, err, out)
			}
			return string(out)
		}
		pg("initdb", "--no-locale", "--username=test", "--auth=trust")
		pg("pg_ctl", "start", "--log=log", "--options=-c listen_addresses= -c max_wal_size=128MB -k "+home)
		defer pg("pg_ctl", "stop")
		pg("pgbench", "--initialize", "--scale=10")
		load := func(d time.Duration) string {
			return pg("pgbench", "--client=4", "--jobs=2", "--protocol=prepared", fmt.Sprint("--time=", int(d.Seconds())))
		}
		// What counts is the time after the cleaner has begun to make room.
		view, key, inPool := pool.ViewOf(volume.Image(fs.image))
		load(warmUp)
		for began := time.Now(); inPool && view.Status(key).LastPass.IsZero(); load(warmUp) {
			if time.Since(began) > 5*time.Minute {
				t.Fatal("the cleaner has made no room")
			}
		}
		out := load(*pgbenchTime)
		tps, err := strconv.ParseFloat(regexp.MustCompile(`tps = (\S+)`).FindStringSubmatch(out)[1], 64)
		must(t, err)
		return time.Duration(transactions / tps * float64(time.Second))
	}
}
