package cleaner

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/nilfs-csi/nilfs-csi/internal/mount"
	"github.com/nilfs-csi/nilfs-csi/internal/pool"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/churn"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/drivertest"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/testenv"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
	"github.com/nilfs-csi/nilfs-csi/internal/volume/freeze"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/kernel"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

// caseSize is small enough for an emulated machine to fill many times.
const caseSize = 128 * mib

type cases map[string]func(*testVolume)

var onBothBackends = cases{
	"rewriting a file is never refused":         rewriting,
	"a full volume works again once emptied":    fillAndEmpty,
	"space returns with no more writes":         spaceReturns,
	"a nearly full idle volume is left alone":   idleAndNearlyFull,
	"overwrites inside one checkpoint":          overwritesInOneCheckpoint,
	"a damaged segment is set aside":            damagedSegment,
	"a snapshot stays whole through cleaning":   snapshotStaysWhole,
	"a flood of checkpoints is thinned quickly": floodOfCheckpoints,
}

func (all cases) run(t *testing.T, backend mount.Backend) {
	binary := testenv.Binary(t)
	for name, run := range all {
		t.Run(name, func(t *testing.T) {
			if backend == mount.FUSE {
				t.Parallel()
			}
			run(newVolume(t, binary, backend, caseSize))
		})
	}
}

func TestFUSE(t *testing.T) {
	testenv.Need(t, testenv.FUSE)
	onBothBackends.run(t, mount.FUSE)
	t.Run("claims", func(t *testing.T) { claims(t, mount.FUSE) })
}

// TestKernel has all that needs the guest, so that it boots once.
func TestKernel(t *testing.T) {
	if !testenv.InVM(t) {
		return
	}
	onBothBackends.run(t, mount.Kernel)
	cases{
		"a pass fits or is refused when the reserve is eaten": reserveEaten,
		"a killed cleaner resumes and thaws":                  killedCleaner,
		"the clock jumps":                                     clockJumps,
	}.run(t, mount.Kernel)
	t.Run("an abandoned freeze ends", abandonedFreeze)
	t.Run("claims", func(t *testing.T) { claims(t, mount.Kernel) })
}

func (v *testVolume) fill(size int64) (*os.File, *churn.Load) {
	v.t.Helper()
	f := v.create("file")
	load, err := churn.Fill(f, size)
	must(v.t, err)
	return f, load
}

func (v *testVolume) stat() (segments nilfs.SegmentStat, checkpoints nilfs.CheckpointStat) {
	v.with(func(t *volume.Volume) {
		var errs [2]error
		segments, errs[0] = t.SegmentStat()
		checkpoints, errs[1] = t.CheckpointStat()
		must(v.t, errors.Join(errs[:]...))
	})
	return segments, checkpoints
}

func noneRefused(t *testing.T, load *churn.Load) {
	t.Helper()
	if load.Refused > 0 {
		t.Errorf("%d writes were refused", load.Refused)
	}
}

func rewriting(v *testVolume) {
	f, load := v.mount().fill(caseSize / 5)
	for range 10 {
		must(v.t, load.Rewrite())
	}
	noneRefused(v.t, load)
	if _, checkpoints := v.stat(); checkpoints.Checkpoints < 2 {
		v.t.Error("no history is left")
	}
	v.finish(f, load)
}

// fillUp writes until it is refused, and gives how much fitted.
func (v *testVolume) fillUp(f *os.File) (size int64) {
	v.t.Helper()
	for chunk := make([]byte, 256<<10); size < 2*caseSize; {
		n, err := f.Write(chunk)
		if size += int64(n); errors.Is(err, syscall.ENOSPC) {
			break
		}
		must(v.t, err)
	}
	must(v.t, f.Sync())
	return size
}

func fillAndEmpty(v *testVolume) {
	filler := v.mount().create("filler")
	if size := v.fillUp(filler); size < caseSize*8/10 || size > caseSize {
		v.t.Errorf("%d MiB fitted", size/mib)
	}
	must(v.t, errors.Join(filler.Close(), os.Remove(filler.Name())))
	eventually(v.t, "a file can be made", func() bool { return os.WriteFile(filepath.Join(v.dir, "file"), nil, 0o600) == nil })
	v.finish(v.fill(caseSize / 2))
}

