package kernel

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/testenv"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/check"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/kernel"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

var must = testenv.Must

// result lets a call with two results be checked in place: try(f()).in(t).
type result[T any] struct {
	value T
	err   error
}

func try[T any](value T, err error) result[T] { return result[T]{value, err} }

func (r result[T]) in(t *testing.T) T {
	t.Helper()
	must(t, r.err)
	return r.value
}

func run(t *testing.T, program string, args ...string) string {
	t.Helper()
	out, err := exec.Command(program, args...).CombinedOutput()
	if err != nil {
		t.Fatalf("%s %q: %v\n%s", program, args, err, out)
	}
	return strings.TrimSpace(string(out))
}

// release gives a function that runs f once, at the end of the test at the latest.
func release(t *testing.T, f func() error) func() {
	once := sync.OnceFunc(func() {
		if err := f(); err != nil {
			t.Error(err)
		}
	})
	t.Cleanup(once)
	return once
}

func inVM(t *testing.T) bool {
	t.Helper()
	testenv.Need(t, testenv.Program("mkfs.nilfs2"), testenv.Program("losetup"))
	return testenv.InVM(t)
}

// image is the path of an image file.
type image string

func blankImage(t *testing.T, size int64) image {
	path := filepath.Join(t.TempDir(), "volume.img")
	must(t, os.WriteFile(path, nil, 0o600))
	must(t, os.Truncate(path, size))
	return image(path)
}

func (img image) format(t *testing.T, blockSize, blocksPerSegment int) {
	dev := try(nilfs.OpenImage(string(img), nilfs.ReadWrite)).in(t)
	defer release(t, dev.Close)()
	must(t, nilfs.Format(dev, nilfs.FormatOptions{BlockSize: blockSize, BlocksPerSegment: blocksPerSegment}))
}

func (img image) mkfs(t *testing.T, blockSize, blocksPerSegment int) {
	run(t, "mkfs.nilfs2", "-q", "-b", fmt.Sprint(blockSize), "-B", fmt.Sprint(blocksPerSegment), string(img))
}

// open gives the image to the engine until done is called.
func (img image) open(t *testing.T, o nilfs.Options) (v *nilfs.Volume, done func()) {
	access := nilfs.ReadWrite
	if o.ReadOnly {
		access = nilfs.ReadOnly
	}
	dev := try(nilfs.OpenImage(string(img), access)).in(t)
	closeDevice := release(t, dev.Close)
	v = try(nilfs.Open(dev, o)).in(t)
	closeVolume := release(t, v.Close)
	return v, func() { closeVolume(); closeDevice() }
}

// stopClock keeps the kernel from making a checkpoint every few seconds.
func (img image) stopClock(t *testing.T) {
	f := try(os.OpenFile(string(img), os.O_RDWR, 0)).in(t)
	defer release(t, f.Close)()
	sb := img.superblock(t, ondisk.SuperblockOffset)
	sb.CommitInterval = 3600
	try(f.WriteAt(sb.Encode(), ondisk.SuperblockOffset)).in(t)
	try(f.WriteAt(sb.Encode(), ondisk.SecondSuperblockOffset(int64(sb.DeviceSize)))).in(t)
}

func (img image) superblock(t *testing.T, offset int64) ondisk.Superblock {
	b := make([]byte, ondisk.SuperblockSize)
	img.readAt(t, b, offset)
	return try(ondisk.DecodeSuperblock(b)).in(t)
}

func (img image) readAt(t *testing.T, p []byte, offset int64) {
	f := try(os.Open(string(img))).in(t)
	defer f.Close()
	try(f.ReadAt(p, offset)).in(t)
}

// copy is what a power cut would leave of the image, if all writes so far
// had reached the disk.
func (img image) copy(t *testing.T) image {
	path := filepath.Join(t.TempDir(), "copy.img")
	run(t, "cp", "--sparse=always", string(img), path)
	return image(path)
}

// fsck fails the test on any damage, and gives the notes.
func (img image) fsck(t *testing.T) string {
	t.Helper()
	dev := try(nilfs.OpenImage(string(img), nilfs.ReadOnly)).in(t)
	defer release(t, dev.Close)()
	report := try(check.Run(t.Context(), dev, check.EveryCheckpoint)).in(t)
	for _, problem := range report.Problems[:min(len(report.Problems), 20)] {
		t.Error("fsck:", problem)
	}
	if len(report.Problems) > 0 {
		t.FailNow()
	}
	return fmt.Sprint(report.Notes)
}

// mounted is an image under the kernel.
type mounted struct {
	*kernel.Client
	device, dir string
	done        func()
}

func (img image) mount(t *testing.T, flags uintptr) mounted {
	device := run(t, "losetup", "--find", "--show", string(img))
	detach := release(t, exec.Command("losetup", "--detach", device).Run)
	dir, unmount := mountDevice(t, device, flags, "")
	client := try(kernel.Open(dir)).in(t)
	closeClient := release(t, client.Close)
	return mounted{client, device, dir, func() { closeClient(); unmount(); detach() }}
}

func (m mounted) mountSnapshot(t *testing.T, no nilfs.CheckpointNo) (dir string, unmount func()) {
	return mountDevice(t, m.device, unix.MS_RDONLY, fmt.Sprint("cp=", no))
}

func mountDevice(t *testing.T, device string, flags uintptr, options string) (dir string, unmount func()) {
	dir = t.TempDir()
	must(t, os.NewSyscallError("mount", unix.Mount(device, dir, "nilfs2", flags, options)))
	return dir, release(t, func() error { return os.NewSyscallError("umount", unix.Unmount(dir, 0)) })
}

func snapshot(t *testing.T, c nilfs.Control) nilfs.CheckpointNo {
	no := try(c.Sync()).in(t)
	must(t, c.SetSnapshot(no, true))
	try(c.Sync()).in(t)
	return no
}
