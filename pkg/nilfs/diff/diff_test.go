package diff

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"path"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/fsmodel"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/memdev"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/testenv"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

var must = testenv.Must

type volume struct {
	*nilfs.Volume
	t   testing.TB
	dev *memdev.Device
}

func newVolume(t testing.TB, blockSize int, now func() time.Time) *volume {
	v := &volume{t: t, dev: memdev.New(1 << 30)}
	must(t, nilfs.Format(v.dev, nilfs.FormatOptions{BlockSize: blockSize}))
	v.open(nilfs.Options{Manual: true, Now: now})
	t.Cleanup(func() { must(t, v.Close()) })
	return v
}

// open starts afresh, with an empty cache and all inode numbers up for reuse.
func (v *volume) open(o nilfs.Options) {
	if v.Volume != nil {
		must(v.t, v.Close())
	}
	var err error
	v.Volume, err = nilfs.Open(v.dev, o)
	must(v.t, err)
}

func (v *volume) sync() nilfs.CheckpointNo {
	no, err := v.Sync()
	must(v.t, err)
	return no
}

func (v *volume) at(no nilfs.CheckpointNo) *nilfs.Tree {
	tree, err := v.At(no)
	must(v.t, err)
	return tree
}

func (v *volume) ino(name string) nilfs.Ino {
	a, err := v.Present().Resolve(name)
	must(v.t, err)
	return a.Ino
}

// create makes a directory of each name that ends in a slash.
func (v *volume) create(names ...string) {
	for _, name := range names {
		mode := ondisk.ModeRegular
		if strings.HasSuffix(name, "/") {
			mode = ondisk.ModeDir
		}
		_, err := v.Present().Create(v.ino(path.Dir(path.Clean(name))), path.Base(name), nilfs.NewFile{Mode: mode | 0o755})
		must(v.t, err)
	}
}

func (v *volume) write(name string) {
	_, err := v.Present().WriteAt(v.ino(name), []byte("x"), 0)
	must(v.t, err)
}

func (v *volume) rename(from, to string) {
	must(v.t, v.Present().Rename(v.ino(path.Dir(from)), path.Base(from), v.ino(path.Dir(to)), path.Base(to), true))
}

func (v *volume) compare(from, to nilfs.CheckpointNo, guard Guard) []Entry {
	entries, err := Compare(context.Background(), v.at(from), v.at(to), guard)
	must(v.t, err)
	return entries
}

func TestEachKindOfChange(t *testing.T) {
	v := newVolume(t, 1024, nil)
	v.create("a/", "a/moves/", "a/moves/along", "a/moves/edited", "a/gone", "b/", "b/config", "b/linked", "b/both", "still")
	_, err := v.Present().Link(v.ino("a"), "link", v.ino("b/linked"))
	must(t, err)
	first, reused := v.sync(), v.ino("a/gone")
	must(t, v.Present().Unlink(v.ino("a"), "gone"))
	v.open(nilfs.Options{Manual: true})
	v.create("b/new\n\xff", "b/config.tmp")
	if v.ino("b/new\n\xff") != reused {
		t.Fatal("the inode number was not reused")
	}
	v.write("a/moves/edited")
	v.write("b/linked")
	v.write("b/both")
	v.rename("a/moves", "b/moved")
	v.rename("b/config.tmp", "b/config")
	v.rename("b/both", "both")
	var got []string
	for _, e := range v.compare(first, v.sync(), nil) {
		got = append(got, e.String())
	}
	if d := cmp.Diff([]string{
		"removed  a/gone", "changed  a/link", "changed  b/config", "changed  b/linked", "renamed  a/moves/ -> b/moved/",
		"changed  b/moved/edited", `added    b/new\x0a\xff`, "renamed  b/both -> both", "changed  both",
	}, got); d != "" {
		t.Error(d)
	}
}

// walk gives every file of a tree by its path.
func walk(t testing.TB, tree *nilfs.Tree) map[string]nilfs.Attr {
	files := map[string]nilfs.Attr{}
	var visit func(name string, ino nilfs.Ino)
	visit = func(name string, ino nilfs.Ino) {
		a, err := tree.Stat(ino)
		if err != nil {
			t.Fatal(err)
		}
		if files[name] = a; !isDir(a) {
			return
		}
		for e, err := range tree.ReadDir(ino, 0) {
			if err != nil {
				t.Fatal(err)
			}
			if e.Name != "." && e.Name != ".." {
				visit(name+"/"+e.Name, e.Ino)
			}
		}
	}
	visit(".", nilfs.RootIno)
	return files
}

