package upgrade

import (
	"errors"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/drivertest"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/fsmodel"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/testenv"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

var newRedoFixture = flag.String("write-redo", "", "first add a redo log's fixture of this `name`")

// A redo fixture is a volume whose writer was killed with all its changes in the log alone.
const redoFixtures, redoImage = "redo-logs", "image"

func readState(t *testing.T, image volume.Image, write bool) fsmodel.State {
	v, err := image.OpenEngine(nilfs.Options{ReadOnly: !write})
	testenv.Must(t, err)
	state, err := fsmodel.Read(v.Engine().Present())
	testenv.Must(t, errors.Join(err, v.Close()))
	return state
}

func TestEveryRedoLogIsReplayed(t *testing.T) {
	if *newRedoFixture != "" {
		writeRedoFixture(t)
	}
	fixtures, err := filepath.Glob(filepath.Join(redoFixtures, "*"))
	if err != nil || len(fixtures) == 0 {
		t.Fatalf("no fixtures: %v", err)
	}
	for _, fixture := range fixtures {
		want, err := os.ReadFile(filepath.Join(fixture, "want.txt"))
		testenv.Must(t, err)
		d := drivertest.New(t, "", "fuse")
		unpackPool(d, fixture)
		for _, write := range []bool{false, true} {
			if got := describe(readState(t, volume.Image(filepath.Join(d.Config.Pool, redoImage)), write)); got != string(want) {
				t.Errorf("%s, with write %t, has\n%s", fixture, write, got)
			}
		}
	}
}

// describe must stay as it is, like the fixtures.
func describe(state fsmodel.State) string {
	var b strings.Builder
	for _, path := range slices.Sorted(maps.Keys(state)) {
		f := state[path]
		fmt.Fprintf(&b, "%.40q %o %d %d %d %d %d %d %x\n", path, f.Mode, f.UID, f.GID, f.Links, f.Size, f.MTime, f.CTime, f.Content)
	}
	return b.String()
}

func writeRedoFixture(t *testing.T) {
	dir, model, r := t.TempDir(), fsmodel.New(), rand.New(rand.NewPCG(1, 1))
	engine := serveFixture(t, dir, model)
	for range 400 {
		testenv.Must(t, model.Call(engine.Present(), r, 256))
	}
	engine.Abort()
	packFixture(t, dir, filepath.Join(redoFixtures, *newRedoFixture), describe(model.State()))
}

// serveFixture opens a new image in dir, with a redo log.
func serveFixture(t *testing.T, dir string, model *fsmodel.Model) *nilfs.Volume {
	image := volume.Image(filepath.Join(dir, redoImage))
	_, err := image.Format(16<<20, nilfs.FormatOptions{})
	testenv.Must(t, errors.Join(err, image.ReserveRedo(nilfs.RedoSize(0), volume.Allocate)))
	v, _, err := image.Serve(nilfs.Options{Manual: true, Now: model.Now}, volume.Serving{})
	testenv.Must(t, err)
	return v.Engine()
}

func packFixture(t *testing.T, dir, fixture, want string) {
	testenv.Must(t, os.MkdirAll(fixture, 0o755))
	packed, err := os.OpenFile(filepath.Join(fixture, poolFile), os.O_CREATE|os.O_EXCL|os.O_WRONLY, 0o644)
	testenv.Must(t, err)
	testenv.Must(t, errors.Join(pack(dir, packed), packed.Close(), os.WriteFile(filepath.Join(fixture, "want.txt"), []byte(want), 0o644)))
}
