package archive

import (
	"bytes"
	"errors"
	"flag"
	"fmt"
	"io"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/api/when"
	"github.com/nilfs-csi/nilfs-csi/internal/replication"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/s3test"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/testenv"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

var seeds = flag.Uint64("seeds", 4, "how many random histories to archive")

const day = 24 * time.Hour

func TestEveryListedMomentRestoresWhateverGoesWrong(t *testing.T) {
	for seed := range *seeds {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			g, faults := newRig(t, seed), rand.New(rand.NewPCG(seed, 1))
			unreliable := func(string) fault {
				if faults.IntN(10) == 0 {
					g.deliver()
				}
				return fault(max(faults.IntN(80)-75, 0))
			}
			writers := []*replication.Replicator{g.replicator(3 * day)}
			for range 60 {
				g.disturb(&writers)
				// Mostly the newest writer, but now and then one that should have gone.
				writer := writers[max(len(writers)-1-g.r.IntN(8)/7, 0)]
				g.fault = unreliable
				// With the shortest interval, work goes on in the midst of a transfer, and is sent there.
				writer.Progress = g.workAtTimes()
				_, err := writer.Round(t.Context(), []time.Duration{0, 1}[g.r.IntN(2)])
				if g.fault = nil; errors.Is(err, replication.ErrRefused) {
					writers = append(writers, g.replicator(3*day))
				} else if err != nil && !errors.Is(err, errOutage) && !errors.Is(err, errConflict) {
					t.Fatal(err)
				}
				if a, err := Open(t.Context(), g.store, g.key); err == nil && len(a.Moments()) > 0 && g.r.IntN(4) == 0 {
					must(t, g.restore(a, a.Moments()[g.r.IntN(len(a.Moments()))].Checkpoint))
				}
			}
			g.deliver()
			last := g.work(time.Second, 1)
			must(t, g.replicator(3*day).Push(t.Context()))
			if moments := g.restoreAll(); moments[len(moments)-1].Checkpoint != last {
				t.Errorf("it ends with %+v, not %d", moments[len(moments)-1], last)
			}
			g.expectNoStrays()
			must(t, g.open().Verify(t.Context(), t.TempDir(), io.Discard))
		})
	}
}

type writeHook func()

func (f writeHook) Write(p []byte) (int, error) {
	f()
	return len(p), nil
}

func (g *rig) workAtTimes() io.Writer {
	left := 2
	return writeHook(func() {
		if left > 0 && g.r.IntN(3) == 0 {
			left--
			g.work([]time.Duration{10 * time.Second, time.Hour}[g.r.IntN(2)], 1)
		}
	})
}

// disturb does some work, and one of the things that happen to a volume or its replicator.
func (g *rig) disturb(writers *[]*replication.Replicator) {
	g.work([]time.Duration{10 * time.Second, 10 * time.Second, 4 * time.Minute, 50 * time.Minute, 15 * time.Hour}[g.r.IntN(5)], g.r.IntN(6))
	list, err := volume.List(g.engine)
	must(g.t, err)
	switch some := list[g.r.IntN(len(list))]; g.r.IntN(10) {
	case 0:
		*writers = append(*writers, g.replicator(3*day))
	case 1:
		must(g.t, g.engine.SetSnapshot(some.No, !some.Snapshot))
	case 4:
		if g.r.IntN(2) == 0 {
			(*writers)[len(*writers)-1].Forgotten.Checkpoint = some.No
		}
	case 2, 3: // history gives way, whatever is pinned
		var nos []nilfs.CheckpointNo
		for _, cp := range list[:len(list)-1] {
			if !cp.Snapshot && g.r.IntN(3) > 0 {
				nos = append(nos, cp.No)
			}
		}
		must(g.t, g.engine.DeleteCheckpoints(nos))
	}
	g.sync()
}

