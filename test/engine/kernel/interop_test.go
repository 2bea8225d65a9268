package kernel

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/nilfs-csi/nilfs-csi/internal/volume/freeze"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

func TestInterop(t *testing.T) {
	if !inVM(t) {
		return
	}
	mixed, many, carved := &workload{edit: edit}, &workload{edit: multiply}, &workload{edit: carve}
	t.Run("engine first with many files", func(t *testing.T) { takeTurns(t, many, 1024, true) })
	t.Run("kernel first with many files", func(t *testing.T) { takeTurns(t, many, 1024, false) })
	t.Run("engine first with punched holes", func(t *testing.T) { takeTurns(t, carved, 1024, true) })
	t.Run("busy kernel", busyKernel)
	t.Run("rollback then nilfs_cleanerd", rollbackThenCleanerd)
	t.Run("extended attributes", attributesOutliveTheKernel)
	t.Run("power cut after syncing a deleted file", cutWithSyncedOrphan)
	for _, blockSize := range []int{1024, 2048, 4096} {
		t.Run(fmt.Sprint("engine first ", blockSize), func(t *testing.T) { takeTurns(t, mixed, blockSize, true) })
		t.Run(fmt.Sprint("kernel first ", blockSize), func(t *testing.T) { takeTurns(t, mixed, blockSize, false) })
		t.Run(fmt.Sprint("power cut under the kernel ", blockSize), func(t *testing.T) { cutKernel(t, blockSize) })
		t.Run(fmt.Sprint("power cut under the engine ", blockSize), func(t *testing.T) { cutEngine(t, blockSize) })
	}
}

// workload is some rounds of edits.
type workload struct {
	edit func(t *testing.T, e editor, round int)
	want []manifest
}

// onExt4 gives what each round leaves on another file system.
func (w *workload) onExt4(t *testing.T) []manifest {
	if len(w.want) < rounds {
		reference := directory(t.TempDir())
		w.want = nil
		for round := range rounds {
			w.edit(t, reference, round)
			w.want = append(w.want, reference.manifest(t).portable())
		}
	}
	return w.want
}

// takeTurns has the engine and the kernel edit one image in turn, each round
// ending in a snapshot. After its first turn the kernel collects the garbage.
// Every snapshot must hold what the same edits give on ext4, and look the
// same to both for ever, down to inode numbers and nanoseconds.
func takeTurns(t *testing.T, w *workload, blockSize int, enginesTurn bool) {
	img := blankImage(t, 160<<20)
	if enginesTurn {
		img.format(t, blockSize, 512<<10/blockSize)
	} else {
		img.mkfs(t, blockSize, 512<<10/blockSize)
	}
	img.fsck(t)
	snapshots := map[nilfs.CheckpointNo]manifest{}
	for round, want := range w.onExt4(t) {
		var no nilfs.CheckpointNo
		var written manifest
		if enginesTurn {
			v, done := img.open(t, nilfs.Options{})
			w.edit(t, engine{v.Present()}, round)
			no, written = snapshot(t, v), engine{v.Present()}.manifest(t)
			done()
		} else {
			m := img.mount(t, 0)
			w.edit(t, directory(m.dir), round)
			no, written = snapshot(t, m), directory(m.dir).manifest(t)
			if round < 2 {
				collect(t, m)
			}
			m.done()
		}
		written.portable().mustEqual(t, want, fmt.Sprintf("round %d differs from ext4", round))
		snapshots[no] = written
		if notes := img.fsck(t); notes != "[]" {
			t.Errorf("after round %d fsck notes %s", round, notes)
		}
		enginesTurn = !enginesTurn
	}
	readBoth(t, img, snapshots).portable().mustEqual(t, w.want[rounds-1], "the present differs from ext4")
}

// readBoth gives the present tree, once the engine and the kernel agree on everything.
func readBoth(t *testing.T, img image, snapshots map[nilfs.CheckpointNo]manifest) manifest {
	v, done := img.open(t, nilfs.Options{ReadOnly: true})
	defer done()
	m := img.mount(t, unix.MS_RDONLY)
	defer m.done()
	byKernel := directory(m.dir).manifest(t)
	engine{v.Present()}.manifest(t).mustEqual(t, byKernel, "the engine and the kernel differ on the present")
	for no, want := range snapshots {
		tree := try(v.At(no)).in(t)
		engine{tree}.manifest(t).mustEqual(t, want, fmt.Sprint("the engine misreads snapshot ", no))
		must(t, tree.Close())
		dir, unmount := m.mountSnapshot(t, no)
		directory(dir).manifest(t).mustEqual(t, want, fmt.Sprint("the kernel misreads snapshot ", no))
		unmount()
	}
	sameList(t, "checkpoints", try(v.Checkpoints(0, 1000)).in(t), try(m.Checkpoints(0, 1000)).in(t))
	sameList(t, "snapshots", try(v.Snapshots(0, 1000)).in(t), try(m.Snapshots(0, 1000)).in(t))
	sameList(t, "segments", try(v.Segments(0, 1000)).in(t), try(m.Segments(0, 1000)).in(t))
	return byKernel
}

const cleanerConfig = `protection_period 0
min_clean_segments 0
clean_check_interval 1
nsegments_per_clean 16
cleaning_interval 0.1
retry_interval 1
min_reclaimable_blocks 0
`

// collect runs nilfs_cleanerd until it has freed every segment that was
// finished when it started.
func collect(t *testing.T, m mounted) {
	victims := map[nilfs.SegmentNo]bool{}
	for s, err := range nilfs.AllSegments(m) {
		if must(t, err); s.Flags == ondisk.SegmentDirty {
			victims[s.No] = true
		}
	}
	if len(victims) < 2 {
		t.Fatalf("only %d segments to collect", len(victims))
	}
	// The cleaner spares what was written in the second of the last change.
	time.Sleep(1100 * time.Millisecond)
	must(t, os.Chmod(m.dir, 0o755))
	must(t, m.Settle())
	defer startCleaner(t, m)()
	for deadline := time.Now().Add(3 * time.Minute); len(victims) > 0; time.Sleep(50 * time.Millisecond) {
		for s, err := range nilfs.AllSegments(m) {
			if must(t, err); s.Flags == 0 {
				delete(victims, s.No)
			}
		}
		if time.Now().After(deadline) {
			t.Fatalf("nilfs_cleanerd left the segments %v", victims)
		}
	}
}

func startCleaner(t *testing.T, m mounted) (stop func()) {
	config := filepath.Join(t.TempDir(), "cleanerd.conf")
	must(t, os.WriteFile(config, []byte(cleanerConfig), 0o600))
	out := run(t, "nilfs_cleanerd", "-c", config, m.device, m.dir)
	pid := try(strconv.Atoi(regexp.MustCompile(`\d+$`).FindString(out))).in(t)
	process := try(unix.PidfdOpen(pid, 0)).in(t)
	return release(t, func() error {
		defer unix.Close(process)
		if err := unix.PidfdSendSignal(process, unix.SIGTERM, nil, 0); err != nil {
			return err
		}
		for {
			if _, err := unix.Poll([]unix.PollFd{{Fd: int32(process), Events: unix.POLLIN}}, -1); !errors.Is(err, unix.EINTR) {
				// It freezes the volume now and then, and the signal ends it at any point.
				return errors.Join(err, freeze.Thaw(m.Client))
			}
		}
	})
}
