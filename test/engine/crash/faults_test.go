package crash

import (
	"errors"
	"flag"
	"fmt"
	"syscall"
	"testing"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/memdev"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

var (
	faultRuns = flag.Uint64("fault-runs", 1, "how many runs have each of their requests fail in turn")
	errFault  = errors.New("injected")
)

// fault fails one request. The device works again afterwards, which is what
// tempts a writer to try again and report a success.
type fault struct {
	reads bool
	cause syscall.Errno
	left  int // requests to let through
}

func (f *fault) fired() bool { return f.left < 0 }

func (f *fault) fail(op memdev.Op) error {
	if f.reads == (op == memdev.Read) {
		if f.left--; f.left == -1 {
			return fmt.Errorf("%w: %w", errFault, f.cause)
		}
	}
	return nil
}

func (f *fault) try(seed uint64, work func(*run) error) error {
	w, err := newRun(seed)
	if err != nil {
		return err
	}
	w.dev.fail = f.fail
	err = work(w)
	if w.v != nil {
		if _, syncErr := w.v.Sync(); !f.reads && errors.Is(err, errFault) && (syncErr == nil || w.v.Present().Fsync(nilfs.RootIno, true) == nil) {
			return fmt.Errorf("a sync succeeded after %w", err)
		}
		w.v.Abort()
	}
	// A read may fail unseen where another copy serves.
	if err != nil && !errors.Is(err, errFault) || err == nil && f.fired() && !f.reads {
		return errors.Join(errors.New("the fault did not reach the caller"), err)
	}
	if f.reads {
		// The sync above may have stored what the work had not yet asked to.
		w.versions = append(w.versions, w.version())
	}
	w.dev.endEpoch()
	// Whatever a failed flush covered is on the disk, or not, or in part.
	e := w.dev.epochs[len(w.dev.epochs)-1]
	for i := len(w.dev.epochs) - 1; i >= 0 && len(e.writes) == 0; i-- {
		e = w.dev.epochs[i]
	}
	devices := []*memdev.Device{w.dev.Clone()}
	if len(e.writes) > 0 && !f.reads {
		devices = append(devices, e.with(harm(e.writes, w.r)))
	}
	for _, dev := range devices {
		if _, err := new(judge).try(dev, w.versions[e.promised:]); err != nil {
			return err
		}
	}
	return nil
}

func TestEachRequestFailsInTurn(t *testing.T) {
	works := map[string]func(*run) error{
		"mixed work": func(w *run) error { return w.work(10) },
		"receive":    func(w *run) error { return w.receive(2) },
	}
	for name, kind := range map[string]fault{
		"write error": {cause: syscall.EIO}, "full pool": {cause: syscall.ENOSPC}, "read error": {reads: true, cause: syscall.EIO},
	} {
		t.Run(name, func(t *testing.T) {
			count := 0
			for seed := *firstSeed; seed < *firstSeed+*faultRuns; seed++ {
				for what, work := range works {
					for n := 0; ; n++ {
						f := kind
						f.left = n
						if err := f.try(seed, work); err != nil {
							t.Fatalf("%s, seed %d, request %d: %v", what, seed, n, err)
						}
						if !f.fired() {
							break
						}
						count++
					}
				}
			}
			t.Logf("%d faults", count)
		})
	}
}

func TestEachRequestOfARepairFailsInTurn(t *testing.T) {
	w, err := newRun(*firstSeed)
	if err == nil {
		err = w.work(10)
	}
	if err != nil {
		t.Fatal(err)
	}
	// An orphan calls for a whole repair, and that loses nothing.
	err = errors.Join(w.open(), w.scratch())
	if w.v.Abort(); err != nil {
		t.Fatal(err)
	}
	for n := 0; ; n++ {
		f, dev := fault{cause: syscall.ENOSPC, left: n}, record(w.dev.Clone())
		dev.fail = f.fail
		if _, err := repair(dev); errors.Is(err, errFault) != f.fired() {
			t.Fatalf("request %d: got %v", n, err)
		}
		if _, err = repair(dev); err == nil {
			_, err = new(judge).try(dev.Clone(), w.versions[len(w.versions)-1:])
		}
		if err != nil || n == 0 && !f.fired() {
			t.Fatalf("request %d: fired: %v, %v", n, f.fired(), err)
		} else if !f.fired() {
			return
		}
	}
}
