package upgrade

import (
	"bytes"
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
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/memdev"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/testenv"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/stream"
)

var newStoreFixture = flag.String("write-store", "", "first add a fixture of this `name` for the store of extended attributes")

// A store's fixture has a stream of one checkpoint, and an image that has more in its redo log.
const storeFixtures, storeStream = "attribute-stores", "stream"

// describeXAttrs must stay as it is, like the fixtures.
func describeXAttrs(state fsmodel.State) string {
	var b strings.Builder
	for _, path := range slices.Sorted(maps.Keys(state)) {
		fmt.Fprintf(&b, "%.40q %o %q\n", path, state[path].Mode, state[path].XAttrs)
	}
	return b.String()
}

func TestEveryStoreOfAttributesIsRead(t *testing.T) {
	if *newStoreFixture != "" {
		writeStoreFixture(t)
	}
	fixtures, err := filepath.Glob(filepath.Join(storeFixtures, "*"))
	if err != nil || len(fixtures) == 0 {
		t.Fatalf("no fixtures: %v", err)
	}
	for _, fixture := range fixtures {
		d := drivertest.New(t, "", "fuse")
		unpackPool(d, fixture)
		got := describeXAttrs(receiveState(t, filepath.Join(d.Config.Pool, storeStream))) +
			describeXAttrs(readState(t, volume.Image(filepath.Join(d.Config.Pool, redoImage)), true))
		if want, err := os.ReadFile(filepath.Join(fixture, "want.txt")); got != string(want) {
			t.Errorf("%s has\n%s%v", fixture, got, err)
		}
	}
}

func receiveState(t *testing.T, path string) fsmodel.State {
	sent, err := os.ReadFile(path)
	testenv.Must(t, err)
	r, err := stream.NewReader(bytes.NewReader(sent))
	dev := memdev.New(16 << 20)
	testenv.Must(t, errors.Join(err, nilfs.Format(dev, nilfs.FormatOptions{})))
	_, err = r.Apply(t.Context(), dev, stream.Options{})
	testenv.Must(t, err)
	v, err := nilfs.Open(dev, nilfs.Options{ReadOnly: true})
	testenv.Must(t, err)
	state, err := fsmodel.Read(v.Present())
	testenv.Must(t, errors.Join(err, v.Close()))
	return state
}

func writeStoreFixture(t *testing.T) {
	dir, model, r := t.TempDir(), fsmodel.New(), rand.New(rand.NewPCG(2, 2))
	engine := serveFixture(t, dir, model)
	work := func() string {
		for range 200 {
			testenv.Must(t, model.Call(engine.Present(), r, 256))
		}
		return describeXAttrs(model.State())
	}
	want := work()
	no, err := engine.Sync()
	var sent bytes.Buffer
	testenv.Must(t, errors.Join(err, stream.Send(t.Context(), &sent, stream.Source{Volume: engine, At: no})))
	testenv.Must(t, os.WriteFile(filepath.Join(dir, storeStream), sent.Bytes(), 0o600))
	want += work()
	engine.Abort()
	packFixture(t, dir, filepath.Join(storeFixtures, *newStoreFixture), want)
}
