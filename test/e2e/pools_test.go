//go:build e2e

package e2e

import (
	"fmt"
	"path"
	"strings"
	"testing"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/lab"
)

// A node's second disk is a file under LUKS. The nodes have no udev, and a key derivation worth the name would take minutes.
const (
	diskFile   = "/var/second.disk"
	diskPath   = "/var/disks/encrypted"
	cryptsetup = "echo -n passphrase | DM_DISABLE_UDEV=1 cryptsetup --batch-mode "
	unlockDisk = cryptsetup + "open --key-file - " + diskFile + " encrypted"
	mountDisk  = "mount /dev/mapper/encrypted " + diskPath
	formatDisk = "truncate -s 400M " + diskFile + "; " + cryptsetup + "luksFormat --pbkdf pbkdf2 --pbkdf-force-iterations 1000 " + diskFile + " -; " +
		unlockDisk + "; mkfs.ext4 -q /dev/mapper/encrypted; mkdir -p " + diskPath + "; " + mountDisk

	encryptedClass = "--filename=examples/pool.yaml"
)

// awaitRoom waits until the scheduler knows of room for a class on that many nodes.
func (c client) awaitRoom(class string, nodes int) {
	c.Helper()
	c.await(func() error {
		room := strings.Fields(c.get("csistoragecapacities", fmt.Sprintf(".items[?(@.storageClassName==%q)].capacity", class)))
		have := 0
		for _, size := range room {
			if size != "0" {
				have++
			}
		}
		if have != nodes {
			return fmt.Errorf("the capacities of %s are %q", class, room)
		}
		return nil
	})
}

// severalPools has a claim in each of two pools on each node, and then reboots without the second disks.
func severalPools(t *testing.T) {
	d := driver(t)
	d.removeTenants()
	d.onNode(lab.Kernel, formatDisk+"; mkdir "+diskPath+"/nilfs-csi")
	d.deploy(d.deployedTag(), "--set=pools.encrypted.path="+diskPath)
	d.kubectl("apply", encryptedClass)
	d.awaitDriver()
	d.awaitRoom("nilfs-encrypted", 1)
	d.onNode(lab.FUSE, formatDisk+"; mkdir "+diskPath+"/nilfs-csi")
	d.awaitRoom("nilfs-encrypted", 2)
	usePlugin(t)

	const telltale = "nobody-may-read-this"
	users, digests := tenants(t), map[string]string{}
	for _, u := range users {
		u.apply(claim("plain", "nilfs", "64Mi"), pod("plain", "plain", idle), claim("secret", "nilfs-encrypted", "64Mi"), pod("secret", "secret", idle))
	}
	for _, u := range users {
		u.awaitReady("plain", "secret")
		for _, name := range []string{"plain", "secret"} {
			digests[u.namespace+name] = u.sh(name, "echo "+telltale+" >/data/text; "+writeSynced+" text")
		}
		u.find(`secret .* encrypted`, u.nilfs("status"))
		u.snapshot("secret", "secret")
		u.apply(claim("copy", "nilfs", "64Mi", fromSnapshot("secret")))
		u.kubectl("annotate", "pvc/copy", "volume.kubernetes.io/selected-node="+u.node.Name)
		u.volume("copy")
		u.equal("a restore into the other pool", u.copiedDigest("copy"), digests[u.namespace+"secret"])
		image := path.Join(diskPath, "nilfs-csi/volumes", path.Base(u.volume("secret").dir()), "volume.img")
		u.equal("the files that show the text", u.onNode(u.node, "sync; grep -la "+telltale+" "+image+" "+diskFile+" || true"), image)
	}

	d.reboot(lab.Nodes...)
	d.awaitDriver()
	d.awaitRoom("nilfs-encrypted", 0)
	for _, u := range users {
		client{t, ""}.awaitEvent(u.node.Name, "PoolMissing", "The pool encrypted")
		u.awaitEvent("secret", "FailedMount", "had volumes")
		u.awaitField("pod/plain", ".status.containerStatuses[0].restartCount", "1")
		u.awaitReady("plain")
		u.equal("the file in the pool that is there", u.sh("plain", digest), digests[u.namespace+"plain"])
		u.snapshot("plain", "plain")
		u.equal("what the empty mount point has", u.onNode(u.node, "ls -A "+diskPath), "")
		u.onNode(u.node, unlockDisk+"; "+mountDisk)
	}
	for _, u := range users {
		u.awaitField("pod/secret", ".status.containerStatuses[0].restartCount", "1")
		u.awaitReady("secret")
		u.equal("the file in the pool that came back", u.sh("secret", digest), digests[u.namespace+"secret"])
	}

	d.removeTenants()
	d.remove(encryptedClass)
	d.deploy(d.deployedTag())
	d.awaitDriver()
	for _, n := range lab.Nodes {
		d.equal("the notes that a named pool has volumes", d.onNode(n, "find "+lab.KubeletDir+"/plugins/csi.nilfs.io -name 'pool.*.json'"), "")
		d.equal("the volumes that are left", d.onNode(n, "ls "+diskPath+"/nilfs-csi/volumes"), "")
		d.onNode(n, "umount "+diskPath+"; "+cryptsetup+"close encrypted; rm "+diskFile)
	}
}

// copiedDigest reads a claim that no pod has.
func (u tenant) copiedDigest(claim string) string {
	u.Helper()
	local := path.Join(u.TempDir(), "blob")
	u.nilfs("cp", claim+":blob", local, "--at", newest(u, claim))
	return u.must(lab.Command(u.Context(), "", "sh", "-c", "cd "+path.Dir(local)+" && sha256sum blob"))
}
