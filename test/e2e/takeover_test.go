//go:build e2e

package e2e

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/lab"
)

const fuseComponent = "fuse-servers"

// diskWriter writes one sector after another past all caches, and prints each number. Any error ends it.
const diskWriter = `n=0; while :; do n=$((n + 1))
printf '%511d\n' $n | dd of=/dev/disk0 bs=512 seek=$n oflag=direct conv=notrunc,fsync 2>/dev/null; echo $n; sleep 1; done`

func (u tenant) startDiskWriter() {
	u.Helper()
	manifest := strings.NewReplacer(
		"volumeMounts: [{name: data, mountPath: /data}]", "volumeDevices: [{name: data, devicePath: /dev/disk0}]",
		"runAsUser: 1000,", "runAsUser: 1000, runAsGroup: 1000,",
	).Replace(pod("disk-writer", "disk", diskWriter))
	u.apply(claim("disk", "nilfs", "64Mi", "volumeMode: Block"), manifest)
	u.awaitReady("disk-writer")
	u.checkDisk()
}

// checkDisk waits for the disk's writer to get further, and wants every sector up to there.
func (u tenant) checkDisk() {
	u.Helper()
	var seen []int
	u.await(func() error {
		last, err := u.try("logs", "disk-writer", "--tail=1")
		if n, notYet := strconv.Atoi(last); err == nil && notYet == nil {
			seen = slices.Compact(append(seen, n))
		}
		if len(seen) < 2 {
			return fmt.Errorf("the disk's writer is still at %q (%w)", last, err)
		}
		return nil
	})
	u.sh("disk-writer", fmt.Sprintf("seq %d >/tmp/want; dd if=/dev/disk0 bs=512 skip=1 count=%[1]d iflag=direct 2>/dev/null | tr -d ' ' | diff /tmp/want -", seen[1]))
}

// servers gives the processes that serve the claims of the two writers.
func (u tenant) servers() (pids []string) {
	u.Helper()
	for _, name := range []string{"data", "disk"} {
		// The brackets keep this script from finding itself.
		found := u.onNode(u.node, "grep -las 'serve-fus[e].*"+u.volume(name).dir()+"' /proc/[0-9]*/cmdline | cut -d/ -f3 || :")
		pids = append(pids, strings.Fields(found)...)
	}
	return pids
}

// checkTakenOver wants new servers under both writers, and no error in either: any would have restarted it.
func (u tenant) checkTakenOver(old []string) {
	u.Helper()
	u.await(func() error {
		if now := u.servers(); len(now) != len(old) || slices.ContainsFunc(now, func(pid string) bool { return slices.Contains(old, pid) }) {
			return fmt.Errorf("the servers were %v, and are %v", old, now)
		}
		return nil
	})
	u.checkJournal(u.synced())
	u.checkDisk()
	for _, name := range []string{"writer", "disk-writer"} {
		u.equal("the restarts of "+name, u.get("pod/"+name, ".status.containerStatuses[0].restartCount"), "0")
	}
}

func fuseServersEnd(t *testing.T) {
	d, u := driver(t), newTenant(t, lab.FUSE)
	d.equal("whether the servers' container is killed as one", d.onNode(u.node,
		`cat /sys/fs/cgroup$(cut -d: -f3 /proc/$(pgrep -f 'nilfs-csi fuse-hos[t]')/cgroup)/memory.oom.group`), "0")
	u.startWriter()
	u.startDiskWriter()
	u.awaitReady("writer")
	u.checkJournal(1)
	for _, end := range []struct {
		how string
		do  func(servers []string)
	}{
		{"the servers are killed", func(servers []string) { u.onNode(u.node, "kill -KILL "+strings.Join(servers, " ")) }},
		{"their container is killed", func([]string) { d.kill(u.node, d.podOn(u.node, fuseComponent), "fuse")() }},
		{"their pod is deleted", func([]string) { d.remove("pod/" + d.podOn(u.node, fuseComponent)) }},
		{"their pod and the plugin's are deleted", func([]string) {
			d.remove("pod/"+d.podOn(u.node, fuseComponent), "pod/"+d.podOn(u.node, "node"))
		}},
	} {
		t.Log(end.how)
		servers := u.servers()
		end.do(servers)
		u.checkTakenOver(servers)
		d.awaitDriver()
	}
}
