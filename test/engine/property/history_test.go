package property

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"slices"
	"sort"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/nilfs-csi/nilfs-csi/internal/api/when"
	"github.com/nilfs-csi/nilfs-csi/internal/cleaner"
	"github.com/nilfs-csi/nilfs-csi/internal/pool"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/gc"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

const (
	kib, mib  = 1 << 10, 1 << 20
	claimSize = 16 * mib
)

// version is one content of a file. Its bytes follow from its number.
type version struct{ number, size int }

func (v version) content() []byte {
	return bytes.Repeat(binary.BigEndian.AppendUint64(nil, uint64(v.number)), v.size/8)
}

// state is the files of a volume from some time on.
type state struct {
	since time.Time
	files map[string]version
}

// historian drives a pool's volume as a FUSE server does, beside a record of every
// state that it has been in. The volume's clock starts some hours ago and is moved by hand.
type historian struct {
	pool   *pool.Pool
	record pool.Volume
	opened *volume.Volume
	served *cleaner.Served
	clock  time.Time

	states   []state
	versions int
	born     map[version]time.Time
	// lost are the versions that lived for a second, and were then removed or replaced.
	lost []version
	// pressed says that history has had to give way.
	pressed bool
}

// TestHistoryAgainstModel checks loans, landmarks and the answers to moments.
func TestHistoryAgainstModel(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	var borrowed, refused, dropped int
	rapid.Check(t, func(t *rapid.T) {
		h := newHistorian(t, dir)
		defer h.end(t)
		ask := func(t *rapid.T) {
			switch between, err := h.ask(t); {
			case err != nil:
				refused++
			case between == when.Dropped:
				dropped++
			}
		}
		t.Repeat(map[string]func(*rapid.T){
			"write": h.write, "write more": h.write, "rewrite often": h.rewriteOften, "remove": h.remove, "wait": h.wait,
			"thin": h.thin, "call in": h.callIn, "ask": ask, "ask again": ask,
			"": func(t *rapid.T) {
				if h.checkLoan(t).Borrowed > 0 {
					borrowed++
				}
			},
		})
		h.thin(t)
		h.checkLandmarks(t)
		for range 20 {
			ask(t)
		}
	})
	if t.Logf("%d steps with a loan, %d refusals, %d answers beside dropped checkpoints", borrowed, refused, dropped); min(borrowed, refused, dropped) == 0 {
		t.Error("the runs do not reach every kind of case")
	}
}

func newHistorian(t *rapid.T, parent string) *historian {
	dir, err := os.MkdirTemp(parent, "")
	ok(t, err)
	h := &historian{clock: time.Now().Add(-10 * time.Hour), born: map[version]time.Time{}}
	h.pool, err = pool.Open(dir)
	ok(t, err)
	ok(t, h.pool.SetTerms(pool.Terms{KeepFree: "0"}))
	h.record, err = h.pool.Create(pool.Volume{Name: "v", Size: claimSize, Settings: pool.Settings{
		History: pool.Duration(24 * time.Hour), BlockSize: 4096, Thin: true,
		HistoryLimit: rapid.SampledFrom([]pool.Amount{"", "1000%", "0"}).Draw(t, "limit"),
	}}, nil)
	ok(t, err)
	h.states = []state{{h.clock, map[string]version{}}}
	h.open(t)
	// The first checkpoint has the real time.
	_, err = h.opened.Engine().Present().SetAttr(nilfs.RootIno, nilfs.AttrChange{})
	ok(t, err)
	_, err = h.opened.Sync()
	ok(t, errors.Join(err, h.opened.DeleteCheckpoints([]nilfs.CheckpointNo{1})))
	return h
}

func (h *historian) now() time.Time      { return h.clock }
func (h *historian) image() volume.Image { return h.pool.Image(h.record.Key) }

func (h *historian) open(t *rapid.T) {
	var err error
	h.opened, err = h.image().OpenEngine(nilfs.Options{Manual: true, Now: h.now})
	ok(t, err)
	h.served = cleaner.Serve(h.opened, h.image(), nil)
}

func (h *historian) end(t *rapid.T) {
	ok(t, h.served.Close())
	device, err := h.image().OpenDevice(false)
	ok(t, err)
	fsck(t, device)
	ok(t, errors.Join(device.Close(), h.pool.Close(), os.RemoveAll(string(h.pool.View()))))
}

