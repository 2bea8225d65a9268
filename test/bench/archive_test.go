//go:build long

package bench

import (
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/cluster"
	"github.com/nilfs-csi/nilfs-csi/internal/replication/archive"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/clustertest"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/drivertest"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/s3test"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/testenv"
)

const bucketURL = "s3://" + s3test.Bucket + "/"

// shelf is one S3 server, with the environment for the product and for restic.
type shelf struct {
	lab
	env s3test.Env
	key string
}

func newShelf(t *testing.T) shelf {
	testenv.Need(t, testenv.Program("restic"))
	s := shelf{lab: newLab(t), env: s3test.Start(t), key: filepath.Join(t.TempDir(), "key")}
	must(t, os.WriteFile(s.key, []byte(archive.NewKey().Text()), 0o600))
	t.Setenv("RESTIC_PASSWORD_FILE", s.key)
	t.Setenv("RESTIC_CACHE_DIR", t.TempDir())
	for name, value := range s.env {
		t.Setenv(name, value)
	}
	s.restic("init")
	return s
}

func (s shelf) restic(args ...string) time.Duration {
	took, _ := run(s.t, append([]string{"restic", "--quiet", "--repo=s3:" + os.Getenv("AWS_ENDPOINT_URL") + "/" + s3test.Bucket + "/restic"}, args...)...)
	return took
}

func (s shelf) command(args ...string) []string {
	return append([]string{s.Config.Executable, "archive", "--key", s.key}, args...)
}

func (s shelf) archive(args ...string) time.Duration {
	took, _ := run(s.t, s.command(args...)...)
	return took
}

// watch pushes until the result is called, which gives the number of moments.
func (s shelf) watch(args ...string) (stop func() int) {
	var out strings.Builder
	words := s.command(append([]string{"push", "--watch"}, args...)...)
	cmd := exec.CommandContext(s.t.Context(), words[0], words[1:]...)
	cmd.Stdout, cmd.Stderr = &out, s.t.Output()
	s.Must(cmd.Start())
	return func() int {
		s.Must(errors.Join(cmd.Process.Signal(syscall.SIGTERM), cmd.Wait()))
		return strings.Count(out.String(), "Archived")
	}
}

func (s shelf) stored(prefix string) float64 { return float64(s.env.Bytes(s.t, prefix+"/")) / mib }

func fill(t *testing.T, path string, source io.Reader, size int64) {
	f, err := os.Create(path)
	must(t, err)
	_, err = io.CopyN(f, source, size)
	must(t, errors.Join(err, f.Sync(), f.Close()))
}

// rewriteFiles writes count of a thousand files of 1 MiB anew.
func rewriteFiles(t *testing.T, dir string, seed byte, count int) {
	source := rand.NewChaCha8([32]byte{seed})
	for _, i := range rand.New(source).Perm(1000)[:count] {
		fill(t, filepath.Join(dir, fmt.Sprint(i)), source, mib)
	}
}

// TestArchiveIncrement has restic read a copy on the host's file system. Both find their files in the cache.
func TestArchiveIncrement(t *testing.T) {
	for _, row := range []struct {
		name     string
		least    float64
		populate func(*testing.T, string)
		change   func(t *testing.T, dir string, seed byte)
	}{
		{"blocks of a large file", 10, populate, change},
		// This suits restic, which reads only the files that have changed.
		{"whole files", 0, func(t *testing.T, dir string) { rewriteFiles(t, dir, 0, 1000) }, func(t *testing.T, dir string, seed byte) { rewriteFiles(t, dir, seed, 10) }},
	} {
		t.Run(row.name, func(t *testing.T) {
			s, copied := newShelf(t), t.TempDir()
			v := s.Mounted(drivertest.Spec{Name: "data", Size: 2 * fileBytes})
			tool := func(name string, least float64, dir string, push func() time.Duration) side {
				row.populate(t, dir)
				took, seed := push(), byte(0)
				first := s.stored(name)
				t.Cleanup(func() {
					t.Logf("%s: the first copy takes %.1f s and %.0f MiB, and each increment %.1f MiB", name, took.Seconds(), first, (s.stored(name)-first)/float64(seed))
				})
				return side{name, least, func() time.Duration {
					seed++
					row.change(t, dir, seed)
					return push()
				}}
			}
			compare(t, "archive 1% changed, as "+row.name, "", 1,
				tool(ours, 0, v.Target, func() time.Duration { return s.archive("push", v.Target, bucketURL+ours) }),
				tool("restic", row.least, copied, func() time.Duration { return s.restic("backup", copied) }))
		})
	}
}

