package moves

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"net/url"
	"os"
	"path/filepath"
	"reflect"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"golang.org/x/sys/unix"
	"google.golang.org/grpc/codes"

	"github.com/nilfs-csi/nilfs-csi/internal/api/kubectlapi"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/drivertest"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/testenv"
)

type spec = drivertest.Spec

var scenarios = []func(rig){
	moveKeepsSnapshotsHistoryAndArchive,
	moveSurvivesAKillAtEveryStep,
	copiesResume,
	moveCanBeCalledOff,
	blockVolumeMoves,
	drainMovesAPodsClaimsTogether,
	drainWaitsForANodeThatFits,
	drainCanBeCalledOff,
	failoverTakesTheStandby,
	failoverTakesTheArchive,
	standbyOfAFullAndBusyClaim,
	lostNodeIsReplacedAndReleased,
}

func TestMoves(t *testing.T) {
	w := newWorld(t)
	for _, s := range scenarios {
		name := runtime.FuncForPC(reflect.ValueOf(s).Pointer()).Name()
		// A failure may leave the cluster in any state.
		if !t.Run(name[strings.LastIndex(name, ".")+1:], func(t *testing.T) {
			r := rig{w, t}
			for _, p := range append(r.nodes(), r.controller) {
				p.Use(t)
			}
			r.awaitNodes()
			s(r)
		}) {
			break
		}
	}
	for _, p := range append(w.nodes(), w.controller) {
		p.Use(t)
	}
}

// past is what a claim has been through.
type past struct {
	*claim
	snapshot string
	moments  []kubectlapi.Resolved
}

// makePast leaves a state in each of three seconds, and a snapshot of the second.
func makePast(c *claim) (p past) {
	for i := range 3 {
		c.volume.WriteSynced("state", strconv.Itoa(i))
		if p.moments = append(p.moments, c.resolve("now")); i == 1 {
			p.snapshot = c.snapshot("second")
		}
		time.Sleep(time.Second)
	}
	p.claim = c
	return p
}

func (c *claim) resolve(at string) (r kubectlapi.Resolved) {
	c.t.Helper()
	c.await(func() error {
		reply, err := c.server.Try("GET", kubectlapi.OpResolve.Route("shop", c.name)+"?at="+url.QueryEscape(at), "")
		if err != nil {
			return err
		}
		return json.NewDecoder(&kubectlapi.FrameReader{From: bytes.NewReader(reply)}).Decode(&r)
	})
	return r
}

func (c *claim) read(file, at string) string {
	c.t.Helper()
	dir := c.t.TempDir()
	c.nilfs("cp", c.name+":"+file, dir, "--at", at)
	content, err := os.ReadFile(filepath.Join(dir, file))
	c.must(err)
	return string(content)
}

// check restores the snapshot on a node, and reads each moment by its number and by its time.
func (p past) check(restoreOn *process) {
	p.t.Helper()
	for i, m := range p.moments {
		number := fmt.Sprint("cp:", m.Checkpoint)
		if got := p.resolve(number).Point; got != m.Point {
			p.t.Errorf("%v has become %v", m.Point, got)
		}
		for _, at := range []string{number, m.Time.Add(time.Second).Format(time.RFC3339)} {
			if got := p.read("state", at); got != strconv.Itoa(i) {
				p.t.Errorf("at %s the state is %s, not %d", at, got, i)
			}
		}
	}
	restored := p.rig.claim(spec{Name: p.name + "-restored", From: p.snapshot}, restoreOn)
	restored.mount(restoreOn).Expect("state", "1")
	restored.remove()
}

func (r rig) archivedUntil(c *claim, written time.Time) {
	r.t.Helper()
	r.await(func() error {
		s := ask[kubectlapi.Status](r, "status", c.name).Archive
		return unless(s != nil && s.Current.After(written), "the archive is at %+v", s)
	})
}

