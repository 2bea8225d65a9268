package history_test

import (
	"archive/tar"
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/api/kubectlapi"
	"github.com/nilfs-csi/nilfs-csi/internal/api/when"
	"github.com/nilfs-csi/nilfs-csi/internal/node/history"
	"github.com/nilfs-csi/nilfs-csi/internal/pool"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/drivertest"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/testenv"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/diff"
	"github.com/nilfs-csi/nilfs-csi/pkg/snapshotter"
)

type fixture struct {
	*history.Service
	t         *testing.T
	pool      *pool.Pool
	snapshots *snapshotter.Snapshotter
	key       ids.Key
}

func (f *fixture) must(err error) {
	f.t.Helper()
	if err != nil {
		f.t.Fatal(err)
	}
}

func (f *fixture) open(dir string) {
	var err error
	f.pool, err = pool.Open(dir)
	f.must(err)
	f.snapshots = snapshotter.New(f.pool)
	f.Service = history.New(f.pool, f.snapshots)
}

func (f *fixture) restart() {
	f.must(f.pool.Close())
	f.open(string(f.pool.View()))
	f.snapshots.Recover(f.t.Context())
}

// point is checkpoint N of the fixture, made at N minutes past ten.
func point(no nilfs.CheckpointNo) kubectlapi.Point {
	return kubectlapi.Point{Checkpoint: no, Time: time.Date(2020, 3, 1, 10, int(no), 0, 0, time.UTC)}
}

// newFixture writes f in checkpoints 2 and 3, g in 4, and removes f in 5.
func newFixture(t *testing.T) *fixture {
	f := &fixture{t: t}
	f.open(t.TempDir())
	t.Cleanup(func() { f.must(f.pool.Close()) })
	v, err := f.pool.Create(pool.Volume{Name: "v", Size: 1 << 20, Settings: pool.Settings{BlockSize: 4096, Thin: true}}, nil)
	f.must(err)
	f.key = v.Key
	for i, file := range [][2]string{{"f", "one"}, {"f", "second"}, {"g", "other"}, {"f", ""}} {
		_, err := drivertest.WriteDated(string(f.pool.Image(f.key)), point(nilfs.CheckpointNo(i+2)).Time, file[0], file[1])
		f.must(err)
	}
	return f
}

func (f *fixture) when(text string) when.When {
	w, err := when.Parse(text, nil)
	f.must(err)
	return w
}

func (f *fixture) read(at when.When, name string) (string, error) {
	var archive bytes.Buffer
	if err := f.Export(f.t.Context(), f.key, at, name, &archive); err != nil {
		return archive.String(), err
	}
	r := tar.NewReader(&archive)
	_, err := r.Next()
	f.must(err)
	content, err := io.ReadAll(r)
	return string(content), err
}

func (f *fixture) expect(at when.When, name, want string, wantErr error) {
	f.t.Helper()
	if got, err := f.read(at, name); got != want || !errors.Is(err, wantErr) {
		f.t.Errorf("%s at %q: %q, %v; want %q, %v", name, at, got, err, want, wantErr)
	}
}

func equal[T any](t *testing.T, want, got T) {
	t.Helper()
	if d := cmp.Diff(want, got); d != "" {
		t.Error(d)
	}
}

var present when.When

func TestReading(t *testing.T) {
	f := newFixture(t)
	f.expect(f.when("2020-03-01 10:02:30Z"), "/f", "one", nil)
	f.expect(present, "f", "", fs.ErrNotExist)
	f.expect(f.when("2020-03-01 09:00Z"), "f", "", when.ErrOutOfRange)

	versions, err := f.Versions(t.Context(), f.key, "f")
	f.must(err)
	equal(t, []kubectlapi.Version{
		{Point: point(2), Type: diff.File, Size: 3, Modified: point(2).Time, Last: point(2)},
		{Point: point(3), Type: diff.File, Size: 6, Modified: point(3).Time, Last: point(4)},
		{Point: point(5), Gone: true},
	}, versions)
	if _, err := f.Versions(t.Context(), f.key, "g/below"); !errors.Is(err, fs.ErrNotExist) {
		t.Error(err)
	}

	var changes []string
	f.must(f.Diff(t.Context(), f.key, f.when("cp:3"), present, func(e diff.Entry) error {
		changes = append(changes, e.String())
		return nil
	}))
	equal(t, []string{"removed  f", "added    g"}, changes)

	_, err = f.snapshots.Create(t.Context(), "s", f.key, snapshotter.Moment{})
	f.must(err)
	rows, err := f.Timeline(t.Context(), f.key)
	if err != nil || len(rows) != 5 || rows[4].Point != point(5) || rows[4].Written == 0 || fmt.Sprint(rows[4].Names) != "[s]" {
		t.Errorf("the timeline: %v, %v", rows, err)
	}
	if s, err := f.Status(t.Context(), f.key); err != nil || s.Backend != history.NotMounted || s.Size != 1<<20 || s.Live == 0 {
		t.Errorf("the status: %+v, %v", s, err)
	}
}

