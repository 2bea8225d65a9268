// Package cleaner tests the cleaner as a program, beside real mounts of both backends.
package cleaner

import (
	"context"
	"errors"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/mount"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/churn"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/testenv"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/check"
)

const (
	mib      = 1 << 20
	patience = 3 * time.Minute
)

var must = testenv.Must

func eventually(t testing.TB, what string, done func() bool) {
	t.Helper()
	testenv.Eventually(t, patience, what, done)
}

// process is a program that the test has started.
type process struct {
	*exec.Cmd
	out  io.Reader
	wait func() error
}

func start(t testing.TB, program string, args ...string) process {
	t.Helper()
	cmd := exec.CommandContext(context.Background(), program, args...)
	cmd.Stderr = t.Output()
	out, err := cmd.StdoutPipe()
	must(t, errors.Join(err, cmd.Start()))
	p := process{cmd, out, sync.OnceValue(cmd.Wait)}
	t.Cleanup(func() { _ = p.end(syscall.SIGTERM) })
	return p
}

func (p process) end(signal syscall.Signal) error {
	_ = p.Process.Signal(signal) // it may have ended
	return p.wait()
}

// testVolume is an image outside any pool, mounted by hand.
type testVolume struct {
	t                  *testing.T
	binary, image, dir string
	backend            mount.Backend
	cleaner            process // on FUSE, the server too
}

func newVolume(t *testing.T, binary string, backend mount.Backend, size int64, mkfs ...string) *testVolume {
	t.Helper()
	dir := mount.Resolve(t.TempDir())
	v := &testVolume{t: t, binary: binary, backend: backend, image: filepath.Join(dir, "image"), dir: filepath.Join(dir, "mnt")}
	must(t, os.Mkdir(v.dir, 0o755))
	v.run(append([]string{"mkfs", v.image, "--size", strconv.FormatInt(size, 10)}, mkfs...)...)
	return v
}

func (v *testVolume) try(args ...string) (string, error) {
	out, err := exec.CommandContext(v.t.Context(), v.binary, args...).CombinedOutput()
	return string(out), err
}

func (v *testVolume) run(args ...string) string {
	v.t.Helper()
	out, err := v.try(args...)
	if err != nil {
		v.t.Fatalf("%v: %v\n%s", args, err, out)
	}
	return out
}

func (v *testVolume) entry() *mount.Entry {
	e, err := mount.At(v.dir)
	must(v.t, err)
	return e
}

// mountBare mounts through the kernel, with no cleaner.
func (v *testVolume) mountBare() {
	v.t.Helper()
	must(v.t, volume.MountKernel(mount.Request{Image: v.image, Dir: v.dir}))
	v.t.Cleanup(v.unmount)
}

// mount mounts the volume with a cleaner that has the given flags.
func (v *testVolume) mount(flags ...string) *testVolume {
	v.t.Helper()
	if v.backend == mount.Kernel {
		v.mountBare()
		v.watch(flags...)
		return v
	}
	v.cleaner = start(v.t, v.binary, append([]string{"mount", v.image, v.dir}, flags...)...)
	eventually(v.t, "it is mounted", func() bool { return v.entry() != nil })
	return v
}

func (v *testVolume) watch(flags ...string) {
	v.cleaner = start(v.t, v.binary, append([]string{"clean", "--watch", v.dir}, flags...)...)
	_, err := v.cleaner.out.Read(make([]byte, 1))
	must(v.t, err)
}

func (v *testVolume) unmount() {
	v.t.Helper()
	if v.cleaner.Cmd != nil {
		if err := v.cleaner.end(syscall.SIGTERM); err != nil {
			v.t.Errorf("the cleaner: %v", err)
		}
		v.cleaner = process{}
	}
	if e := v.entry(); e != nil {
		must(v.t, e.Unmount(context.Background()))
	}
	must(v.t, volume.Image(v.image).WaitUnlocked(context.Background(), patience))
}

func (v *testVolume) create(name string) *os.File {
	v.t.Helper()
	f, err := os.Create(filepath.Join(v.dir, name))
	must(v.t, err)
	v.t.Cleanup(func() { _ = f.Close() })
	return f
}

func (v *testVolume) with(f func(*volume.Volume)) {
	v.t.Helper()
	t, err := volume.OpenMount(v.dir, volume.Image(v.image))
	must(v.t, err)
	defer t.Close()
	f(t)
}

// finish unmounts, checks every checkpoint, and reads the load's file back
// from the image, where no cache can stand in for it.
func (v *testVolume) finish(f *os.File, load *churn.Load) {
	v.t.Helper()
	must(v.t, f.Close())
	v.unmount()
	verifyImage(v.t, v.image, filepath.Base(f.Name()), load)
}

func verifyImage(t *testing.T, path, name string, load *churn.Load) {
	t.Helper()
	image, err := nilfs.OpenImage(path, nilfs.ReadOnly)
	must(t, err)
	defer image.Close()
	report, err := check.Run(t.Context(), image, check.EveryCheckpoint)
	if must(t, err); len(report.Problems) > 0 {
		t.Fatalf("fsck: %v", report.Problems)
	}
	if load == nil {
		return
	}
	engine, err := nilfs.Open(image, nilfs.Options{ReadOnly: true})
	must(t, err)
	file, err := engine.Present().FS().Open(name)
	must(t, err)
	must(t, errors.Join(load.Verify(file.(io.ReaderAt)), engine.Close()))
}
