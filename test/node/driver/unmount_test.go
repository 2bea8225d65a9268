package driver

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"golang.org/x/sys/unix"

	"github.com/nilfs-csi/nilfs-csi/internal/mount"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/drivertest"
)

// A container that has the kubelet's directory without propagation keeps such a copy.
func strayCopyOfAMountKeepsNoPodOut(t *testing.T, d *drivertest.Driver) {
	v := d.Start().Mounted(spec{Name: "data"})
	stray, err := unix.OpenTree(unix.AT_FDCWD, v.Staging, unix.OPEN_TREE_CLONE|unix.OPEN_TREE_CLOEXEC)
	d.Must(err)
	held := os.NewFile(uintptr(stray), "the copy")
	defer held.Close()
	v.Write("f", "kept")
	d.Must(errors.Join(v.Unpublish(), v.Unstage()))
	// The kernel keeps the image for the copy, but must have written all of it.
	image, err := os.ReadFile(v.Image)
	d.Must(err)
	afterPowerCut := filepath.Join(t.TempDir(), "image")
	d.Must(os.WriteFile(afterPowerCut, image, 0o600))
	if got, err := drivertest.ReadIdle(afterPowerCut, "f"); got != "kept" {
		d.Must(fmt.Errorf("the unstaged image has %q: %w", got, err))
	}
	d.Must(errors.Join(v.Stage(), v.Publish()))
	v.Expect("f", "kept")
	v.Write("g", "later")
	v.Snapshot("works")
	d.Must(held.Close())
	v.Unmount()
	d.Must(v.Publish())
	v.Expect("g", "later")
}

func unmountingNeedsOnlyThePath(t *testing.T, d *drivertest.Driver) {
	startWithLoops(t, d)
	var volumes []drivertest.Volume
	for name, harm := range map[string]func(dir string) error{
		"no record": func(dir string) error { return os.Remove(filepath.Join(dir, "volume.json")) },
		"newer record": func(dir string) error {
			return os.WriteFile(filepath.Join(dir, "stage.json"), []byte(`{"version": 99}`), 0o600)
		},
		"renamed": func(dir string) error { return os.Rename(dir, dir+".old") },
		"removed": os.RemoveAll,
	} {
		for _, s := range []spec{{Name: name}, blockSpec(name+" disk", "")} {
			v := d.Mounted(s)
			d.Eventually("the cleaner has written its report", func() bool { return !v.Report().Updated.IsZero() })
			d.Must(harm(filepath.Dir(v.Image)))
			volumes = append(volumes, v)
		}
	}
	for i, v := range volumes {
		if i == len(volumes)/2 {
			d.Config.NodeID = "renamed"
			d.Restart()
		}
		for range 2 {
			d.Must(errors.Join(v.Unpublish(), v.Unstage()))
		}
		if _, err := os.Lstat(v.Target); !errors.Is(err, fs.ErrNotExist) {
			t.Errorf("the pod's path is left: %v", err)
		}
	}
	d.Eventually("no mount, device or server is left", func() bool { return len(d.Mounts())+len(d.Loops())+len(d.Servers()) == 0 })
}

func stoppedServerKeepsNoPodTerminating(_ *testing.T, d *drivertest.Driver) {
	v := d.Start().Mounted(spec{Name: "data"})
	v.Write("f", "kept")
	server := v.ServerPID()
	d.Must(syscall.Kill(server, syscall.SIGSTOP))
	err := v.Unpublish()
	d.Must(errors.Join(syscall.Kill(server, syscall.SIGCONT), err, v.Unstage(), v.Publish()))
	v.Expect("f", "kept")
}

func inlineVolumeNeverLeavesABareDirectory(t *testing.T, d *drivertest.Driver) {
	v := d.Start().Volume("csi-1", drivertest.Access{})
	publish := func() {
		_, err := d.NodePublishVolume(t.Context(), &csi.NodePublishVolumeRequest{
			VolumeId: v.ID, TargetPath: v.Target, VolumeCapability: drivertest.Capability(),
			VolumeContext: map[string]string{"csi.storage.k8s.io/ephemeral": "true", "size": "16Mi"},
		})
		d.Must(err)
		images, err := filepath.Glob(d.Config.Pool + "/volumes/*/volume.img")
		d.Must(err)
		v.Image = images[0]
	}
	publish()
	server := v.ServerPID()
	d.Eventually("the server has ended", func() bool { return syscall.Kill(server, syscall.SIGTERM) != nil })
	if err := os.WriteFile(v.Path("f"), nil, 0o600); !errors.Is(err, syscall.ENOTCONN) {
		t.Errorf("a write after the server's end: %v", err)
	}
	d.Must(v.Unpublish())
	d.ExpectEmpty()

	// A server of the first release does unmount it.
	publish()
	m, err := mount.At(v.Target)
	d.Must(errors.Join(err, m.Unmount(t.Context())))
	v.Write("f", "on the node's disk")
	d.Must(v.Unpublish())
	d.ExpectEmpty()
}

func serversAreIOFlushers(t *testing.T, d *drivertest.Driver) {
	const noIO, flagsField = 0x80000, 6 // PF_MEMALLOC_NOIO, in the fields after the name
	v := d.Start().Mounted(spec{Name: "data", Parameters: map[string]string{"backend": "fuse"}})
	for pid, want := range map[int]bool{v.ServerPID(): true, d.PID(): false} {
		threads, err := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/stat", pid))
		d.Must(err)
		stat, err := os.ReadFile(threads[len(threads)-1])
		d.Must(err)
		_, fields, _ := strings.Cut(string(stat), ") ")
		if flags, err := strconv.Atoi(strings.Fields(fields)[flagsField]); err != nil || flags&noIO != 0 != want {
			t.Errorf("%s, want a flusher: %t", stat, want)
		}
	}
}

func thickVolumeOnAFullBtrfsPool(t *testing.T, d *drivertest.Driver) {
	d.PoolOn("btrfs", 320, t.TempDir())
	v := d.Start().Mounted(spec{Name: "data", Parameters: map[string]string{"history": "0"}})
	d.Fill(filepath.Join(d.Config.Pool, "filler"))
	// The log goes round three times.
	content := drivertest.Noise(8 * mib)
	for range 30 {
		v.WriteSynced("f", content)
	}
	v.Unmount()
}
