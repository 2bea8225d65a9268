//go:build e2e

package e2e

import (
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/nilfs-csi/nilfs-csi/internal/api/kubectlapi"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/lab"
)

// churn uses up the volume's free space, and then keeps the cleaner at work.
const churn = `cd /data; mkdir reports; echo draft >reports/notes; head -c 1000000 /dev/urandom >reports/blob; truncate -s 12M long; sync
for i in $(seq 20); do dd if=/dev/zero of=churn bs=1M count=4 conv=notrunc,fsync status=none; done; touch /data/started
while sleep 1; do dd if=/dev/zero of=churn bs=512k count=1 conv=notrunc,fsync status=none; done`

// usePlugin puts the checkout's plugin in the PATH, and waits for its API.
func usePlugin(t *testing.T) {
	t.Helper()
	usePluginOf(t, ".", inClusterDir("bin"))
}

// usePluginOf does the same for any source tree, and builds into the directory bin.
func usePluginOf(t *testing.T, source, bin string) {
	t.Helper()
	d := driver(t)
	d.must(lab.Command(t.Context(), "", "go", "-C", source, "build", "-o", bin+"/", "./cmd/kubectl-nilfs"))
	t.Setenv("PATH", bin+":"+os.Getenv("PATH"))
	d.kubectl("wait", timeoutFlag, "--for=condition=Available", "apiservice/v1.csi.nilfs.io")
}

func timeTravel(t *testing.T) {
	usePlugin(t)
	t.Setenv("TZ", "Asia/Kolkata")
	driver(t).kubectl("api-resources") // fails if any group's discovery does
	onEachNode(recoverFiles)(t)
}

// tryNilfs runs the plugin as kubectl finds it, with input as the user's answer.
func (c client) tryNilfs(input string, args ...string) (string, error) {
	out, err := lab.Command(c.Context(), input, "kubectl", append([]string{"nilfs", "--namespace", c.namespace}, args...)...)
	if err != nil {
		c.Log(err)
	} else {
		c.Logf("$ kubectl nilfs %s\n%s", strings.Join(args, " "), out)
	}
	return out, err
}

func (c client) nilfs(args ...string) string {
	c.Helper()
	return c.must(c.tryNilfs("", args...))
}

func (c client) nilfsRefuses(why string, args ...string) {
	c.Helper()
	if out, err := c.tryNilfs("", args...); err == nil || !strings.Contains(err.Error(), why) {
		c.Fatalf("kubectl nilfs %q: got %q, %v; want a refusal that says %q", args, out, err, why)
	}
}

func (c client) find(pattern, text string) []string {
	c.Helper()
	match := regexp.MustCompile(pattern).FindStringSubmatch(text)
	if match == nil {
		c.Fatalf("nothing matches %s in:\n%s", pattern, text)
	}
	return match
}

// copied gives the digest of the reports as `cp` gets them.
func (c client) copied(claim, at string) string {
	c.Helper()
	dir := c.TempDir()
	c.nilfs("cp", claim+":reports", dir, "--at", at)
	blob, err := os.ReadFile(filepath.Join(dir, "reports/blob"))
	return c.must(fmt.Sprintf("%x  blob", sha256.Sum256(blob)), err)
}

func snapshotAt(name, annotation string) string {
	return fmt.Sprintf(`apiVersion: snapshot.storage.k8s.io/v1
kind: VolumeSnapshot
metadata: {name: %s, annotations: {%s}}
spec: {source: {persistentVolumeClaimName: data}}`, name, annotation)
}

