package driver

import (
	"os"
	"testing"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"golang.org/x/sys/unix"
	"google.golang.org/grpc/codes"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/drivertest"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/fsmodel"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/testenv"
)

const accessACL = "system.posix_acl_access"

func expectMountedBy(t *testing.T, d *drivertest.Driver, v drivertest.Volume, fsType string) {
	t.Helper()
	if got := mountInfo(d, v.Target).FSType; got != fsType {
		t.Fatalf("it is mounted as %s, want %s", got, fsType)
	}
}

func volumesWithAttributesStayOnFUSE(t *testing.T, d *drivertest.Driver) {
	d.Config.Backend = "auto"
	acl := fsmodel.ACL{User: 7, UserPerm: 4, Perm: 0o640}.Value()
	v := d.Start().Mounted(spec{Name: "data", Parameters: map[string]string{"backend": "fuse"}})
	v.Write("f", "content")
	d.Must(unix.Setxattr(v.Path("f"), accessACL, []byte(acl), 0))
	snapshot := v.Snapshot("s")

	pinned := d.Create(spec{Name: "pinned", From: snapshot, Parameters: map[string]string{"backend": "kernel"}})
	d.Refused(pinned.Stage(), codes.InvalidArgument, "extended attributes or ACLs", "backend fuse")
	restored := d.Mounted(spec{Name: "restored", From: snapshot})
	expectMountedBy(t, d, restored, "fuse.nilfs2")
	got := make([]byte, len(acl))
	if _, err := unix.Getxattr(restored.Path("f"), accessACL, got); string(got) != acl {
		t.Errorf("the restored ACL is %q, %v", got, err)
	}

	d.Must(unix.Removexattr(restored.Path("f"), accessACL))
	restored.Unmount()
	d.Must(restored.Publish())
	expectMountedBy(t, d, restored, "nilfs2")
	if entries, err := os.ReadDir(restored.Target); len(entries) != 1 {
		t.Errorf("back under the kernel it has %v, %v", entries, err)
	}
	expectMountedBy(t, d, d.Mounted(spec{Name: "past", Parameters: map[string]string{"pastDir": "true"}}), "fuse.nilfs2")
}

func pastDirComesAndGoes(t *testing.T, d *drivertest.Driver) {
	v := d.Start().Mounted(spec{Name: "data"})
	absent := func(v drivertest.Volume) {
		t.Helper()
		_, err := os.Stat(v.Path(".past"))
		testenv.WantErr(t, ".past", err, unix.ENOENT)
	}
	v.Write("f", "old")
	absent(v)
	d.Must(v.Modify(map[string]string{"pastDir": "true"}))
	old, err := os.Open(v.Path(".past/now/f"))
	d.Must(err)
	defer old.Close()
	v.Write("f", "new")
	v.AwaitKept()
	v.KillServer()
	got := make([]byte, 3)
	if _, err := old.Read(got); string(got) != "old" {
		t.Errorf("under the next server, the open file has %q, %v", got, err)
	}
	readOnly := drivertest.Access{Mode: csi.VolumeCapability_AccessMode_MULTI_NODE_READER_ONLY}
	for name, from := range map[string]string{"restore": v.Snapshot("s"), "clone": v.ID} {
		absent(d.Mounted(spec{Name: name, From: from, Access: readOnly, Parameters: map[string]string{"pastDir": "true"}}))
	}
	d.Must(v.Modify(map[string]string{"pastDir": "false"}))
	absent(v)
}
