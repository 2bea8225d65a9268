package volume_test

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/testenv"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

var must = testenv.Must

var wantErr = testenv.WantErr

func newImage(t *testing.T) string {
	t.Helper()
	image := filepath.Join(t.TempDir(), "image")
	_, err := volume.Image(image).Format(64<<20, nilfs.FormatOptions{})
	must(t, err)
	return image
}

func open(t *testing.T, path string, write bool) *volume.Volume {
	t.Helper()
	tg, err := volume.Open(path, write)
	must(t, err)
	t.Cleanup(func() { must(t, tg.Close()) })
	return tg
}

func openPast(t *testing.T, image string, no nilfs.CheckpointNo) *volume.Past {
	t.Helper()
	past, err := volume.Image(image).OpenPast(t.Context(), no)
	must(t, err)
	t.Cleanup(func() { must(t, past.Close()) })
	return past
}

// checkpoint adds a file to an image that is open for writing.
func checkpoint(t *testing.T, tg *volume.Volume, name string) nilfs.CheckpointNo {
	t.Helper()
	_, err := tg.Control.(*nilfs.Volume).Present().Create(nilfs.RootIno, name, nilfs.NewFile{Mode: ondisk.ModeRegular})
	must(t, err)
	no, err := tg.Sync()
	must(t, err)
	return no
}

func resolve(name string) func(*nilfs.Tree) error {
	return func(tree *nilfs.Tree) error {
		_, err := tree.Resolve(name)
		return err
	}
}

// briefly ends a wait that must not succeed.
func briefly(t *testing.T) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), 30*time.Millisecond)
	t.Cleanup(cancel)
	return ctx
}

func TestOneWriterAndAnyReaders(t *testing.T) {
	image := newImage(t)
	writer := open(t, image, true)
	_, err := volume.Image(image).OpenInProcess(true)
	wantErr(t, "a second writer", err, nilfs.ErrLocked)
	_, err = volume.Image(image).OpenDevice(false)
	wantErr(t, "opening the device to read", err, nilfs.ErrLocked)

	reader := open(t, image, false)
	_, err = reader.Snapshot(t.Context())
	wantErr(t, "a reader's snapshot", err, nilfs.ErrReadOnly)
	cp, err := writer.Snapshot(t.Context())
	must(t, err)
	if list, err := reader.Snapshots(0, 9); err != nil || len(list) != 1 || list[0].No != cp.No || !cp.Snapshot {
		t.Errorf("the reader sees %v, %v; the snapshot is %v", list, err, cp)
	}

	must(t, writer.Close())
	reading, err := volume.Image(image).OpenDevice(false)
	must(t, err)
	defer reading.Close()
	_, err = volume.Image(image).OpenInProcess(true)
	wantErr(t, "a writer beside an exclusive reader", err, nilfs.ErrLocked)
}

func TestPinnedCheckpointStays(t *testing.T) {
	image := newImage(t)
	tg := open(t, image, true)
	a, b, c := checkpoint(t, tg, "a"), checkpoint(t, tg, "b"), checkpoint(t, tg, "c")
	checkpoint(t, tg, "d")
	past := openPast(t, image, b)

	wantErr(t, "deleting around a pin", tg.DeleteRange(t.Context(), a, c), nilfs.ErrBusy)
	if list, err := tg.Checkpoints(a, 2); err != nil || list[0].No != b || list[1].No <= c {
		t.Errorf("left: %v, %v", list, err)
	}
	must(t, past.Do(t.Context(), resolve("b")))
	wantErr(t, "a later file", past.Do(t.Context(), resolve("c")), os.ErrNotExist)
	must(t, past.Close())
	must(t, tg.DeleteRange(t.Context(), b, b))
	_, err := volume.Image(image).OpenPast(t.Context(), b)
	wantErr(t, "opening a deleted checkpoint", err, nilfs.ErrNoCheckpoint)
}

func TestPastNoticesADeletionThatIgnoredItsPin(t *testing.T) {
	image := newImage(t)
	tg := open(t, image, true)
	no := checkpoint(t, tg, "a")
	checkpoint(t, tg, "b")
	past := openPast(t, image, no)
	must(t, tg.Exclusive(t.Context(), func() error {
		return errors.Join(tg.Control.DeleteCheckpoints([]nilfs.CheckpointNo{no}), tg.Settle())
	}))
	wantErr(t, "reading on", past.Do(t.Context(), resolve("a")), nilfs.ErrNoCheckpoint)
}

