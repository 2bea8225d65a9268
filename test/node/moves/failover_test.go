package moves

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"google.golang.org/grpc/codes"

	"github.com/nilfs-csi/nilfs-csi/internal/api/kubectlapi"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/drivertest"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

// takeAside brings back what a failover has set aside, and mounts it.
func (c *claim) takeAside(n *process) *claim {
	c.t.Helper()
	c.awaitEvent(c.name, "SetAside", "kubectl nilfs undelete "+c.name)
	listed := ask[kubectlapi.Deleted](c.rig, "deleted").Claims
	if len(listed) != 1 || !listed[0].SetAside || listed[0].Node != n.NodeID {
		c.t.Fatalf("the deleted claims are %+v", listed)
	}
	aside := &claim{c.rig, c.name + "-aside", n.Volume(listed[0].Volume, c.volume.Access)}
	c.nilfs("undelete", c.name, "--to", aside.name)
	aside.mount(n)
	return aside
}

// failoverTakesTheStandby cuts a node off while its pod goes on writing.
func failoverTakesTheStandby(r rig) {
	c := r.claim(spec{Name: "cut"}, r.a, "standby", "true")
	p := r.run(r.a, "", c)
	if on := c.awaitStandby(); on != r.c {
		r.t.Fatalf("the standby is on %s, in the zone of the volume", on.NodeID)
	}
	history := makePast(c)

	// A checkpoint that the standby has left out arrives when it becomes a snapshot.
	time.Sleep(time.Until(time.Now().Truncate(time.Second).Add(time.Second)))
	r.c.kill()
	var unsent nilfs.CheckpointNo
	for i := range 20 {
		c.volume.WriteSynced("passing", strconv.Itoa(i))
		r.must(volume.Image(c.volume.Image).Sync())
		if i == 0 {
			opened, err := volume.Image(c.volume.Image).OpenPast(r.t.Context(), 0)
			r.must(err)
			unsent = opened.Checkpoint()
			r.must(opened.Close())
		}
	}
	r.c.start()
	c.awaitStandby()
	opened, err := volume.Image(c.volume.Image).Open(r.t.Context())
	r.must(err)
	r.must(errors.Join(opened.Mark(r.t.Context(), unsent, true), opened.Close()))
	c.awaitStandby()
	r.c.Refused(r.c.Volume(c.volume.ID, c.volume.Access).Stage(), codes.Unavailable, "only a copy")
	r.refuses("use kubectl nilfs move", "failover", c.name, "--yes")

	r.a.kill()
	stale := c.volume
	stale.WriteSynced("state", "lost")
	r.must(volume.Image(stale.Image).Sync())
	lost, err := volume.Image(stale.Image).OpenPast(r.t.Context(), 0)
	r.must(errors.Join(err, lost.Close()))
	if out := r.nilfs("failover", c.name, "--yes"); !regexp.MustCompile(`from a to c.* Up to \d+ seconds`).MatchString(out) {
		r.t.Errorf("it says %q", out)
	}
	r.awaitEvent(c.name, "FailedOver", "seconds of writes are lost")
	p.awaitGone()
	c.awaitOn(r.c)
	c.mount(r.c).Expect("state", "2")
	for i := range 30 {
		c.volume.WriteSynced("after", strconv.Itoa(i))
		r.must(volume.Image(c.volume.Image).Sync())
	}
	if got := c.read("passing", fmt.Sprint("cp:", unsent)); got != "0" {
		r.t.Errorf("the late snapshot has %q", got)
	}
	r.refuses("cp:", "cp", c.name+":state", r.t.TempDir(), "--at", fmt.Sprint("cp:", lost.Checkpoint()))
	history.check(r.b)
	c.awaitStandby(r.a)

	// The node comes back before any controller can tell it.
	r.controller.kill()
	r.a.start()
	r.await(func() error { return cmp.Or(stale.Unpublish(), stale.Unstage()) })
	r.a.Refused(stale.Stage(), codes.Unavailable, "c has it in epoch 1")
	r.controller.start()
	aside := c.takeAside(r.a)
	aside.volume.Expect("state", "lost")
	c.volume.Expect("state", "2")
	aside.remove()
	c.remove(history.snapshot)
}

