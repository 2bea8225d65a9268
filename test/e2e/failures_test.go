//go:build e2e

package e2e

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/lab"
)

// writer appends numbered lines to a journal, and prints each number once it
// is synced. It keeps the file open, as a database would, and any error ends it.
const writer = `cd /data; exec 3>>journal; sync .; n=$(wc -l <journal)
while :; do n=$((n + 1)); echo $n >&3; sync journal; echo $n; sleep 1; done`

func (u tenant) startWriter() {
	u.Helper()
	u.apply(claim("data", "nilfs", "64Mi"), pod("writer", "data", writer))
}

// synced gives the last number that the writer has printed.
func (u tenant) synced() (n int) {
	u.Helper()
	u.await(func() error {
		last, err := u.try("logs", "writer", "--tail=1")
		if err == nil {
			n, err = strconv.Atoi(last)
		}
		return err
	})
	return n
}

// checkJournal waits for the writer to get further, and wants every line up to there.
func (u tenant) checkJournal(synced int) {
	u.Helper()
	u.await(func() error {
		if now := u.synced(); now <= synced {
			return fmt.Errorf("the writer is still at %d", now)
		}
		return nil
	})
	u.sh("writer", fmt.Sprintf("seq %d >/tmp/want; head -n %[1]d /data/journal | diff /tmp/want -", synced+1))
}

// resumedAfter shows that a restarted writer found the synced lines, and did not
// merely write them again.
func (u tenant) resumedAfter(synced int) {
	u.Helper()
	first, _, _ := strings.Cut(u.kubectl("logs", "writer"), "\n")
	if n, err := strconv.Atoi(first); err != nil || n <= synced {
		u.Fatalf("line %d was synced, but the writer started again with %q", synced, first)
	}
}

// kill ends a container's process with SIGKILL, and gives a wait for its return.
func (c client) kill(n lab.Node, pod, container string) (awaitRestart func()) {
	c.Helper()
	status := fmt.Sprintf(`.status.containerStatuses[?(@.name==%q)]`, container)
	old := c.get("pod/"+pod, status+".containerID")
	c.onNode(n, "ctr -n k8s.io tasks kill --signal KILL "+strings.TrimPrefix(old, "containerd://"))
	return func() {
		c.Helper()
		c.await(func() error {
			if c.get("pod/"+pod, status+".containerID") == old {
				return fmt.Errorf("container %s of %s has not restarted", container, pod)
			}
			return nil
		})
	}
}

func restartsAndUpgrade(t *testing.T) {
	d, users := driver(t), tenants(t)
	for _, u := range users {
		u.startWriter()
	}
	for _, u := range users {
		u.awaitReady("writer")
		u.checkJournal(0)
	}
	keys := d.get("secret/nilfs-csi-ca", ".data")

	var restarts []func()
	for _, n := range lab.Nodes {
		plugin := d.podOn(n, "node")
		restarts = append(restarts, d.kill(n, plugin, "plugin"), d.kill(n, plugin, "cleaner"))
		for controller := range strings.FieldsSeq(d.kubectl("get", "pods", "--selector=app.kubernetes.io/component=controller",
			"--field-selector=spec.nodeName="+n.Name, "--output=jsonpath={.items[*].metadata.name}")) {
			restarts = append(restarts, d.kill(n, controller, "controller"))
		}
	}
	for _, awaitRestart := range restarts {
		awaitRestart()
	}
	for _, u := range users {
		u.checkJournal(u.synced())
	}

	onFUSE := users[slices.IndexFunc(users, func(u tenant) bool { return u.node == lab.FUSE })]
	onFUSE.startDiskWriter()
	servers := onFUSE.servers()
	old := d.deployedTag()
	id, _, _ := strings.Cut(old, "-")
	tag := fmt.Sprint(id, "-", time.Now().Unix())
	for _, n := range lab.Nodes {
		d.onNode(n, fmt.Sprintf("ctr -n k8s.io images tag --local %[1]s:%[2]s %[1]s:%[3]s", repository, old, tag))
	}
	d.deploy(tag)
	d.awaitDriver()
	onFUSE.checkTakenOver(servers)
	for _, u := range users {
		d.equal("the FUSE servers' image", d.get("pod/"+d.podOn(u.node, fuseComponent), ".spec.containers[0].image"), repository+":"+tag)
		d.equal("the plugin's image", d.get("pod/"+d.podOn(u.node, "node"), ".spec.containers[0].image"), repository+":"+tag)
		u.snapshot("after", "data")
		u.checkJournal(u.synced())
		u.equal("the writer's restarts", u.get("pod/writer", ".status.containerStatuses[0].restartCount"), "0")
	}
	if keys == "" || d.get("secret/nilfs-csi-ca", ".data") != keys {
		t.Error("the upgrade did not keep the node API's keys")
	}
}

// reboot resets nodes, and waits until their kubelets have reported anew.
func (c client) reboot(nodes ...lab.Node) {
	c.Helper()
	boots := map[lab.Node]string{}
	for _, n := range nodes {
		boots[n], _ = c.try("get", "node/"+n.Name, "--output=jsonpath={.status.nodeInfo.bootID}") // empty for a deleted node
		c.must("", n.Reset(c.Context()))
	}
	for _, n := range nodes {
		c.await(func() error {
			boot, err := c.try("get", "node/"+n.Name, "--output=jsonpath={.status.nodeInfo.bootID}")
			if err == nil && boot == boots[n] {
				return fmt.Errorf("node %s has not booted again", n.Backend)
			}
			return err
		})
	}
}

