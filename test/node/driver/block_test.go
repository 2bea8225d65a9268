package driver

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"golang.org/x/sys/unix"
	"google.golang.org/grpc/codes"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/drivertest"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/testenv"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
)

const diskSize = 4 << 20

func startWithLoops(t *testing.T, d *drivertest.Driver) {
	testenv.Need(t, testenv.Loop)
	d.Start()
}

func blockSpec(name, from string) spec {
	return spec{Name: name, Size: diskSize, From: from, Access: drivertest.Block}
}

// openDisk gives a device, which keeps its cache for as long as it is open.
func openDisk(t *testing.T, d *drivertest.Driver, v drivertest.Volume) *os.File {
	f, err := os.OpenFile(v.Target, os.O_RDWR, 0)
	d.Must(err)
	t.Cleanup(func() { _ = f.Close() })
	return f
}

func put(d *drivertest.Driver, f *os.File, offset int64, text string) {
	_, err := f.WriteAt([]byte(text), offset)
	d.Must(err)
}

func readDisk(d *drivertest.Driver, v drivertest.Volume) []byte {
	content, err := os.ReadFile(v.Target)
	d.Must(err)
	return content
}

func expectDisk(t *testing.T, d *drivertest.Driver, v drivertest.Volume, size, offset int, text string) {
	t.Helper()
	want := make([]byte, size)
	copy(want[offset:], text)
	if got := readDisk(d, v); !bytes.Equal(got, want) {
		t.Fatalf("the device has %d bytes with %.20q, want %d with %.20q", len(got), bytes.Trim(got, "\x00"), size, text)
	}
}

func blockSnapshotsHoldCachedWrites(t *testing.T, d *drivertest.Driver) {
	startWithLoops(t, d)
	v := d.Mounted(blockSpec("disk", ""))
	f := openDisk(t, d, v)
	put(d, f, 1000, "first")
	snapshot := v.Snapshot("first")
	put(d, f, 1000, "again")
	clone := d.Mounted(blockSpec("clone", v.ID))
	larger := blockSpec("restored", snapshot)
	larger.Size = diskSize + 1
	restored := d.Mounted(larger)
	expectDisk(t, d, clone, diskSize, 1000, "again")
	expectDisk(t, d, restored, diskSize+512, 1000, "first")

	_, err := d.TryCreate(spec{Name: "files", From: snapshot})
	d.Refused(err, codes.InvalidArgument, "volumeMode Block")
	files := d.Create(spec{Name: "files"})
	_, err = d.TryCreate(spec{Name: "wrong", From: files.ID, Access: drivertest.Block})
	d.Refused(err, codes.InvalidArgument, "volumeMode Filesystem")
	files.Block = true
	d.Refused(files.Stage(), codes.FailedPrecondition, "Filesystem")
	d.Refused(v.Modify(map[string]string{"minHistory": "1h"}), codes.InvalidArgument, "block volume")

	d.Must(f.Close())
	for _, v := range []drivertest.Volume{v, clone, restored} {
		v.Unmount()
		d.Must(v.Delete())
	}
	d.Must(errors.Join(files.Delete(), d.DropSnapshot(snapshot)))
	d.ExpectEmpty()
}

// What the image and its redo log hold when the flush returns is what a power cut would leave.
func blockFlushReachesTheImage(t *testing.T, d *drivertest.Driver) {
	startWithLoops(t, d)
	v, twin := d.Mounted(blockSpec("disk", "")), d.Create(blockSpec("twin", ""))
	f := openDisk(t, d, v)
	put(d, f, 512, "durable")
	d.Must(unix.Fdatasync(int(f.Fd())))
	mounted, err := volume.OpenMount(v.Staging, volume.Image(v.Image))
	d.Must(err)
	d.Must(errors.Join(mounted.Exclusive(t.Context(), func() error { return v.Stored().Into(twin) }), mounted.Close()))
	d.Must(twin.Publish())
	expectDisk(t, d, twin, diskSize, 512, "durable")
}

