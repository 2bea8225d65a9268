package volume_test

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/testenv"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

func TestFUSEMount(t *testing.T) {
	testenv.Need(t, testenv.FUSE)
	image := newImage(t)
	testMount(t, image, func(options string) string { return mountFUSE(t, image, options) })
}

func TestKernelMount(t *testing.T) {
	if !testenv.InVM(t) {
		return
	}
	image := newImage(t)
	out, err := exec.Command("losetup", "--find", "--show", image).Output()
	must(t, err)
	device := strings.TrimSpace(string(out))
	t.Cleanup(func() { must(t, exec.Command("losetup", "--detach", device).Run()) })
	dir := testMount(t, image, func(options string) string {
		dir, flags := t.TempDir(), uintptr(0)
		options, readOnly := strings.CutPrefix(options, "ro,")
		if readOnly {
			flags = unix.MS_RDONLY
		}
		must(t, unix.Mount(device, dir, "nilfs2", flags, options))
		t.Cleanup(func() { must(t, unix.Unmount(dir, 0)) })
		return dir
	})

	t.Run("together with a FUSE mount", func(t *testing.T) { testTogether(t, dir, mountFUSE(t, newImage(t), "")) })

	_, err = volume.Image(device).OpenDevice(false)
	wantErr(t, "opening the mounted device", err, nilfs.ErrLocked)
	byDevice, err := volume.OpenMount(dir, volume.Image(device))
	must(t, err)
	defer byDevice.Close()
	if pinned, err := byDevice.Pinned(openPast(t, image, 0).Checkpoint()); err != nil || !pinned {
		t.Errorf("the device and its file do not share their locks: %v", err)
	}

	f, err := os.OpenFile(dir+"/file", os.O_RDWR, 0)
	must(t, err)
	m, err := unix.Mmap(int(f.Fd()), 0, 3, unix.PROT_WRITE, unix.MAP_SHARED)
	must(t, errors.Join(err, f.Close()))
	defer func() { must(t, unix.Munmap(m)) }()
	copy(m, "map")
	cp, err := byDevice.Snapshot(t.Context())
	must(t, err)
	wantFile(t, byDevice, cp.No, "map")
}

func wantFile(t *testing.T, tg *volume.Volume, no nilfs.CheckpointNo, want string) {
	t.Helper()
	past, err := tg.OpenPast(t.Context(), no)
	must(t, err)
	defer past.Close()
	must(t, past.Do(t.Context(), func(tree *nilfs.Tree) error {
		got, err := fs.ReadFile(tree.FS(), "file")
		if string(got) != want {
			t.Errorf("checkpoint %d holds %q, want %q", no, got, want)
		}
		return err
	}))
}

// testMount gives the directory of the writable mount.
func testMount(t *testing.T, image string, mount func(options string) (dir string)) string {
	dir := mount("")
	for _, write := range []bool{false, true} {
		_, err := volume.Image(image).OpenDevice(write)
		wantErr(t, "opening the mounted image", err, nilfs.ErrLocked)
	}
	must(t, os.Mkdir(dir+"/inside", 0o755))
	for want, args := range map[string][2]string{
		"is not a mount of":  {dir, newImage(t)},
		"not its root":       {dir + "/inside", image},
		"not a NILFS2 mount": {t.TempDir(), image},
	} {
		if _, err := volume.OpenMount(args[0], volume.Image(args[1])); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%v: %v; want %q", args, err, want)
		}
	}
	must(t, os.Link(image, image+".link"))
	named, err := volume.OpenMount(dir, volume.Image(image+".link"))
	must(t, err)
	defer named.Close()

	tg := open(t, dir, true)
	must(t, os.WriteFile(dir+"/file", []byte("old"), 0o644))
	cp, err := named.Snapshot(t.Context())
	must(t, errors.Join(err, os.WriteFile(dir+"/file", []byte("new"), 0o644)))
	wantFile(t, tg, cp.No, "old")
	wantFile(t, tg, 0, "new")

	old := open(t, mount(fmt.Sprint("ro,cp=", cp.No)), false)
	if list, err := old.Checkpoints(0, 9); err != nil || len(list) != 1 || list[0].No != cp.No || old.Writable() {
		t.Errorf("a mount of checkpoint %d lists %v, %v", cp.No, list, err)
	}
	wantFile(t, old, 0, "old")
	_, err = old.OpenPast(t.Context(), cp.No+1)
	wantErr(t, "reaching another checkpoint", err, nilfs.ErrNoCheckpoint)
	return dir
}