// withRoom runs a change as the FUSE server does. No write is ever refused, since the files fit their claim.
func (h *historian) withRoom(t *rapid.T, change func(*nilfs.Tree) error) {
	err := change(h.opened.Engine().Present())
	if errors.Is(err, nilfs.ErrNoSpace) {
		if !h.served.MakeRoom() {
			t.Fatalf("a write was refused, with the loan %+v", h.checkLoan(t))
		}
		// History may give way only once the loan is at its limit.
		loan := h.checkLoan(t)
		h.pressed = h.pressed || loan.Limit-loan.Borrowed < mib
		err = change(h.opened.Engine().Present())
	}
	ok(t, err)
}

func (h *historian) commit(t *rapid.T, name string, next version) {
	files := maps.Clone(h.states[len(h.states)-1].files)
	if old, existed := files[name]; existed && h.clock.Sub(h.born[old]) >= time.Second {
		h.lost = append(h.lost, old)
	}
	if delete(files, name); next.size > 0 {
		files[name], h.born[next] = next, h.clock
	}
	_, err := h.opened.Sync()
	ok(t, err)
	h.states = append(h.states, state{h.clock, files})
}

var names = rapid.SampledFrom([]string{"a", "b", "c"})

func (h *historian) write(t *rapid.T) {
	h.put(t, names.Draw(t, "name"), rapid.SampledFrom([]int{8, 40 * kib, 4 * mib}).Draw(t, "size"))
	h.clock = h.clock.Add(rapid.SampledFrom([]time.Duration{0, 300 * time.Millisecond, 1500 * time.Millisecond}).Draw(t, "pause"))
}

// put writes under a name that the model leaves out, since making room may add a checkpoint midway.
func (h *historian) put(t *rapid.T, name string, size int) {
	h.versions++
	next := version{h.versions, size}
	var file nilfs.Attr
	h.withRoom(t, func(tree *nilfs.Tree) (err error) {
		file, err = tree.Create(nilfs.RootIno, "partial", nilfs.NewFile{Mode: ondisk.ModeRegular})
		return err
	})
	h.withRoom(t, func(tree *nilfs.Tree) error {
		_, err := tree.WriteAt(file.Ino, next.content(), 0)
		return err
	})
	h.withRoom(t, func(tree *nilfs.Tree) error { return tree.Rename(nilfs.RootIno, "partial", nilfs.RootIno, name, true) })
	h.commit(t, name, next)
}

func (h *historian) rewriteOften(t *rapid.T) {
	name, pause := names.Draw(t, "name"), rapid.SampledFrom([]time.Duration{400 * time.Millisecond, time.Minute}).Draw(t, "pause")
	for range 4 {
		h.put(t, name, 4*mib)
		h.clock = h.clock.Add(pause)
	}
}

func (h *historian) remove(t *rapid.T) {
	name := names.Draw(t, "name")
	if _, exists := h.states[len(h.states)-1].files[name]; exists {
		h.withRoom(t, func(tree *nilfs.Tree) error { return tree.Unlink(nilfs.RootIno, name) })
		h.commit(t, name, version{})
	}
}

func (h *historian) wait(t *rapid.T) {
	h.clock = h.clock.Add(rapid.SampledFrom([]time.Duration{time.Second, 50 * time.Second, 4 * time.Minute}).Draw(t, "pause"))
}

// thin applies retention as a cleaner does that has just been started.
func (h *historian) thin(t *rapid.T) {
	if h.served.MakeRoom(); !h.pressed {
		loan := h.checkLoan(t)
		h.pressed = loan.Limit-loan.Borrowed < mib && h.versions > 6
	}
	_, err := cleaner.Clean(t.Context(), h.opened, cleaner.Settings{Config: gc.Config{History: 24 * time.Hour, MinHistory: 24 * time.Hour}})
	ok(t, err)
}

// callIn has the pool want everything back, and then lends again.
func (h *historian) callIn(t *rapid.T) {
	if h.checkLoan(t).Borrowed == 0 {
		return
	}
	h.pressed = true
	ok(t, h.pool.SetTerms(pool.Terms{KeepFree: "100%"}))
	for more := true; more; {
		var err error
		more, err = cleaner.GiveBack(t.Context(), h.pool, h.record, h.opened, true)
		ok(t, err)
	}
	if loan := h.checkLoan(t); loan.Size() != loan.Due {
		t.Fatalf("after it was called in, the loan is %+v", loan)
	}
	ok(t, h.pool.SetTerms(pool.Terms{KeepFree: "0"}))
}