func moveKeepsSnapshotsHistoryAndArchive(r rig) {
	c := r.claim(spec{Name: "kept"}, r.a, "archive", "main", "archiveInterval", "1s", "keepDeleted", "1h")
	p := r.run(r.a, "", c)
	r.must(unix.Setxattr(c.volume.Target, "user.note", []byte("kept"), 0))
	history := makePast(c)
	group, err := r.a.TryGroup("group", c.volume)
	r.must(err)
	r.archivedUntil(c, time.Now())
	r.refuses("there is no such node", "move", c.name, "--node=z")
	r.nilfs("move", c.name, "--node=b", "--wait=false")
	p.awaitHeld()
	c.volume.Write("late", "not even synced")
	p.stop()
	if out := r.nilfs("move", c.name, "--node=b"); out != "kept is on b." {
		r.t.Errorf("it says %q", out)
	}
	p.awaitGone()
	c.awaitOn(r.b)
	c.awaitNothingOn(r.a)
	r.a.Refused(r.a.Volume(c.volume.ID, c.volume.Access).Stage(), codes.NotFound)
	c.mount(r.b).Expect("late", "not even synced")
	if size, err := unix.Getxattr(c.volume.Target, "user.note", nil); size != len("kept") {
		r.t.Errorf("the attribute has %d bytes: %v", size, err)
	}
	r.awaitEvent(c.name, "Moved", "from a to b")

	// Nothing needs the node where it was made, nor the placement.
	r.a.kill()
	r.controller.kill()
	r.do("DELETE", "/api/v1/namespaces/"+home+"/configmaps?labelSelector="+kubectlapi.PlacementLabel, "")
	r.controller.start()
	history.check(r.c)
	r.await(func() error { return r.b.DropGroup(group) })
	if marks := c.volume.Marks(); len(marks) != 1 {
		r.t.Errorf("after the group's deletion the snapshots are %v", marks)
	}
	later := c.snapshot("later")
	_, err = c.volume.Expand(48 * mib)
	r.must(err)
	r.archivedUntil(c, time.Now())
	if archives := ask[kubectlapi.Archives](r, "archives", c.name).Archives; len(archives) != 1 {
		r.t.Errorf("it has the archives %+v", archives)
	}
	r.a.start()

	c.unmount()
	r.nilfs("move", c.name, "--node=a")
	c.mount(r.a)
	history.check(r.a)
	listed, err := r.controller.ListSnapshots(r.t.Context(), &csi.ListSnapshotsRequest{SourceVolumeId: c.volume.ID})
	if r.must(err); len(listed.GetEntries()) != 2 || !strings.Contains(listed.String(), later) || !strings.Contains(listed.String(), history.snapshot) {
		r.t.Errorf("its snapshots are %v", listed)
	}
	r.must(c.volume.Modify(map[string]string{"keepDeleted": "0"}))
	c.remove(history.snapshot, later)
}

// watchOwners fails the test if two nodes ever have the volume at once, or none has an image.
func (c *claim) watchOwners() (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	var watching sync.WaitGroup
	watching.Go(func() {
		for ; ctx.Err() == nil; time.Sleep(time.Millisecond) {
			// The volume goes from a to b, so in this order a change between the looks does no harm.
			if c.has(c.b, "volume.json") && c.has(c.a, "volume.json") || !c.has(c.a, "volume.img") && !c.has(c.b, "volume.json") {
				c.t.Error("the volume has two owners, or none")
				return
			}
		}
	})
	return func() {
		cancel()
		watching.Wait()
	}
}

// moveSurvivesAKillAtEveryStep kills one process after each write of the controller to the API
// server, before the controller hears of its success, and as each record on a node changes.
func moveSurvivesAKillAtEveryStep(r rig) {
	for name, victim := range map[string]*process{"controller": r.controller, "source": r.a, "target": r.b} {
		c := r.claim(spec{Name: "kill-" + name}, r.a)
		p := r.run(r.a, "", c)
		history, stopWatching, stopWriting := makePast(c), c.watchOwners(), journal(c.volume)
		var mu sync.Mutex
		var steps []string
		kill := func(step string) {
			mu.Lock()
			defer mu.Unlock()
			steps = append(steps, step)
			victim.restart()
		}
		r.wrote.Store(&kill)
		ctx, cancel := context.WithCancel(context.Background())
		var killing sync.WaitGroup
		for step, reached := range map[string]func() bool{
			"copy made": func() bool { return c.has(r.b, "standby.json") }, "handed over": func() bool { return !c.has(r.a, "volume.json") },
			"taken over": func() bool { return c.has(r.b, "volume.json") }, "copy removed": func() bool { return !c.has(r.a, "") },
		} {
			killing.Go(func() {
				for !reached() {
					if time.Sleep(time.Millisecond); ctx.Err() != nil {
						return
					}
				}
				kill(step)
			})
		}
		r.t.Cleanup(func() {
			cancel()
			killing.Wait()
			stopWatching()
			_, _ = stopWriting() // a test that has come so far has looked at it
			r.wrote.Store(nil)
		})
		r.nilfs("move", c.name, "--node=b", "--wait=false")
		p.awaitHeld()
		lines, err := stopWriting()
		r.must(err)
		p.stop()
		p.awaitGone()
		c.awaitOn(r.b)
		c.awaitNothingOn(r.a)
		killing.Wait()
		r.wrote.Store(nil)
		stopWatching()
		mu.Lock()
		r.t.Logf("The %s was killed after: %s.", name, strings.Join(steps, ", "))
		if !slices.Contains(steps, "DELETE persistentvolumes") || len(steps) < 15 {
			r.t.Error("those are not all the steps")
		}
		mu.Unlock()
		c.mount(r.b).Expect("journal", lines)
		history.check(r.b)
		c.unmount()
		c.volume.Check()
		c.remove(history.snapshot)
	}
}

