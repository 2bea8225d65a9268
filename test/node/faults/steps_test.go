package faults

import (
	"flag"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"github.com/google/go-cmp/cmp"
	"github.com/moby/sys/mountinfo"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/nilfs-csi/nilfs-csi/internal/pool"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/drivertest"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/testenv"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/fuse"
)

var everyStep = flag.Bool("every-step", false, "kill the driver at each step of each call, and not at one")

// state is what a call may change, less what differs from run to run.
type state struct {
	// Stored is the listings, the pool's files and the marks in its images.
	Stored []string
	// Running is the mounts and loop devices.
	Running []string
	// Strays counts the FUSE servers that have no mount.
	Strays int
	// Images is their sizes. An expansion that is given up keeps what it has added.
	Images []string
}

func (w *world) state() (s state) {
	volumes, snapshots := w.list()
	for _, v := range volumes {
		s.Stored = append(s.Stored, fmt.Sprint(v.GetVolumeId(), " of size ", v.GetCapacityBytes()))
	}
	for _, snapshot := range snapshots {
		s.Stored = append(s.Stored, fmt.Sprint(snapshot.GetSnapshotId(), " of ", snapshot.GetSourceVolumeId()))
	}
	w.Must(filepath.WalkDir(w.Config.Pool, func(path string, e fs.DirEntry, err error) error {
		name := strings.TrimPrefix(path, w.Config.Pool)
		switch {
		case err != nil: // it has just been removed
		case e.Name() == "cleaner":
			return fs.SkipDir
		case e.Name() == "stage.json":
			s.Running = append(s.Running, name)
		case !strings.HasPrefix(e.Name(), "fuse.") && e.Name() != "volume.img.sums":
			s.Stored = append(s.Stored, name)
		}
		if view, key, ok := pool.ViewOf(volume.Image(path)); ok && err == nil {
			record, _ := view.Volume(key) // a deleted volume has none
			marks, size := describeImage(path)
			s.Stored, s.Images = append(s.Stored, fmt.Sprint(record.Settings), marks), append(s.Images, size)
		}
		return nil
	}))
	for _, path := range slices.Sorted(slices.Values(w.Mounts())) {
		s.Running = append(s.Running, strings.TrimPrefix(path, w.Dir))
	}
	s.Running = append(s.Running, fmt.Sprint(len(w.Loops()), " loop devices"))
	mounts, err := mountinfo.GetMounts(mountinfo.PrefixFilter(w.Dir))
	w.Must(err)
	served := map[int]bool{}
	for _, m := range mounts {
		if m.FSType == fuse.FSType {
			served[m.Minor] = true
		}
	}
	s.Strays = len(w.Servers()) - len(served)
	return s
}

// describeImage puts an error in the text, since the driver may be removing the image.
func describeImage(path string) (marks, size string) {
	t, err := volume.Image(path).OpenInProcess(false)
	if err != nil {
		return err.Error(), ""
	}
	defer t.Close()
	checkpoints, err := t.CheckpointStat()
	marks = fmt.Sprint(checkpoints.Snapshots, " marks ", err)
	segments, err := t.SegmentStat()
	_, bytes, sizeErr := volume.Image(path).Superblock()
	return marks, fmt.Sprint(segments.Segments, " segments in ", bytes, " bytes ", err, sizeErr)
}

func (w *world) list() (volumes []*csi.Volume, snapshots []*csi.Snapshot) {
	volumeList, err := w.ListVolumes(w.t.Context(), &csi.ListVolumesRequest{})
	w.Must(err)
	for _, e := range volumeList.GetEntries() {
		volumes = append(volumes, e.GetVolume())
	}
	snapshotList, err := w.ListSnapshots(w.t.Context(), &csi.ListSnapshotsRequest{})
	w.Must(err)
	for _, e := range snapshotList.GetEntries() {
		snapshots = append(snapshots, e.GetSnapshot())
	}
	return volumes, snapshots
}

// await gives the driver time to tidy up in the background. Wanted gives the
// state that would be right, in view of the present one.
func (w *world) await(wanted func(got state) state) {
	for deadline := time.Now().Add(drivertest.Patience); ; time.Sleep(20 * time.Millisecond) {
		got := w.state()
		if diff := cmp.Diff(wanted(got), got); diff == "" {
			return
		} else if time.Now().After(deadline) {
			w.t.Fatalf("the node differs (-want +got):\n%s", diff)
		}
	}
}