func TestWaitingEndsWithTheContext(t *testing.T) {
	image := newImage(t)
	tg := open(t, image, true)
	past := openPast(t, image, 0)
	must(t, tg.Exclusive(t.Context(), func() error {
		_, err := tg.Snapshot(briefly(t))
		wantErr(t, "a snapshot during maintenance", err, context.DeadlineExceeded)
		wantErr(t, "reading during maintenance", past.Do(briefly(t), resolve(".")), context.DeadlineExceeded)
		return nil
	}))
	must(t, past.Do(t.Context(), func(*nilfs.Tree) error {
		_, err := tg.Snapshot(briefly(t))
		wantErr(t, "a snapshot during a step", err, context.DeadlineExceeded)
		return nil
	}))
}

func TestMaintenanceSeesAChangeWaitButNoReader(t *testing.T) {
	image := newImage(t)
	tg := open(t, image, true)
	past := openPast(t, image, 0)
	awaitedDuring := func(wait func() error) (seen bool) {
		ended := make(chan error, 1)
		must(t, tg.Exclusive(t.Context(), func() (err error) {
			go func() { ended <- wait() }()
			for !seen && err == nil && len(ended) == 0 {
				seen, err = tg.Awaited()
			}
			return err
		}))
		if err := <-ended; !errors.Is(err, context.DeadlineExceeded) {
			must(t, err)
		}
		return seen
	}
	if awaitedDuring(func() error { return past.Do(briefly(t), resolve(".")) }) {
		t.Error("a reader counts")
	}
	if !awaitedDuring(func() error { _, err := tg.Snapshot(t.Context()); return err }) {
		t.Error("a snapshot does not count")
	}
}

// The readers' batches overlap, so without the queue maintenance would never get in.
func TestMaintenanceAndBusyReadersTakeTurns(t *testing.T) {
	image := newImage(t)
	tg := open(t, image, true)
	var maintaining, done atomic.Bool
	var readers sync.WaitGroup
	for range 3 {
		past := openPast(t, image, 0)
		for range 2 {
			readers.Go(func() {
				for !done.Load() {
					wantErr(t, "a step", past.Do(t.Context(), func(tree *nilfs.Tree) error {
						time.Sleep(time.Millisecond)
						if maintaining.Load() {
							t.Error("a step ran during maintenance")
						}
						return resolve(".")(tree)
					}), nil)
				}
			})
		}
		time.Sleep(50 * time.Millisecond)
	}
	for _, name := range []string{"a", "b", "c"} {
		checkpoint(t, tg, name)
		wantErr(t, "maintenance", tg.Exclusive(t.Context(), func() error {
			maintaining.Store(true)
			defer maintaining.Store(false)
			time.Sleep(20 * time.Millisecond)
			return nil
		}), nil)
	}
	done.Store(true)
	readers.Wait()
}

func TestIdleImageShowsDataThatNoCheckpointHolds(t *testing.T) {
	image := newImage(t)
	device, err := volume.Image(image).OpenDevice(true)
	must(t, err)
	v, err := nilfs.Open(device, nilfs.Options{Manual: true})
	must(t, err)
	f, err := v.Present().Create(nilfs.RootIno, "file", nilfs.NewFile{Mode: ondisk.ModeRegular})
	must(t, err)
	for _, data := range []string{"old", "new"} {
		_, err = v.Present().WriteAt(f.Ino, []byte(data), 0)
		must(t, errors.Join(err, v.Present().Fsync(f.Ino, true)))
	}
	v.Abort()
	must(t, device.Close())

	idle, err := volume.Image(image).OpenIdle()
	must(t, err)
	defer idle.Close()
	got := make([]byte, 3)
	must(t, idle.Do(t.Context(), func(tree *nilfs.Tree) error {
		_, err := tree.ReadAt(f.Ino, got, 0)
		return err
	}))
	if string(got) != "new" {
		t.Errorf("got %q", got)
	}
}