func blockDevicesAreSharedAndGrow(t *testing.T, d *drivertest.Driver) {
	startWithLoops(t, d)
	v := d.Mounted(blockSpec("disk", ""))
	f := openDisk(t, d, v)
	put(d, f, 0, "shared")
	d.Restart()
	second, reader := v.At("second"), v.At("reader")
	d.Must(errors.Join(v.Publish(), second.Publish(), reader.PublishReadOnly(), reader.PublishReadOnly()))
	d.Refused(reader.Publish(), codes.AlreadyExists, "readonly")
	if loops := slices.DeleteFunc(d.Loops(), func(dir string) bool {
		backing, _ := os.ReadFile(dir + "/loop/backing_file")
		return !strings.HasSuffix(string(backing), "/disk\n")
	}); len(loops) != 2 {
		t.Errorf("the devices are %v, want one for the writers and one for the reader", loops)
	}
	if err := os.WriteFile(reader.Target, []byte("spoilt"), 0); err == nil {
		t.Error("a read-only device took a write")
	}
	_, err := v.Expand(2 * diskSize)
	d.Must(err)
	for _, v := range []drivertest.Volume{v, second, reader} {
		expectDisk(t, d, v, 2*diskSize, 0, "shared")
	}
	stats, err := d.NodeGetVolumeStats(t.Context(), &csi.NodeGetVolumeStatsRequest{VolumeId: v.ID, VolumePath: v.Target})
	if usage := stats.GetUsage(); err != nil || len(usage) != 1 || usage[0].GetTotal() != 2*diskSize {
		t.Errorf("the statistics are %v, %v", usage, err)
	}
	d.Refused(v.Unstage(), codes.FailedPrecondition, "in use")
	d.Must(errors.Join(f.Close(), v.Unpublish(), reader.Unpublish()))

	// A device that is still open when its last pod goes must serve the next, and stay.
	var st unix.Stat_t
	d.Must(unix.Stat(second.Target, &st))
	node, err := os.Readlink(fmt.Sprintf("/sys/dev/block/%d:%d", unix.Major(st.Rdev), unix.Minor(st.Rdev)))
	d.Must(err)
	lingering := openDisk(t, d, drivertest.Volume{Target: "/dev/" + filepath.Base(node)})
	d.Must(second.Unpublish())
	put(d, lingering, 0, "cached")
	d.Must(errors.Join(v.Publish(), lingering.Close()))
	expectDisk(t, d, v, 2*diskSize, 0, "cached")

	v.Unmount()
	_, err = v.Expand(3 * diskSize)
	d.Must(errors.Join(err, v.Publish()))
	expectDisk(t, d, v, 3*diskSize, 0, "cached")
}

func blockDevicesComeBackAfterAReboot(t *testing.T, d *drivertest.Driver) {
	startWithLoops(t, d)
	volumes := []drivertest.Volume{d.Mounted(blockSpec("a", "")), d.Mounted(blockSpec("b", ""))}
	for _, v := range volumes {
		d.Must(os.WriteFile(v.Target, []byte(v.ID), 0))
	}
	d.Stop()
	d.UnmountAll()
	d.Start()
	for _, v := range slices.Backward(volumes) {
		d.Must(v.Publish())
		expectDisk(t, d, v, diskSize, 0, v.ID)
	}
	intruder := volumes[0]
	intruder.Target = volumes[1].Target
	d.Refused(intruder.Publish(), codes.FailedPrecondition, "something other")
}

func blockVolumeWithFilesIsNotBlanked(t *testing.T, d *drivertest.Driver) {
	startWithLoops(t, d)
	v := d.Create(blockSpec("disk", ""))
	_, err := drivertest.WriteDated(v.Image, time.Now(), "notes", "imported")
	d.Must(err)
	d.Refused(v.Publish(), codes.FailedPrecondition, "holds files")
	v.Unmount()
	_, err = drivertest.WriteDated(v.Image, time.Now(), "disk", drivertest.Noise(diskSize+512))
	d.Must(err)
	d.Refused(v.Publish(), codes.FailedPrecondition, "expand it")
	_, err = v.Expand(diskSize + 512)
	d.Must(errors.Join(err, v.Publish()))
}

func deadServerUnderADevice(t *testing.T, d *drivertest.Driver) {
	startWithLoops(t, d)
	v := d.Mounted(blockSpec("disk", ""))
	f := openDisk(t, d, v)
	put(d, f, 0, "synced")
	d.Must(f.Sync())
	v.BreakMount()
	put(d, f, 0, "doomed")
	if err := f.Sync(); !errors.Is(err, syscall.EIO) {
		t.Errorf("a flush without a server gave %v", err)
	}
	_, err := d.NodeGetVolumeStats(t.Context(), &csi.NodeGetVolumeStatsRequest{VolumeId: v.ID, VolumePath: v.Target})
	d.Refused(err, codes.FailedPrecondition, "has died")
	next := v.At("next")
	d.Must(next.Publish())
	expectDisk(t, d, next, diskSize, 0, "synced")
	snapshot := v.Snapshot("beside the dead device")
	d.Must(errors.Join(f.Close(), v.Publish()))
	expectDisk(t, d, v, diskSize, 0, "synced")
	d.Must(errors.Join(next.Unpublish(), d.DropSnapshot(snapshot)))
	v.Unmount()
	d.Must(v.Delete())
	d.ExpectEmpty()
}

