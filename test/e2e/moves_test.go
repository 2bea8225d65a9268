//go:build e2e

package e2e

import (
	"bufio"
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/api/kubectlapi"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/lab"
)

const (
	databaseImage = "localhost/sqlite:e2e"
	mobileClasses = "--filename=examples/mobile.yaml"
	// database commits numbered rows to SQLite, and prints each with its time once it is committed. Any error ends it.
	database = `{ echo "PRAGMA journal_mode=WAL; PRAGMA synchronous=FULL; CREATE TABLE IF NOT EXISTS t(n INTEGER PRIMARY KEY, at, filler);"
while sleep 0.5; do echo "INSERT INTO t(at, filler) VALUES (unixepoch(), randomblob(500)); SELECT n, at FROM t ORDER BY n DESC LIMIT 1;"; done
} | sqlite3 -bail -cmd '.timeout 60000' /data/db`
)

// startDatabase runs a StatefulSet on the kernel's node. Its pod db-0 has the claims data-db-0 and files-db-0.
func startDatabase(t *testing.T, class string) tenant {
	d := driver(t)
	d.removeTenants()
	usePlugin(t)
	d.must("", importImage(t, databaseImage, func(archive string) error {
		image, err := lab.BusyboxImage(t.Context(), databaseImage)
		if err == nil {
			image, err = image.With(t.Context(), "sqlite3")
		}
		if err != nil {
			return err
		}
		return image.Save(archive)
	}))
	d.kubectl("apply", mobileClasses)
	t.Cleanup(func() { d.remove(mobileClasses) })
	u := newTenant(t, anywhere)
	template := "{metadata: {name: %s}, spec: {storageClassName: " + class + ", accessModes: [ReadWriteOnce], resources: {requests: {storage: 64Mi}}}}"
	u.apply(fmt.Sprintf(`apiVersion: apps/v1
kind: StatefulSet
metadata: {name: db}
spec:
  selector: {matchLabels: {app: db}}
  volumeClaimTemplates: [%s, %s]
  template:
    metadata: {labels: {app: db}}
    spec:
      automountServiceAccountToken: false
      terminationGracePeriodSeconds: 1
      affinity: {nodeAffinity: {preferredDuringSchedulingIgnoredDuringExecution: [{weight: 100, preference: {matchExpressions: [{key: kubernetes.io/hostname, operator: In, values: [%s]}]}}]}}
      securityContext: {runAsNonRoot: true, runAsUser: 1000, fsGroup: 1000, seccompProfile: {type: RuntimeDefault}}
      containers:
        - name: db
          image: %s
          command: [sh, -ec, %q]
          securityContext: {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
          volumeMounts: [{name: data, mountPath: /data}, {name: files, mountPath: /files}]`,
		fmt.Sprintf(template, "data"), fmt.Sprintf(template, "files"), lab.Kernel.Backend, databaseImage, database))
	u.awaitDatabaseOn(lab.Kernel)
	return u
}

// row is one that the database has committed.
type row struct{ n, at int }

func parseRow(line string) (r row, err error) {
	_, err = fmt.Sscanf(line, "%d|%d", &r.n, &r.at)
	return r, err
}

// awaitDatabaseOn waits until it commits on a node, and gives the first row of that pod.
func (u tenant) awaitDatabaseOn(n lab.Node) (first row) {
	u.Helper()
	u.await(func() error {
		if node, err := u.try("get", "pod/db-0", "--output=jsonpath={.spec.nodeName}"); node != n.Name {
			return fmt.Errorf("the database is on %q: %w", node, err)
		}
		out, err := u.try("logs", "db-0", "--limit-bytes=100")
		if err == nil {
			first, err = parseRow(strings.TrimPrefix(out, "wal\n"))
		}
		return err
	})
	u.equal("the database's restarts", u.get("pod/db-0", ".status.containerStatuses[0].restartCount"), "0")
	return first
}

