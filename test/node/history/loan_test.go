package history

import (
	"cmp"
	"os"
	"path/filepath"
	"sync"
	"time"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"golang.org/x/sys/unix"
	"google.golang.org/grpc/codes"

	"github.com/nilfs-csi/nilfs-csi/internal/pool"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/drivertest"
)

// borrow rewrites a few files until the volume has borrowed so many bytes, and gives their last content.
func (r rig) borrow(v drivertest.Volume, bytes int64) (content string) {
	r.t.Helper()
	for round := 0; v.Loan().Borrowed < bytes; round++ {
		if round == 40 {
			r.t.Fatalf("the loan is only %+v", v.Loan())
		}
		content = r.fill(v, fewFiles)
		time.Sleep(time.Second)
	}
	return content
}

const fewFiles = 16 * mib / fileSize

func thinHistoryGivesWayToThePool(r rig) {
	r.ownDisk(512)
	r.claim("thick", 160*mib)
	volumes := []drivertest.Volume{r.claim("a", 128*mib, "provisioning", "thin"), r.claim("b", 128*mib, "provisioning", "thin")}
	content := drivertest.Noise(10 * mib)
	// That is more than the pool has left.
	for range 12 {
		for _, v := range volumes {
			v.WriteSynced("db", content)
		}
		time.Sleep(time.Second)
	}
	r.Eventually("the pool is back at its floor", func() bool { return r.FreePercent() >= 29 })
	for _, v := range volumes {
		v.Expect("db", content)
		v.Unmount()
	}
}

func loansComeBackForClaims(r rig) {
	r.ownDisk(512)
	staged, unstaged := r.claim("staged", 32*mib), r.claim("unstaged", 32*mib)
	before := r.Capacity()
	contents := []string{r.borrow(staged, 32*mib), r.borrow(unstaged, 32*mib)}
	unstaged.Unmount()
	if now := r.Capacity(); now < before-2*mib || now > before+2*mib {
		r.t.Errorf("the capacity went from %d to %d", before, now)
	}
	loans := []pool.Loan{staged.Loan(), unstaged.Loan()}
	_, err := r.TryCreate(spec{Name: "too large", Size: before + 16*mib})
	if r.Refused(err, codes.ResourceExhausted); unstaged.Loan() != loans[1] || staged.Loan().Borrowed < loans[0].Borrowed {
		r.t.Errorf("a hopeless call has changed the loans from %v", loans)
	}

	stop := r.busy(staged)
	large := r.Create(spec{Name: "large", Size: before - 48*mib})
	_, err = large.Expand(before - 4*mib)
	r.Must(err)
	r.Eventually("all is back", func() bool { return staged.Loan().Borrowed+unstaged.Loan().Borrowed == 0 })
	stop()
	r.Must(unstaged.Publish())
	for i, v := range []drivertest.Volume{staged, unstaged} {
		r.expectAll(v, fewFiles, contents[i])
		v.Unmount()
	}
}

func cheapRoomComesBackFirst(r rig) {
	r.ownDisk(768)
	precious, idle := r.claim("precious", claimSize), r.claim("idle", 32*mib)
	good := r.fill(precious, fileCount)
	at := r.moment(precious)
	r.fill(precious, fileCount)
	r.expectPast(precious, at, fileCount, good)
	r.borrow(idle, 64*mib)
	r.run("clean", idle.Target, "--history=0")
	precious.Unmount()
	idle.Unmount()
	lent := precious.Loan().Borrowed + idle.Loan().Borrowed

	other, err := os.Create(filepath.Join(r.Config.Pool, "other"))
	r.Must(err)
	defer other.Close()
	for size := int64(4 * mib); precious.Loan().Borrowed+idle.Loan().Borrowed > lent-40*mib; size += 4 * mib {
		r.Must(unix.Fallocate(int(other.Fd()), 0, 0, size))
		r.Eventually("the pool is back at its floor", func() bool { return r.FreePercent() >= 30 })
	}
	r.Must(precious.Publish())
	r.expectPast(precious, at, fileCount, good)
}

func loansComeBackForOtherFiles(r rig) {
	r.ownDisk(512)
	v := r.claim("data", 32*mib, "historyLimit", "1Gi")
	content := r.borrow(v, 64*mib)
	r.Must(v.Modify(map[string]string{"historyLimit": "48Mi"}))
	v.WriteSynced("wake", "up")
	r.Eventually("the loan is within its new limit", func() bool { return v.Loan().Borrowed <= 48*mib })

	other, err := os.Create(filepath.Join(r.Config.Pool, "other"))
	r.Must(err)
	defer other.Close()
	for size := int64(4 * mib); r.FreePercent() > 26; size += 4 * mib {
		r.Must(unix.Fallocate(int(other.Fd()), 0, 0, size))
	}
	r.Eventually("the pool is back at its floor, or has all of the loan", func() bool { return r.FreePercent() >= 30 || v.Loan().Borrowed == 0 })
	r.expectAll(v, fewFiles, content)
	// With nothing to lend, history gives way as it did before.
	loan := v.Loan()
	for range 6 {
		r.fill(v, fewFiles)
	}
	if now := v.Loan(); now.Borrowed > loan.Borrowed+8*mib {
		r.t.Errorf("with %d%% free the loan went from %+v to %+v", r.FreePercent(), loan, now)
	}
	v.Unmount()
}

