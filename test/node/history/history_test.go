// Package history tests that the past survives large accidents and busy volumes,
// with the real driver, its cleaner and default settings, on both backends.
package history

import (
	"archive/tar"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"reflect"
	"regexp"
	"runtime"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/drivertest"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/testenv"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
)

const (
	mib = 1 << 20
	// claimSize is small enough for an emulated machine, and too small for two copies of 80% of it.
	claimSize = 96 * mib
	fileSize  = mib / 2
	fileCount = claimSize * 8 / 10 / fileSize
)

type spec = drivertest.Spec

// rig is a driver that is not started yet.
type rig struct {
	*drivertest.Driver
	t *testing.T
}

// quick are the scenarios that every run of the tests has time for under the kernel too.
var quick = []func(rig){
	originalsOutliveARewriteOfEverything,
	undoKeepsEveryKindOfFileAndCanBeReverted,
	undoFollowsNoLink,
	thinningSparesWhatMatters,
	nowIsThePresent,
	loansComeBackForClaims,
}

// bulky are those that take an emulated machine a minute each, which only make soak gives it.
var bulky = []func(rig){
	removedFilesComeBackThroughTar,
	undoRecoversAFullClaim,
	undoRefusesWhatCannotFit,
	cutMomentIsAnErrorWithItsNeighbours,
	droppedTableOutlastsRoutineChurn,
	stalledReaderFailsBeforeAWriter,
	thinHistoryGivesWayToThePool,
	loansComeBackForOtherFiles,
	snapshotTurnsALoanIntoACharge,
	loansSurviveKills,
}

func TestFUSE(t *testing.T) {
	testenv.Need(t, testenv.FUSE)
	run(t, "fuse", slices.Concat(quick, bulky, []func(rig){serverBorrowsWithNoCleaner, cheapRoomComesBackFirst, deletedVolumeIsKeptAsALoan, undoBringsAttributesBack, undoMayExceedTheQuota}))
}

func TestKernel(t *testing.T) {
	if testenv.InVM(t) {
		run(t, "kernel", quick)
	}
}

func run(t *testing.T, backend string, scenarios []func(rig)) {
	binary := testenv.Binary(t)
	for _, s := range scenarios {
		name := runtime.FuncForPC(reflect.ValueOf(s).Pointer()).Name()
		t.Run(name[strings.LastIndex(name, ".")+1:], func(t *testing.T) {
			if backend == "fuse" {
				t.Parallel() // much of it is waiting for time to pass
			}
			r := rig{drivertest.New(t, binary, backend), t}
			r.Config.KeepFree = "0" // so that it lends however full this machine's disk is
			s(r)
		})
	}
}

// ownDisk puts the pool on a disk of 512 MiB, with the default floor.
func (r rig) ownDisk(mebibytes int) {
	r.Config.KeepFree = ""
	r.PoolOf(mebibytes, r.Dir)
}

// claim starts the driver if need be, and mounts a new volume. The parameters are names and values in turn.
func (r rig) claim(name string, size int64, parameters ...string) drivertest.Volume {
	r.t.Helper()
	if r.ControllerClient == nil {
		r.Start()
	}
	given := map[string]string{}
	for i := 1; i < len(parameters); i += 2 {
		given[parameters[i-1]] = parameters[i]
	}
	return r.Mounted(spec{Name: name, Size: size, Parameters: given})
}

// try runs nilfs-csi, and gives what it printed on either stream.
func (r rig) try(args ...string) (string, error) {
	out, err := exec.CommandContext(r.t.Context(), r.Config.Executable, args...).CombinedOutput()
	return string(out), err
}

func (r rig) run(args ...string) string {
	r.t.Helper()
	out, err := r.try(args...)
	if err != nil {
		r.t.Fatalf("%q: %v\n%.2000s", args, err, out)
	}
	return out
}

// runSlowly lets the command run for a tenth of the time. A slow writer borrows in small steps.
func (r rig) runSlowly(args ...string) {
	r.t.Helper()
	var out bytes.Buffer
	cmd := exec.CommandContext(r.t.Context(), r.Config.Executable, args...)
	cmd.Stdout, cmd.Stderr = &out, &out
	r.Must(cmd.Start())
	ended := make(chan error, 1)
	go func() { ended <- cmd.Wait() }()
	for cmd.Process.Signal(syscall.SIGSTOP) == nil {
		time.Sleep(90 * time.Millisecond)
		_ = cmd.Process.Signal(syscall.SIGCONT) // the next signal tells of its end
		time.Sleep(10 * time.Millisecond)
	}
	if err := <-ended; err != nil {
		r.t.Fatalf("%q: %v\n%.2000s", args, err, &out)
	}
}