func TestAgreesWithAWalkAfterRandomWork(t *testing.T) {
	kinds := map[Kind]int{}
	for seed := range uint64(6) {
		r, model := rand.New(rand.NewPCG(seed, 0)), fsmodel.New()
		v := newVolume(t, 1024, model.Now)
		checkpoints := []nilfs.CheckpointNo{v.sync()}
		for range 12 {
			for range 1 + r.IntN(40) {
				model.Advance(time.Duration(r.IntN(2)) * time.Second)
				must(t, model.Step(v.Present(), r))
			}
			checkpoints = append(checkpoints, v.sync())
			v.open(nilfs.Options{Manual: true, Now: model.Now})
		}
		for i, from := range checkpoints {
			for _, to := range []nilfs.CheckpointNo{checkpoints[min(i+1, len(checkpoints)-1)], checkpoints[r.IntN(len(checkpoints))]} {
				entries := v.compare(from, to, nil)
				if err := replay(t, v.at(from), v.at(to), entries); err != nil {
					t.Fatalf("seed %d, from %d to %d: %v\n%v", seed, from, to, err, entries)
				}
				for _, e := range entries {
					kinds[e.Kind]++
				}
			}
		}
	}
	if len(kinds) != 4 {
		t.Errorf("the work gave only %v", kinds)
	}
}

// replay checks that the entries lead from one tree to the other, with none to spare.
func replay(t *testing.T, from, to *nilfs.Tree, entries []Entry) error {
	before, after := walk(t, from), walk(t, to)
	was, errFrom := fsmodel.Read(from)
	is, errTo := fsmodel.Read(to)
	must(t, errors.Join(errFrom, errTo))
	same := func(a, b nilfs.Attr) bool { return a.Ino == b.Ino && a.Generation == b.Generation }
	reported := map[Kind]map[string]string{Added: {}, Removed: {}, Renamed: {}, Changed: {}}
	for _, e := range entries {
		name := strings.TrimSuffix("./"+string(e.Path), "/.")
		key := name
		if e.Kind == Renamed {
			key = "./" + string(e.From)
		}
		if _, twice := reported[e.Kind][key]; twice {
			return fmt.Errorf("twice: %v", e)
		}
		reported[e.Kind][key] = name
	}
	now, reached := map[string]string{".": "."}, slices.Collect(maps.Keys(reported[Added]))
	for _, old := range slices.Sorted(maps.Keys(before)) {
		name, renamed := reported[Renamed][old]
		if _, removed := reported[Removed][old]; removed {
			delete(reported[Removed], old)
			for added := range reported[Added] {
				if same(before[old], after[added]) {
					return fmt.Errorf("%q was renamed to %q", old, added)
				}
			}
			continue
		}
		if slash := strings.LastIndex(old, "/"); slash < 0 {
			name = old
		} else if !renamed {
			name = now[old[:slash]] + old[slash:]
		}
		now[old], reached = name, append(reached, name)
		a, b, identical := was[old], is[name], same(before[old], after[name])
		differs := !identical || a.Mode != b.Mode || a.UID != b.UID || a.GID != b.GID || a.XAttrs != b.XAttrs || before[old].Flags != after[name].Flags ||
			!isDir(after[name]) && (a.Size != b.Size || a.Content != b.Content || a.MTime != b.MTime)
		_, changed := reported[Changed][name]
		delete(reported[Changed], name)
		if changed && !differs { // written again with the same bytes, at the same time
			differs = rewritten(t, from, to, after[name].Ino)
		}
		if changed != differs || renamed && !identical {
			return fmt.Errorf("%q (%+v) became %q (%+v); changed: %t", old, a, name, b, changed)
		}
	}
	if len(reported[Removed])+len(reported[Changed]) > 0 {
		return fmt.Errorf("needless: %v and %v", reported[Removed], reported[Changed])
	}
	slices.Sort(reached)
	if d := cmp.Diff(slices.Sorted(maps.Keys(after)), reached); d != "" {
		return errors.New(d)
	}
	return nil
}

func rewritten(t *testing.T, from, to *nilfs.Tree, ino nilfs.Ino) bool {
	changes, err := to.Changes(from, ino, 1)
	must(t, err)
	return len(changes) == 1 && changes[0].Ino == ino && changes[0].Written
}

// order is how directories and their files are made.
type order int

const (
	inTurn    order = iota // a directory, its files, the next directory
	dirsFirst              // all directories, then the files of each
	scattered              // all directories, then one file in each, and so on
)

