package kernel

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/testenv"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/fuse"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/kernel"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

const (
	contractBlockSize = 1024
	contractSegment   = 128 << 10
	contractSegments  = 200
	contractBytes     = contractSegments*contractSegment + 4096
)

// subject is a volume behind one implementation of nilfs.Control.
type subject struct {
	nilfs.Control
	files editor
	img   image
	// hold mounts or opens a snapshot until its result is called.
	hold func(nilfs.CheckpointNo) func()
	// resized tells of a change in the size of the image file.
	resized func()
	done    func()
}

func TestControlOfTheEngine(t *testing.T) { testControl(t, engineSubject, nil) }

func engineSubject(t *testing.T, img image) subject {
	s, _ := openSubject(t, img)
	return s
}

func openSubject(t *testing.T, img image) (subject, *nilfs.Volume) {
	v, done := img.open(t, nilfs.Options{Manual: true})
	hold := func(no nilfs.CheckpointNo) func() { return release(t, try(v.At(no)).in(t).Close) }
	return subject{v, engine{v.Present()}, img, hold, func() {}, done}, v
}

func TestControlOfAFUSEMount(t *testing.T) {
	testenv.Need(t, testenv.FUSE)
	testControl(t, func(t *testing.T, img image) subject {
		s, v := openSubject(t, img)
		socket := filepath.Join(t.TempDir(), "s")
		server := try(fuse.Mount(v, t.TempDir(), fuse.Options{Socket: socket})).in(t)
		unmount := release(t, server.Unmount)
		client := try(fuse.Dial(socket)).in(t)
		hangUp, closeVolume := release(t, client.Close), s.done
		s.Control, s.done = client, func() { hangUp(); unmount(); closeVolume() }
		return s
	}, nil)
}

func TestControlUnderTheKernel(t *testing.T) {
	if !inVM(t) {
		return
	}
	if _, err := kernel.Open(t.TempDir()); !errors.Is(err, nilfs.ErrNotNILFS) {
		t.Errorf("opening ext4 gave %v", err)
	}
	t.Run("ioctls", func(t *testing.T) { testControl(t, kernelSubject, goOn) })
	t.Run("engine", func(t *testing.T) { testControl(t, engineSubject, goOn) })
}

// goOn has both sides read and then change what a case has left.
func goOn(t *testing.T, img image) {
	readBoth(t, img, nil)
	v, done := img.open(t, nilfs.Options{})
	put(t, engine{v.Present()}, "/by the engine", noise(0, 3*contractSegment))
	done()
	m := img.mount(t, 0)
	put(t, directory(m.dir), "/by the kernel", noise(1, 3*contractSegment))
	m.done()
	img.fsck(t)
}

func kernelSubject(t *testing.T, img image) subject {
	img.stopClock(t)
	m := img.mount(t, 0)
	hold := func(no nilfs.CheckpointNo) func() {
		_, unmount := m.mountSnapshot(t, no)
		return unmount
	}
	return subject{m, directory(m.dir), img, hold, func() { run(t, "losetup", "--set-capacity", m.device) }, m.done}
}

// testControl is the contract of nilfs.Control. After each case it hands the
// image to then, if there is one.
func testControl(t *testing.T, open func(*testing.T, image) subject, then func(*testing.T, image)) {
	for _, c := range []struct {
		name string
		run  func(*testing.T, subject)
	}{
		{"listing", testListing}, {"marking", testMarking}, {"deleting", testDeleting},
		{"segments", testSegments}, {"settling", testSettling}, {"cleaning", testCleaning},
		{"growing", testGrowing}, {"shrinking", testShrinking},
	} {
		t.Run(c.name, func(t *testing.T) {
			img := blankImage(t, contractBytes)
			img.format(t, contractBlockSize, contractSegment/contractBlockSize)
			s := open(t, img)
			c.run(t, s)
			s.done()
			img.fsck(t)
			if _, err := s.Sync(); err == nil {
				t.Error("Sync works after Close")
			}
			if then != nil {
				then(t, img)
			}
		})
	}
}

func sameList[T any](t *testing.T, what string, got, want []T) {
	t.Helper()
	if diff := cmp.Diff(want, got); diff != "" && len(got)+len(want) > 0 {
		t.Errorf("%s (-want +got):\n%s", what, diff)
	}
}

