package archive

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/replication"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/fsmodel"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/testenv"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

var (
	must      = testenv.Must
	errOutage = errors.New("the store does not answer")
)

// memory is a Store whose requests can go wrong in every way.
type memory struct {
	mu       sync.Mutex
	objects  map[string][]byte
	requests int
	// fault, if set, decides about each request.
	fault         func(name string) fault
	late          []func()
	unconditional bool
}

type fault int

const (
	none fault = iota
	refused
	replyLost
	delayed  // it fails now, and takes effect later
	repeated // it succeeds now, and again later
)

func (m *memory) do(name string, request func() error) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	kind := none
	if m.requests++; m.fault != nil {
		kind = m.fault(name)
	}
	if kind == delayed || kind == repeated {
		m.late = append(m.late, func() { _ = request() })
	}
	if kind == refused || kind == delayed {
		return errOutage
	}
	if err := request(); kind != replyLost {
		return err
	}
	return errOutage
}

// deliver is for a fault function, or for when no request is under way.
func (m *memory) deliver() {
	for _, request := range m.late {
		request()
	}
	m.late = nil
}

func (m *memory) Get(_ context.Context, name string) ([]byte, Version, error) {
	m.mu.Lock()
	data := slices.Clone(m.objects[name])
	m.mu.Unlock()
	if err := m.do(name, func() error { return nil }); err != nil {
		return nil, "", err
	} else if data == nil {
		return nil, "", fs.ErrNotExist
	}
	return data, versionOf(data), nil
}

func (m *memory) Put(_ context.Context, name string, data []byte) error {
	return m.do(name, func() error { m.objects[name] = data; return nil })
}

func (m *memory) Replace(_ context.Context, name string, data []byte, old Version) (Version, error) {
	return versionOf(data), m.do(name, func() error {
		if present, found := m.objects[name]; !m.unconditional && (found && versionOf(present) != old || !found && old != "") {
			return errConflict
		}
		m.objects[name] = data
		return nil
	})
}

func (m *memory) Delete(_ context.Context, name string) error {
	return m.do(name, func() error { delete(m.objects, name); return nil })
}

func (m *memory) List(_ context.Context, dir string) ([]string, error) {
	m.mu.Lock()
	names := slices.DeleteFunc(slices.Sorted(maps.Keys(m.objects)), func(name string) bool { return !strings.HasPrefix(name, dir+"/") })
	m.mu.Unlock()
	return names, m.do(dir, func() error { return nil })
}

// rig is a volume that is written beside its replicators, under a clock of its own.
type rig struct {
	t      *testing.T
	r      *rand.Rand
	model  *fsmodel.Model
	image  volume.Image
	engine *nilfs.Volume
	states map[nilfs.CheckpointNo]fsmodel.State
	key    Key
	store  Store
	*memory
}

func newRig(t *testing.T, seed uint64) *rig {
	m := &memory{objects: map[string][]byte{}}
	g := &rig{
		t: t, r: rand.New(rand.NewPCG(seed, 0)), model: fsmodel.New(), image: volume.Image(filepath.Join(t.TempDir(), "image")),
		states: map[nilfs.CheckpointNo]fsmodel.State{}, key: NewKey(), store: m, memory: m,
	}
	_, err := g.image.Format(256<<20, nilfs.FormatOptions{})
	must(t, err)
	v, err := g.image.OpenEngine(nilfs.Options{Manual: true, Now: g.model.Now})
	must(t, err)
	t.Cleanup(func() { must(t, v.Close()) })
	g.engine = v.Engine()
	g.sync()
	return g
}

func (g *rig) sync() nilfs.CheckpointNo {
	no, err := g.engine.Sync()
	must(g.t, errors.Join(err, g.engine.Settle()))
	g.states[no] = g.model.State()
	return no
}

// work makes a checkpoint with changes, after some time.
func (g *rig) work(after time.Duration, calls int) nilfs.CheckpointNo {
	g.model.Advance(after)
	for before, n := g.model.State(), 0; n < calls || maps.Equal(before, g.model.State()); n++ {
		must(g.t, g.model.Call(g.engine.Present(), g.r, 16<<10))
	}
	return g.sync()
}

// addNoise makes a file that the model does not know, and gives its content.
func (g *rig) addNoise(name string, size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{byte(g.r.Uint32())}).Read(data)
	a, err := g.engine.Present().Create(nilfs.RootIno, name, nilfs.NewFile{Mode: ondisk.ModeRegular})
	must(g.t, err)
	_, err = g.engine.Present().WriteAt(a.Ino, data, 0)
	must(g.t, err)
	no := g.sync()
	g.states[no], err = fsmodel.Read(g.engine.Present())
	must(g.t, err)
	return data
}

// addSmall is addNoise, and gives the checkpoint.
func (g *rig) addSmall(name string) nilfs.CheckpointNo {
	g.addNoise(name, 100)
	return slices.Max(slices.Collect(maps.Keys(g.states)))
}

func (g *rig) replicator(history time.Duration) *replication.Replicator {
	w := NewWriter(g.store, g.key, history)
	w.now, w.partBytes, w.noteEvery = g.model.Now, 4<<10, 4
	r := &replication.Replicator{Image: g.image, To: w}
	g.t.Cleanup(r.Close)
	return r
}

func (g *rig) open() *Archive {
	a, err := Open(g.t.Context(), g.store, g.key)
	must(g.t, err)
	return a
}

// restore fails the test if it gives a wrong tree, or leaves anything but a whole image.
func (g *rig) restore(a *Archive, no nilfs.CheckpointNo) error {
	g.t.Helper()
	dir := g.t.TempDir()
	defer func() { _ = os.RemoveAll(dir) }() // sooner than the test would
	image := volume.Image(filepath.Join(dir, "restored"))
	if err := a.Restore(g.t.Context(), no, image, io.Discard); err != nil {
		if left, _ := os.ReadDir(dir); len(left) > 0 {
			g.t.Errorf("a failed restore has left %v", left)
		}
		return err
	}
	v, err := image.OpenEngine(nilfs.Options{ReadOnly: true})
	must(g.t, err)
	defer v.Close()
	list, err := volume.List(v)
	must(g.t, err)
	for _, cp := range list {
		tree, err := v.Engine().Glance(cp.No)
		if must(g.t, errors.Join(err, g.states[no].Check(tree))); cp.Snapshot {
			g.t.Errorf("the restored image has the snapshot %d", cp.No)
		}
	}
	return nil
}

func (g *rig) restoreAll() []Moment {
	g.t.Helper()
	a := g.open()
	for _, m := range a.Moments() {
		must(g.t, g.restore(a, m.Checkpoint))
	}
	return a.Moments()
}

// expectNoStrays wants no part that the head does not name.
func (g *rig) expectNoStrays() {
	g.t.Helper()
	var want []string
	for _, p := range g.open().head.Points {
		want = append(want, p.parts()...)
	}
	got, err := g.store.List(g.t.Context(), partsDir)
	slices.Sort(got)
	if slices.Sort(want); err != nil || !slices.Equal(got, want) {
		g.t.Errorf("the store has %d parts, and the head names %d; %v", len(got), len(want), err)
	}
}
