package driver

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"golang.org/x/sys/unix"
	"google.golang.org/grpc/codes"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/drivertest"
)

// demo runs the command and checks that it leaves nothing behind.
func demo(t *testing.T, d *drivertest.Driver, as *syscall.Credential) (string, error) {
	temp := filepath.Join(d.Dir, "tmp")
	d.Must(os.MkdirAll(temp, 0))
	d.Must(os.Chmod(temp, 0o777))
	d.Must(os.Chmod(d.Dir, 0o755))
	cmd := exec.CommandContext(t.Context(), d.Config.Executable, "demo")
	cmd.Dir, cmd.Env = temp, []string{"TMPDIR=" + temp}
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: as}
	out, err := cmd.CombinedOutput()
	if left, _ := os.ReadDir(temp); len(left)+len(d.Mounts()) > 0 {
		t.Errorf("the demo left %v and the mounts %v", left, d.Mounts())
	}
	return string(out), err
}

func demoPasses(t *testing.T, d *drivertest.Driver) {
	out, err := demo(t, d, nil)
	if err != nil || !strings.Contains(out, "identical") || !strings.Contains(out, "though their pool is gone") || d.Config.Backend == "kernel" && !strings.Contains(out, "kernel backend") {
		t.Errorf("%v:\n%s", err, out)
	}
}

// demoAsOrdinaryUser changes the machine's settings, so it is for a guest only.
func demoAsOrdinaryUser(t *testing.T, d *drivertest.Driver) {
	nobody := &syscall.Credential{Uid: 65534, Gid: 65534}
	expectOneLine := func(about string) {
		t.Helper()
		if out, err := demo(t, d, nobody); err == nil || strings.Count(out, "\n") != 1 || !strings.Contains(out, about) {
			t.Errorf("want one line about %s, got %v:\n%s", about, err, out)
		}
	}
	d.Must(os.Chmod("/dev/fuse", 0o600))
	expectOneLine("/dev/fuse")
	d.Must(os.Chmod("/dev/fuse", 0o666))
	if out, err := demo(t, d, nobody); err != nil || !strings.Contains(out, "identical") {
		t.Errorf("%v:\n%s", err, out)
	}
	d.Must(os.WriteFile("/proc/sys/user/max_user_namespaces", []byte("0"), 0))
	expectOneLine("user namespace")
}

// nodeWithoutTheModule unloads it, so it is for a guest only, and comes last.
func nodeWithoutTheModule(t *testing.T, d *drivertest.Driver) {
	const cause = "no nilfs2 module"
	kernelOnly := map[string]string{"backend": "kernel"}
	old := d.Start().Create(spec{Name: "from before", Parameters: kernelOnly})
	d.Stop()
	d.Must(os.WriteFile("/proc/sys/kernel/modprobe", []byte("\n"), 0))
	d.Must(unix.DeleteModule("nilfs2", 0))

	c := d.Config
	out, err := exec.CommandContext(t.Context(), c.Executable, "standalone", "--endpoint", c.Endpoint, "--pool", c.Pool, "--backend", "kernel").CombinedOutput()
	if err == nil || !strings.Contains(string(out), cause) {
		t.Errorf("--backend kernel: %v: %s", err, out)
	}

	d.Config.Backend = "auto"
	v := d.Start().Mounted(spec{Name: "data"})
	if got := mountInfo(d, v.Target).FSType; got != "fuse.nilfs2" || !strings.Contains(d.Log(), cause) {
		t.Errorf("auto mounted %s, and logged: %s", got, d.Log())
	}
	d.Refused(old.Stage(), codes.FailedPrecondition, cause)
	_, err = d.TryCreate(spec{Name: "new", Parameters: kernelOnly})
	d.Refused(err, codes.ResourceExhausted, cause)
	capacity, err := d.GetCapacity(t.Context(), &csi.GetCapacityRequest{Parameters: kernelOnly})
	if err != nil || capacity.GetAvailableCapacity() != 0 {
		t.Errorf("capacity for the kernel backend: %v, %v", capacity, err)
	}
}

func secretsStayOutOfTheLog(t *testing.T, d *drivertest.Driver) {
	d.Start()
	for name, code := range map[string]codes.Code{"logged-name": codes.OK, "": codes.InvalidArgument} {
		request := spec{Name: name}.Request()
		request.Secrets = map[string]string{"password": "hunter2"}
		_, err := d.CreateVolume(t.Context(), request)
		d.Refused(err, code)
	}
	if log := d.Log(); strings.Contains(log, "hunter2") || !strings.Contains(log, "logged-name") || !strings.Contains(log, "name is missing") {
		t.Errorf("the log:\n%s", log)
	}
}