func wantError(t *testing.T, what string, got, want error) {
	t.Helper()
	if !errors.Is(got, want) {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

func numbers(t *testing.T, list func(nilfs.CheckpointNo, int) ([]nilfs.Checkpoint, error), from nilfs.CheckpointNo, limit int) (nos []nilfs.CheckpointNo) {
	t.Helper()
	for _, c := range try(list(from, limit)).in(t) {
		nos = append(nos, c.No)
	}
	return nos
}

// history makes n checkpoints, each with one more file.
func (s subject) history(t *testing.T, n int) (nos []nilfs.CheckpointNo) {
	for i := range n {
		put(t, s.files, fmt.Sprint("/file", i), noise(i, 3000))
		nos = append(nos, try(s.Sync()).in(t))
	}
	return nos
}

// onDisk gives what would be there after a power cut.
func (s subject) onDisk(t *testing.T) *nilfs.Volume {
	cut := s.img.copy(t)
	cut.fsck(t)
	v, _ := cut.open(t, nilfs.Options{ReadOnly: true})
	return v
}

func (s subject) mustHold(t *testing.T, name string, want []byte) {
	t.Helper()
	for where, e := range map[string]editor{"in use": s.files, "on disk": engine{s.onDisk(t).Present()}} {
		if !bytes.Equal(try(e.read(name)).in(t), want) {
			t.Errorf("%s has changed %s", name, where)
		}
	}
}

func testListing(t *testing.T, s subject) {
	start := time.Now().Add(-2 * time.Second)
	nos := s.history(t, 12)
	newest := nos[11]
	if again := try(s.Sync()).in(t); again != newest {
		t.Errorf("an idle Sync gave checkpoint %d after %d", again, newest)
	}
	all := try(s.Checkpoints(0, math.MaxInt)).in(t)
	if got, want := try(s.CheckpointStat()).in(t), (nilfs.CheckpointStat{Newest: newest, Checkpoints: uint64(len(all))}); got != want || len(all) != int(newest) {
		t.Fatalf("got %+v, want %+v", got, want)
	}
	if c := all[len(all)-1]; c.No != newest || c.Inodes != 13 || c.Blocks < 36 || c.NewBlocks < 3 || c.Minor || c.Snapshot || c.Time.Before(start) || c.Time.After(time.Now()) {
		t.Errorf("the newest checkpoint is %+v", c)
	}
	sameList(t, "a page", numbers(t, s.Checkpoints, nos[2], 7), nos[2:9])
	sameList(t, "the last page", numbers(t, s.Checkpoints, nos[10], 7), nos[10:])
	sameList(t, "no room", numbers(t, s.Checkpoints, 0, 0), nil)
	for _, from := range []nilfs.CheckpointNo{newest + 1, ondisk.Forever} {
		sameList(t, "checkpoints past the end", numbers(t, s.Checkpoints, from, 5), nil)
		sameList(t, "snapshots past the end", numbers(t, s.Snapshots, from, 5), nil)
	}
	sameList(t, "on disk", try(s.onDisk(t).Checkpoints(0, 100)).in(t), all)
}

func testMarking(t *testing.T, s subject) {
	nos := s.history(t, 9)
	must(t, s.SetSnapshot(nos[8], false))
	must(t, s.SetSnapshot(nos[8], true))
	must(t, s.SetSnapshot(nos[8], false)) // of the newest checkpoint
	for _, i := range []int{6, 1, 3, 3, 4} {
		must(t, s.SetSnapshot(nos[i], true))
	}
	marked := []nilfs.CheckpointNo{nos[1], nos[3], nos[4], nos[6]}
	for _, from := range nos {
		i, _ := slices.BinarySearch(marked, from)
		sameList(t, fmt.Sprint("snapshots from ", from), numbers(t, s.Snapshots, from, 2), marked[i:min(i+2, len(marked))])
	}
	newest := try(s.Sync()).in(t)
	if c := try(s.Checkpoints(newest, 1)).in(t)[0]; !c.Minor {
		t.Errorf("marks alone made %+v", c)
	}
	if stat := try(s.CheckpointStat()).in(t); stat.Snapshots != 4 {
		t.Errorf("got %+v, want 4 snapshots", stat)
	}
	sameList(t, "on disk", numbers(t, s.onDisk(t).Snapshots, 0, 10), marked)
	for _, no := range []nilfs.CheckpointNo{0, newest + 100, ondisk.Forever} {
		wantError(t, "marking nothing", s.SetSnapshot(no, true), nilfs.ErrNoCheckpoint)
		wantError(t, "unmarking nothing", s.SetSnapshot(no, false), nilfs.ErrNoCheckpoint)
	}
	letGo := s.hold(nos[3])
	wantError(t, "unmarking a mounted snapshot", s.SetSnapshot(nos[3], false), nilfs.ErrBusy)
	letGo()
	must(t, s.SetSnapshot(nos[3], false))
	sameList(t, "after unmarking", numbers(t, s.Snapshots, 0, 10), slices.Delete(marked, 1, 2))
}

func testDeleting(t *testing.T, s subject) {
	nos := s.history(t, 16)
	must(t, s.SetSnapshot(nos[1], true))
	newest := try(s.Sync()).in(t)
	wantError(t, "deleting the newest", s.DeleteCheckpoints([]nilfs.CheckpointNo{newest}), nilfs.ErrBusy)
	wantError(t, "deleting a snapshot among others", s.DeleteCheckpoints(nos[:15]), nilfs.ErrBusy)
	must(t, s.DeleteCheckpoints([]nilfs.CheckpointNo{0, nos[0], nos[7], newest + 100}))
	must(t, s.DeleteCheckpoints(nil))
	wantError(t, "marking a deleted checkpoint", s.SetSnapshot(nos[7], true), nilfs.ErrNoCheckpoint)
	left := []nilfs.CheckpointNo{nos[1], nos[15], newest}
	sameList(t, "what is left", numbers(t, s.Checkpoints, nos[0], 3), left)
	try(s.Sync()).in(t)
	sameList(t, "on disk", numbers(t, s.onDisk(t).Checkpoints, nos[0], 3), left)
}