func TestAnIdleVolumeMakesNoRequests(t *testing.T) {
	g := newRig(t, 1)
	r := g.replicator(DefaultHistory)
	no := g.work(time.Second, 5)
	must(t, r.Push(t.Context()))
	before := g.requests
	for i := range 20 {
		if g.model.Advance(time.Hour); i == 3 { // the cleaner's checkpoints are no change
			must(t, g.engine.DeleteCheckpoints([]nilfs.CheckpointNo{1}))
			g.sync()
		}
		must(t, r.Push(t.Context()))
	}
	if g.requests != before {
		t.Errorf("it made %d", g.requests-before)
	}
	opened, err := g.image.OpenInProcess(false)
	must(t, err)
	defer opened.Close()
	expectPins := func(firm []nilfs.CheckpointNo) {
		t.Helper()
		pins, err := opened.Pins()
		weak, weakErr := opened.WeakPins()
		if must(t, errors.Join(err, weakErr)); !slices.Equal(pins, firm) || !slices.Equal(weak, []nilfs.CheckpointNo{no}) {
			t.Errorf("it pins %v, and weakly %v", pins, weak)
		}
	}
	expectPins([]nilfs.CheckpointNo{no})
	g.work(time.Second, 1)
	g.fault = func(string) fault { return refused }
	testenv.WantErr(t, "with no store", r.Push(t.Context()), errOutage)
	expectPins(nil)
}

func TestALargeTransferResumes(t *testing.T) {
	for _, sameBytes := range []bool{true, false} {
		g, puts := newRig(t, 1), 0
		g.addNoise("large", 1<<20)
		g.fault = func(name string) fault {
			if isPart(name) {
				puts++
			}
			return fault(min(puts/200, int(refused)))
		}
		testenv.WantErr(t, "the first push", g.replicator(day).Push(t.Context()), errOutage)
		g.fault = nil
		if a := g.open(); !sameBytes {
			a.head.Pending.Digest = nil
			must(t, a.replace(t.Context(), a.head))
		}
		g.requests = 0
		must(t, g.replicator(day).Push(t.Context()))
		if whole := len(g.objects); sameBytes != (g.requests < whole/2) {
			t.Errorf("with the same bytes (%t) it took %d requests for %d objects", sameBytes, g.requests, whole)
		}
		g.restoreAll()
		g.expectNoStrays()
	}
}

func TestThePresentDoesNotWaitForAFullCopy(t *testing.T) {
	for _, interrupted := range []bool{false, true} {
		g := newRig(t, 1)
		r := g.replicator(day)
		g.addNoise("large", 4<<20)
		must(t, r.Push(t.Context()))
		g.model.Advance(2 * day) // the full copy is now too old
		due := g.addSmall("due")
		var sent []string
		var meanwhile nilfs.CheckpointNo
		r.Sent = func(t replication.Transfer) { sent = append(sent, fmt.Sprint(t.From, "-", t.At.No)) }
		r.Progress = writeHook(func() {
			switch {
			case len(sent) == 1 && meanwhile == 0 && g.open().head.Pending != nil:
				meanwhile = g.addSmall("meanwhile")
			case len(sent) == 2 && interrupted && g.fault == nil:
				g.mu.Lock()
				g.fault = func(string) fault { return refused }
				g.mu.Unlock()
			}
		})
		if _, err := r.Round(t.Context(), 1); interrupted {
			testenv.WantErr(t, "the full copy", err, errOutage)
			g.fault, r.Progress = nil, nil
			g.restoreAll()
			must(t, r.Push(t.Context()))
		} else {
			must(t, err)
		}
		if want := fmt.Sprintf("[%d-%d %[2]d-%d 0-%[2]d]", due-1, due, meanwhile); fmt.Sprint(sent) != want {
			t.Errorf("it sent %v, want %s", sent, want)
		}
		if moments := g.restoreAll(); !moments[len(moments)-2].Full || moments[len(moments)-1].Checkpoint != meanwhile {
			t.Errorf("it has %+v", moments)
		}
		g.expectNoStrays()
	}
}

func TestNoDamageGivesAWrongTree(t *testing.T) {
	g, foreign := newRig(t, 1), newRig(t, 2)
	foreign.key = g.key
	var last nilfs.CheckpointNo
	for _, g := range []*rig{foreign, g} {
		r := g.replicator(day)
		for range 3 {
			last = g.work(time.Second, 6)
			must(t, r.Push(t.Context()))
		}
	}
	sound, names := g.objects, slices.Sorted(maps.Keys(g.objects))
	for i, name := range names {
		flipped := slices.Clone(sound[name])
		flipped[len(flipped)*3/4] ^= 1
		for what, data := range map[string][]byte{
			"missing": nil, "flipped": flipped, "cut off": sound[name][:len(flipped)-1],
			"swapped": sound[names[(i+1)%len(names)]], "foreign": foreign.objects[headName],
		} {
			if g.objects = maps.Clone(sound); data == nil {
				delete(g.objects, name)
			} else {
				g.objects[name] = data
			}
			a, err := Open(t.Context(), g.store, g.key)
			if err == nil {
				err = g.restore(a, a.Moments()[2].Checkpoint)
				testenv.WantErr(t, "verifying with "+name+" "+what, a.Verify(t.Context(), t.TempDir(), io.Discard), ErrDamaged)
			}
			testenv.WantErr(t, name+" "+what, err, ErrDamaged)
		}
	}
	g.objects = sound
	must(t, g.restore(g.open(), last))
	g.key = NewKey()
	_, err := Open(t.Context(), g.store, g.key)
	testenv.WantErr(t, "another key", err, ErrWrongKey)
	testenv.WantErr(t, "pushing with it", g.replicator(day).Push(t.Context()), replication.ErrRefused)
	g.objects[headName][len(magic)]++
	_, err = Open(t.Context(), g.store, g.key)
	testenv.WantErr(t, "a later version", err, ErrNewer)
}

