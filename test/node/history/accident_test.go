package history

import (
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"slices"
	"strings"
	"time"

	"google.golang.org/grpc/codes"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/churn"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/drivertest"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
)

func removedFilesComeBackThroughTar(r rig) {
	v := r.claim("data", claimSize)
	content := r.fill(v, fileCount)
	at := r.moment(v)
	r.Must(os.RemoveAll(v.Path("reports")))
	r.sync(v)
	out, err := exec.CommandContext(r.t.Context(), "bash", "-o", "pipefail", "-c", `"$0" export "$1" --at "$2" reports | tar -x -C "$1"`,
		r.Config.Executable, v.Target, at).CombinedOutput()
	if err != nil {
		r.t.Fatalf("%v: %s", err, out)
	}
	r.expectAll(v, fileCount, content)
	r.expectPast(v, at, fileCount, content)
	v.Unmount()
}

func originalsOutliveARewriteOfEverything(r rig) {
	v := r.claim("data", claimSize)
	good := r.fill(v, fileCount)
	at := r.moment(v)
	r.fill(v, fileCount)
	r.expectPast(v, at, fileCount, good)
	if loan := v.Loan(); loan.Borrowed == 0 || loan.Charged > 0 || !v.Report().HistoryCut.IsZero() {
		r.t.Errorf("the loan is %+v, and history was cut at %v", loan, v.Report().HistoryCut)
	}
	r.match(`files? (replaced|truncated)`, r.run("lscp", v.Target))
	r.refuses("nothing is missing, but 153 files differ.*--overwrite", "undo", v.Target)
	r.run("undo", v.Target, "--overwrite")
	r.expectAll(v, fileCount, good)
	v.Unmount()
}

func cutMomentIsAnErrorWithItsNeighbours(r rig) {
	v := r.claim("data", claimSize, "historyLimit", "0")
	v.Snapshot("empty")
	r.fill(v, fileCount)
	at := r.moment(v)
	r.Must(os.RemoveAll(v.Path("reports")))
	r.sync(v)
	r.fill(v, claimSize/fileSize)
	r.refuses(`lies in a gap .*files removed.*; available on either side: cp:\d+ of \S+, and cp:\d+ of`, "export", v.Target, "--at", at)
	request := drivertest.SnapshotRequest("past", v.ID)
	request.Parameters = map[string]string{"at": at}
	_, err := r.CreateSnapshot(r.t.Context(), request)
	r.Refused(err, codes.OutOfRange, "lies in a gap")
}

// thinningSparesWhatMatters has its checkpoints made in one second each, and so soon thinned.
func thinningSparesWhatMatters(r rig) {
	v := r.claim("data", claimSize)
	v.WriteSynced("report", "draft")
	time.Sleep(1100 * time.Millisecond)
	log, err := os.Create(v.Path("log"))
	r.Must(err)
	defer log.Close()
	change := func() string {
		_, err := log.WriteString("x")
		r.Must(errors.Join(err, log.Sync()))
		return r.sync(v)
	}
	// The checkpoint in the middle of each three is the one to watch.
	three := func() string {
		change()
		defer change()
		return change()
	}
	read, sent := three(), three()
	r.run("export", v.Target, "--at", read)
	r.run("send", v.Target, "--at", sent)
	report, err := os.OpenFile(v.Path("report"), os.O_WRONLY|os.O_APPEND, 0)
	r.Must(err)
	_, err = report.WriteString(", and final")
	r.Must(errors.Join(err, report.Close()))
	landmark := change()
	r.Must(os.Remove(v.Path("report")))
	for range volume.MaxListed {
		change()
	}
	listed := three()
	r.match(`\n +`+landmark[3:]+` .* 1 file removed, 16 bytes\n`, r.run("lscp", v.Target))
	ordinary := three()

	r.Eventually("ordinary checkpoints are thinned", func() bool {
		change()
		time.Sleep(time.Second)
		kept := r.kept(v)
		return !slices.Contains(kept, ordinary) && !slices.Contains(kept, sent)
	})
	for what, no := range map[string]string{"read": read, "listed": listed, "the last with a deleted file": landmark} {
		if !slices.Contains(r.kept(v), no) {
			r.t.Errorf("%s, which was %s, is gone", no, what)
		}
	}
	r.run("undo", v.Target, "report")
	v.Expect("report", "draft, and final")
	r.run("rmcp", v.Target, listed)
	r.run("clean", v.Target, "--history=0")
	if kept := r.kept(v); slices.Contains(kept, read) || slices.Contains(kept, landmark) {
		r.t.Errorf("with no history, %v are left", kept)
	}
}

