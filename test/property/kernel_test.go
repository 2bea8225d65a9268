package property

import (
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"
	"pgregory.net/rapid"

	"github.com/nilfs-csi/nilfs-csi/internal/mount"
	"github.com/nilfs-csi/nilfs-csi/internal/testenv"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

// TestKernelMountsTheResults has the kernel read the present and every
// snapshot after random work, and then write to the volume.
func TestKernelMountsTheResults(t *testing.T) {
	if !testenv.InVM(t) {
		return
	}
	ok(t, flag.Set("rapid.checks", "8")) // the guest is slow
	ok(t, flag.Set("rapid.nofailfile", "true"))
	dir := mount.Resolve(t.TempDir())
	image, present, past := filepath.Join(dir, "image"), filepath.Join(dir, "present"), filepath.Join(dir, "past")
	ok(t, os.Mkdir(present, 0o755))
	ok(t, os.Mkdir(past, 0o755))
	rapid.Check(t, func(t *rapid.T) {
		m := newMachine(t)
		for _, action := range []func(*rapid.T){m.change, m.change, m.sync, m.snapshot} {
			action(t)
		}
		t.Repeat(m.actions())
		m.resize(t)
		m.clean(t)
		m.finish(t)
		ok(t, m.dev.Save(image))

		ok(t, mount.WithKernel(mount.Request{Image: image, Dir: present}))
		entry, err := mount.At(present)
		ok(t, err)
		func() {
			defer func() { ok(t, entry.Unmount(t.Context())) }()
			ok(t, m.model.CheckMounted(present))
			var st unix.Stat_t
			ok(t, unix.Stat(present, &st))
			for no, marked := range m.snapshots {
				if marked {
					ok(t, unix.Mount(fmt.Sprint("/dev/loop", unix.Minor(st.Dev)), past, mount.FSType, unix.MS_RDONLY, fmt.Sprint("cp=", no)))
					err := m.history[no].CheckMounted(past)
					ok(t, unix.Unmount(past, 0))
					ok(t, err)
				}
			}
			ok(t, os.Chmod(present, 0o700))
		}()
		written, err := nilfs.OpenImage(image, nilfs.ReadOnly)
		ok(t, err)
		defer written.Close()
		fsck(t, written)
	})
}