// followCommits gives a function that waits for the end of the pod's log, or cuts it off, and gives its last row.
func (u tenant) followCommits() func(cut bool) row {
	ctx, cancel := context.WithCancel(u.Context())
	cmd := exec.CommandContext(ctx, "kubectl", "--namespace", u.namespace, "logs", "--follow", "--tail=1", "db-0")
	out, err := cmd.StdoutPipe()
	u.must("", cmp.Or(err, cmd.Start()))
	lines := bufio.NewScanner(out)
	if !lines.Scan() {
		u.Fatal("the database has no log")
	}
	ended := make(chan row, 1)
	go func() {
		last, _ := parseRow(lines.Text())
		for lines.Scan() {
			if r, err := parseRow(lines.Text()); err == nil {
				last = r
			}
		}
		_ = cmd.Wait() // the pod's end may break the connection
		ended <- last
	}()
	return func(cut bool) row {
		if cut {
			cancel()
		}
		defer cancel()
		return <-ended
	}
}

// checkRows wants a sound database with every row up to one.
func (u tenant) checkRows(pod string, upTo row) {
	u.Helper()
	query := fmt.Sprintf("PRAGMA integrity_check; SELECT count(*), max(at) FROM t WHERE n <= %d", upTo.n)
	u.equal("the rows in "+pod, u.sh(pod, "sqlite3 -cmd '.timeout 60000' /data/db '"+query+"'"), fmt.Sprintf("ok\n%d|%d", upTo.n, upTo.at))
}

func (u tenant) lastRow() row {
	u.Helper()
	r, err := parseRow(u.kubectl("logs", "db-0", "--tail=1"))
	u.must("", err)
	return r
}

func reader(claim string) string {
	return strings.Replace(pod(claim, claim, idle), lab.Busybox, databaseImage, 1)
}

func (u tenant) status(claim string) (s kubectlapi.Status, _ error) {
	out, err := lab.Command(u.Context(), "", "kubectl", "nilfs", "--namespace", u.namespace, "status", claim, "--output=json")
	if err == nil {
		err = json.Unmarshal([]byte(out), &s)
	}
	return s, err
}

// drain runs the command that an administrator would, and gives a wait for its end.
func (c client) drain(n lab.Node) <-chan error {
	ended := make(chan error, 1)
	go func() {
		ended <- errorOf(c.try("drain", n.Name, "--ignore-daemonsets", "--delete-emptydir-data", timeoutFlag))
	}()
	return ended
}

func drainThereAndBack(t *testing.T) {
	u, d := startDatabase(t, "nilfs-mobile"), driver(t)
	volumes := []volume{u.volume("data-db-0"), u.volume("files-db-0")}
	want := u.sh("db-0", "head -c 300000 /dev/urandom >/files/blob; cd /files; sync blob .; sha256sum blob")
	moment := u.sh("db-0", "sleep 2; date -u +%Y-%m-%dT%H:%M:%SZ; sleep 2; rm /files/blob; sync /files")
	snapped := u.lastRow()
	u.snapshot("before", "data-db-0")
	u.awaitField("pod/db-0", ".metadata.finalizers[0]", "csi.nilfs.io/move")
	g := openGuide(t, "drain")
	g.next(u.client)
	t.Cleanup(func() { d.remove("volumeattributesclass/mobile", "--wait=false") })

	for _, from := range []lab.Node{lab.Kernel, lab.FUSE} {
		to, last, began := otherNode[from], u.followCommits(), time.Now()
		if from == lab.Kernel {
			u.kubectl("cordon", from.Name, to.Name)
			time.Sleep(3 * time.Second)
			u.equal("the moves after a cordon", u.kubectl("get", "events", "--field-selector=reason=Moving", "--output=name"), "")
		}
		if from == lab.FUSE {
			g.next(u.client, "NODE="+from.Name)
		} else {
			drained := u.drain(from)
			u.awaitEvent("data-db-0", "NoNodeFits", "it is cordoned")
			if len(drained) > 0 {
				t.Fatal("the drain has not waited for the claims: ", <-drained)
			}
			u.kubectl("uncordon", to.Name)
			u.must("", <-drained)
		}
		for _, v := range volumes {
			u.onNode(to, "test -e "+v.dir()+"/volume.json")
			u.onNode(from, "test ! -e "+v.dir()+"/volume.json")
			u.equal("the volume's handle and policy", u.kubectl("get", v.object, "--output=jsonpath={.spec.csi.volumeHandle} {.spec.persistentVolumeReclaimPolicy}"), v.handle+" Delete")
		}
		committed, first := last(false), u.awaitDatabaseOn(to)
		t.Logf("From %s to %s took %.0f s, and no row was committed for %d s.", from.Backend, to.Backend, time.Since(began).Seconds(), first.at-committed.at)
		u.checkRows("db-0", committed)
		if from == lab.FUSE {
			u.find(`(?s)\nfuse\S* +fuse +default [^\n]* 0 +0 +- +- +-\n.*data-db-0 +kernel`, g.next(u.client))
			g.next(u.client, "NODE="+from.Name)
		} else {
			u.kubectl("uncordon", from.Name)
		}
		u.awaitEvent("data-db-0", "Moved", "to "+to.Name)
	}

	d.awaitDriver()
	u.apply(claim("snapped", "nilfs", "64Mi", fromSnapshot("before")), reader("snapped"))
	u.nilfs("restore", "files-db-0", "--at", moment, "--to=earlier")
	u.apply(reader("earlier"))
	u.awaitReady("snapped", "earlier")
	u.checkRows("snapped", snapped)
	u.equal("the file that was removed before the moves", u.sh("earlier", digest), want)
	d.removeTenants()
}