// persist repeats a call that finds the volume in use, as a kubelet or a sidecar would.
func (w *world) persist(call func() error) {
	err := call()
	for tries := 1; tries < 5 && status.Code(err) == codes.FailedPrecondition; tries++ {
		w.t.Log(err)
		err = call()
	}
	w.Must(err)
}

// trial is one call on one backend.
type trial struct {
	call
	binary, backend string
	before, after   state // of a run that nothing disturbs
}

func (tr *trial) prepare(t *testing.T) (*world, action) {
	w := newWorld(t, drivertest.New(t, tr.binary, tr.backend).Start())
	return w, tr.call.prepare(w)
}

// rehearse gives the number of steps.
func (tr *trial) rehearse(t *testing.T) int {
	w, a := tr.prepare(t)
	w.await(settled(&tr.before))
	steps := traceCall(t, w.Driver, -1, a.do).steps
	w.await(settled(&tr.after))
	if cmp.Equal(tr.before, tr.after) || len(steps) == 0 {
		t.Fatalf("the call changes nothing in the steps %q", steps)
	}
	t.Logf("%q", steps)
	w.verifyAndEmpty()
	return len(steps)
}

// settled keeps the state once the servers of unstaged volumes have ended.
func settled(kept *state) func(state) state {
	return func(got state) state {
		*kept = got
		kept.Strays = 0
		return *kept
	}
}

// interrupt reports whether the call took as many steps this time.
func (tr *trial) interrupt(t *testing.T, step int, retry bool) bool {
	w, a := tr.prepare(t)
	seen := traceCall(t, w.Driver, step, a.do)
	if !seen.killed {
		return false
	}
	defer func() {
		if t.Failed() {
			t.Logf("killed after the steps %q", seen.steps)
		}
	}()
	resume := func() {}
	if seen.stopped != 0 {
		server, err := os.FindProcess(seen.stopped)
		w.Must(err)
		resume = func() { _ = server.Signal(syscall.SIGCONT) } // it may have ended
		defer resume()
		// The next driver may wait for it.
		defer time.AfterFunc(time.Second, resume).Stop()
	}
	w.Start()
	want := func(state) state { return tr.after }
	switch {
	case retry:
		w.persist(a.do)
	case a.undo != nil:
		w.persist(a.undo)
		want = func(state) state { return tr.before }
	default:
		want = func(got state) state {
			either := tr.before
			if slices.Equal(got.Stored, tr.after.Stored) {
				either = tr.after
			}
			either.Images = got.Images
			return either
		}
	}
	resume()
	w.await(want)
	w.verifyAndEmpty()
	return true
}

// killDuring kills the driver at each step if the flag says so, and else at one.
func killDuring(t *testing.T, backend string, calls []call, all bool) {
	binary, kills := testenv.Binary(t), 0
	for i, c := range calls {
		t.Run(c.name, func(t *testing.T) {
			tr, steps := &trial{call: c, binary: binary, backend: backend}, 0
			if !t.Run("undisturbed", func(t *testing.T) { steps = tr.rehearse(t) }) || steps == 0 {
				return
			}
			try := func(step int, retry bool) (killed bool) {
				t.Run(fmt.Sprintf("step %d %s", step, map[bool]string{true: "retried", false: "abandoned"}[retry]), func(t *testing.T) {
					killed = tr.interrupt(t, step, retry)
				})
				if killed {
					kills++
				}
				return killed
			}
			// The cleaner's requests count as steps too, so their number varies.
			if r := rand.New(rand.NewPCG(*seed, uint64(i))); !all {
				for step, retry := 1+r.IntN(steps), r.IntN(2) == 0; !try(step, retry) && !t.Failed(); step /= 2 {
					if step == 1 {
						t.Fatal("the call has no step")
					}
				}
				return
			}
			for step, more := 1, true; more || step <= steps; step++ {
				retried, abandoned := try(step, true), try(step, false)
				more = retried || abandoned
			}
		})
	}
	t.Logf("%d calls, %d kills", len(calls), kills)
}

func TestDriverIsKilledAtAStep(t *testing.T) {
	testenv.Need(t, testenv.FUSE, testenv.Loop)
	killDuring(t, "fuse", slices.Concat(mountingCalls, poolCalls), *everyStep)
}