// populate makes directories of files, and changes ten of those.
func populate(t testing.TB, dirs, each int, o order) (v *volume, from, to nilfs.CheckpointNo) {
	v = newVolume(t, 4096, nil)
	for d := 0; o != inTurn && d < dirs; d++ {
		v.create(fmt.Sprintf("dir%d/", d))
	}
	for i := range dirs * each {
		d, f := i/each, i%each
		if o == scattered {
			d, f = i%dirs, i/dirs
		} else if o == inTurn && f == 0 {
			v.create(fmt.Sprintf("dir%d/", d))
		}
		v.create(fmt.Sprintf("dir%d/file%d", d, f))
	}
	from = v.sync()
	for i := range 10 {
		v.write(fmt.Sprintf("dir%d/file%d", (2*i+1)*dirs/20, (2*(i*3%10)+1)*each/20))
	}
	return v, from, v.sync()
}

func TestWorkFollowsTheChangeAndStaysInsideTheGuard(t *testing.T) {
	for _, c := range []struct {
		dirs, each int
		order      order
		maxReads   int
	}{{200, 50, inTurn, 100}, {200, 50, dirsFirst, 400}, {200, 50, scattered, 1000}, {1, 6000, inTurn, 400}} {
		v, from, to := populate(t, c.dirs, c.each, c.order)
		v.open(nilfs.Options{ReadOnly: true})
		before, after := v.at(from), v.at(to)
		reads, guarded := 0, false
		v.dev.Hook(func(memdev.Op, int64, []byte) error {
			if reads++; !guarded {
				return errors.New("a read outside the guard")
			}
			return nil
		})
		entries, err := Compare(t.Context(), before, after, func(_ context.Context, step func() error) error {
			guarded = true
			defer func() { guarded = false }()
			return step()
		})
		if err != nil || len(entries) != 10 || reads > c.maxReads {
			t.Errorf("%+v: %d reads gave %v, %v", c, reads, entries, err)
		}
	}
}

func TestAnyPathSurvivesJSON(t *testing.T) {
	for _, p := range []Path{"plain/grüße", "\xff\xfe", `a\xff\`, "\x1b[2J\n", "\ufffd", "\u202e\"<"} {
		text, err := json.Marshal(Entry{Path: p})
		must(t, err)
		var got Entry
		if must(t, json.Unmarshal(text, &got)); got.Path != p {
			t.Errorf("%q came back from %s as %q", string(p), text, string(got.Path))
		}
	}
	for _, text := range []string{`\`, `\x4`, `\n`, `\xzz`} {
		if new(Path).UnmarshalText([]byte(text)) == nil {
			t.Errorf("%s was accepted", text)
		}
	}
}

func TestAttributesAreToldFromContents(t *testing.T) {
	v := newVolume(t, 1024, nil)
	v.create("dir/", "dir/regrouped", "dir/written")
	first := v.sync()
	v.write("dir/written")
	for _, name := range []string{"dir", "dir/regrouped", "dir/written"} {
		_, err := v.Present().SetAttr(v.ino(name), nilfs.AttrChange{GID: new(uint32(1000))})
		must(t, err)
	}
	if got, want := fmt.Sprint(v.compare(first, v.sync(), nil)), "[attrib   dir/ attrib   dir/regrouped changed  dir/written]"; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func TestManyEntriesComeInOrderAndTakeLittleMemory(t *testing.T) {
	const count = 8 * runEntries
	v := newVolume(t, 4096, nil)
	first := v.sync()
	for i := range count {
		_, err := v.Present().Create(nilfs.RootIno, fmt.Sprint("\xff", i), nilfs.NewFile{Mode: ondisk.ModeRegular})
		must(t, err)
	}
	from, to := v.at(first), v.at(v.sync())
	heap := func() int64 {
		var stats runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&stats)
		return int64(stats.HeapAlloc)
	}
	before, peak, steps := heap(), int64(0), 0
	entries, err := Entries(t.Context(), from, to, func(_ context.Context, step func() error) error {
		if steps++; steps%(count/8) == 0 {
			peak = max(peak, heap()-before)
		}
		return step()
	})
	must(t, err)
	var last Entry
	seen := 0
	for e, err := range entries {
		if must(t, err); e.Kind != Added || e.Path <= last.Path || e.Path[0] != 0xff {
			t.Fatalf("%v follows %v", e, last)
		}
		last, seen = e, seen+1
	}
	if seen != count || peak > 100*count {
		t.Errorf("%d of %d entries, with %d bytes for each", seen, count, peak/count)
	}
}