func TestNothingIsStoredInTheClear(t *testing.T) {
	g := newRig(t, 1)
	content := g.addNoise("a telling name", 2000)
	must(t, g.replicator(day).Push(t.Context()))
	for name, data := range g.objects {
		if bytes.Contains(data, content[:16]) || bytes.Contains(data, []byte("telling")) || bytes.Contains(data, []byte("NILFS2-STREAM")) {
			t.Errorf("%s can be read", name)
		}
	}
}

// behaves is what every Store must do.
func (g *rig) behaves() {
	t := g.t
	_, err := Open(t.Context(), g.store, g.key)
	testenv.WantErr(t, "before the first push", err, ErrNotFound)
	first, second := g.replicator(time.Hour), g.replicator(time.Hour)
	for _, r := range []*replication.Replicator{first, first, second} {
		g.work(time.Minute, 5)
		must(t, r.Push(t.Context()))
	}
	g.work(time.Minute, 5)
	if err := first.Push(t.Context()); !errors.Is(err, replication.ErrRefused) || !strings.Contains(err.Error(), "epoch 2 after this one's 1") {
		t.Errorf("the older writer: %v", err)
	}
	stranger := newRig(t, 9)
	stranger.store, stranger.key = g.store, g.key
	testenv.WantErr(t, "another volume", stranger.replicator(day).Push(t.Context()), replication.ErrRefused)
	must(t, second.Push(t.Context()))
	if moments := g.restoreAll(); len(moments) != 4 {
		t.Errorf("it has %+v", moments)
	}
	for range 2 {
		g.work(2*day, 1)
		must(t, g.replicator(time.Hour).Push(t.Context()))
	}
	if moments := g.restoreAll(); len(moments) != 2 {
		t.Errorf("days later it has %+v", moments)
	}
	g.expectNoStrays()
}

func TestDirectory(t *testing.T) {
	g := newRig(t, 1)
	store, err := OpenStore("file://"+t.TempDir()+"/not/there yet", nil)
	must(t, err)
	g.store = store
	g.behaves()
}

func TestS3(t *testing.T) {
	g, env := newRig(t, 1), s3test.Start(t)
	open := func(bucket string) Store {
		store, err := OpenStore("s3://"+bucket+"/team/data/", env.Get)
		must(t, err)
		return store
	}
	g.store = open(s3test.Bucket)
	g.behaves()
	if _, err := Open(t.Context(), open("absent"), g.key); err == nil || !strings.Contains(err.Error(), "bucket") {
		t.Errorf("with no such bucket: %v", err)
	}
	env["AWS_SECRET_ACCESS_KEY"] = "not-the-secret"
	if _, err := Open(t.Context(), open(s3test.Bucket), g.key); err == nil || errors.Is(err, ErrNotFound) || strings.Contains(err.Error(), "not-the-secret") {
		t.Errorf("with a wrong secret: %v", err)
	}
}

func TestAStoreThatIgnoresConditionsIsRefused(t *testing.T) {
	g := newRig(t, 1)
	g.unconditional = true
	if err := g.replicator(day).Push(t.Context()); !errors.Is(err, replication.ErrRefused) || len(g.objects) > 0 {
		t.Errorf("it gave %v, and left %d objects", err, len(g.objects))
	}
}

func TestAnOlderCopyOfTheVolumeIsRefused(t *testing.T) {
	h := head{Points: []point{{Checkpoint: 5, Time: time.Unix(50, 0)}}}
	for _, cp := range []nilfs.Checkpoint{{No: 4, Time: time.Unix(40, 0)}, {No: 5, Time: time.Unix(60, 0)}} {
		testenv.WantErr(t, fmt.Sprint(cp), h.follows(replication.Source{Checkpoints: []nilfs.Checkpoint{cp}}), replication.ErrRefused)
	}
}