func (u tenant) awaitStandby(claim string, on lab.Node) {
	u.Helper()
	written := time.Now()
	u.await(func() error {
		s, err := u.status(claim)
		if err == nil && (s.Standby == nil || s.Standby.Node != string(ids.NodeOf(on.Name)) || s.Standby.Current.Before(written)) {
			err = fmt.Errorf("the standby is at %+v", s.Standby)
		}
		return err
	})
}

func failOver(t *testing.T) {
	const mostLost = 15 // seconds
	d, dead, other, claims := driver(t), lab.Kernel, lab.FUSE, []string{"data-db-0", "files-db-0"}
	d.keepOneOff(dead, "controller")
	u := startDatabase(t, "nilfs")
	g := openGuide(t, "lost-node")
	g.next(u.client)
	u.kubectl("patch", "pvc/"+claims[1], `--patch={"spec": {"volumeAttributesClassName": "standby"}}`)
	for _, name := range claims {
		u.awaitStandby(name, other)
	}
	u.nilfs("status")
	u.nilfsRefuses("use kubectl nilfs move", "failover", claims[0], "--yes")
	last := u.followCommits()
	time.Sleep(10 * time.Second)
	u.must("", dead.Halt(t.Context()))
	time.Sleep(2 * time.Second) // for the lines that are on their way
	committed := last(true)

	g.next(u.client, "NODE="+dead.Name)
	first := u.awaitDatabaseOn(other)
	survived, err := parseRow(u.sh("db-0", fmt.Sprintf("sqlite3 -cmd '.timeout 60000' /data/db 'SELECT n, at FROM t WHERE n = %d'", first.n-1)))
	u.must("", err)
	t.Logf("%d rows of %d s are lost, and no row was committed for %d s.", committed.n-survived.n, committed.at-survived.at, first.at-committed.at)
	if committed.at-survived.at > mostLost {
		t.Errorf("more than %d s are lost", mostLost)
	}
	u.checkRows("db-0", survived)
	u.awaitEvent(claims[0], "FailedOver", "seconds of writes are lost")
	u.find("seconds of writes are lost", g.next(u.client))

	pod := u.get("pod/db-0", ".metadata.uid")
	d.reboot(dead)
	g.next(u.client, "NODE="+dead.Name)
	u.awaitEvent(claims[0], "SetAside", "kubectl nilfs undelete")
	d.awaitDriver()
	for _, name := range claims {
		u.awaitStandby(name, dead)
	}
	u.equal("the pod after the node's return", u.get("pod/db-0", ".metadata.uid"), pod)
	u.awaitDatabaseOn(other)
	u.checkRows("db-0", u.lastRow())
	g.next(u.client)
	u.nilfs("undelete", claims[1], "--to=files-aside")
	u.apply(reader("before-failover"))
	u.awaitReady("before-failover")
	u.checkRows("before-failover", committed)

	// It goes back by hand, and the kernel mounts what the engine has numbered.
	u.nilfs("move", claims[0], "--node="+dead.Name, "--wait=false")
	u.awaitField("pod/db-0", ".metadata.finalizers[0]", "csi.nilfs.io/move")
	last = u.followCommits()
	u.remove("pod/db-0", "--wait=false")
	u.nilfs("move", claims[0], "--node="+dead.Name)
	committed, first = last(false), u.awaitDatabaseOn(dead)
	t.Logf("In the move back, no row was committed for %d s.", first.at-committed.at)
	u.checkRows("db-0", committed)
	d.removeTenants()
}
