package driver

import (
	"bytes"
	"context"
	"math"
	"os"
	"path/filepath"
	"sync/atomic"
	"syscall"
	"testing"
	"unsafe"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"github.com/hanwen/go-fuse/v2/fs"
	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
	"google.golang.org/grpc/codes"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/drivertest"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/testenv"
)

func fullPoolSparesThickVolumes(t *testing.T, d *drivertest.Driver) {
	d.SmallPool(d.Dir)
	capacity := func() int64 {
		response, err := d.GetCapacity(t.Context(), &csi.GetCapacityRequest{})
		d.Must(err)
		return response.GetAvailableCapacity()
	}
	d.Start()
	largest := d.Create(spec{Name: "largest", Size: capacity()})
	_, err := d.TryCreate(spec{Name: "too much"})
	d.Refused(err, codes.ResourceExhausted, "pool is full")
	d.Must(largest.Delete())

	running, idle := d.Mounted(spec{Name: "running"}), d.Create(spec{Name: "idle"})
	snapshot := running.Snapshot("s")
	d.Fill(filepath.Join(d.Config.Pool, "filler"))
	if c := capacity(); c != 0 {
		t.Errorf("a full pool has a capacity of %d", c)
	}
	for _, provisioning := range []string{"thick", "thin"} {
		_, err = d.TryCreate(spec{Name: "too much", Parameters: map[string]string{"provisioning": provisioning}})
		d.Refused(err, codes.ResourceExhausted)
	}
	_, err = running.TrySnapshot("no room for its record")
	d.Refused(err, codes.ResourceExhausted)
	if marks := running.Marks(); len(marks) != 1 {
		t.Errorf("one snapshot has the marks %v", marks)
	}

	content := drivertest.Noise(8 << 20)
	running.WriteSynced("f", content)
	d.Restart()
	d.Must(idle.Publish())
	idle.WriteSynced("f", content)
	running.Expect("f", content)
	running.Unmount()
	idle.Unmount()
	d.Fill(filepath.Join(d.Config.Pool, "more"))
	d.Must(running.Delete())
	d.Must(d.DropSnapshot(snapshot))
	d.Must(idle.Delete())
	d.ExpectEmpty()
}

// trim does what fstrim does.
func trim(d *drivertest.Driver, dir string) error {
	const fitrim = 0xc0185879
	f, err := os.Open(dir)
	d.Must(err)
	defer f.Close()
	whole := [3]uint64{0, math.MaxUint64, 0}
	if _, _, errno := unix.Syscall(unix.SYS_IOCTL, f.Fd(), fitrim, uintptr(unsafe.Pointer(&whole))); errno != 0 {
		return errno
	}
	return nil
}

func trimLeavesThickImagesAllocated(t *testing.T, d *drivertest.Driver) {
	d.SmallPool(d.Dir)
	d.Start()
	for _, provisioning := range []string{"thick", "thin"} {
		v := d.Create(spec{Name: provisioning, Parameters: map[string]string{"provisioning": provisioning}})
		d.Must(v.Publish("discard"))
		content := drivertest.Noise(3 << 20)
		v.WriteSynced("f", content)
		d.Must(trim(d, d.Config.Pool))
		err := trim(d, v.Target)
		if offered := provisioning == "thin" && d.Config.Backend == "kernel"; offered != (err == nil) {
			t.Errorf("trimming a %s volume: %v", provisioning, err)
		}
		v.Unmount()
		var st unix.Stat_t
		d.Must(unix.Stat(v.Image, &st))
		if allocated := st.Blocks*512 >= st.Size; allocated != (provisioning == "thick") {
			t.Errorf("a %s image of %d bytes takes %d", provisioning, st.Size, st.Blocks*512)
		}
		d.Must(v.Publish())
		v.Expect("f", content)
	}
}

func unreadableImageIsNeverFormatted(t *testing.T, d *drivertest.Driver) {
	if d.Config.Backend == "kernel" {
		testenv.ExpectKernelMessage(t, "I/O error")
		testenv.ExpectKernelMessage(t, "unable to read")
		testenv.ExpectKernelMessage(t, "couldn't find nilfs on the device")
	}
	v := d.Start().Mounted(spec{Name: "data"})
	v.Write("f", "precious")
	v.Unmount()
	good, err := os.ReadFile(v.Image)
	d.Must(err)
	expectRefusals := func(cause string) {
		t.Helper()
		d.Refused(v.Stage(), codes.Internal, cause)
		d.Refused(v.Publish(), codes.Internal, cause)
		_, err := v.TrySnapshot("s")
		d.Refused(err, codes.Internal, cause)
		if again := d.Create(spec{Name: "data"}); again.ID != v.ID || len(d.Mounts())+len(d.Loops()) > 0 {
			t.Fatalf("got volume %s, mounts %v and loop devices %v", again.ID, d.Mounts(), d.Loops())
		}
	}

	withFailingReads(t, d, v.Image, func() { expectRefusals("input/output error") })

	blank := make([]byte, len(good))
	d.Must(os.WriteFile(v.Image, blank, 0))
	expectRefusals("NILFS2")
	if got, err := os.ReadFile(v.Image); err != nil || !bytes.Equal(got, blank) {
		t.Fatalf("the blank image has changed (%v)", err)
	}

	d.Must(os.WriteFile(v.Image, good, 0))
	d.Must(v.Publish())
	v.Expect("f", "precious")
}

// failingFile stands for a file on a bad disk.
type failingFile struct {
	fs.Inode
	size   int64
	writes atomic.Int64
}

func (f *failingFile) Getattr(_ context.Context, _ fs.FileHandle, out *fuse.AttrOut) syscall.Errno {
	out.Mode, out.Size = 0o600, uint64(f.size)
	return 0
}

func (*failingFile) Open(context.Context, uint32) (fs.FileHandle, uint32, syscall.Errno) {
	return nil, 0, 0
}

func (*failingFile) Read(context.Context, fs.FileHandle, []byte, int64) (fuse.ReadResult, syscall.Errno) {
	return nil, syscall.EIO
}

func (f *failingFile) Write(_ context.Context, _ fs.FileHandle, p []byte, _ int64) (uint32, syscall.Errno) {
	f.writes.Add(1)
	return uint32(len(p)), 0
}

// withFailingReads covers an image with a failingFile while f runs, and checks
// that nothing is written to it.
func withFailingReads(t *testing.T, d *drivertest.Driver, image string, f func()) {
	info, err := os.Stat(image)
	d.Must(err)
	dir, root, bad := t.TempDir(), &fs.Inode{}, &failingFile{size: info.Size()}
	server, err := fs.Mount(dir, root, &fs.Options{
		MountOptions: fuse.MountOptions{DirectMountStrict: true},
		OnAdd: func(ctx context.Context) {
			root.AddChild("bad", root.NewPersistentInode(ctx, bad, fs.StableAttr{}), false)
		},
	})
	d.Must(err)
	defer func() { d.Must(server.Unmount()) }()
	d.Must(unix.Mount(filepath.Join(dir, "bad"), image, "", unix.MS_BIND, ""))
	defer func() { d.Must(unix.Unmount(image, unix.MNT_DETACH)) }()
	f()
	if n := bad.writes.Load(); n > 0 {
		t.Errorf("the unreadable image was written to %d times", n)
	}
}