func failoverTakesTheArchive(r rig) {
	c, bare := r.claim(spec{Name: "archived"}, r.b, "archive", "main", "archiveInterval", "1s"), r.claim(spec{Name: "bare"}, r.b)
	p, content := r.run(r.b, `"nodeSelector": {"topology.kubernetes.io/zone": "east"},`, c), drivertest.Noise(20*mib)
	c.volume.WriteSynced("blob", drivertest.Noise(20*mib))
	r.archivedUntil(c, time.Now())

	// The node that will take it still has a whole copy, from a move that was called off.
	r.nilfs("move", c.name, "--node=a", "--wait=false")
	p.awaitHeld()
	r.a.kill()
	r.nilfs("move", c.name, "--cancel")
	c.volume.WriteSynced("blob", content)
	r.archivedUntil(c, time.Now())
	r.b.kill()
	c.volume.WriteSynced("lost", "yes")
	stale := c.volume
	r.refuses("has no standby, and it has no archive", "failover", bare.name, "--yes")
	r.controller.kill()
	r.outOfService(r.b, true)
	r.a.start()
	r.c.kill()
	r.controller.start()
	c.awaitOn(r.a)
	r.c.start()
	p.awaitGone()
	r.awaitEvent(c.name, "FailedOver", "its archive")
	c.mount(r.a).Expect("blob", content)
	c.volume.WriteSynced("later", "archived too")
	r.archivedUntil(c, time.Now())

	// It is still mounted when its node learns of the failover.
	r.outOfService(r.b, false)
	r.b.start()
	r.await(func() error { return unless(c.has(r.b, "deleted.json"), "the old node still serves it") })
	r.b.Refused(stale.At("another").Publish(), codes.NotFound)
	r.await(func() error { return cmp.Or(stale.Unpublish(), stale.Unstage()) })
	aside := c.takeAside(r.b)
	aside.volume.Expect("lost", "yes")
	for _, c := range []*claim{aside, c, bare} {
		c.remove()
	}
}

// standbyOfAFullAndBusyClaim writes several times what the standby's image can hold.
func standbyOfAFullAndBusyClaim(r rig) {
	const size, files = 64 * mib, 100
	c := r.claim(spec{Name: "busy", Size: size}, r.a, "standby", "true")
	v, want := c.mount(r.a), map[string]string{}
	write := func(i int) {
		name := strconv.Itoa(i % files)
		want[name] = drivertest.Noise(size * 8 / 10 / files)
		v.WriteSynced(name, want[name])
	}
	for i := range files {
		write(i)
	}
	on, longest := c.awaitStandby(), int64(0)
	for i := range 12 * files {
		if write(i * 7); i%(files/2) == 0 {
			longest = max(longest, ask[kubectlapi.Status](r, "status", c.name).Standby.Lag)
		}
		time.Sleep(10 * time.Millisecond)
	}
	c.awaitStandby()
	info, err := os.Stat(on.Volume(v.ID, v.Access).Image)
	if r.must(err); info.Size() > 6*size {
		r.t.Errorf("the standby has grown to %d MiB", info.Size()/mib)
	}
	r.t.Logf("The standby has %d MiB, and was up to %d s behind.", info.Size()/mib, longest)

	// It moves to its standby, and the two change places.
	c.unmount()
	r.nilfs("move", c.name)
	c.awaitOn(on)
	on.Volume(v.ID, v.Access).Check()
	c.mount(on)
	for name, content := range want {
		c.volume.Expect(name, content)
	}
	if back := c.awaitStandby(); back != r.a {
		r.t.Errorf("the standby is on %s", back.NodeID)
	}
	r.must(c.volume.Modify(map[string]string{"standby": "false"}))
	c.awaitNothingOn(r.a)
	c.remove()
}

// lostNodeIsReplacedAndReleased comes last, since the node c does not come back.
func lostNodeIsReplacedAndReleased(r rig) {
	guarded, owned := r.claim(spec{Name: "guarded"}, r.a, "standby", "true"), r.claim(spec{Name: "owned"}, r.c, "standby", "true")
	left, came, stayed := r.claim(spec{Name: "left"}, r.c), r.claim(spec{Name: "came"}, r.a), r.claim(spec{Name: "stayed"}, r.c)
	r.nilfs("move", left.name, "--node=a")
	r.nilfs("move", came.name, "--node=c")
	guarded.awaitStandby(r.b)
	standby := owned.awaitStandby()
	r.c.kill()
	r.refuses("still exists", "release-node", "c")
	r.do("DELETE", "/api/v1/nodes/c", "")
	guarded.awaitStandby(r.c)

	// A Node's deletion is nobody's word.
	if owned.has(standby, "volume.json") {
		r.t.Fatal("a volume has failed over by itself")
	}
	var released []string
	for _, l := range ask[[]struct{ User string }](r, "release-node", "c", "--yes") {
		released = append(released, strings.TrimPrefix(l.User, "persistentvolumeclaim shop/"))
	}
	if slices.Sort(released); !slices.Equal(released, []string{came.name, stayed.name}) {
		r.t.Errorf("it has released %q", released)
	}
	r.nilfs("failover", owned.name, "--yes")
	owned.awaitOn(standby)
}
