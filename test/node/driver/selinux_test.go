package driver

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/drivertest"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/testenv"
)

// policy knows two types and two categories. Like Fedora's, it has no rule for nilfs2.
const policy = `class process
class file
sid kernel
sid security
sid unlabeled
class process { transition dyntransition }
class file { read }
sensitivity s0;
dominance { s0 }
category c1;
category c2;
level s0:c1,c2;
mlsconstrain file read (l1 dom l2);
type node_t;
type container_file_t;
allow node_t node_t:process transition;
role system_r;
role system_r types node_t;
user system_u roles system_r level s0 range s0 - s0:c1,c2;
sid kernel system_u:system_r:node_t:s0
sid security system_u:object_r:node_t:s0
sid unlabeled system_u:object_r:node_t:s0
`

func TestSELinux(t *testing.T) {
	testenv.Need(t, testenv.Program("checkpolicy"))
	if !testenv.InVM(t, "security=selinux", "enforcing=0") {
		return
	}
	source := filepath.Join(t.TempDir(), "policy")
	testenv.Must(t, os.WriteFile(source, []byte(policy), 0o600))
	const load = `checkpolicy --mls --handle-unknown allow --output "$0.bin" "$0"; mount -t selinuxfs none /sys/fs/selinux; cat "$0.bin" >/sys/fs/selinux/load`
	if out, err := exec.CommandContext(t.Context(), "sh", "-ec", load, source).CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, out)
	}
	const label = "system_u:object_r:container_file_t:s0:c1,c2"
	for _, backend := range []string{"kernel", "fuse"} {
		t.Run(backend, func(t *testing.T) {
			d := drivertest.New(t, testenv.Binary(t), backend).Start()
			v, option := d.Create(spec{Name: "data"}), `context="`+label+`"` // as the kubelet writes it
			d.Must(v.Stage("noatime", option))
			d.Must(v.Publish("noatime", option))
			v.Write("f", "labelled")
			got := make([]byte, 256)
			n, err := unix.Getxattr(v.Path("f"), "security.selinux", got)
			if d.Must(err); strings.TrimRight(string(got[:n]), "\x00") != label {
				t.Errorf("the file's label is %q", got[:n])
			}
			v.Snapshot("works")
			v.Unmount()
		})
	}
}
