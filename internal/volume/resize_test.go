package volume_test

import (
	"bytes"
	"crypto/rand"
	"errors"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/nilfs-csi/nilfs-csi/internal/fuse/server"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/testenv"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/check"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/gc"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

const mib = 1 << 20

// opener runs f on the volume at path in one of the states that it can be in.
type opener func(t *testing.T, path string, f func(*volume.Volume))

func unmounted(t *testing.T, path string, f func(*volume.Volume)) {
	tg, err := volume.Open(path, true)
	must(t, err)
	defer func() { must(t, tg.Close()) }()
	f(tg)
}

func onFUSE(t *testing.T, path string, f func(*volume.Volume)) {
	dir := t.TempDir()
	m, err := server.Start(t.Context(), volume.Image(path), dir, filepath.Join(t.TempDir(), "socket"), server.Options{}, nil)
	must(t, err)
	defer func() { must(t, errors.Join(unix.Unmount(dir, unix.MNT_DETACH), m.Run(nil))) }()
	unmounted(t, dir, f)
}

func attach(t *testing.T, image string, options ...string) (device string, detach func()) {
	out, err := exec.Command("losetup", append(options, "--find", "--show", image)...).Output()
	must(t, err)
	device = strings.TrimSpace(string(out))
	return device, func() { must(t, exec.Command("losetup", "--detach", device).Run()) }
}

func kernelMount(t *testing.T, path string, f func(dir string)) {
	if !strings.HasPrefix(path, "/dev/") {
		device, detach := attach(t, path)
		defer detach()
		path = device
	}
	dir := t.TempDir()
	must(t, unix.Mount(path, dir, "nilfs2", 0, ""))
	defer func() { must(t, unix.Unmount(dir, 0)) }()
	f(dir)
}

func onKernel(t *testing.T, path string, f func(*volume.Volume)) {
	kernelMount(t, path, func(dir string) { unmounted(t, dir, f) })
}

// sample is an image of 32 MiB whose three checkpoints, one of them a snapshot,
// hold 4 MiB each at its far end, where the log stands too.
type sample struct {
	image    string
	contents map[nilfs.CheckpointNo][]byte
	newest   []byte
}

func newSample(t *testing.T) sample {
	s := sample{image: filepath.Join(t.TempDir(), "image"), contents: map[nilfs.CheckpointNo][]byte{}}
	_, err := volume.Image(s.image).Format(32*mib, nilfs.FormatOptions{})
	must(t, err)
	unmounted(t, s.image, func(tg *volume.Volume) {
		must(t, tg.PreferSegments(18*mib, 32*mib))
		tree := tg.Control.(*nilfs.Volume).Present()
		file, err := tree.Create(nilfs.RootIno, "file", nilfs.NewFile{Mode: ondisk.ModeRegular | 0o644})
		must(t, err)
		for i := range 3 {
			s.newest = make([]byte, 4*mib)
			rand.Read(s.newest)
			_, err := tree.WriteAt(file.Ino, s.newest, 0)
			must(t, err)
			no, err := tg.Sync()
			must(t, errors.Join(err, tg.SetSnapshot(no, i == 0)))
			s.contents[no] = s.newest
		}
	})
	return s
}

func (s sample) expect(t *testing.T, fileSize, volumeSize int64) {
	t.Helper()
	sb, size, err := volume.Image(s.image).Superblock()
	must(t, err)
	if want := sb.Geometry().SegmentsIn(volumeSize); size != fileSize || sb.Segments != want {
		t.Fatalf("%d segments in %d bytes, want %d in %d", sb.Segments, size, want, fileSize)
	}
	image, err := nilfs.OpenImage(s.image, nilfs.ReadOnly)
	must(t, err)
	defer image.Close()
	report, err := check.Run(t.Context(), image, check.EveryCheckpoint)
	if err != nil || len(report.Problems) > 0 {
		t.Fatalf("fsck: %v, %v", report, err)
	}
	for no, want := range s.contents {
		past, err := volume.Image(s.image).OpenPast(t.Context(), no)
		must(t, err)
		must(t, errors.Join(past.Do(t.Context(), func(tree *nilfs.Tree) error {
			got, err := fs.ReadFile(tree.FS(), "file")
			if !bytes.Equal(got, want) {
				t.Errorf("checkpoint %d has changed", no)
			}
			return err
		}), past.Close()))
	}
}

func TestResizeUnmounted(t *testing.T) { testResize(t, unmounted, func(*testing.T, sample) {}) }

func TestResizeOnFUSE(t *testing.T) {
	testenv.Need(t, testenv.FUSE)
	testResize(t, onFUSE, func(*testing.T, sample) {})
}

func TestResizeUnderTheKernel(t *testing.T) {
	if !testenv.InVM(t) {
		return
	}
	testenv.ExpectKernelMessage(t, "broken superblock") // the second, in a file that has grown alone
	mounts := func(t *testing.T, s sample) {
		kernelMount(t, s.image, func(dir string) {
			if got, err := os.ReadFile(dir + "/file"); err != nil || !bytes.Equal(got, s.newest) {
				t.Errorf("the kernel reads something else (%v)", err)
			}
			must(t, os.WriteFile(dir+"/more", s.newest[:mib/4], 0o644))
		})
	}
	for name, with := range map[string]opener{"unmounted": unmounted, "fuse": onFUSE, "kernel": onKernel} {
		t.Run(name, func(t *testing.T) {
			testResize(t, with, mounts)

			// With a limit, the loop device counts as any other block device.
			s := newSample(t)
			must(t, os.Truncate(s.image, 40*mib))
			device, detach := attach(t, s.image, "--sizelimit", "40MiB")
			func() {
				defer detach()
				with(t, device, func(tg *volume.Volume) {
					wantErr(t, "outgrowing the device", tg.SetSize(t.Context(), 41*mib), syscall.ERANGE)
					must(t, tg.SetSize(t.Context(), 40*mib))
					must(t, tg.SetSize(t.Context(), 24*mib))
				})
			}()
			if _, size, err := volume.Image(s.image).Superblock(); err != nil || size != 40*mib {
				t.Errorf("the device's file has %d bytes (%v)", size, err)
			}
			must(t, os.Truncate(s.image, 24*mib))
			s.expect(t, 24*mib, 24*mib)
			mounts(t, s)
		})
	}
}

func testResize(t *testing.T, with opener, judge func(*testing.T, sample)) {
	s := newSample(t)
	resize := func(size int64) {
		t.Helper()
		with(t, s.image, func(tg *volume.Volume) { must(t, tg.SetSize(t.Context(), size)) })
		s.expect(t, size, size)
		judge(t, s)
	}
	with(t, s.image, func(tg *volume.Volume) {
		for _, size := range []int64{1, mib, 12 * mib} {
			wantErr(t, "shrinking too far", tg.SetSize(t.Context(), size), nilfs.ErrNoSpace)
		}
		must(t, tg.Grow(t.Context(), mib, volume.Allocate))
	})
	s.expect(t, 32*mib, 32*mib)
	resize(24*mib + 1001)
	resize(48*mib + 1001)

	// What a crash leaves after the file has grown, and before it is cut.
	must(t, os.Truncate(s.image, 64*mib))
	judge(t, s)
	resize(64 * mib)
	with(t, s.image, func(tg *volume.Volume) {
		device, err := tg.Device()
		must(t, err)
		defer device.Close()
		must(t, gc.Shrink(t.Context(), gc.Volume{Control: tg, Device: device}, 20*mib))
	})
	s.expect(t, 64*mib, 20*mib)
	judge(t, s)
	resize(20 * mib)
}

func TestOnlyAllocatedFilesGrowAllocated(t *testing.T) {
	image := newImage(t)
	allocatedAfter := func(size int64) int64 {
		unmounted(t, image, func(tg *volume.Volume) { must(t, tg.SetSize(t.Context(), size)) })
		var st unix.Stat_t
		must(t, unix.Stat(image, &st))
		return st.Blocks * 512
	}
	if got := allocatedAfter(80 * mib); got >= 16*mib {
		t.Errorf("a sparse file now takes %d bytes", got)
	}
	f, err := os.OpenFile(image, os.O_RDWR, 0)
	must(t, err)
	must(t, errors.Join(volume.Allocate(f, 0, 80*mib), f.Close()))
	if got := allocatedAfter(96 * mib); got < 96*mib {
		t.Errorf("only %d bytes are reserved", got)
	}
}

func TestGrowImageKeepsTheOnlySoundSuperblock(t *testing.T) {
	s := newSample(t)
	f, err := os.OpenFile(s.image, os.O_RDWR, 0)
	must(t, err)
	_, err = f.WriteAt(make([]byte, ondisk.SuperblockSize), ondisk.SuperblockOffset)
	must(t, errors.Join(err, f.Close(), volume.Image(s.image).Grow(t.Context(), 40*mib, volume.AsBefore)))
	s.expect(t, 40*mib, 40*mib)
}