// arrived gives how much a node has of the streams that are under way.
func arrived(n *process) (bytes int64) {
	files, _ := filepath.Glob(filepath.Join(n.Pool, "partial", "*"))
	for _, path := range files {
		if info, err := os.Stat(path); err == nil {
			bytes += info.Size()
		}
	}
	return bytes
}

// copiesResume interrupts a copy each time that a part of it has arrived, so one that began again would never end.
func copiesResume(r rig) {
	const size, part = 8 * mib, 2 * mib
	c, content := r.claim(spec{Name: "resumed"}, r.a), drivertest.Noise(size)
	c.mount(r.a).WriteSynced("blob", content)
	snapshot := c.snapshot("whole")
	c.unmount()
	r.nilfs("forget", c.name, "--before=now", "--yes")
	setRate := func(rate int64) {
		for _, n := range []*process{r.a, r.b} {
			n.Rate = rate
			n.restart()
		}
	}
	setRate(part)
	defer setRate(0)
	interrupted := func(copying func()) {
		ctx, cancel := context.WithCancel(context.Background())
		var killing sync.WaitGroup
		kills := 0
		killing.Go(func() {
			for had := int64(0); ctx.Err() == nil; time.Sleep(5 * time.Millisecond) {
				switch has := arrived(r.b); {
				case has < had:
					if had < size-2*part {
						r.t.Errorf("of %d bytes, %d are left", had, has)
					}
					return
				case has > had+part:
					[]*process{r.a, r.b}[kills%2].restart()
					had, kills = has, kills+1
				}
			}
		})
		defer killing.Wait()
		defer cancel()
		copying()
		cancel()
		if killing.Wait(); kills < 2 {
			r.t.Errorf("it was interrupted %d times", kills)
		}
	}
	interrupted(func() {
		restored := r.claim(spec{Name: "resumed-restore", From: snapshot}, r.b)
		restored.mount(r.b).Expect("blob", content)
		restored.remove()
	})
	interrupted(func() { r.nilfs("move", c.name, "--node=b") })
	c.mount(r.b).Expect("blob", content)
	c.remove(snapshot)
}

func moveCanBeCalledOff(r rig) {
	c, other := r.claim(spec{Name: "cancelled"}, r.a), r.claim(spec{Name: "beside"}, r.a)
	p := r.run(r.a, `"nodeSelector": {"topology.kubernetes.io/zone": "east"},`, c, other)
	c.volume.WriteSynced("file", "stays")
	r.refuses("is not moving", "move", c.name, "--cancel")
	moving := ask[[]kubectlapi.Placement](r, "move", c.name, "--wait=false")
	if len(moving) != 2 || moving[0].Target != "b" || moving[1].Target != "b" {
		r.t.Fatalf("it moves %+v", moving)
	}
	p.awaitHeld()
	r.nilfs("move", other.name, "--cancel")
	other.awaitNothingOn(r.b)

	// With the target gone, the volume that is being handed over comes back.
	r.await(func() error { return unless(c.has(r.b, "standby.json"), "there is no copy") })
	r.b.kill()
	p.stop()
	p.awaitGone()
	c.mount(r.a).Expect("file", "stays")
	r.nilfs("move", c.name, "--cancel")
	r.b.start()
	c.awaitNothingOn(r.b)
	r.await(func() error {
		return unless(!strings.Contains(r.placements(), c.volume.ID), "a volume that has never moved keeps its placement")
	})
	c.remove()
	other.remove()
}

func blockVolumeMoves(r rig) {
	testenv.Need(r.t, testenv.Loop)
	c, content := r.claim(spec{Name: "disk", Access: drivertest.Access{Block: true}}, r.a), drivertest.Noise(mib)
	r.must(os.WriteFile(c.mount(r.a).Target, []byte(content), 0))
	r.nilfs("move", c.name, "--node=c", "--wait=false")
	c.unmount()
	c.awaitOn(r.c)
	got, err := os.ReadFile(c.mount(r.c).Target)
	if r.must(err); len(got) != 32*mib || string(got[:mib]) != content {
		r.t.Errorf("the disk has %d bytes, or other ones", len(got))
	}
	c.remove()
}
