//go:build e2e

package e2e

import (
	"bufio"
	"cmp"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/lab"
)

func guides(t *testing.T) {
	usePlugin(t)
	t.Cleanup(func() {
		driver(t).remove("volumeattributesclass", "kept", "long-history", "--wait=false", "--ignore-not-found")
	})
	onEachNode(func(u tenant) {
		checkSchedule := startSchedule(u)
		deletedFilesGuide(u)
		browseClaim(u)
		// A class has no namespace, and two tenants would both try to create it.
		if u.node == lab.Kernel {
			deletedClaimGuide(u)
		} else {
			sizeGuide(u)
			openGuide(u.T, "velero").next(u.client, "VELERO_NAMESPACE="+u.namespace)
			u.find("nilfs-backup", u.get("configmap/node-agent", ".data"))
		}
		checkSchedule()
	})(t)
}

// deployment runs the pod that pod describes.
func deployment(name, claim, script string) string {
	_, spec, _ := strings.Cut(pod(name, claim, script), "\nspec:\n")
	return fmt.Sprintf(`apiVersion: apps/v1
kind: Deployment
metadata: {name: %[1]s}
spec:
  selector: {matchLabels: {app: %[1]s}}
  template:
    metadata: {labels: {app: %[1]s}}
    spec:
    %s`, name, strings.ReplaceAll(spec, "\n", "\n    "))
}

// instant ends a pod's script. It prints a time that is clear of the writes before and after it.
const instant = "; sleep 8; date -u +%Y-%m-%dT%H:%M:%SZ; sleep 2"

// deletedFilesGuide works on a claim that is 80% full and is being written.
func deletedFilesGuide(u tenant) {
	const app = "deployment/app"
	g := openGuide(u.T, "deleted-files")
	u.apply(claim("data", "nilfs", "96Mi"), deployment("app", "data", "cd /data; while sleep 1; do date >>log; sync log; done"))
	u.kubectl("rollout", "status", app, timeoutFlag)
	at := "WHEN=" + u.sh(app, `cd /data; mkdir reports; for i in $(seq 38); do yes $i | head -c 2000000 >reports/$i; done; echo old >config.yaml; sync reports/* config.yaml`+instant)
	const contents = "cd /data; cat reports/* config.yaml | md5sum"
	want := u.sh(app, contents)
	u.sh(app, "cd /data; rm -r reports; echo new >config.yaml; touch later; sync config.yaml .")

	g.next(u.client, "WHO="+u.namespace)
	u.find(`(?s)38 files removed.*39 restored`, g.next(u.client))
	u.find(`(?s)changed +config.yaml.*added +later.* 38\n.*\nold$`, g.next(u.client, at))
	u.find(`1 overwritten`, g.next(u.client, at))
	copied, err := os.ReadFile(filepath.Join(g.dir, "config.yaml"))
	u.equal("the copy", u.must(string(copied), err), "old\n")
	u.equal("the files that are back", u.sh(app, contents), want)
	u.find(`Rolled data back`, g.next(u.client, at))
	u.awaitEvent("data", "RolledBack", "To undo that")
	u.kubectl("rollout", "status", app, timeoutFlag)
	u.equal("the files after the rollback", u.sh(app, "test ! -e /data/later; "+contents), want)
}

// browseClaim asks the page's server what the page would, as the user whom the guide has given its roles.
func browseClaim(u tenant) {
	u.kubectl("create", "rolebinding", "view", "--clusterrole=view", "--user="+u.namespace)
	cmd := exec.CommandContext(u.Context(), "kubectl", "nilfs", "browse", "--open=false", "--namespace="+u.namespace, "--as="+u.namespace)
	out, err := cmd.StdoutPipe()
	u.must("", cmp.Or(err, cmd.Start()))
	defer func() { u.must("", cmp.Or(cmd.Process.Signal(os.Interrupt), cmd.Wait())) }()
	address := strings.TrimSpace(u.must(bufio.NewReader(out).ReadString('\n')))
	get := func(route string) string {
		request, err := http.NewRequestWithContext(u.Context(), http.MethodGet, address+route, nil)
		u.must("", err)
		reply, err := new(http.Transport).RoundTrip(request)
		u.must("", err)
		defer reply.Body.Close()
		body, err := io.ReadAll(reply.Body)
		return u.must(string(body), err)
	}
	u.equal("the claims", get("claims"), `["data","scheduled"]`+"\n")
	at := u.find(`"checkpoint":(\d+)[^{]*"losses":\[\{"words":"38 files removed`, get("timeline?claim=data"))[1]
	u.find(`"total":38`, get("files?claim=data&path=reports&at=cp:"+at))
	if got := get("download?claim=data&path=reports/7&at=cp:" + at); got != strings.Repeat("7\n", 1000000) {
		u.Fatalf("the download has %d bytes: %.200q", len(got), got)
	}
}

