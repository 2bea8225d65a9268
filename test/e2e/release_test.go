//go:build e2e

package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"testing"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/lab"
)

// releaseEnv names the source tree of a release, in a directory named after it.
const releaseEnv = "E2E_RELEASE"

// Scripts for a resident's pods. The file is the one that client.copied reads.
const (
	reportDigest = "cd /data/reports; sha256sum blob"
	writeReport  = "mkdir -p /data/reports; head -c 50000 /dev/urandom >/data/reports/blob; " + reportDigest
	syncReport   = writeReport + "; sync blob . .."
)

// upgradeFromRelease installs the release, and brings it to the checkout under a
// writer on each node. On the way it stops in each mix of versions that a rolling
// upgrade can have. Only the controller ever goes back to the release, since it
// stores nothing.
func upgradeFromRelease(t *testing.T) {
	d, source := driver(t), os.Getenv(releaseEnv)
	if source == "" {
		t.Fatalf("%s is not set: run `make e2e` or `make e2e-run`", releaseEnv)
	}
	released, current := filepath.Base(source), d.imageID(checkoutID)
	d.installRelease(source, released)
	var residents []*resident
	for _, n := range lab.Nodes {
		residents = append(residents, &resident{tenant: newTenant(t, anywhere), home: n})
	}
	// stage changes the cluster, and then has the residents work side by side.
	stage := func(name string, change func(client), work func(*resident)) {
		passed := t.Run(name, func(t *testing.T) {
			change(driver(t))
			var running sync.WaitGroup
			for _, r := range residents {
				running.Go(func() {
					t.Run(r.home.Backend, func(t *testing.T) {
						r.T = t
						work(r)
					})
				})
			}
			running.Wait()
		})
		if !passed {
			t.FailNow()
		}
	}

	stage("release", client.awaitDriver, (*resident).moveIn)
	shared := d.sharedKey()
	d.await(func() error { return d.listWith(lab.Kernel, shared) })
	stage("new_controller", func(d client) {
		d.setImage("deployment/nilfs-csi-controller", current, "controller")
		usePluginOf(d.T, source, inClusterDir("bin-"+released))
		d.awaitRollouts()
	}, func(r *resident) { r.useNodeAPI("new-controller") })
	stage("one_new_node", func(d client) {
		d.restartWithImage(d.podOn(lab.Kernel, "node"), current, "plugin", "cleaner")
		usePlugin(d.T)
		d.awaitDriver()
	}, func(r *resident) {
		r.restore("one-new-node", "released", otherNode[r.home], r.released)
		r.checkWriter()
	})
	stage("new_nodes", func(d client) {
		d.setImage("deployment/nilfs-csi-controller", released, "controller")
		d.setImage("daemonset/nilfs-csi-node", current, "plugin", "cleaner")
		d.awaitRollouts()
		usePlugin(d.T)
	}, func(r *resident) { r.useNodeAPI("new-nodes") })
	stage("upgraded", func(d client) {
		d.deploy(current)
		d.awaitRollouts()
		usePlugin(d.T)
		d.equal("the controller's image", d.get("deployment/nilfs-csi-controller", "..containers[0].image"), repository+":"+current)
		for _, n := range lab.Nodes {
			d.equal("the plugin's image", d.get("pod/"+d.podOn(n, "node"), ".spec.containers[0].image"), repository+":"+current)
			d.equal("the FUSE host's image", d.get("pod/"+d.podOn(n, "fuse"), ".spec.containers[0].image"), repository+":"+released)
		}
	}, func(r *resident) {
		r.useWhatTheReleaseLeft()
	})
	stage("keys_retired", func(d client) {
		d.awaitRetired(shared)
		usePlugin(d.T)
	}, func(r *resident) {
		r.restore("keys-retired", "released", otherNode[r.home], r.released)
		r.checkWriter()
		r.moveOut()
	})
	d.deploy(current, "--set=fuse.legacyPods=remove")
	d.awaitDriver()
}

// installRelease installs the image and chart of a source tree, in place of any driver.
func (c client) installRelease(source, tag string) {
	c.Helper()
	chart := chartArgsOf(source)
	c.must("", importSidecars(c.T, c.helm(append([]string{"template"}, chart...)...)))
	c.must("", importImage(c.T, repository+":"+tag, func(archive string) error {
		return exportImage(c.T, buildImage(c, source, "image-id-"+tag), tag, archive)
	}))
	// A kept cluster has a driver, and the release need not read what that has stored.
	if _, err := c.try("get", "daemonset/nilfs-csi-node"); err == nil {
		c.removeTenants()
		c.removeChart()
	}
	c.deployChart(chart, tag)
}

