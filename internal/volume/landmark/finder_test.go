package landmark_test

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/memdev"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/testenv"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
	"github.com/nilfs-csi/nilfs-csi/internal/volume/landmark"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/gc"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

const mib = 1 << 20

var must = testenv.Must

// rig is a volume in memory, with a clock and a finder.
type rig struct {
	*testing.T
	landmark.Finder
	*nilfs.Tree
	dev     *memdev.Device
	volume  *nilfs.Volume
	now     time.Time
	routine []landmark.Landmark
}

func newRig(t *testing.T, size int64, o nilfs.FormatOptions) *rig {
	r := &rig{T: t, dev: memdev.New(size), now: time.Now().Truncate(time.Second)}
	must(t, nilfs.Format(r.dev, o))
	var err error
	r.volume, err = nilfs.Open(r.dev, nilfs.Options{Manual: true, Now: func() time.Time { return r.now }})
	must(t, err)
	t.Cleanup(r.volume.Abort)
	r.Tree, r.Routine = r.volume.Present(), func(l landmark.Landmark) { r.routine = append(r.routine, l) }
	return r
}

// sync makes a checkpoint, and lets time pass after it.
func (r *rig) sync(pause time.Duration) nilfs.CheckpointNo {
	no, err := r.volume.Sync()
	must(r, err)
	r.now = r.now.Add(pause)
	return no
}

func (r *rig) create(dir nilfs.Ino, name string, size int) nilfs.Ino {
	mode := ondisk.ModeRegular
	if size < 0 {
		mode = ondisk.ModeDir
	}
	a, err := r.Create(dir, name, nilfs.NewFile{Mode: mode | 0o755})
	if must(r, err); size > 0 {
		r.write(a.Ino, 0, size)
	}
	return a.Ino
}

func (r *rig) write(ino nilfs.Ino, off int64, size int) {
	_, err := r.WriteAt(ino, bytes.Repeat([]byte{byte(rand.Int()), byte(rand.Int()), byte(rand.Int()), byte(rand.Int())}, size/4), off)
	must(r, err)
}

func (r *rig) truncate(ino nilfs.Ino, size int64) {
	_, err := r.SetAttr(ino, nilfs.AttrChange{Size: &size})
	must(r, err)
}

func (r *rig) list() []nilfs.Checkpoint {
	list, err := volume.List(r.volume)
	must(r, err)
	return list
}

// find gives the notable landmarks in words, and the steps that it took.
func (r *rig) find() (words string, steps int) {
	list := r.list()
	for r.Adopt(landmark.Findings{}, list); r.Pending(list); steps++ {
		must(r, r.Step(r.volume, list))
	}
	var all []string
	for _, l := range r.Findings().Notable {
		all = append(all, fmt.Sprintf("%d: %s", l.No, l.Loss))
	}
	return strings.Join(all, " | "), steps
}

const root = nilfs.RootIno