// recoverFiles deletes files of which there is no snapshot, and gets them back in every way.
func recoverFiles(u tenant) {
	u.apply(claim("data", "nilfs", "64Mi"), pod("app", "data", churn))
	u.awaitReady("app")
	lines := strings.Split(u.sh("app", `cd /data; until [ -e started ]; do sleep 1; done
(cd reports; sha256sum blob); sleep 2; date -u +%FT%TZ; sleep 2; rm -r reports`), "\n")
	want, at := lines[0], lines[1]
	moment, err := time.Parse(time.RFC3339, at)
	u.must("", err)
	local := moment.In(time.FixedZone("Kolkata", 5*3600+1800)).Format(time.DateTime)

	u.equal("the copy", u.copied("data", local), want)
	u.apply(snapshotAt("plain", "csi.nilfs.io/at: '"+at+"'"), snapshotAt("misspelt", "csi.nilfs.io/at: yesterdy"))
	u.awaitSnapshot("plain")
	u.awaitEvent("plain", "MomentResolved", "before the moment asked for")
	if taken := u.get("volumesnapshot/plain", ".status.creationTime"); taken >= at {
		u.Fatalf("a snapshot of %s reports the time %s", at, taken)
	}
	// The API server cuts an ordinary request after 60 s, and the file is longer than the buffers on the way.
	var slow errgroup.Group
	slow.Go(func() error {
		_, err := lab.Command(u.Context(), "", "bash", "-o", "pipefail", "-c",
			"kubectl nilfs -n "+u.namespace+" cp data:long - --at "+at+" | (sleep 75; tar -tf -)")
		return err
	})
	clone := strings.Replace(claim("cloned", "nilfs", "64Mi", "dataSource: {kind: PersistentVolumeClaim, name: data}"),
		"{name: cloned}", "{name: cloned, annotations: {csi.nilfs.io/at: '"+at+"'}}", 1)
	u.apply(claim("plain", "nilfs", "64Mi", fromSnapshot("plain")), pod("plain", "plain", idle), clone, pod("cloned", "cloned", idle))

	u.find(`data +`+regexp.QuoteMeta(u.node.Name)+` +`+u.node.Backend+` +64 MiB`, u.nilfs("status"))
	u.find(`(?s)writes.*volumesnapshot/plain`, u.nilfs("history", "data"))
	u.find(`(?s)file, 6 bytes.*gone.*kubectl nilfs cp`, u.nilfs("history", "data", "reports/notes"))
	u.find(`removed +/?reports/blob`, u.nilfs("diff", "data", "--from", at))
	u.find(`volumesnapshot/data-\w+ is ready`, u.nilfs("snapshot", "data", "--at", local, timeoutFlag))
	u.nilfs("restore", "data", "--at", local, "--to", "restored", timeoutFlag)
	u.equal("the restore", u.copied("restored", newest(u, "restored")), want)

	u.nilfsRefuses("available: ", "snapshot", "data", "--at", "3d", "--name", "early", timeoutFlag)
	u.nilfsRefuses("available: ", "restore", "data", "--at", "3d", "--to", "early", timeoutFlag)
	u.awaitGone("volumesnapshot/early", "pvc/early")
	u.kubectl("wait", timeoutFlag, "--for=jsonpath={.status.error.message}", "volumesnapshot/misspelt")
	u.find(`(?s)yesterdy.*available: .*delete\s+the\s+VolumeSnapshot`, u.kubectl("describe", "volumesnapshot/misspelt"))
	u.remove("volumesnapshot/misspelt")
	grants(u, at)

	u.awaitReady("plain", "cloned")
	for _, name := range []string{"plain", "cloned"} {
		u.equal("the claim "+name, u.sh(name, "cd /data/reports; sha256sum blob"), want)
	}
	u.awaitEvent("cloned", "MomentResolved", "before the moment asked for")
	u.must("", slow.Wait())
	awaitCleaning(u, moment)
	u.equal("the copy after cleaning", u.copied("data", at), want)
	rollBack(u, at, want)
}

func newest(u tenant, claim string) string {
	u.Helper()
	var rows []kubectlapi.Moment
	u.must("", json.Unmarshal([]byte(u.nilfs("history", claim, "-o", "json")), &rows))
	return fmt.Sprint("cp:", rows[len(rows)-1].Checkpoint)
}

