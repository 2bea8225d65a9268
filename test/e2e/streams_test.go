//go:build e2e

package e2e

import (
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/lab"
)

// restoreElsewhere restores each node's snapshot on the other, and kills the
// plugin of one while it pulls.
func restoreElsewhere(t *testing.T) {
	u, d := newTenant(t, anywhere), driver(t)
	for _, n := range lab.Nodes {
		u.apply(claim(n.Backend, "nilfs", "64Mi"), pod(n.Backend, n.Backend, idle, on(n)))
	}
	u.awaitReady(lab.Kernel.Backend, lab.FUSE.Backend)
	want := map[lab.Node]string{
		lab.Kernel: u.sh(lab.Kernel.Backend, "head -c 8000000 /dev/urandom >/data/blob; "+digest),
		lab.FUSE:   u.sh(lab.FUSE.Backend, writeUnsynced),
	}
	for _, n := range lab.Nodes {
		u.snapshot(n.Backend, n.Backend)
	}
	for _, n := range lab.Nodes {
		name := "from-" + n.Backend
		u.apply(claim(name, "nilfs", "64Mi", fromSnapshot(n.Backend)), pod(name, name, idle, on(otherNode[n])))
	}

	plugin := d.podOn(lab.FUSE, "node")
	const pulling = "ls " + poolDir + "/unfinished/*/volume.img"
	u.await(func() error { _, err := lab.FUSE.Run(t.Context(), pulling); return err })
	awaitRestart := d.kill(lab.FUSE, plugin, "plugin")
	u.equal("the claim when its copy is killed", u.get("pvc/from-"+lab.Kernel.Backend, ".status.phase"), "Pending")
	awaitRestart()

	for _, n := range lab.Nodes {
		name := "from-" + n.Backend
		u.awaitReady(name)
		u.equal("the restore's node", u.volume(name).node.Name, otherNode[n].Name)
		u.equal("the restore", u.sh(name, digest), want[n])
	}
	u.equal("what is left of the killed copy", u.onNode(lab.FUSE, "ls "+poolDir+"/unfinished"), "")
	d.awaitDriver()
}

// backUpAndImport takes a claim from one node to the other through two files.
func backUpAndImport(t *testing.T) {
	usePlugin(t)
	u, dir := newTenant(t, lab.Kernel), t.TempDir()
	u.apply(claim("data", "nilfs", "64Mi"), pod("app", "data", idle))
	u.awaitReady("app")
	const everything = "cd /data; for f in *; do stat -c '%n %s %a %u %h %Y' $f; sha256sum $f; done"
	var files []string
	for i, step := range []struct{ script, flags string }{
		{writeUnsynced + "; echo old >gone", "--name=first"},
		{"cd /data; rm gone; echo more >>blob; ln blob twin; echo new >new", "--name=second --from=first"},
	} {
		u.sh("app", "umask 002; "+step.script) // the modes that the kubelet gives them for fsGroup
		files = append(files, filepath.Join(dir, fmt.Sprint(i)))
		u.must(lab.Command(t.Context(), "", "sh", "-ec", fmt.Sprintf("kubectl nilfs -n %s backup data %s >%s", u.namespace, step.flags, files[i])))
	}
	want, old := u.sh("app", everything), u.volume("data")
	u.remove("pod/app", "pvc/data", "volumesnapshot/first", "volumesnapshot/second")
	u.await(func() error {
		if u.stored(old) {
			return fmt.Errorf("%s is still there", old.dir())
		}
		return nil
	})

	u = newTenant(t, lab.FUSE)
	u.nilfsRefuses("--node", append([]string{"import", "homeless"}, files...)...)
	u.nilfs(append(strings.Fields("import data --size=64Mi --node="+lab.FUSE.Name), files...)...)
	u.apply(pod("app", "data", idle))
	u.awaitReady("app")
	u.equal("the imported files", u.sh("app", everything), want)
}