func spaceReturns(v *testVolume) {
	f, _ := v.mount("--history=0").fill(caseSize / 2)
	snapshot := strings.TrimSpace(v.run("mkcp", "-s", v.dir))
	must(v.t, errors.Join(f.Close(), os.Remove(f.Name())))
	v.run("chcp", "cp", v.dir, snapshot)
	eventually(v.t, "the space is back", func() bool {
		segments, _ := v.stat()
		return segments.Clean > segments.Segments*95/100
	})
}

func (v *testVolume) cleanerTicks() (ticks int) {
	text, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", v.cleaner.Process.Pid))
	must(v.t, err)
	var user, system int
	_, err = fmt.Sscan(strings.Join(strings.Fields(string(text))[13:15], " "), &user, &system)
	must(v.t, err)
	return user + system
}

func idleAndNearlyFull(v *testVolume) {
	f, load := v.mount().fill(caseSize * 88 / 100)
	must(v.t, load.Overwrite(4*mib))
	eventually(v.t, "ten seconds pass with no write and next to no work", func() bool {
		_, before := v.stat()
		ticks := v.cleanerTicks()
		time.Sleep(10 * time.Second)
		_, after := v.stat()
		return before == after && v.cleanerTicks()-ticks < 30 // of 1000
	})
	v.finish(f, load)
}

// withoutRedo leaves no place for a redo log, so that FUSE too writes the image at each sync.
func (v *testVolume) withoutRedo() *testVolume {
	must(v.t, os.Mkdir(nilfs.RedoPath(v.image), 0o700))
	return v
}

func overwritesInOneCheckpoint(v *testVolume) {
	f, _ := v.withoutRedo().mount("--history=0").fill(mib)
	// A neighbour that stays keeps the segments from being freed unread.
	for i := range 200 {
		_, first := f.WriteAt([]byte{byte(i)}, 0)
		_, second := f.WriteAt([]byte{1}, int64(1+i)*4096)
		must(v.t, errors.Join(first, second, unix.Fdatasync(int(f.Fd()))))
	}
	must(v.t, errors.Join(f.Sync(), f.Close()))
	if out := v.run("clean", v.dir, "--history=0"); strings.Contains(out, "for 0.0 MiB") {
		v.t.Errorf("nothing was moved: %s", out)
	}
	v.unmount()
	verifyImage(v.t, v.image, "", nil)
	if got, err := os.ReadFile(filepath.Join(v.mount().dir, "file")); err != nil || got[0] != 199 {
		v.t.Errorf("the last write is lost: %v", err)
	}
}

func damagedSegment(v *testVolume) {
	// Two files lie in the same segments, and one of them goes.
	kept, gone := v.mount().create("kept"), v.create("gone")
	for range 40 {
		_, first := kept.Write(make([]byte, 128<<10))
		_, second := gone.Write(make([]byte, 128<<10))
		must(v.t, errors.Join(first, second, kept.Sync()))
	}
	must(v.t, errors.Join(kept.Close(), gone.Close(), os.Remove(gone.Name())))
	v.unmount()
	const victim, segmentBytes = 5, caseSize / 256
	image, err := os.OpenFile(v.image, os.O_RDWR, 0)
	must(v.t, err)
	defer image.Close()
	for block := int64(1); block < segmentBytes/4096; block += 8 {
		_, err := image.WriteAt([]byte("rot"), victim*segmentBytes+block*4096+4090)
		must(v.t, err)
	}
	read := func() string {
		b, err := io.ReadAll(io.NewSectionReader(image, victim*segmentBytes, segmentBytes))
		must(v.t, err)
		return string(b)
	}
	rotten := read()

	out, err := v.mount().try("clean", v.dir, "--history=0")
	if err == nil || !strings.Contains(out, "segments [5] are damaged") {
		v.t.Errorf("clean said %q, %v", out, err)
	}
	_, load := v.fill(caseSize / 2)
	must(v.t, errors.Join(load.Rewrite(), load.Rewrite()))
	v.with(func(t *volume.Volume) {
		segments, err := t.Segments(victim, 1)
		if must(v.t, err); segments[0].Flags&ondisk.SegmentError == 0 || read() != rotten {
			v.t.Errorf("the segment has flags %b, or has changed", segments[0].Flags)
		}
	})
}