func TestKindsOfLoss(t *testing.T) {
	for want, change := range map[string]func(r *rig, large, small nilfs.Ino){
		"2: 1 file removed, 1 MiB": func(r *rig, _, _ nilfs.Ino) { must(r, r.Unlink(root, "large")) },
		"2: 2 files replaced, 1 MiB": func(r *rig, large, _ nilfs.Ino) {
			r.truncate(large, 0)
			r.write(large, 0, 8)
			r.create(root, "new", 4)
			must(r, r.Rename(root, "new", root, "small", true))
		},
		"2: 1 file replaced, 100 bytes":          func(r *rig, _, small nilfs.Ino) { r.write(small, 0, 200) },
		"2: 1 file truncated, 1 MiB":             func(r *rig, large, _ nilfs.Ino) { r.truncate(large, 0) },
		"2: 1 file truncated, 60 bytes":          func(r *rig, _, small nilfs.Ino) { r.truncate(small, 40) },
		"2: 1 file overwritten in part, 512 KiB": func(r *rig, large, _ nilfs.Ino) { r.write(large, 4096, mib/2) },
		"2: 1 file truncated, 1 MiB | 3: 1 file removed": func(r *rig, large, _ nilfs.Ino) {
			r.truncate(large, 0)
			r.sync(time.Millisecond)
			must(r, r.Unlink(root, "large"))
		},
		"": func(r *rig, large, small nilfs.Ino) {
			r.write(small, 100, 100)
			r.write(large, 8192, 4096)
			_, err := r.Link(root, "second", small)
			must(r, errors.Join(err, r.Unlink(root, "small"), r.Rename(root, "large", root, "moved", false)))
		},
	} {
		r := newRig(t, 16*mib, nilfs.FormatOptions{})
		large, small := r.create(root, "large", mib), r.create(root, "small", 100)
		r.sync(time.Hour)
		change(r, large, small)
		r.sync(time.Hour)
		if got, _ := r.find(); got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}

func TestSlowRemovalIsOneLandmark(t *testing.T) {
	r := newRig(t, 128*mib, nilfs.FormatOptions{})
	dir, log := r.create(root, "reports", -1), r.create(root, "log", 4)
	for i := range 716 {
		r.create(dir, fmt.Sprint(i), 64<<10)
	}
	r.sync(time.Minute + 900*time.Millisecond)
	r.write(log, 4, 4)
	last := r.sync(90 * time.Millisecond)
	// The first checkpoint catches one file, and a program keeps replacing another.
	for i := range 716 {
		if must(t, r.Unlink(dir, fmt.Sprint(i))); i%20 == 0 {
			r.create(root, "new", 100)
			must(t, r.Rename(root, "new", root, "state", true))
			r.sync(1100 * time.Millisecond)
		}
		if i%100 == 0 {
			r.find()
		}
	}
	r.sync(time.Second)
	if got, _ := r.find(); got != fmt.Sprintf("%d: 716 files removed, 44.75 MiB", last) && !strings.HasPrefix(got, fmt.Sprintf("%d: 716 files removed, 44.75 MiB |", last)) {
		t.Errorf("got %q", got)
	}
	if rank := r.Ranker()(last); rank.Class != gc.Large {
		t.Errorf("its rank is %v", rank)
	}
}

func TestLossOfAnotherKindAfterAPause(t *testing.T) {
	for name, c := range map[string]struct {
		replaced, emptied int
		pause             int // seconds
		apart             bool
	}{
		"a table is dropped after a cache was rewritten": {160 << 10, 680 << 10, 18, true},
		"one command does both":                          {160 << 10, 680 << 10, 0, false},
		"a slow script is caught between two writes":     {680 << 10, 680 << 10, 18, false},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, 64*mib, nilfs.FormatOptions{})
			first, second, log := r.create(root, "first", c.replaced), r.create(root, "second", c.emptied), r.create(root, "log", 4)
			before := r.sync(time.Minute)
			r.write(first, 0, c.replaced)
			last := r.sync(time.Second)
			for i := range c.pause {
				r.write(log, int64(4+4*i), 4)
				last = r.sync(time.Second)
			}
			r.truncate(second, 0)
			r.sync(time.Second)
			between := "; "
			if c.apart {
				between = fmt.Sprintf(" | %d: ", last)
			}
			want := fmt.Sprintf("%d: 1 file replaced, %d KiB%s1 file truncated, %d KiB", before, c.replaced>>10, between, c.emptied>>10)
			if got, _ := r.find(); got != want {
				t.Errorf("got %q, want %q", got, want)
			}
		})
	}
}

func TestLossStaysWholeWhenAnotherFinderTakesOver(t *testing.T) {
	r := newRig(t, 128*mib, nilfs.FormatOptions{})
	// The last files are far larger than the first.
	for i := range 12 {
		r.create(root, fmt.Sprint(i), 4096<<(i/8*10))
	}
	last := r.sync(time.Minute)
	for i := range 12 {
		must(t, r.Unlink(root, fmt.Sprint(i)))
		// Under constant writing the kernel's checkpoints are this far apart.
		if r.sync(30 * time.Second); i == 3 {
			r.find()
			found := r.Findings()
			r.Finder = landmark.Finder{}
			r.Adopt(found, r.list())
		}
	}
	if got, _ := r.find(); got != fmt.Sprintf("%d: 12 files removed, 16.03 MiB", last) {
		t.Errorf("got %q", got)
	}
}

func TestLastVersionIsFoundAgainAfterThinning(t *testing.T) {
	r := newRig(t, 128*mib, nilfs.FormatOptions{})
	r.sync(time.Minute)
	r.create(root, "state", 100)
	first := r.sync(time.Minute)
	r.create(root, "new", 100)
	last := r.sync(0)
	must(t, r.Rename(root, "new", root, "state", true))
	r.sync(time.Minute)
	// All that is left of the old version is in the second of its loss.
	must(t, r.volume.DeleteCheckpoints([]nilfs.CheckpointNo{first}))
	if got, _ := r.find(); got != fmt.Sprintf("%d: 1 file replaced, 100 bytes", last) {
		t.Errorf("got %q, want checkpoint %d", got, last)
	}
}

func TestLastVersionIsFoundAmidAFlood(t *testing.T) {
	r := newRig(t, 256*mib, nilfs.FormatOptions{})
	report := r.create(root, "report", 100)
	var last nilfs.CheckpointNo
	for i := range 1000 {
		switch i {
		case 520:
			r.write(report, 100, 100)
		case 557:
			must(t, r.Unlink(root, "report"))
		}
		r.create(root, "journal", 512)
		r.sync(5 * time.Millisecond)
		must(t, r.Unlink(root, "journal"))
		if no := r.sync(6 * time.Millisecond); i == 556 {
			last = no
		}
	}
	// No journal lived for a second, though some were there as a second ended.
	if got, _ := r.find(); got != fmt.Sprintf("%d: 1 file removed, 200 bytes", last) || len(r.routine) > 0 {
		t.Errorf("got %q, and %d routine ones; want checkpoint %d", got, len(r.routine), last)
	}
}

