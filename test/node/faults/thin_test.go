package faults

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/drivertest"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/testenv"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

var thin = map[string]string{"provisioning": "thin"}

// writer keeps track of what a volume has acknowledged.
type writer struct {
	t      *testing.T
	d      *drivertest.Driver
	v      drivertest.Volume
	size   int // of each file
	synced map[string]string
}

func (w *writer) next() (name, content string) {
	return fmt.Sprint(len(w.synced)), drivertest.Noise(w.size)
}

func (w *writer) write() {
	name, content := w.next()
	w.v.WriteSynced(name, content)
	w.synced[name] = content
}

// untilRefused writes and syncs files until that fails. It then asks again,
// after relief has brought the room back.
func (w *writer) untilRefused(sync func(fd int) error, relief func()) {
	refused := func(err error) {
		if !errors.Is(err, syscall.EIO) && !errors.Is(err, syscall.ENOSPC) {
			w.t.Errorf("a full disk gives %v", err)
		}
		relief()
	}
	// On FUSE a sync also succeeds while it fits in blocks that the redo log has already.
	for range 64 + int(nilfs.RedoSize(0))/w.size {
		name, content := w.next()
		f, err := os.Create(w.v.Path(name))
		if err != nil {
			refused(err) // the cleaner met the full disk first, which stops the volume
			return
		}
		defer f.Close()
		_, writeErr := f.WriteString(content)
		if err = writeErr; err == nil {
			err = sync(int(f.Fd()))
		}
		if err == nil {
			w.synced[name] = content
			continue
		}
		refused(err)
		// The kernel keeps the pages, and may write them after all.
		if sync(int(f.Fd())) == nil && writeErr == nil {
			if got, err := w.onDisk(name); got != content {
				w.t.Errorf("the second sync of file %s succeeded, and the image has %d of its %d bytes (%v)", name, len(got), len(content), err)
			}
			w.synced[name] = content
		}
		return
	}
	w.t.Fatal("every write to the full disk succeeded")
}

// onDisk reads a file as a recovery would find it now.
func (w *writer) onDisk(name string) (string, error) {
	image, err := nilfs.OpenImage(w.v.Image, nilfs.ReadBeside)
	w.d.Must(err)
	defer image.Close()
	v, err := nilfs.Open(image, nilfs.Options{ReadOnly: true})
	w.d.Must(err)
	defer v.Close()
	content, err := fs.ReadFile(v.Present().FS(), name)
	return string(content), err
}

func (w *writer) expectSynced() {
	for name, content := range w.synced {
		w.v.Expect(name, content)
	}
}

func shunsSegments(d *drivertest.Driver, v drivertest.Volume) bool {
	mounted, err := volume.OpenMount(v.Target, volume.Image(v.Image))
	d.Must(err)
	defer mounted.Close()
	for s, err := range nilfs.AllSegments(mounted) {
		if d.Must(err); s.Flags&ondisk.SegmentError != 0 {
			return true
		}
	}
	return false
}

func fullPoolUnderAThinVolume(t *testing.T, d *drivertest.Driver) {
	d.SmallPool(d.Dir)
	d.Start()
	thick := d.Mounted(drivertest.Spec{Name: "thick"})
	v := d.Mounted(drivertest.Spec{Name: "thin", Parameters: thin})
	w := &writer{t, d, v, 20 << 10, map[string]string{"first": drivertest.Noise(1 << 20)}}
	v.WriteSynced("first", w.synced["first"])
	snapshot := v.Snapshot("before")
	filler := filepath.Join(d.Config.Pool, "filler")

	for round, sync := range []func(int) error{unix.Fsync, unix.Fdatasync, unix.Fsync} {
		idle := d.Create(drivertest.Spec{Name: "idle"})
		// The room ends at once, after some files, or amid one of many segments.
		w.size = []int{20 << 10, 20 << 10, 3 << 20}[round]
		d.Must(os.WriteFile(filler+".gap", make([]byte, round*300<<10), 0o600))
		d.Fill(filler)
		d.Must(os.Remove(filler + ".gap"))
		w.untilRefused(sync, func() {
			content := drivertest.Noise(4 << 20)
			thick.WriteSynced("f", content)
			thick.Expect("f", content)
			if _, err := v.TrySnapshot("of what was never written"); err == nil {
				t.Error("the volume took a snapshot with no room for it")
			}
			d.Must(idle.Delete())
		})
		v.Unmount()
		d.Must(os.Remove(filler))
		d.Must(v.Publish())
		w.expectSynced()
	}

	d.Eventually("no segment is lost to the failed writes", func() bool { return !shunsSegments(d, v) })

	restored := d.Mounted(drivertest.Spec{Name: "restored", From: snapshot})
	restored.Expect("first", w.synced["first"])
	d.Fill(filler)
	w.untilRefused(unix.Fsync, func() {})
	for _, v := range []drivertest.Volume{v, thick, restored} {
		v.Unmount()
	}
	d.Must(errors.Join(d.DropSnapshot(snapshot), v.Delete(), thick.Delete(), restored.Delete()))
	d.ExpectEmpty()
}

// A pool on thin storage accepts a write and fails only its flush. Linux then
// goes on serving from its cache what the disk never got.
func fullDiskUnderThePool(t *testing.T, d *drivertest.Driver) {
	testenv.Need(t, testenv.Program("fstrim"))
	store := t.TempDir()
	d.Must(unix.Mount("tmpfs", store, "tmpfs", 0, "size=260m"))
	t.Cleanup(func() { d.Must(unix.Unmount(store, unix.MNT_DETACH)) })
	d.SmallPool(store)
	// Only the pool's free blocks lack room, so that its journal never fails.
	output(t, exec.CommandContext(t.Context(), "fallocate", "-l", "256M", filepath.Join(store, "disk")), "")
	output(t, exec.CommandContext(t.Context(), "fstrim", d.Config.Pool), "")

	v := d.Start().Mounted(drivertest.Spec{Name: "data", Parameters: thin})
	w := &writer{t, d, v, 20 << 10, map[string]string{}}
	filler := filepath.Join(store, "filler")
	for _, sync := range []func(int) error{unix.Fsync, unix.Fdatasync} {
		w.write()
		d.Fill(filler)
		w.untilRefused(sync, func() { d.Must(os.Remove(filler)) })
		d.Must(errors.Join(v.Unpublish(), v.Unstage(), v.Publish()))
		w.write()
		v.Unmount()

		image, err := os.Open(v.Image)
		d.Must(err)
		d.Must(errors.Join(unix.Fadvise(int(image.Fd()), 0, 0, unix.FADV_DONTNEED), image.Close()))
		v.Check()
		d.Must(v.Publish())
		w.expectSynced()
	}
}

func TestFullDisks(t *testing.T) {
	testenv.Need(t, testenv.FUSE)
	binary := testenv.Binary(t)
	t.Run("pool", func(t *testing.T) { fullPoolUnderAThinVolume(t, drivertest.New(t, binary, "fuse")) })
	t.Run("under the pool", func(t *testing.T) { fullDiskUnderThePool(t, drivertest.New(t, binary, "fuse")) })
}

func TestFullPoolUnderTheKernel(t *testing.T) {
	if testenv.InVM(t) {
		for _, text := range []string{"critical space allocation error", "I/O error", "disposed unprocessed dirty file"} {
			testenv.ExpectKernelMessage(t, text)
		}
		fullPoolUnderAThinVolume(t, drivertest.New(t, testenv.Binary(t), "kernel"))
	}
}