func powerCut(t *testing.T) {
	d, users := driver(t), tenants(t)
	for _, u := range users {
		u.startWriter()
	}
	digests, synced := map[lab.Node]string{}, map[lab.Node]int{}
	for _, u := range users {
		u.awaitReady("writer")
		u.checkJournal(2)
	}
	for _, u := range users {
		digests[u.node], synced[u.node] = u.sh("writer", writeSynced), u.synced()
		u.must("", u.node.Halt(t.Context()))
	}
	d.reboot(lab.Nodes...)
	for _, u := range users {
		u.awaitField("pod/writer", ".status.containerStatuses[0].restartCount", "1")
		u.awaitReady("writer")
		u.checkJournal(synced[u.node])
		u.resumedAfter(synced[u.node])
		u.equal("the synced file", u.sh("writer", digest), digests[u.node])
	}
	d.awaitDriver()
}

func nodeGone(t *testing.T) {
	for i, gone := range lab.Nodes {
		if !t.Run(gone.Backend, func(t *testing.T) { loseNode(t, gone, lab.Nodes[1-i]) }) {
			return
		}
	}
}

// keepOneOff sees to it that a component has a pod on another node than n.
// Kubernetes spreads new pods, but moves none back to a node that has returned.
func (c client) keepOneOff(n lab.Node, component string) {
	c.Helper()
	elsewhere := func() bool {
		return c.kubectl("get", "pods", "--output=name", "--selector=app.kubernetes.io/component="+component,
			"--field-selector=status.phase=Running,spec.nodeName!="+n.Name) != ""
	}
	if elsewhere() {
		return
	}
	c.kubectl("cordon", n.Name)
	c.remove("pod/" + c.podOn(n, component))
	c.await(func() error {
		if !elsewhere() {
			return fmt.Errorf("no %s runs on another node yet", component)
		}
		return nil
	})
	c.kubectl("uncordon", n.Name)
	c.awaitDriver()
}

func loseNode(t *testing.T, gone, other lab.Node) {
	d := driver(t)
	// An earlier scenario's volume would be released too, and stay on the disk.
	d.removeTenants()
	d.keepOneOff(gone, "controller")
	d.keepOneOff(gone, "snapshot-controller")
	usePlugin(t)
	u, neighbour := newTenant(t, gone), newTenant(t, other)
	for _, name := range []string{"kept", "deleted"} {
		u.apply(claim(name, "nilfs", "64Mi"))
		u.kubectl("annotate", "pvc/"+name, "volume.kubernetes.io/selected-node="+gone.Name)
	}
	kept, deleted := u.volume("kept"), u.volume("deleted")
	content := u.snapshot("kept", "kept")
	key := strings.Split(kept.handle, ":")[1]
	release := func(args ...string) (string, error) {
		return lab.Command(t.Context(), "", "deploy/release-node", append([]string{key}, args...)...)
	}

	u.must("", gone.Halt(t.Context()))
	u.remove("pvc/deleted")
	neighbour.apply(claim("data", "nilfs", "64Mi"), pod("app", "data", idle))
	neighbour.awaitReady("app")
	neighbour.snapshot("data", "data")
	client{t, ""}.awaitEvent(strings.TrimPrefix(deleted.object, "pv/"), "VolumeFailedDelete", "Unavailable")
	if _, err := release("--yes"); err == nil || !strings.Contains(err.Error(), "still exists") {
		t.Fatalf("releasing a node that still exists: %v", err)
	}

	u.remove("node/" + gone.Name)
	// Kubernetes would do this by itself, a minute later.
	d.kubectl("delete", "pods", "--force", "--field-selector=spec.nodeName="+gone.Name)
	if plan := u.must(release()); !strings.Contains(plan, u.namespace+"/kept") || strings.Contains(plan, neighbour.namespace) {
		t.Fatalf("the plan is:\n%s", plan)
	}
	u.equal("the volume whose node cannot delete it", u.get(deleted.object, ".status.phase"), "Released")
	plan, _, _ := strings.Cut(u.must(release()), "\nNothing was changed")
	u.equal("the plugin's plan beside the script's", u.nilfs("release-node", gone.Name), plan)
	if gone == lab.Kernel {
		u.must(release("--yes"))
	} else {
		u.nilfs("release-node", gone.Name, "--yes")
	}
	u.awaitGone("pvc/kept", "volumesnapshot/kept", kept.object, deleted.object, content)
	neighbour.equal("the neighbour's claim", neighbour.get("pvc/data", ".metadata.deletionTimestamp"), "")

	// It comes back after all, and has lost nothing.
	d.reboot(gone)
	if !u.stored(kept) || !u.stored(deleted) {
		t.Fatal("a released volume is no longer on its node")
	}
	// Kubernetes has forgotten them, so they are the administrator's to remove.
	u.onNode(gone, "rm -r "+kept.dir()+" "+deleted.dir())
	d.kubectl("delete", "pods", "--selector=app.kubernetes.io/component=node", "--field-selector=spec.nodeName="+gone.Name)
	d.awaitDriver()
}