func snapshotTurnsALoanIntoACharge(r rig) {
	r.ownDisk(512)
	const count = claimSize / fileSize
	v := r.claim("data", claimSize)
	free := r.Capacity()
	r.fill(v, count)
	request := drivertest.SnapshotRequest("first", v.ID)
	request.Parameters = map[string]string{"at": r.sync(v)}
	content := r.fill(v, count)
	first, err := r.CreateSnapshot(r.t.Context(), request)
	r.Must(err)
	r.Eventually("the loan is charged", func() bool { return v.Loan().Charged > 0 })
	if now := r.Capacity(); now > free-v.Loan().Charged/2 {
		r.t.Errorf("the capacity went from %d to %d, with the loan %+v", free, now, v.Loan())
	}
	_, err = v.TrySnapshot("second")
	r.Refused(err, codes.ResourceExhausted, "borrowed for history", "expand the claim")
	_, err = r.TryGroup("group", v)
	r.Refused(err, codes.ResourceExhausted, "borrowed for history")
	health, err := r.NodeGetVolumeHealth(r.t.Context(), &csi.NodeGetVolumeHealthRequest{VolumeId: v.ID})
	r.Must(err)
	r.match("LoanCharged", health.String())
	_, err = r.TryCreate(spec{Name: "as large as before", Size: free})
	r.Refused(err, codes.ResourceExhausted)

	r.Must(r.DropSnapshot(first.GetSnapshot().GetSnapshotId()))
	v.Snapshot("second")
	r.Eventually("it is a loan again", func() bool { return v.Loan().Charged == 0 && r.Capacity() > free-2*mib })
	r.expectAll(v, count, content)
}

// loansSurviveKills stops the driver, and then cuts the volume off, just as its image changes size.
func loansSurviveKills(r rig) {
	v := r.claim("data", 32*mib)
	killAtResize := func() {
		size := v.Loan().Size()
		for deadline := time.Now().Add(drivertest.Patience); time.Now().Before(deadline); time.Sleep(200 * time.Microsecond) {
			if info, err := os.Stat(v.Image); err != nil || info.Size() != size {
				break
			}
		}
		r.Stop()
	}
	content := r.fill(v, fewFiles)
	for round := range 2 {
		r.Must(v.Modify(map[string]string{"historyLimit": "200%"}))
		stop := make(chan struct{})
		var writer sync.WaitGroup
		writer.Go(func() {
			for noise := drivertest.Noise(4 * mib); ; time.Sleep(200 * time.Millisecond) {
				select {
				case <-stop:
					return
				default:
					_ = v.TryWriteSynced("churn", noise) // the kernel refuses it while no cleaner runs
				}
			}
		})
		killAtResize()
		close(stop)
		r.Start()
		writer.Wait()
		content = cmp.Or(r.borrow(v, 16*mib), content)

		r.Must(v.Modify(map[string]string{"historyLimit": "0"}))
		v.WriteSynced("wake", "up")
		if killAtResize(); round == 1 && r.Config.Backend == "fuse" {
			v.BreakMount()
		}
		r.UnmountAll()
		v.Check()
		r.Start()
		r.Must(v.Publish())
		r.expectAll(v, fewFiles, content)
		r.Eventually("the loan is back", func() bool { return v.Loan().Borrowed == 0 })
	}
	v.Unmount()
}

func serverBorrowsWithNoCleaner(r rig) {
	v := r.claim("data", claimSize)
	r.Stop()
	good := r.fill(v, fileCount)
	at := r.moment(v)
	r.fill(v, fileCount)
	r.fill(v, fileCount)
	r.expectPast(v, at, fileCount, good)
}

func deletedVolumeIsKeptAsALoan(r rig) {
	r.ownDisk(512)
	kept, brief := r.claim("kept", claimSize, "keepDeleted", "1d"), r.claim("brief", 0, "keepDeleted", "1s")
	for _, v := range []drivertest.Volume{kept, brief} {
		v.WriteSynced("f", "precious")
		v.Unmount()
		r.Must(v.Delete())
		r.Must(v.Delete())
		r.Refused(v.Stage(), codes.NotFound)
	}
	time.Sleep(1100 * time.Millisecond)
	r.Restart()
	r.Eventually("the volume whose time is up is gone", func() bool { return unix.Access(brief.Image, 0) != nil })
	if got, err := drivertest.ReadIdle(kept.Image, "f"); err != nil || got != "precious" {
		r.t.Fatalf("the kept volume has %q, %v", got, err)
	}
	r.Must(r.Create(spec{Name: "everything", Size: r.Capacity()}).Delete())
	r.ExpectEmpty()
}