func (r rig) match(pattern, text string) []string {
	r.t.Helper()
	match := regexp.MustCompile(pattern).FindStringSubmatch(text)
	if match == nil {
		r.t.Fatalf("nothing matches %s in:\n%.4000s", pattern, text)
	}
	return match
}

func (r rig) refuses(pattern string, args ...string) []string {
	r.t.Helper()
	out, err := r.try(args...)
	if err == nil {
		r.t.Fatalf("%q succeeded:\n%.300q", args, out)
	}
	return r.match(pattern, out)
}

// past gives the regular files that export has for a moment.
func (r rig) past(v drivertest.Volume, at string) map[string]string {
	r.t.Helper()
	var complaint strings.Builder
	cmd := exec.CommandContext(r.t.Context(), r.Config.Executable, "export", v.Target, "--at", at)
	cmd.Stderr = &complaint
	out, err := cmd.Output()
	if err != nil {
		r.t.Fatalf("export at %s: %v: %s\n%s", at, err, &complaint, r.run("lscp", v.Target))
	}
	files := map[string]string{}
	for archive := tar.NewReader(bytes.NewReader(out)); ; {
		h, err := archive.Next()
		if errors.Is(err, io.EOF) {
			return files
		}
		r.Must(err)
		if content, err := io.ReadAll(archive); h.Typeflag == tar.TypeReg {
			r.Must(err)
			files[h.Name] = string(content)
		}
	}
}

// sync makes a checkpoint, and gives its name.
func (r rig) sync(v drivertest.Volume) string {
	r.t.Helper()
	opened, err := volume.OpenMount(v.Target, volume.Image(v.Image))
	r.Must(err)
	defer opened.Close()
	no, err := opened.Sync()
	r.Must(err)
	return fmt.Sprint("cp:", no)
}

// kept lists the checkpoints without being a person's command.
func (r rig) kept(v drivertest.Volume) (names []string) {
	r.t.Helper()
	opened, err := volume.OpenMount(v.Target, volume.Image(v.Image))
	r.Must(err)
	defer opened.Close()
	list, err := volume.List(opened)
	r.Must(err)
	for _, cp := range list {
		names = append(names, fmt.Sprint("cp:", cp.No))
	}
	return names
}

// moment syncs, and gives a time at which the volume was as it is now.
func (r rig) moment(v drivertest.Volume) string {
	r.t.Helper()
	r.sync(v)
	at := time.Now().Truncate(time.Second).Add(time.Second)
	time.Sleep(time.Until(at) + time.Second)
	return at.Format(time.RFC3339)
}

func nameOf(i int) string { return fmt.Sprint("reports/", i) }

// fill writes so many files of new content, and gives that.
func (r rig) fill(v drivertest.Volume, count int) string {
	r.t.Helper()
	r.Must(os.MkdirAll(v.Path("reports"), 0o755))
	content := drivertest.Noise(fileSize)
	for i := range count {
		v.Write(nameOf(i), content)
	}
	r.sync(v)
	return content
}

func (r rig) expectAll(v drivertest.Volume, count int, content string) {
	r.t.Helper()
	for i := range count {
		v.Expect(nameOf(i), content)
	}
}

func (r rig) expectPast(v drivertest.Volume, at string, count int, content string) {
	r.t.Helper()
	files := r.past(v, at)
	for i := range count {
		if files[nameOf(i)] != content {
			r.t.Fatalf("at %s, %s has %d other bytes, among %d files", at, nameOf(i), len(files[nameOf(i)]), len(files))
		}
	}
}

// busy keeps appending to a log and replacing a small file, as a program does, until stop is called.
func (r rig) busy(v drivertest.Volume) (stop func()) {
	ctx, cancel := context.WithCancel(r.t.Context())
	var writer errgroup.Group
	writer.Go(func() error {
		for i := 0; ctx.Err() == nil; i++ {
			f, err := os.OpenFile(v.Path("log"), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o644)
			if err != nil {
				return err
			}
			if _, err = fmt.Fprintln(f, i); i%12 == 0 {
				err = errors.Join(err, v.TryWriteSynced("state.new", fmt.Sprint(i)), os.Rename(v.Path("state.new"), v.Path("state")))
			}
			if err := errors.Join(err, f.Sync(), f.Close()); err != nil {
				return err
			}
			time.Sleep(100 * time.Millisecond)
		}
		return nil
	})
	stop = sync.OnceFunc(func() {
		if cancel(); writer.Wait() != nil {
			r.t.Errorf("the busy writer: %v", writer.Wait())
		}
	})
	r.t.Cleanup(stop)
	return stop
}
