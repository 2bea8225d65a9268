package driver

import (
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"github.com/google/go-cmp/cmp"
	"golang.org/x/sys/unix"
	"google.golang.org/grpc/codes"
	"google.golang.org/protobuf/proto"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/drivertest"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

func snapshotsOutliveTheirVolume(t *testing.T, d *drivertest.Driver) {
	v := d.Start().Mounted(spec{Name: "data"})
	v.Write("f", "first")
	first := v.Snapshot("first")
	v.Write("f", "second")
	second := v.Snapshot("second")
	v.Unmount()
	d.Must(v.Delete())
	d.Restart()
	_, err := d.ControllerGetVolume(t.Context(), &csi.ControllerGetVolumeRequest{VolumeId: v.ID})
	d.Refused(err, codes.NotFound)
	d.Refused(v.Stage(), codes.NotFound)

	for want, id := range map[string]string{"first": first, "second": second} {
		restored := d.Mounted(spec{Name: want, From: id})
		d.Must(d.DropSnapshot(id))
		restored.Expect("f", want)
		// The other order: the snapshot goes before its volume.
		d.Must(d.DropSnapshot(restored.Snapshot("brief")))
		restored.Unmount()
		if marks := restored.Marks(); len(marks) > 0 {
			t.Errorf("checkpoints %v are still snapshots", marks)
		}
		d.Must(restored.Delete())
	}
	d.ExpectEmpty()
}

func snapshotHoldsUnsyncedWrites(_ *testing.T, d *drivertest.Driver) {
	v := d.Start().Mounted(spec{Name: "data"})
	const size = 3 * 4096
	v.WriteSynced("mapped", strings.Repeat("-", size))
	f, err := os.OpenFile(v.Path("mapped"), os.O_RDWR, 0)
	d.Must(err)
	mapping, err := unix.Mmap(int(f.Fd()), 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	d.Must(err)
	defer func() { d.Must(unix.Munmap(mapping)) }()
	d.Must(f.Close())

	copy(mapping, strings.Repeat("a", size))
	v.Write("written", "before")
	snapshot := v.Snapshot("s")
	copy(mapping, strings.Repeat("b", size))
	v.Write("written", "after")

	clone := d.Mounted(spec{Name: "clone", From: v.ID})
	clone.Expect("mapped", strings.Repeat("b", size))
	clone.Expect("written", "after")
	restored := d.Mounted(spec{Name: "restored", From: snapshot})
	restored.Expect("mapped", strings.Repeat("a", size))
	restored.Expect("written", "before")
}

func snapshotRetriesAgree(t *testing.T, d *drivertest.Driver) {
	v := d.Start().Mounted(spec{Name: "data"})
	v.Write("f", "before")
	first, err := v.TrySnapshot("s")
	d.Must(err)
	marks := v.Marks()
	v.Write("f", "after")
	d.Restart()
	again, err := v.TrySnapshot("s")
	d.Must(err)
	if !proto.Equal(first, again) || len(marks) != 1 || !slices.Equal(marks, v.Marks()) {
		t.Errorf("first %v with marks %v, then %v with marks %v", first, marks, again, v.Marks())
	}
	d.Mounted(spec{Name: "restored", From: again.GetSnapshotId()}).Expect("f", "before")
}

func unmountedVolumesTakeSnapshots(t *testing.T, d *drivertest.Driver) {
	v := d.Start().Mounted(spec{Name: "data"})
	v.Write("f", "before")
	v.Unmount()
	snapshot := v.Snapshot("s")
	d.Must(v.Publish())
	v.Write("f", "after")
	d.Mounted(spec{Name: "restored", From: snapshot}).Expect("f", "before")
	d.Must(d.DropSnapshot(snapshot))
	if marks := v.Marks(); len(marks) > 0 {
		t.Errorf("checkpoints %v are still snapshots", marks)
	}
	v.Unmount()
}

const appendOnlyFlag = 0x20

func copiesKeepEveryKindOfFile(t *testing.T, d *drivertest.Driver) {
	v := d.Start().Mounted(spec{Name: "data"})
	v.Write("secret", "deleted before the snapshot")
	v.Snapshot("earlier")
	d.Must(os.Remove(v.Path("secret")))
	populate(d, v)
	want := describe(d, v.Target)
	restored := d.Create(spec{Name: "restored", From: v.Snapshot("s"), Parameters: map[string]string{"blockSize": "1024"}})
	clone := d.Create(spec{Name: "clone", From: v.ID})
	v.Write("later", "written after the copies")
	if marks := v.Marks(); len(marks) != 2 {
		t.Errorf("two snapshots left the marks %v", marks)
	}

	for _, c := range []drivertest.Volume{restored, clone} {
		c.Check()
		expectOneState(t, d, c)
		d.Must(c.Publish())
		if diff := cmp.Diff(want, describe(d, c.Target)); diff != "" {
			t.Errorf("%s differs (-source +copy):\n%s", c.ID, diff)
		}
		var st unix.Stat_t
		d.Must(unix.Stat(c.Path("sparse"), &st))
		if st.Blocks*512 > 64<<10 {
			t.Errorf("the sparse file takes %d sectors", st.Blocks)
		}
		c.Write("link", "through one name")
		c.Expect("shared/deep/link", "through one name")
		c.Unmount()
	}
}

func populate(d *drivertest.Driver, v drivertest.Volume) {
	d.Must(os.MkdirAll(v.Path("shared/deep"), 0o750))
	for i := range 150 {
		v.Write(fmt.Sprintf("shared/%d", i), fmt.Sprint(i))
	}
	d.Must(os.Chown(v.Path("shared"), 7, 8))
	d.Must(unix.Chmod(v.Path("shared"), 0o2775))
	v.Write("large \xff", drivertest.Noise(2<<20+17))
	v.Write("empty", "")
	v.Write("link", "linked")
	d.Must(os.Link(v.Path("link"), v.Path("shared/deep/link")))
	d.Must(os.Chown(v.Path("link"), 1000, 2000))
	d.Must(unix.Chmod(v.Path("link"), 0o6755))
	d.Must(os.Symlink("../nowhere", v.Path("symlink")))
	d.Must(os.Lchown(v.Path("symlink"), 3, 4))
	d.Must(unix.Mkfifo(v.Path("fifo"), 0o600))
	d.Must(unix.Mknod(v.Path("device"), unix.S_IFCHR|0o600, int(unix.Mkdev(240, 300))))
	f, err := os.Create(v.Path("sparse"))
	d.Must(err)
	defer f.Close()
	_, err = f.WriteAt([]byte("island"), 1<<20)
	d.Must(err)
	d.Must(f.Truncate(3 << 20))
	d.Must(unix.IoctlSetPointerInt(int(f.Fd()), unix.FS_IOC_SETFLAGS, appendOnlyFlag))
	d.Must(os.Chtimes(v.Path("shared"), time.Time{}, time.Unix(1e9, 123456789)))
	d.Must(os.Chown(v.Target, 5, 6))
}

type file struct {
	Mode, UID, GID, Flags uint32
	Links, Device         uint64
	MTime, CTime          int64
	Content               string
}

func describe(d *drivertest.Driver, root string) map[string]file {
	files := map[string]file{}
	d.Must(filepath.Walk(root, func(path string, info fs.FileInfo, err error) error {
		d.Must(err)
		st := info.Sys().(*syscall.Stat_t)
		f := file{Mode: st.Mode, UID: st.Uid, GID: st.Gid, Links: st.Nlink, Device: st.Rdev, MTime: st.Mtim.Nano(), CTime: st.Ctim.Nano()}
		switch info.Mode().Type() {
		case fs.ModeSymlink:
			f.Content, err = os.Readlink(path)
		case 0:
			f.Content, f.Flags = readFile(d, path)
		}
		files[strings.TrimPrefix(path, root)] = f
		return err
	}))
	return files
}

func readFile(d *drivertest.Driver, path string) (digest string, flags uint32) {
	f, err := os.Open(path)
	d.Must(err)
	defer f.Close()
	sum := crc32.NewIEEE()
	n, err := io.Copy(sum, f)
	d.Must(err)
	flags, err = unix.IoctlGetUint32(int(f.Fd()), unix.FS_IOC_GETFLAGS)
	d.Must(err)
	return fmt.Sprintf("%d bytes, checksum %08x", n, sum.Sum32()), flags
}

// expectOneState checks that every checkpoint of a copy has the same files.
func expectOneState(t *testing.T, d *drivertest.Driver, v drivertest.Volume) {
	image, err := volume.Image(v.Image).OpenInProcess(false)
	d.Must(err)
	defer image.Close()
	states := map[[2]uint64]bool{}
	for cp, err := range nilfs.AllCheckpoints(image, 0) {
		d.Must(err)
		states[[2]uint64{cp.Inodes, cp.Blocks}] = true
	}
	if marks := v.Marks(); len(states) != 1 || len(marks) > 0 {
		t.Errorf("the copy has the states %v and the snapshots %v", states, marks)
	}
}

func restoreHasTheSizeAskedFor(_ *testing.T, d *drivertest.Driver) {
	v := d.Start().Mounted(spec{Name: "data"})
	v.Write("f", "kept")
	snapshot := v.Snapshot("s")
	for _, source := range []string{snapshot, v.ID} {
		_, err := d.TryCreate(spec{Name: "smaller", From: source, Size: drivertest.Size - 1})
		d.Refused(err, codes.OutOfRange, fmt.Sprint(drivertest.Size-1), "16 MiB")
	}
	const size = 3 * drivertest.Size
	larger := d.Mounted(spec{Name: "larger", From: snapshot, Size: size})
	larger.Expect("f", "kept")
	larger.WriteSynced("fill", drivertest.Noise(size-4096))
	larger.Unmount()
}

func fullVolumesRestore(_ *testing.T, d *drivertest.Driver) {
	noReserve := map[string]string{"historyReserve": "0%"}
	v := d.Start().Mounted(spec{Name: "data", Parameters: map[string]string{"historyReserve": "600%"}})
	content := drivertest.Noise(drivertest.Size)
	v.Write("f", content)
	d.Mounted(spec{Name: "full", From: v.Snapshot("full"), Parameters: noReserve}).Expect("f", content)

	// Files can take the room that is meant for history: under the kernel, and after an undo.
	opened, err := volume.OpenMount(v.Target, volume.Image(v.Image))
	d.Must(err)
	restoreQuota, err := opened.LiftQuota()
	d.Must(err)
	v.Write("more", drivertest.Noise(7*drivertest.Size/2))
	d.Must(errors.Join(restoreQuota(), opened.Close()))
	_, err = d.TryCreate(spec{Name: "overfull", From: v.ID, Parameters: noReserve})
	d.Refused(err, codes.OutOfRange, "larger")
	d.Mounted(spec{Name: "overfull", From: v.ID, Parameters: noReserve, Size: 5 * drivertest.Size}).Expect("f", content)
}