// setImage gives containers of an object the driver's image with a tag.
func (c client) setImage(object, tag string, containers ...string) {
	c.Helper()
	args := []string{"set", "image", object}
	for _, name := range containers {
		args = append(args, name+"="+repository+":"+tag)
	}
	c.kubectl(args...)
}

func (c client) awaitRollouts() {
	c.Helper()
	for _, object := range []string{"deployment/nilfs-csi-controller", "daemonset/nilfs-csi-node"} {
		c.kubectl("rollout", "status", timeoutFlag, object)
	}
	c.awaitDriver()
}

// restartWithImage changes the containers of one pod. The kubelet restarts them in
// place, and the pod's DaemonSet does not mind.
func (c client) restartWithImage(pod, tag string, containers ...string) {
	c.Helper()
	idOf := func(container string) string {
		return c.get("pod/"+pod, fmt.Sprintf(`.status.containerStatuses[?(@.name==%q)].containerID`, container))
	}
	old := map[string]string{}
	for _, name := range containers {
		old[name] = idOf(name)
	}
	c.setImage("pod/"+pod, tag, containers...)
	for _, name := range containers {
		c.await(func() error {
			if id := idOf(name); id == "" || id == old[name] {
				return fmt.Errorf("container %s of %s has not restarted", name, pod)
			}
			return nil
		})
	}
}

// resident is a tenant whose writer stays on one node throughout the upgrade.
type resident struct {
	tenant
	home lab.Node
	// released and present are the digests of the report in the snapshot
	// "released", and in the claim "data".
	released, present string
}

func (r *resident) moveIn() {
	r.apply(claim("data", "nilfs", "64Mi"), pod("writer", "data", writer, on(r.home)))
	r.awaitReady("writer")
	r.released = r.sh("writer", writeReport)
	r.snapshot("released", "data")
	r.present = r.sh("writer", syncReport)
	r.checkWriter()
}

// useNodeAPI makes each kind of call between the controller and a node, and
// between nodes. The objects that it makes have name in theirs.
func (r *resident) useNodeAPI(name string) {
	// The report has not changed since before the last rollout, so the cleaner's
	// thinning of checkpoints cannot change what this moment shows.
	past := r.present
	var at string
	at, r.present, _ = strings.Cut(r.sh("writer", "date -u +%FT%TZ; sleep 2; "+syncReport), "\n")
	r.apply(snapshotAt(name, "csi.nilfs.io/at: '"+at+"'"))
	r.provision("empty-"+name, r.home)
	r.awaitSnapshot(name)
	r.restore(name, name, otherNode[r.home], past)
	r.find(`data +`+regexp.QuoteMeta(r.home.Name)+` +`+r.home.Backend+` +64 MiB`, r.nilfs("status", "data"))
	r.checkWriter()
}

// useWhatTheReleaseLeft restores the release's snapshot, and takes one of the mount
// that the release made. On the FUSE node both need the release's FUSE processes.
func (r *resident) useWhatTheReleaseLeft() {
	r.apply(claim("released", "nilfs", "64Mi", fromSnapshot("released")), pod("released", "released", idle, on(r.home)))
	r.present = r.sh("writer", writeReport)
	r.snapshot("upgraded", "data")
	r.restore("upgraded", "upgraded", r.home, r.present)
	r.awaitReady("released")
	r.equal("the release's snapshot", r.sh("released", reportDigest), r.released)
	r.checkWriter()
}

// moveOut ends the mounts, so that the release's FUSE pods can go.
func (r *resident) moveOut() {
	r.remove("pod/writer", "pod/released")
	for _, name := range []string{"data", "released"} {
		r.awaitUnstaged(r.volume(name))
	}
}

// provision makes a claim on a node, with no pod. Each of more is a line of its spec.
func (r *resident) provision(name string, n lab.Node, more ...string) {
	r.Helper()
	r.apply(claim(name, "nilfs", "64Mi", more...))
	r.kubectl("annotate", "pvc/"+name, "volume.kubernetes.io/selected-node="+n.Name)
	r.equal("the node of the claim "+name, r.volume(name).node.Name, n.Name)
}

// restore makes a claim from a snapshot, and reads it with `kubectl nilfs`, which
// is quicker than a pod.
func (r *resident) restore(name, snapshot string, n lab.Node, want string) {
	r.Helper()
	r.provision(name, n, fromSnapshot(snapshot))
	// Just after a rollout, the API server may still try a controller that is gone.
	r.await(func() error {
		_, err := r.tryNilfs("", "status", name)
		return err
	})
	r.equal("the restore of the snapshot "+snapshot, r.copied(name, newest(r.tenant, name)), want)
}

// checkWriter shows that the writer goes on, and has met no error: any would have restarted it.
func (r *resident) checkWriter() {
	r.Helper()
	r.checkJournal(r.synced())
	r.equal("the writer's restarts", r.get("pod/writer", ".status.containerStatuses[0].restartCount"), "0")
}