func deletedClaimGuide(u tenant) {
	g, old := openGuide(u.T, "deleted-claim"), u.volume("data")
	g.next(u.client)
	u.remove("deployment/app", "pvc/data")
	u.awaitGone(old.object)
	u.find(`pvc/data is back`, g.next(u.client))
	u.equal("a file of the claim that is back", u.nilfs("cat", "data:config.yaml"), "old")
	// Otherwise it would stay on its node.
	u.apply(fmt.Sprintf("apiVersion: storage.k8s.io/v1\nkind: VolumeAttributesClass\nmetadata: {name: %s}\ndriverName: csi.nilfs.io\nparameters: {keepDeleted: '0'}", u.namespace))
	u.kubectl("patch", "pvc/data", "--patch", `{"spec": {"volumeAttributesClassName": "`+u.namespace+`"}}`)
	u.awaitField("pvc/data", ".status.currentVolumeAttributesClassName", u.namespace)
	u.kubectl("delete", "volumeattributesclass/"+u.namespace, "--wait=false")
}

func sizeGuide(u tenant) {
	g := openGuide(u.T, "size")
	u.find(`(?s)data .* 96 MiB .*\nkernel +kernel +default`, g.next(u.client))
	g.next(u.client)
	u.awaitField("pvc/data", ".status.currentVolumeAttributesClassName", "long-history")
	g.next(u.client, "SIZE=256Mi")
	u.awaitField("pvc/data", ".status.capacity.storage", "256Mi")
	g.next(u.client)
	u.awaitScheduled("data")
}

// awaitScheduled gives the name of a claim's oldest scheduled snapshot, once that is ready.
func (u tenant) awaitScheduled(claim string) (name string) {
	u.Helper()
	selector := "--selector=schedule.csi.nilfs.io/claim=" + u.get("pvc/"+claim, ".metadata.uid")
	u.await(func() error {
		ready := strings.Fields(u.kubectl("get", "volumesnapshots", selector, "--output=jsonpath={.items[?(@.status.readyToUse==true)].metadata.name}"))
		if len(ready) == 0 {
			return fmt.Errorf("%s has no scheduled snapshot that is ready", claim)
		}
		name = ready[0]
		return nil
	})
	return name
}

// startSchedule gives the check that comes some minutes later.
func startSchedule(u tenant) (check func()) {
	u.apply(storageClass(u.namespace, "snapshotSchedule: every minute for a minute"), claim("scheduled", u.namespace, "64Mi"))
	u.Cleanup(func() { u.remove("storageclass/" + u.namespace) })
	u.kubectl("annotate", "pvc/scheduled", "volume.kubernetes.io/selected-node="+u.node.Name)
	u.volume("scheduled")
	u.snapshot("by-hand", "scheduled")
	first := u.awaitScheduled("scheduled")
	return func() {
		u.awaitGone("volumesnapshot/" + first)
		if next := u.awaitScheduled("scheduled"); next <= first {
			u.Fatalf("after %s the oldest is %s", first, next)
		}
		u.awaitSnapshot("by-hand")
	}
}

func droppedTable(t *testing.T) {
	const (
		sqlite = "sqlite3 -cmd '.timeout 60000' /data/db "
		orders = sqlite + "'SELECT count(*), sum(n) FROM orders'"
	)
	u, g := startDatabase(t, "nilfs"), openGuide(t, "dropped-table")
	at := "WHEN=" + u.sh("db-0", sqlite+"'CREATE TABLE orders(n); INSERT INTO orders VALUES (1), (2), (39)'"+instant)
	u.sh("db-0", sqlite+"'DROP TABLE orders; CREATE TABLE later(n)'")
	g.next(u.client, at)
	g.next(u.client, "IMAGE="+databaseImage)
	committed := u.lastRow()
	g.next(u.client)
	u.equal("the table that was copied back", u.sh("db-0", orders), "3|42")
	u.checkRows("db-0", committed)

	g.next(u.client, at)
	u.awaitDatabaseOn(lab.Kernel)
	u.equal("the table after the rollback", u.sh("db-0", orders+"; "+sqlite+`"SELECT count(*) FROM sqlite_schema WHERE name = 'later'; PRAGMA integrity_check"`), "3|42\n0\nok")
	driver(t).removeTenants()
}