// TestArchiveRestore counts until the data is on the disk.
func TestArchiveRestore(t *testing.T) {
	const files = 10
	s, source := newShelf(t), noise()
	v := s.Mounted(drivertest.Spec{Name: "data", Size: (files + 1) * fileBytes})
	for i := range files {
		fill(t, v.Path(fmt.Sprint(i)), source, fileBytes)
	}
	t.Logf("the first copy takes %.0f s, and %.0f s with restic", s.archive("push", v.Target, bucketURL+ours).Seconds(), s.restic("backup", v.Target).Seconds())
	t.Logf("it stores %.0f MiB, and restic %.0f", s.stored(ours), s.stored("restic"))
	must(t, errors.Join(v.Unpublish(), v.Unstage(), v.Delete()))
	to := filepath.Join(t.TempDir(), "restored")
	tool := func(name string, least float64, restore func() time.Duration) side {
		return side{name, least, func() time.Duration {
			defer func() { must(t, os.RemoveAll(to)) }()
			syscall.Sync()
			return restore() + timed(syscall.Sync)
		}}
	}
	compare(t, "restore 10 GiB from an archive", "MiB", files*fileBytes/mib,
		tool(ours, 0, func() time.Duration { return s.archive("restore", bucketURL+ours, to) }),
		tool("restic", 1, func() time.Duration { return s.restic("restore", "latest", "--target", to) }))
}

// TestArchiveRequests pushes each second, and scales that to the default interval.
func TestArchiveRequests(t *testing.T) {
	const perDay = float64(24 * time.Hour / archive.DefaultInterval)
	s := newShelf(t)
	server, err := url.Parse(s.env["AWS_ENDPOINT_URL"])
	must(t, err)
	var requests atomic.Int64
	proxy := httputil.NewSingleHostReverseProxy(server)
	counting := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		requests.Add(1)
		proxy.ServeHTTP(w, r)
	}))
	defer counting.Close()
	t.Setenv("AWS_ENDPOINT_URL", counting.URL)
	v := s.Mounted(drivertest.Spec{Name: "data", Size: fileBytes})
	stop := s.watch(v.Target, bucketURL+ours, "--interval=1s")
	time.Sleep(3 * time.Second)
	requests.Store(0)
	for range 160 {
		v.WriteSynced("f", drivertest.Noise(mib))
		time.Sleep(250 * time.Millisecond)
	}
	time.Sleep(5 * time.Second)
	busy := requests.Swap(0)
	time.Sleep(10 * time.Second)
	idle, moments := requests.Swap(0), stop()-1
	t.Logf("%s: %.0f requests a day for a volume that always changes, before any moment expires; %d in ten idle intervals", ours, float64(busy)/float64(moments)*perDay, idle)

	s.restic("backup", v.Target)
	v.WriteSynced("f", drivertest.Noise(mib))
	requests.Store(0)
	s.restic("backup", v.Target)
	busy = requests.Swap(0)
	s.restic("backup", v.Target)
	t.Logf("restic, run as often and never pruned: %.0f a day, and %.0f for an idle volume", float64(busy)*perDay, float64(requests.Load())*perDay)
	if idle > 0 {
		t.Error("an idle volume makes requests")
	}
}

// TestArchiveBesidePgbench has the S3 server on the same cores.
func TestArchiveBesidePgbench(t *testing.T) {
	s := newShelf(t)
	work := s.pgbench()
	compare(t, "pgbench with the archive on, for each 10,000 transactions", "transactions", transactions,
		s.on(product, 0, databaseSize, func(fs fileSystem) time.Duration {
			stop := s.watch(fs.dir, bucketURL+filepath.Base(fs.dir))
			defer func() { t.Logf("%d moments were archived", stop()) }()
			return work(fs)
		}),
		s.on(maker{"no archive", lab.claim}, 0.85, databaseSize, work))
}

// TestArchiverMemory measures this process, which is a node plugin, a controller and their client.
func TestArchiverMemory(t *testing.T) {
	const count, size = 100, 20 * mib
	testenv.Need(t, testenv.FUSE)
	env, r := s3test.Start(t), clustertest.New(t, func(c *cluster.Cluster) { c.ReportEvery = cluster.New(nil).ReportEvery })
	master, n := r.AddStore("main", bucketURL, env), r.AddNode("a")
	n.StartFUSEHost(testenv.Binary(t))
	tree, err := archive.OpenStore(bucketURL, env.Get)
	must(t, err)
	var volumes []drivertest.Volume
	for i := range count {
		name := fmt.Sprint(i)
		r.API.SetOwner(name, cluster.Owner{NamespaceUID: "1", Claim: name})
		v := n.Create(drivertest.Spec{Name: name, Size: 4 * size, Parameters: map[string]string{"provisioning": "thin"}})
		must(t, errors.Join(v.Stage(), v.Publish()))
		fill(t, v.Path("first"), noise(), size)
		volumes = append(volumes, v)
	}
	debug.FreeOSMemory()
	must(t, os.WriteFile("/proc/self/clear_refs", []byte("5"), 0)) // the peak begins anew
	awaitStored := func(least int64) {
		for _, v := range volumes {
			name, err := archive.NameOf("1", v.ID)
			must(t, err)
			testenv.Eventually(t, 10*time.Minute, "the volume is archived", func() bool {
				time.Sleep(20 * time.Millisecond)
				a, err := archive.Open(t.Context(), archive.Claims{Tree: tree}.Store(name), master)
				return err == nil && a.Bytes() >= least
			})
		}
	}
	for _, v := range volumes {
		must(t, v.Modify(map[string]string{"archive": "main"}))
	}
	awaitStored(size)
	for _, v := range volumes {
		fill(t, v.Path("second"), rand.NewChaCha8([32]byte{1}), size)
	}
	awaitStored(2 * size)
	peaksBelow(t, "a node plugin that archives 100 busy volumes", os.Getpid(), 256)
}