func droppedTableOutlastsRoutineChurn(r rig) {
	v := r.claim("data", 32*mib, "historyLimit", "0")
	r.Must(errors.Join(os.Mkdir(v.Path("wal"), 0o755), os.Mkdir(v.Path("base"), 0o755)))
	table := drivertest.Noise(200 << 10)
	v.WriteSynced("base/table", table)
	f, err := os.Create(v.Path("base/hot"))
	r.Must(err)
	defer f.Close()
	load, err := churn.Fill(f, 8*mib)
	r.Must(err)
	log := drivertest.Noise(4 * mib)
	var before string
	// Each removal of a log is twenty times the table, and together they are many times the room.
	for round := range 16 {
		v.WriteSynced(fmt.Sprint("wal/", round), log)
		r.Must(load.Overwrite(4 * mib))
		if time.Sleep(1100 * time.Millisecond); round == 4 {
			before = r.sync(v)
			r.Must(os.Truncate(v.Path("base/table"), 0))
			r.sync(v)
			r.Must(os.Remove(v.Path("base/table")))
		}
		r.Must(os.Remove(v.Path(fmt.Sprint("wal/", round))))
	}
	if v.Report().HistoryCut.IsZero() && len(r.kept(v)) > 40 || load.Refused > 0 {
		r.t.Errorf("%d checkpoints are left, and %d writes were refused", len(r.kept(v)), load.Refused)
	}
	found := r.match(`\n +(\d+) .*1 file truncated, 200 KiB`, r.run("lscp", v.Target))[1]
	if files := r.past(v, "cp:"+found); files["base/table"] != table || files["wal/4"] != log {
		r.t.Errorf("cp:%s is not the state of %s", found, before)
	}
}

func stalledReaderFailsBeforeAWriter(r rig) {
	v := r.claim("data", claimSize, "historyLimit", "0")
	r.fill(v, claimSize/fileSize)
	var complaint strings.Builder
	reader := exec.CommandContext(r.t.Context(), r.Config.Executable, "export", v.Target, "--at", r.sync(v))
	reader.Stderr = &complaint
	archive, err := reader.StdoutPipe()
	r.Must(errors.Join(err, reader.Start()))
	_, err = io.CopyN(io.Discard, archive, mib)
	r.Must(err)
	r.expectAll(v, claimSize/fileSize, r.fill(v, claimSize/fileSize))
	_, err = io.Copy(io.Discard, archive)
	if r.Must(err); reader.Wait() == nil {
		r.t.Error("the reader has finished a checkpoint for which there was no room")
	}
	r.match("gave way to writes", complaint.String())
}

func nowIsThePresent(r rig) {
	v := r.claim("data", 0)
	for _, at := range []string{"0s", "now"} {
		v.Write("f", at)
		if got := r.past(v, at)["f"]; got != at {
			r.t.Errorf("export at %s has %q", at, got)
		}
		v.Write("g", at)
		r.Mounted(spec{Name: at, From: v.ID, Parameters: map[string]string{"at": at}}).Expect("g", at)
	}
	r.match(`^Using checkpoint \d+ of \S+, \d+s before the moment asked for. Nothing changed in between.\n`, r.run("diff", v.Target, "--from", r.moment(v)))
}