func (h *historian) checkLoan(t *rapid.T) pool.Loan {
	loan, err := h.pool.View().Loan(h.record)
	if ok(t, err); loan.Borrowed > loan.Limit || loan.Charged > 0 || loan.Due < h.record.Settings.ImageSize(claimSize, h.opened.Engine().Geometry()) {
		t.Fatalf("the loan is %+v", loan)
	}
	return loan
}

func (h *historian) read(t *rapid.T, no nilfs.CheckpointNo) map[string]version {
	tree, err := h.opened.Engine().At(no)
	ok(t, err)
	defer tree.Close()
	files := map[string]version{}
	for _, name := range []string{"a", "b", "c"} {
		a, err := tree.Lookup(nilfs.RootIno, name)
		if errors.Is(err, fs.ErrNotExist) {
			continue
		}
		ok(t, err)
		last := make([]byte, 8)
		_, err = tree.ReadAt(a.Ino, last, a.Size-8)
		ok(t, err)
		files[name] = version{int(binary.BigEndian.Uint64(last)), int(a.Size)}
	}
	return files
}

// checkLandmarks demands that, while there was room, no last version is gone.
func (h *historian) checkLandmarks(t *rapid.T) {
	if h.pressed {
		return
	}
	list, err := volume.List(h.opened)
	ok(t, err)
	missing := slices.Clone(h.lost)
	for _, cp := range list {
		files := slices.Collect(maps.Values(h.read(t, cp.No)))
		missing = slices.DeleteFunc(missing, func(v version) bool { return slices.Contains(files, v) })
	}
	if len(missing) > 0 {
		t.Fatalf("no checkpoint has the versions %v", missing)
	}
}

// ask resolves a moment near some change, and holds the answer to what it claims.
func (h *historian) ask(t *rapid.T) (when.Between, error) {
	near := h.states[rapid.IntRange(0, len(h.states)-1).Draw(t, "state")].since
	moment := near.Add(rapid.SampledFrom([]time.Duration{-40 * time.Second, -time.Second, 0, 1200 * time.Millisecond, 3 * time.Second, 45 * time.Second}).Draw(t, "offset"))
	if moment.After(h.clock) || h.clock.Sub(moment) < time.Second {
		return "", nil // the next change may yet come at that moment
	}
	at, err := when.Parse(moment.UTC().Format(time.RFC3339Nano), nil)
	ok(t, err)
	now := time.Now()
	a, err := h.opened.Resolve(t.Context(), at, now)
	if errors.Is(err, when.ErrOutOfRange) {
		h.checkCovered(t, moment, now)
		return "", err
	}
	ok(t, err)
	// The states that the checkpoint may be, and the one that the moment had.
	asked := sort.Search(len(h.states), func(i int) bool { return h.states[i].since.After(moment) }) - 1
	got := h.read(t, a.No)
	is := func(s state) bool { return maps.Equal(s.files, got) }
	switch {
	case !a.Asked.Equal(moment) || asked < 0 || !slices.ContainsFunc(h.states[:asked+1], is):
		t.Fatalf("%+v has %v, which the volume did not have by %v", a, got, moment)
	case is(h.states[asked]):
	case a.Between == when.Unchanged:
		t.Fatalf("%+v has %v, but at %v the volume had %v", a, got, moment, h.states[asked].files)
	case a.Between == when.Uncertain:
		// Only changes of the moment's own second, which share the next checkpoint's time, may be missing.
		if before := sort.Search(len(h.states), func(i int) bool { return !h.states[i].since.Before(moment.Truncate(time.Second)) }) - 1; !slices.ContainsFunc(h.states[max(before, 0):asked+1], is) {
			t.Fatalf("%+v has %v, and lacks more than the last second before %v", a, got, moment)
		}
	case a.Between != when.Dropped || moment.Sub(a.Time)-time.Second > now.Sub(moment)/10:
		t.Fatalf("%+v is no fair answer for %v", a, moment)
	}
	return a.Between, nil
}

func (h *historian) checkCovered(t *rapid.T, refused, now time.Time) {
	past, err := h.image().OpenPast(t.Context(), 0)
	ok(t, err)
	defer past.Close()
	ok(t, past.Guard(t.Context(), func() error {
		covered, err := when.Covered(past.History(), now)
		if err == nil && !refused.Before(covered) {
			err = fmt.Errorf("%v is refused, though all from %v on is said to be covered", refused, covered)
		}
		return err
	}))
}