func TestRollbackIsRetriedUndoneAndDeleted(t *testing.T) {
	f := newFixture(t)
	for range 2 {
		rolled, err := f.Rollback(t.Context(), f.key, f.when("cp:2"))
		f.must(err)
		equal(t, kubectlapi.Rolled{To: point(2), Undo: point(5)}, rolled)
		f.restart()
	}
	f.expect(present, "f", "one", nil)
	f.expect(present, "g", "", fs.ErrNotExist)
	_, err := f.Rollback(t.Context(), f.key, f.when("cp:5"))
	f.must(err)
	f.expect(present, "g", "other", nil)

	f.must(f.pool.Delete(f.key))
	if _, err := os.Stat(string(f.pool.Image(f.key))); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("undo points keep the image: %v", err)
	}
	f.expect(present, "g", "", pool.ErrNotFound)
}

func TestRollbackThatCrashedBeforeItsChange(t *testing.T) {
	f := newFixture(t)
	stale := pool.Ref{Kind: pool.Undo, Key: ids.KeyOf(ids.Snapshot, "x", 0), Volume: f.key, Checkpoint: 4, RolledTo: 5, Size: 1}
	_, err := f.pool.AddRef(stale, false, func() error { return nil })
	f.must(err)
	f.restart()
	rolled, err := f.Rollback(t.Context(), f.key, f.when("cp:5"))
	f.must(err)
	equal(t, kubectlapi.Rolled{To: point(5)}, rolled)
	equal(t, 0, len(f.pool.Refs(f.key)))
}

func TestForget(t *testing.T) {
	f := newFixture(t)
	_, err := f.snapshots.Create(t.Context(), "s", f.key, snapshotter.Moment{At: "cp:2", Find: func(c nilfs.Control) (nilfs.Checkpoint, error) {
		return when.Checkpoint(2).Nearest(c, time.Now())
	}})
	f.must(err)
	kept := []kubectlapi.Kept{{Point: point(2), Holder: kubectlapi.HeldBySnapshot, Name: "s"}}
	for _, deleted := range []int{2, 0} {
		got, err := f.Forget(t.Context(), f.key, f.when("2020-03-01 10:04:30Z"))
		f.must(err)
		equal(t, kubectlapi.Forgotten{Checkpoints: deleted, Oldest: point(4), Kept: kept}, got)
	}
	f.expect(f.when("cp:3"), "f", "", when.ErrOutOfRange)
	f.expect(f.when("2020-03-01 10:04:30Z"), "f", "second", nil)
	if got, err := f.Forget(t.Context(), f.key, f.when("2019-01-01 00:00Z")); err != nil || got.Checkpoints != 0 {
		t.Errorf("before all history: %v, %v", got, err)
	}
	for _, text := range []string{"cp:999", "2999-01-01 00:00Z"} {
		if _, err := f.Forget(t.Context(), f.key, f.when(text)); !errors.Is(err, when.ErrOutOfRange) {
			t.Errorf("before %s: %v", text, err)
		}
	}

	rolled, err := f.Rollback(t.Context(), f.key, f.when("cp:2"))
	f.must(err)
	got, err := f.Forget(t.Context(), f.key, f.when("0s"))
	f.must(err)
	equal(t, kept, got.Kept)
	f.expect(when.Checkpoint(rolled.Undo.Checkpoint), "g", "", when.ErrOutOfRange)
	f.expect(f.when("cp:2"), "f", "one", nil)
}

func TestMountedVolume(t *testing.T) {
	testenv.Need(t, testenv.FUSE)
	d := drivertest.New(t, testenv.Binary(t), "fuse").Start()
	v := d.Mounted(drivertest.Spec{Name: "data"})
	d.Stop()
	f := &fixture{t: t, key: ids.Key(drivertest.KeyOf(v.ID))}
	f.open(d.Config.Pool)
	defer f.pool.Close()

	v.Write("secret", "unsynced")
	f.expect(present, "secret", "unsynced", nil)
	had, err := f.Resolve(t.Context(), f.key, present)
	f.must(err)
	f.must(os.Remove(v.Path("secret")))
	if _, err := f.Rollback(t.Context(), f.key, when.Checkpoint(had.Checkpoint)); !errors.Is(err, history.ErrInUse) {
		t.Errorf("rollback: %v", err)
	}
	if s, err := f.Status(t.Context(), f.key); s.Backend != "fuse" {
		t.Errorf("the status: %+v, %v", s, err)
	}
	f.expect(when.Checkpoint(had.Checkpoint), "secret", "unsynced", nil)
	_, err = f.Forget(t.Context(), f.key, f.when("0s"))
	f.must(err)
	if versions, err := f.Versions(t.Context(), f.key, "secret"); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("after forgetting: %v, %v", versions, err)
	}
}
