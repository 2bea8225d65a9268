package upgrade

import (
	"errors"
	"flag"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/pool"
	"github.com/nilfs-csi/nilfs-csi/internal/replication"
	"github.com/nilfs-csi/nilfs-csi/internal/replication/archive"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/drivertest"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/fsmodel"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/testenv"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

var newArchiveFixture = flag.String("write-archive", "", "first add an archive's fixture of this `name`")

// An archive's fixture is its directory, with a key that opens nothing else.
const archiveFixtures, archiveKey = "archives", "key"

var fixtureClaim = archive.Name{NamespaceUID: "1", Volume: ids.ID{Kind: ids.Volume, Node: "a", Key: "0123456789abcdef0123456789abcdef"}}

// describeMoment must stay as it is, like the fixtures.
func describeMoment(no nilfs.CheckpointNo, state fsmodel.State) string {
	return fmt.Sprintln("checkpoint", no) + describe(state) + describeXAttrs(state)
}

func TestEveryArchiveRestores(t *testing.T) {
	if *newArchiveFixture != "" {
		writeArchiveFixture(t)
	}
	fixtures, err := filepath.Glob(filepath.Join(archiveFixtures, "*"))
	if err != nil || len(fixtures) == 0 {
		t.Fatalf("no fixtures: %v", err)
	}
	for _, fixture := range fixtures {
		d := drivertest.New(t, "", "fuse")
		unpackPool(d, fixture)
		text, readErr := os.ReadFile(filepath.Join(d.Config.Pool, archiveKey))
		key, keyErr := archive.ParseKey(string(text))
		store, err := archive.OpenStore("file://"+d.Config.Pool, nil)
		d.Must(errors.Join(readErr, keyErr, err))
		a, err := archive.Open(t.Context(), store, key)
		d.Must(err)
		if again, err := archive.Open(t.Context(), store, key.For(fixtureClaim)); err != nil || again.Claim().Name != "data" {
			t.Errorf("%s with its claim's key: %v", fixture, err)
		}
		got := ""
		for _, m := range a.Moments() {
			image := volume.Image(filepath.Join(d.Dir, fmt.Sprint(m.Checkpoint)))
			d.Must(a.Restore(t.Context(), m.Checkpoint, image, io.Discard))
			got += describeMoment(m.Checkpoint, readState(t, image, false))
		}
		if want, err := os.ReadFile(filepath.Join(fixture, "want.txt")); got != string(want) {
			t.Errorf("%s has\n%s%v", fixture, got, err)
		}
	}
}

func TestArchivingRecordOfVersion1(t *testing.T) {
	const key = "576fe4900210c3fdc439e3b2da1928e4"
	p, err := pool.Open(t.TempDir())
	testenv.Must(t, err)
	defer p.Close()
	dir := filepath.Join(string(p.View()), "volumes", key, "archive")
	testenv.Must(t, errors.Join(os.MkdirAll(dir, 0o700), os.WriteFile(filepath.Join(dir, "state.json"), readSample(t, "archiving-1.json"), 0o600)))
	day := func(n int) time.Time { return time.Date(2026, 12, n, 10, 0, 0, 0, time.UTC) }
	want := pool.Archiving{Store: "main", Since: day(1), NamespaceUID: "6f1c", Current: day(2), LeftUntil: day(3), ForgottenCheckpoint: 42, ForgottenTime: day(4)}
	if got := p.Archiving(key); got != want {
		t.Errorf("got %+v", got)
	}
}

func writeArchiveFixture(t *testing.T) {
	source, dir, key, model, r := t.TempDir(), t.TempDir(), archive.NewKey(), fsmodel.New(), rand.New(rand.NewPCG(3, 3))
	engine := serveFixture(t, source, model)
	defer engine.Abort()
	store, err := archive.OpenStore("file://"+dir, nil)
	testenv.Must(t, errors.Join(err, os.WriteFile(filepath.Join(dir, archiveKey), []byte(key.Text()), 0o600)))
	// It is written as a node does, with a key that is derived from the fixture's.
	writer := archive.NewWriter(store, key.For(fixtureClaim), archive.DefaultHistory)
	writer.Claim = archive.Claim{Namespace: "shop", Name: "data", Size: 1 << 20}
	replicator := replication.Replicator{Image: volume.Image(filepath.Join(source, redoImage)), To: writer}
	defer replicator.Close()
	want := ""
	for range 3 {
		for range 25 {
			testenv.Must(t, model.Call(engine.Present(), r, 256))
		}
		no, err := engine.Sync()
		testenv.Must(t, errors.Join(err, replicator.Push(t.Context())))
		want += describeMoment(no, model.State())
		model.Advance(3 * time.Minute)
	}
	packFixture(t, dir, filepath.Join(archiveFixtures, *newArchiveFixture), want)
}
