package fuse_test

import (
	"context"
	"errors"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/testenv"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/check"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/fuse"
)

var must = testenv.Must

// testVolume is an image and a place to mount it. It must pass fsck when its test ends.
type testVolume struct {
	t                  *testing.T
	image, dir, socket string
	crashed            bool // which excuses what fsck notes of a crash
}

func newVolume(t *testing.T, size int64) *testVolume {
	t.Helper()
	testenv.Need(t, testenv.FUSE)
	base := t.TempDir()
	must(t, os.Chmod(filepath.Dir(base), 0o755)) // for tests as another user
	v := &testVolume{t: t, image: base + "/image", dir: base + "/mnt", socket: base + "/socket"}
	must(t, os.Mkdir(v.dir, 0o755))
	_, err := volume.Image(v.image).Format(size, nilfs.FormatOptions{})
	must(t, err)
	t.Cleanup(v.fsck)
	return v
}

func (v *testVolume) fsck() {
	image, err := nilfs.OpenImage(v.image, nilfs.ReadOnly)
	must(v.t, err)
	defer image.Close()
	report, err := check.Run(context.Background(), image)
	must(v.t, err)
	if len(report.Problems) > 0 || len(report.Notes) > 0 && !v.crashed {
		v.t.Errorf("fsck: problems %v, notes %v", report.Problems, report.Notes)
	}
}

func (v *testVolume) path(name string) string { return v.dir + "/" + name }

// mount serves the volume in this process, under the race detector.
func (v *testVolume) mount() (unmount func()) {
	v.t.Helper()
	image, err := nilfs.OpenImage(v.image, nilfs.ReadWrite)
	must(v.t, err)
	engine, err := nilfs.Open(image, nilfs.Options{})
	must(v.t, err)
	s, err := fuse.Mount(engine, v.dir, fuse.Options{Image: v.image, Socket: v.socket, AllowOther: true})
	must(v.t, err)
	unmount = sync.OnceFunc(func() {
		err := s.Unmount()
		if errors.Is(err, unix.EBUSY) { // the test left a file open
			err = errors.Join(unix.Unmount(v.dir, unix.MNT_FORCE|unix.MNT_DETACH), s.Wait())
		}
		must(v.t, errors.Join(err, engine.Close(), image.Close()))
	})
	v.t.Cleanup(unmount)
	return unmount
}

// server is the volume's server as a process, for tests that map files, run
// programs or kill it.
type server struct {
	*exec.Cmd
	unmount func()
}

func (v *testVolume) serve(options string) server { return v.serveAt(v.dir, options) }

func (v *testVolume) serveAt(dir, options string) server {
	v.t.Helper()
	ready, w, err := os.Pipe()
	must(v.t, err)
	defer ready.Close()
	cmd := exec.Command(testenv.Binary(v.t), "serve-fuse", v.image, dir, "--socket", v.socket, "--options", options, "--ready-fd", "3")
	cmd.ExtraFiles, cmd.Stderr = []*os.File{w}, v.t.Output()
	must(v.t, errors.Join(cmd.Start(), w.Close()))
	s := server{cmd, sync.OnceFunc(func() {
		if err := unix.Unmount(dir, 0); errors.Is(err, unix.EBUSY) {
			_ = unix.Unmount(dir, unix.MNT_FORCE|unix.MNT_DETACH)
		}
		if cmd.ProcessState == nil {
			must(v.t, cmd.Wait())
		}
	})}
	v.t.Cleanup(s.unmount)
	if answer, _ := io.ReadAll(ready); string(answer) != "ok\n" {
		v.t.Fatalf("the server said %q", answer)
	}
	return s
}

// shell runs a script in the mount, and gives its output.
func (v *testVolume) shell(script string, adjust ...func(*exec.Cmd)) string {
	v.t.Helper()
	cmd := exec.CommandContext(v.t.Context(), "sh", "-ec", `cd "$0"; `+script, v.dir)
	for _, f := range adjust {
		f(cmd)
	}
	out, err := cmd.CombinedOutput()
	if err != nil {
		v.t.Fatalf("%s\n%v: %s", script, err, out)
	}
	return strings.TrimSpace(string(out))
}

func (v *testVolume) expect(script, want string, adjust ...func(*exec.Cmd)) {
	v.t.Helper()
	if got := v.shell(script, adjust...); got != want {
		v.t.Errorf("%s\ngave %q, want %q", script, got, want)
	}
}

func (v *testVolume) open(name string, flag int) *os.File {
	v.t.Helper()
	f, err := os.OpenFile(v.path(name), flag, 0o644)
	must(v.t, err)
	v.t.Cleanup(func() { _ = f.Close() })
	return f
}

func (v *testVolume) snapshot() nilfs.CheckpointNo {
	v.t.Helper()
	m, err := volume.OpenMount(v.dir, volume.Image(v.image))
	must(v.t, err)
	cp, err := m.Snapshot(v.t.Context())
	must(v.t, errors.Join(err, m.Close()))
	return cp.No
}

// eventually waits for what the kernel does in the background.
func eventually(t *testing.T, what string, done func() bool) {
	t.Helper()
	testenv.Eventually(t, time.Minute, what, done)
}
