//go:build e2e

package e2e

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/api/kubectlapi"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/lab"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/s3test"
)

const archivedClasses = "--filename=examples/archived.yaml"

// addStore starts an S3 server, and gives the secrets that no log may show.
func (c client) addStore(g *guide) (secrets []string) {
	env := s3test.StartAt(c.T, lab.Gateway)
	c.remove("secret/nilfs-archive", "--ignore-not-found")
	c.must(lab.Command(c.Context(), "", "env", "CGO_ENABLED=0", "go", "build", "-trimpath", "-o", inClusterDir("bin")+"/", "./cmd/nilfs-csi"))
	g.next(c, "URL=s3://"+s3test.Bucket+"/cluster", "ENDPOINT="+env["AWS_ENDPOINT_URL"], "REGION="+env["AWS_REGION"],
		"AWS_ACCESS_KEY_ID="+env["AWS_ACCESS_KEY_ID"], "AWS_SECRET_ACCESS_KEY="+env["AWS_SECRET_ACCESS_KEY"])
	c.awaitDriver()
	key, err := os.ReadFile(filepath.Join(g.dir, "archive.key"))
	words := strings.Fields(c.must(string(key), err))
	return []string{words[len(words)-1], env["AWS_SECRET_ACCESS_KEY"]}
}

// awaitArchived waits until a claim's archive has all that was written before the call.
func (u tenant) awaitArchived(claim string) {
	u.Helper()
	written := time.Now().Add(2 * time.Second) // the nodes' clocks are not exact
	u.await(func() error {
		var s kubectlapi.Status
		out, err := lab.Command(u.Context(), "", "kubectl", "nilfs", "--namespace", u.namespace, "status", claim, "--output=json")
		if err == nil {
			err = json.Unmarshal([]byte(out), &s)
		}
		if err == nil && (s.Archive == nil || s.Archive.Current.Before(written)) {
			err = fmt.Errorf("the archive is at %+v", s.Archive)
		}
		return err
	})
}

// archiveOutlivesThePools loses both disks while pods use them, and then the namespaces.
func archiveOutlivesThePools(t *testing.T) {
	d := driver(t)
	d.removeTenants()
	usePlugin(t)
	g := openGuide(t, "off-site")
	secrets, users := d.addStore(g), tenants(t)
	usePlugin(t)
	for i, u := range users {
		u.apply(claim("data", []string{"nilfs-archived", "nilfs"}[i], "64Mi"), pod("app", "data", idle))
	}
	users[1].awaitReady("app")
	g.next(users[1].client)
	want, uids := map[lab.Node]string{}, map[lab.Node]string{}
	for _, u := range users {
		u.awaitReady("app")
		u.awaitArchived("data")
		want[u.node], uids[u.node] = u.sh("app", writeUnsynced), u.get("namespace/"+u.namespace, ".metadata.uid")
	}
	for _, u := range users {
		u.awaitArchived("data")
		u.nilfs("status")
	}
	users[1].find(`(?s)ARCHIVE LAG.*\ndata .* main/`, g.next(users[1].client))
	logs := d.kubectl("logs", "--selector=app.kubernetes.io/name=nilfs-csi", "--all-containers", "--tail=-1")
	for _, secret := range secrets {
		if strings.Contains(logs, secret) {
			t.Error("a log has a secret")
		}
	}

	for _, n := range lab.Nodes {
		// The second path is the note that the node had a pool, which the manual says to delete after such a loss.
		d.onNode(n, "pkill -STOP -f '^(/usr/bin/)?nilfs-csi '; rm -rf "+poolDir+"/* "+poolDir+"/.??* "+lab.KubeletDir+"/plugins/csi.nilfs.io/pool-*.json; sync -f "+poolDir)
		d.must("", n.Halt(t.Context()))
	}
	d.remove("namespaces", "--selector=e2e=tenant", "--wait=false")
	d.reboot(lab.Nodes...)
	d.removeTenants()
	d.awaitDriver()
	usePlugin(t)

	users = tenants(t)
	for _, u := range users {
		u.await(func() error { _, err := u.tryNilfs("", "archives", "-A"); return err })
		u.nilfsRefuses("has no archive", "restore", "--from-archive=data", "--to=data")
		if old := uids[otherNode[u.node]]; u.node == lab.Kernel {
			u.kubectl("annotate", "namespace", u.namespace, kubectlapi.InheritsAnnotation+"="+old)
			u.nilfs("restore", "--from-archive=data", "--to=data", "--node="+u.node.Name)
		} else {
			u.find(old, g.next(u.client, "NAMESPACE="+u.namespace, "OLD_UID="+old))
			u.find("once a pod uses it", g.next(u.client))
		}
		u.apply(pod("app", "data", idle))
	}
	for _, u := range users {
		u.awaitReady("app")
		u.equal("the restore's node", u.volume("data").node.Name, u.node.Name)
		u.equal("the other node's file", u.sh("app", digest), want[otherNode[u.node]])
		u.awaitEvent("data", "RestoredFromArchive", "It holds cp:")
		u.awaitArchived("data")
	}

	d.removeTenants()
	var left kubectlapi.Archives
	d.must("", json.Unmarshal([]byte(d.nilfs("archives", "-A", "-o", "json")), &left))
	ending := 0
	for _, a := range left.Archives {
		if !a.Expires.IsZero() {
			ending++
		}
	}
	d.equal("the archives, and those of deleted volumes", fmt.Sprint(len(left.Archives), ending), "4 2")
	d.remove(archivedClasses)
	d.remove("secret/nilfs-archive")
	d.deploy(d.deployedTag())
	d.awaitDriver()
}
