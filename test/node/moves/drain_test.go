package moves

import (
	"strings"
	"time"

	"github.com/container-storage-interface/spec/lib/go/csi"
)

func drainMovesAPodsClaimsTogether(r rig) {
	data, logs := r.claim(spec{Name: "data"}, r.a, "onDrain", "move"), r.claim(spec{Name: "logs"}, r.a, "onDrain", "move")
	const away = `"affinity": {"podAntiAffinity": {"requiredDuringSchedulingIgnoredDuringExecution":
[{"topologyKey": "kubernetes.io/hostname", "labelSelector": {"matchLabels": {"app": "db"}}}]}},`
	twin := r.claim(spec{Name: "twin"}, r.b)
	neighbour := r.run(r.b, "", twin)

	// Neither a cordon, nor a deletion on a cordoned node, nor an eviction from an open one is a drain.
	for _, cordoned := range []bool{true, false} {
		p := r.run(r.a, away, data, logs)
		p.awaitHeld()
		if r.cordon(cordoned, r.a); cordoned {
			p.stop()
		} else {
			time.Sleep(time.Second) // for the controller to see it
			p.evict()
		}
		p.awaitGone()
	}
	if moves := r.events(data.name, "Moving"); len(moves) > 0 {
		r.t.Fatal(moves)
	}

	p := r.run(r.a, away, data, logs)
	data.volume.Write("file", "data")
	logs.volume.Write("file", "logs")
	p.awaitHeld()
	r.cordon(true, r.a)
	defer r.cordon(false, r.a)
	p.evict()
	p.awaitGone()
	// The drain has returned, and the node may be switched off.
	r.a.kill()
	for _, c := range p.claims {
		if !c.has(r.c, "volume.json") {
			r.t.Fatalf("the pod is gone before %s is safe", c.name)
		}
		c.awaitOn(r.c)
		c.mount(r.c).Expect("file", c.name)
	}
	r.a.start()
	neighbour.stop()
	for _, c := range []*claim{data, logs, twin} {
		c.remove()
	}
}

func drainWaitsForANodeThatFits(r rig) {
	c := r.claim(spec{Name: "picky"}, r.a, "onDrain", "move")
	p := r.run(r.a, `"nodeSelector": {"topology.kubernetes.io/zone": "east"},`, c)
	p.awaitHeld()
	r.do("PATCH", "/api/v1/nodes/b/status", `{"status": {"allocatable": {"cpu": "500m"}}}`)
	r.cordon(true, r.a)
	p.evict()
	r.awaitEvent(c.name, "NoNodeFits", "b: it has too little cpu")
	r.awaitEvent(c.name, "NoNodeFits", "c: it does not match the node selector")
	_, err := p.get()
	r.must(err)
	r.cordon(false, r.a)
	p.awaitGone()
	r.do("PATCH", "/api/v1/nodes/b/status", `{"status": {"allocatable": {"cpu": "2"}}}`)

	fixed := r.claim(spec{Name: "fixed"}, r.a)
	p = r.run(r.a, "", c, fixed)
	p.awaitHeld()
	r.cordon(true, r.a)
	p.evict()
	r.awaitEvent(c.name, "NoNodeFits", "also has the claim fixed, which cannot follow")
	r.cordon(false, r.a)
	p.awaitGone()
	c.remove()
	fixed.remove()
}

func drainCanBeCalledOff(r rig) {
	// Each claim alone would fit on either node.
	room, err := r.controller.GetCapacity(r.t.Context(), &csi.GetCapacityRequest{AccessibleTopology: topology(r.b), Parameters: map[string]string{"provisioning": "thin"}})
	r.must(err)
	var large []*claim
	for _, name := range []string{"one", "other"} {
		large = append(large, r.claim(spec{Name: name, Size: room.GetAvailableCapacity() * 6 / 10 &^ (mib - 1)}, r.a, "onDrain", "move", "provisioning", "thin"))
	}
	p := r.run(r.a, "", large...)
	p.awaitHeld()
	r.cordon(true, r.a)
	p.evict()
	r.awaitEvent(p.name, "NoNodeFits", "it has room for claims of")
	r.cordon(false, r.a)
	p.awaitGone()

	// This pod's volume is never unmounted, so it cannot be handed over.
	c := r.claim(spec{Name: "stuck"}, r.a, "onDrain", "move")
	p = r.run(r.a, "", c)
	p.awaitHeld()
	r.cordon(true, r.a)
	p.claims = nil
	p.evict()
	r.await(func() error {
		return unless(strings.Contains(r.placements(), `"handOver":true`), "nothing is being handed over")
	})
	r.cordon(false, r.a)
	p.awaitGone()
	r.awaitEvent(c.name, "MoveCalledOff", "keeps the volume")
	c.awaitNothingOn(r.b, r.c)
	c.volume.WriteSynced("file", "still here")
	for _, c := range append(large, c) {
		c.remove()
	}
}