// awaitCleaning waits until segments of the claim have been cleaned after a moment.
func awaitCleaning(u tenant, after time.Time) {
	u.Helper()
	d := driver(u.T)
	address := d.get("pod/"+d.podOn(u.node, "node"), ".status.podIP")
	u.await(func() error {
		metrics := u.sh("app", "wget -qO- http://"+address+":9810/metrics")
		last, err := strconv.ParseFloat(u.find(`last_pass_timestamp_seconds\{claim="data",namespace="`+u.namespace+`".*\} (.*)`, metrics)[1], 64)
		if err == nil && int64(last) <= after.Unix() {
			err = fmt.Errorf("the cleaner's last pass was at %v", time.Unix(int64(last), 0))
		}
		return err
	})
}

func rollBack(u tenant, at, want string) {
	u.nilfsRefuses("in use by pod/app", "rollback", "data", "--at", at, "--yes")
	u.remove("pod/app", "pod/plain", "pod/cloned")
	u.nilfsRefuses("not confirmed", "rollback", "data", "--at", at)
	undo := u.find(`To undo: .* --at (cp:\d+)`, u.must(u.tryNilfs("y\n", "rollback", "data", "--at", at)))[1]
	u.nilfs("rollback", "data", "--at", undo, "--yes")
	u.nilfsRefuses("reports", "cp", "data:reports", u.TempDir(), "--at", newest(u, "data"))
	u.nilfs("rollback", "data", "--at", at, "--yes")
	u.apply(pod("app", "data", idle))
	u.awaitReady("app")
	u.equal("the rolled back claim", u.sh("app", "cd /data/reports; sha256sum blob"), want)

	u.sh("app", "cd /data; echo hunter2 >secret; sync secret .")
	u.find(`file, 8 bytes`, u.nilfs("history", "data", "secret"))
	u.sh("app", "rm /data/secret")
	u.nilfsRefuses("not confirmed", "forget", "data", "--before", "0s")
	u.find(`(?s)can still be read.*volumesnapshot/plain`, u.must(u.tryNilfs("y\n", "forget", "data", "--before", "0s")))
	u.nilfsRefuses("in any kept checkpoint", "history", "data", "secret")
}

// grants shows that each role gives what it says, in its namespace alone.
func grants(u tenant, at string) {
	bind := func(in tenant, user, role string) string {
		user = u.namespace + "-" + user
		in.kubectl("create", "rolebinding", user+"-"+role, "--clusterrole", role, "--user", user)
		return "--as=" + user
	}
	other := newTenant(u.T, u.node)
	bind(other, "neighbour", "nilfs-csi-read-files")
	neighbour := bind(other, "neighbour", "nilfs-csi-change-history")
	admin, reader, changer := bind(u, "admin", "admin"), bind(u, "reader", "nilfs-csi-read-files"), bind(u, "changer", "nilfs-csi-change-history")
	status, diff := []string{"status", "data"}, []string{"diff", "data", "--from", at}
	cp, forget := []string{"cp", "data:reports", u.TempDir(), "--at", at}, []string{"forget", "data", "--before", "3d", "--yes"}

	for as, command := range map[string][]string{admin: status, reader: diff, changer: forget} {
		u.await(func() error { // the API server learns of a binding a moment later
			_, err := u.tryNilfs("", append(command, as)...)
			return err
		})
	}
	for as, commands := range map[string][][]string{neighbour: {status, cp, forget}, admin: {diff, cp, forget}, reader: {forget}, changer: {cp}} {
		for _, command := range commands {
			u.nilfsRefuses("forbidden", append(command, as)...)
		}
	}

	// Naming another's volume in one's own claim gives nothing.
	other.apply(claim("data", "nilfs", "64Mi", "volumeName: "+u.get("pvc/data", ".spec.volumeName")))
	other.nilfsRefuses("not bound", append(cp, neighbour)...)
}
