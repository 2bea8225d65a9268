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

func writeArchiveFixture(t *testing.T) {
	source, dir, key, model, r := t.TempDir(), t.TempDir(), archive.NewKey(), fsmodel.New(), rand.New(rand.NewPCG(3, 3))
	engine := serveFixture(t, source, model)
	defer engine.Abort()
	store, err := archive.OpenStore("file://"+dir, nil)
	testenv.Must(t, errors.Join(err, os.WriteFile(filepath.Join(dir, archiveKey), []byte(key.Text()), 0o600)))
	replicator := replication.Replicator{Image: volume.Image(filepath.Join(source, redoImage)), To: archive.NewWriter(store, key, archive.DefaultHistory)}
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