func snapshotStaysWhole(v *testVolume) {
	f, load := v.mount().fill(caseSize / 5)
	must(v.t, load.Overwrite(16*mib))
	at := "--at=cp:" + strings.TrimSpace(v.run("mkcp", "-s", v.dir))
	want := v.run("export", v.dir, at)
	must(v.t, load.Overwrite(caseSize))
	if v.run("export", v.dir, at) != want {
		v.t.Error("the snapshot has changed")
	}
	noneRefused(v.t, load)
	v.finish(f, load)
}

func floodOfCheckpoints(v *testVolume) {
	f := v.withoutRedo().mount().create("file")
	const flood = 1500
	for range flood {
		_, err := f.WriteString("x")
		must(v.t, errors.Join(err, f.Sync()))
	}
	must(v.t, f.Close())
	eventually(v.t, "they are thinned", func() bool {
		_, checkpoints := v.stat()
		return checkpoints.Newest > flood && checkpoints.Checkpoints < 100
	})
	v.unmount()
	verifyImage(v.t, v.image, "", nil)
}

// reserveEaten would hang for ever on a pass that does not fit.
func reserveEaten(v *testVolume) {
	v.mountBare()
	f := v.create("filler")
	v.fillUp(f)
	for mode := os.FileMode(0o600); ; mode ^= 0o100 {
		if segments, _ := v.stat(); segments.Clean <= 1 {
			break
		}
		must(v.t, errors.Join(f.Chmod(mode), unix.Syncfs(int(f.Fd()))))
	}
	must(v.t, f.Close())
	v.run("clean", v.dir)
	if segments, _ := v.stat(); segments.Clean < ondisk.MinReservedSegments {
		v.t.Errorf("%d segments are clean", segments.Clean)
	}
	v.unmount()
	verifyImage(v.t, v.image, "", nil)
}

func killedCleaner(v *testVolume) {
	f, load := v.mount().fill(caseSize / 4)
	written := make(chan error, 1)
	go func() { written <- load.Overwrite(caseSize) }()
	eventually(v.t, "cleaning has begun", func() bool {
		_, checkpoints := v.stat()
		return checkpoints.Checkpoints < uint64(checkpoints.Newest)
	})
	// It cannot exit while one of its calls waits for its own freeze to end.
	killed := v.cleaner
	must(v.t, killed.Process.Kill())
	// Leave the volume as a cleaner does that dies at the worst moment.
	client, err := kernel.Open(v.dir)
	must(v.t, err)
	if err := client.Freeze(); !errors.Is(err, nilfs.ErrBusy) {
		must(v.t, err)
	}
	must(v.t, client.Close())
	v.watch()
	_ = killed.wait() // it fails, of course
	must(v.t, <-written)
	v.finish(f, load)
}

// abandonedFreeze leaves a volume as a process does that dies while it has it frozen.
func abandonedFreeze(t *testing.T) {
	d := drivertest.New(t, testenv.Binary(t), string(mount.Kernel)).Start()
	v := d.Mounted(drivertest.Spec{Name: "frozen", Size: 16 * mib})
	eventually(t, "the cleaner has made its own first thaw", func() bool {
		view, key, _ := pool.ViewOf(volume.Image(v.Image))
		return !view.Status(key).Updated.IsZero()
	})
	lease := v.Image + string(freeze.Brake)
	client, err := kernel.Open(v.Target)
	must(t, err)
	defer client.Close()
	must(t, errors.Join(os.WriteFile(lease, nil, 0o600), client.Freeze()))
	eventually(t, "the lease is gone", func() bool { return unix.Access(lease, 0) != nil })
	if err := client.Thaw(); !errors.Is(err, unix.EINVAL) {
		t.Errorf("the volume was still frozen (%v)", err)
	}
}

// clockJumps sets the clock, which is the guest's own.
func clockJumps(v *testVolume) {
	jump := func(d time.Duration) {
		must(v.t, unix.Settimeofday(new(unix.NsecToTimeval(time.Now().Add(d).UnixNano()))))
	}
	f, load := v.mount().fill(caseSize / 4)
	for _, d := range []time.Duration{400 * 24 * time.Hour, -400 * 24 * time.Hour} {
		jump(d)
		must(v.t, load.Overwrite(caseSize*3/4))
	}
	noneRefused(v.t, load)
	time.Sleep(2 * time.Second)
	v.run("export", v.dir, "--at=1s")
	v.finish(f, load)
}