// Each round writes more than the image holds, so the cleaner runs between any
// two snapshots, and history must give way for every write to succeed.
func deltasRebuildTheNewerSnapshot(t *testing.T, d *drivertest.Driver) {
	startWithLoops(t, d)
	const size = 16 << 20
	seed := rand.Uint64()
	t.Log("seed", seed)
	random := rand.New(rand.NewPCG(seed, 0))
	v := d.Mounted(spec{Name: "disk", Size: size, Access: drivertest.Block})
	image, err := os.Stat(v.Image)
	d.Must(err)
	f, data := openDisk(t, d, v), drivertest.Noise(4<<20)
	var base string
	var rebuilt []byte
	for round := range 3 {
		hot := random.Int64N(size - 2<<20)
		for written := int64(0); round > 0 && written < image.Size(); written += 2 << 20 {
			put(d, f, hot, data[random.IntN(1<<20):][:2<<20])
			d.Must(f.Sync())
		}
		for range 100 {
			put(d, f, random.Int64N(size-20000), data[random.IntN(1<<20):][:1+random.IntN(20000)])
		}
		// The kernel backend has no discard.
		if err := unix.Fallocate(int(f.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, random.Int64N(15)<<20, 1<<20); !errors.Is(err, errors.ErrUnsupported) {
			d.Must(err)
		}
		if round == 2 {
			_, err := v.Expand(size + 1<<20)
			d.Must(err)
			put(d, f, size+5000, "beyond the older snapshot")
		}
		want, snapshot := readDisk(d, v), v.Snapshot(fmt.Sprint("round ", round))
		put(d, f, 0, data[round:][:1<<20])
		d.Must(f.Sync())
		shown := d.Mounted(spec{Name: fmt.Sprint("shown ", round), Size: int64(len(want)), From: snapshot, Access: drivertest.Access{Block: true, Mode: drivertest.ReadOnlyMany.Mode}})
		newer := readDisk(d, shown)
		d.Must(errors.Join(shown.Unpublish(), shown.Unstage(), shown.Delete()))

		rebuilt = append(rebuilt, make([]byte, len(newer)-len(rebuilt))...)
		changed := applyRanges(t, d, base, snapshot, rebuilt, newer)
		if !bytes.Equal(newer, want) || !bytes.Equal(rebuilt, want) || changed > size/2 {
			t.Fatalf("round %d: %d bytes changed; the snapshot is right: %t; the copy is: %t", round, changed, bytes.Equal(newer, want), bytes.Equal(rebuilt, want))
		}
		fresh := make([]byte, len(newer))
		if applyRanges(t, d, "", snapshot, fresh, newer); !bytes.Equal(fresh, want) {
			t.Fatalf("round %d: the allocated ranges miss data", round)
		}
		if base != "" {
			d.Must(d.DropSnapshot(base))
		}
		base = snapshot
	}
	d.Must(f.Close())
	v.Unmount()
}

// applyRanges copies what is reported, breaking off once as an interrupted caller would.
func applyRanges(t *testing.T, d *drivertest.Driver, base, snapshot string, to, from []byte) (total int64) {
	const most = 7
	messages, err := d.Ranges(base, snapshot, 0, most)
	d.Must(err)
	last := messages[0][len(messages[0])-1]
	rest, err := d.Ranges(base, snapshot, last.GetByteOffset()+last.GetSizeBytes(), 0)
	d.Must(err)
	if slices.ContainsFunc(messages, func(m []*csi.BlockMetadata) bool { return len(m) > most }) ||
		len(slices.Concat(messages[1:]...)) != len(slices.Concat(rest...)) {
		t.Fatalf("in small messages the ranges are %v, and resumed %v", messages, rest)
	}
	var end int64
	for _, r := range slices.Concat(messages[0], slices.Concat(rest...)) {
		if r.GetByteOffset() < end || r.GetSizeBytes() <= 0 {
			t.Fatalf("%v comes after a range that ends at %d", r, end)
		}
		end = r.GetByteOffset() + r.GetSizeBytes()
		total += int64(copy(to[r.GetByteOffset():end], from[r.GetByteOffset():]))
	}
	return total
}

// The hardest case for the cleaner: every block is live, and all are rewritten.
func fullDeviceIsRewritten(t *testing.T, d *drivertest.Driver) {
	startWithLoops(t, d)
	const size = 48 << 20
	v := d.Mounted(spec{Name: "disk", Size: size, Access: drivertest.Block})
	f, data := openDisk(t, d, v), drivertest.Noise(size+3)
	for pass := range 3 {
		put(d, f, 0, data[pass:][:size])
		d.Must(f.Sync())
	}
	d.Must(f.Close())
	v.Unmount()
	d.Must(v.Publish())
	expectDisk(t, d, v, size, 0, data[2:][:size])
}