func TestAnAnswerSaysWhatLiesBetween(t *testing.T) {
	g := newRig(t, 1)
	r, times := g.replicator(DefaultHistory), []time.Time{}
	for i := range 3 {
		g.work(10*time.Minute, 1)
		if times = append(times, g.model.Now()); i != 1 {
			must(t, r.Push(t.Context()))
		}
	}
	a := g.open()
	for moment, want := range map[time.Time]string{
		times[0].Add(-time.Minute): "too early", times[0].Add(time.Minute): "2 unchanged false", times[1].Add(-5 * time.Second): "2 uncertain false",
		times[1].Add(time.Minute): "2 dropped false", times[2].Add(time.Minute): "4  true",
	} {
		at, err := when.Parse(moment.UTC().Format(time.RFC3339), time.UTC)
		must(t, err)
		answer, newest, err := a.Find(at, times[2].Add(time.Hour))
		if got := fmt.Sprint(answer.No, " ", answer.Between, " ", newest, err); !strings.Contains(got, want) {
			t.Errorf("%s gave %s, want %s", at, got, want)
		}
	}
}

// The plan alone is run, since two months of pushes would take hours.
func TestRetentionKeepsTheArchiveBoundedAndFair(t *testing.T) {
	const interval, snapshot, landmark = time.Minute, 100, 70_000
	var h head
	start := time.Date(2030, 1, 1, 7, 0, 0, 0, time.UTC)
	now, s := start, replication.Source{Landmarks: map[nilfs.CheckpointNo]string{landmark: "a loss"}}
	for no := nilfs.CheckpointNo(1); now.Before(start.Add(2 * DefaultHistory)); no, now = no+1, now.Add(interval) {
		pinned, cp := h.bases(), nilfs.Checkpoint{No: no, Time: now, Snapshot: no == snapshot}
		s.Checkpoints = append(slices.DeleteFunc(s.Checkpoints, func(cp nilfs.Checkpoint) bool { return !cp.Snapshot && !slices.Contains(pinned, cp.No) }), cp)
		p := point{Checkpoint: no, Time: now, Level: h.levelOf(cp), Base: h.baseFor(cp, s), Bytes: 1 << 20}
		if p.Base == 0 || h.needsFull(p, DefaultHistory) {
			p.Base, p.Bytes = 0, 1<<30
		}
		if h.Points = append(h.Points, p); no%50 == 0 {
			h.Points = h.annotated(s)
			h.Points = h.thinned(now, DefaultHistory)
		}
	}
	fulls := 0
	for i, p := range h.Points[:len(h.Points)-1] {
		next := h.Points[i+1].Time
		if chain, err := h.chain(p); err != nil || len(chain) > 60 {
			t.Fatalf("cp:%d takes %d streams, %v", p.Checkpoint, len(chain), err)
		}
		if age := now.Sub(next); age < DefaultHistory && next.Sub(p.Time) > max(age/thinAfter, interval) {
			t.Errorf("%v ago there is a gap of %v", age, next.Sub(p.Time))
		}
		if p.Base == 0 {
			fulls++
		}
	}
	_, hasSnapshot := h.index(snapshot)
	if _, hasLandmark := h.index(landmark); !hasLandmark || !hasSnapshot || len(h.Points) > 550 || fulls > 4 {
		t.Errorf("%d points, %d of them full; snapshot %t, landmark %t", len(h.Points), fulls, hasSnapshot, hasLandmark)
	}
}

func TestKeysAsPeopleSaveThem(t *testing.T) {
	text := NewKey().Text()
	wide := "\xff\xfe" + strings.Join(strings.Split(text+"\r\n", ""), "\x00") + "\x00"
	for _, file := range []string{text, "\ufeff" + text + "\r\n", "# mine\n\n  " + strings.ToLower(text) + " # old\n", text[:40] + "\n" + text[40:], wide} {
		if k, err := ParseKey(file); err != nil || k.Text() != text {
			t.Errorf("%q: %v", file, err)
		}
	}
	for _, file := range []string{"", text[:len(text)-1], text + "\n" + text, text[:30] + text[31:] + "A", text[len(keyPrefix):]} {
		if _, err := ParseKey(file); err == nil || strings.Contains(err.Error(), text[len(keyPrefix):][:8]) {
			t.Errorf("%q: %v", file, err)
		}
	}
}