func TestSmallDroppedTableOutranksLargeRoutine(t *testing.T) {
	r := newRig(t, 256*mib, nilfs.FormatOptions{})
	logs, base := r.create(root, "wal", -1), r.create(root, "base", -1)
	table, hot := r.create(base, "table", 64<<10), r.create(base, "hot", 4*mib)
	var dropped nilfs.CheckpointNo
	var removals []nilfs.CheckpointNo
	for round := range 8 {
		r.create(logs, "log", 8*mib)
		r.write(hot, int64(round%4)*mib, mib)
		if no := r.sync(2 * time.Minute); round == 1 {
			dropped = no
			r.truncate(table, 0)
			r.write(hot, 0, 4096)
		}
		removals = append(removals, r.sync(2*time.Minute))
		must(t, r.Unlink(logs, "log"))
		r.sync(2 * time.Minute)
		r.find()
	}
	if got, _ := r.find(); got != fmt.Sprintf("%d: 1 file truncated, 64 KiB", dropped) {
		t.Errorf("notable are %q", got)
	}
	// One that comes later goes by the findings, and finds the routine ones again.
	next, list := landmark.Finder{}, r.list()
	for next.Adopt(r.Findings(), list); next.Pending(list); {
		must(t, next.Step(r.volume, list))
	}
	for _, rank := range []gc.Ranker{r.Ranker(), next.Ranker()} {
		for _, no := range removals {
			if no != dropped && rank(no).Class != gc.Routine {
				t.Errorf("checkpoint %d, before a log was removed, is %v", no, rank(no))
			}
		}
		if rank(dropped).Class != gc.Unusual || rank(1).Class != gc.Ordinary {
			t.Errorf("before the drop: %v; the empty volume: %v", rank(dropped), rank(1))
		}
	}
}

// Each step holds up the volume's snapshots, and between two the cleaner deletes checkpoints.
func TestBacklogGoesOneSecondAtATime(t *testing.T) {
	const rounds = 50
	r := newRig(t, 256*mib, nilfs.FormatOptions{})
	var removals, others []nilfs.CheckpointNo
	for range rounds {
		r.create(root, "log", 64<<10)
		removals = append(removals, r.sync(2*time.Minute))
		must(t, r.Unlink(root, "log"))
		others = append(others, r.sync(2*time.Minute))
		r.create(root, fmt.Sprint(len(others)), 0)
		r.sync(2 * time.Minute)
	}
	r.find()
	found := map[nilfs.CheckpointNo]bool{}
	next, list := landmark.Finder{Routine: func(l landmark.Landmark) { found[l.No] = true }}, r.list()
	for next.Adopt(landmark.Findings{Through: r.Findings().Through}, list); next.Pending(list); list = r.list() {
		before := len(found)
		if must(t, next.Step(r.volume, list)); len(found) > before+2 {
			t.Fatalf("one step found %d landmarks", len(found)-before)
		}
		if len(others) > 0 {
			must(t, r.volume.DeleteCheckpoints(others[len(others)-1:]))
			others = others[:len(others)-1]
		}
	}
	for _, no := range removals {
		if !found[no] {
			t.Errorf("checkpoint %d, before a log was removed, was not found", no)
		}
	}
}

func TestWorkFollowsTheSecondsAndNotTheCheckpoints(t *testing.T) {
	r := newRig(t, 4<<30, nilfs.FormatOptions{BlockSize: 1024})
	f := r.create(root, "f", 4)
	r.create(root, "victim", 4)
	for i := range 150_000 {
		_, err := r.SetAttr(f, nilfs.AttrChange{})
		if must(t, err); i == 100_123 {
			must(t, r.Unlink(root, "victim"))
		}
		r.sync(2 * time.Millisecond)
	}
	reads := 0
	r.dev.Hook(func(op memdev.Op, _ int64, _ []byte) error {
		if op == memdev.Read {
			reads++
		}
		return nil
	})
	list := r.list()
	listing := reads
	got, steps := r.find()
	if got != "100124: 1 file removed, 4 bytes" || steps > 305 || reads > 2*listing+10_000 {
		t.Errorf("found %q in %d steps and %d reads, where a listing takes %d", got, steps, reads, listing)
	}
	if reads = 0; r.Pending(list) || reads > 0 {
		t.Errorf("an idle volume has work left, or takes %d reads", reads)
	}
}
