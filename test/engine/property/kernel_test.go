package property

import (
	"errors"
	"flag"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"
	"pgregory.net/rapid"

	"github.com/nilfs-csi/nilfs-csi/internal/mount"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/fsmodel"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/kernelmount"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/memdev"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/testenv"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

// TestKernelMountsTheResults has the kernel read the present and every
// snapshot after random work, also of a copy that streams made, and then write to the volume.
func TestKernelMountsTheResults(t *testing.T) {
	if !testenv.InVM(t) {
		return
	}
	ok(t, flag.Set("rapid.checks", "5")) // the guest is slow
	ok(t, flag.Set("rapid.nofailfile", "true"))
	dir := mount.Resolve(t.TempDir())
	rapid.Check(t, func(t *rapid.T) {
		m := newMachine(t)
		for _, action := range []func(*rapid.T){m.change, m.change, m.sync, m.snapshot} {
			action(t)
		}
		t.Repeat(m.actions())
		m.resize(t)
		m.clean(t)
		m.finish(t)
		snapshots := maps.Clone(m.history)
		maps.DeleteFunc(snapshots, func(no nilfs.CheckpointNo, _ *fsmodel.Model) bool { return !m.snapshots[no] })
		checkUnderKernel(t, dir, m.dev, m.model, snapshots)
	})
	ok(t, flag.Set("rapid.checks", "2"))
	rapid.Check(t, func(t *rapid.T) {
		r := replicate(t)
		checkUnderKernel(t, dir, r.dev, r.models[r.newest], r.models)
	})
}

func checkUnderKernel(t *rapid.T, dir string, dev *memdev.Device, model *fsmodel.Model, snapshots map[nilfs.CheckpointNo]*fsmodel.Model) {
	image, present, past := filepath.Join(dir, "image"), filepath.Join(dir, "present"), filepath.Join(dir, "past")
	ok(t, errors.Join(os.MkdirAll(present, 0o755), os.MkdirAll(past, 0o755), dev.Save(image)))
	ok(t, kernelmount.Mount(image, present))
	entry, err := mount.At(present)
	ok(t, err)
	func() {
		defer func() { ok(t, entry.Unmount(t.Context())) }()
		ok(t, model.CheckMounted(present))
		var st unix.Stat_t
		ok(t, unix.Stat(present, &st))
		for no, want := range snapshots {
			ok(t, unix.Mount(fmt.Sprint("/dev/loop", unix.Minor(st.Dev)), past, mount.FSType, unix.MS_RDONLY, fmt.Sprint("cp=", no)))
			ok(t, errors.Join(want.CheckMounted(past), unix.Unmount(past, 0)))
		}
		ok(t, os.Chmod(present, 0o700))
	}()
	written, err := nilfs.OpenImage(image, nilfs.ReadOnly)
	ok(t, err)
	defer written.Close()
	fsck(t, written)
}

// The kernel makes no more subdirectories there, but has to keep those that the engine made.
func TestKernelTakesADirectoryPastItsOwnLimit(t *testing.T) {
	if !testenv.InVM(t) {
		return
	}
	const count = ondisk.MaxLinks + 100
	dev, dir := memdev.New(64<<20), mount.Resolve(t.TempDir())
	ok(t, nilfs.Format(dev, nilfs.FormatOptions{BlockSize: 1024}))
	v, err := nilfs.Open(dev, nilfs.Options{Manual: true})
	ok(t, err)
	for i := range count {
		_, err := v.Present().Create(nilfs.RootIno, fmt.Sprint(i), nilfs.NewFile{Mode: ondisk.ModeDir | 0o755})
		ok(t, err)
	}
	image, present := filepath.Join(dir, "image"), filepath.Join(dir, "present")
	ok(t, errors.Join(v.Close(), dev.Save(image), os.Mkdir(present, 0o755), volume.MountKernel(mount.Request{Image: image, Dir: present})))
	entry, err := mount.At(present)
	ok(t, err)
	var st unix.Stat_t
	err = errors.Join(unix.Rmdir(present+"/0"), unix.Stat(present, &st), os.WriteFile(fmt.Sprint(present, "/", count-1, "/file"), nil, 0o644))
	testenv.WantErr(t, "one more", unix.Mkdir(present+"/more", 0o755), unix.EMLINK)
	if ok(t, errors.Join(err, entry.Unmount(t.Context()))); st.Nlink != count+1 {
		t.Errorf("the root has %d links", st.Nlink)
	}
	written, err := nilfs.OpenImage(image, nilfs.ReadOnly)
	ok(t, err)
	defer written.Close()
	fsck(t, written)
}
