package nilfs_test

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"os"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/fsmodel"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/memdev"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/check"
)

var recording = nilfs.Options{Manual: true, Redo: true}

func logged(t *testing.T, size int64) *memdev.Logged {
	return &memdev.Logged{Device: formatted(t, size, nilfs.FormatOptions{}), Log: memdev.New(nilfs.RedoSize(size))}
}

// killed gives a volume whose file "f" is only in its redo log.
func killed(t *testing.T) *memdev.Logged {
	dev := logged(t, 16<<20)
	v := open(t, dev, recording)
	create(t, v, "f", []byte("logged"))
	v.Abort()
	return dev
}

func readAll(t *testing.T, tree *nilfs.Tree, path string) []byte {
	t.Helper()
	a, err := tree.Resolve(path)
	ok(t, err)
	data := make([]byte, a.Size)
	_, err = tree.ReadAt(a.Ino, data, 0)
	ok(t, err)
	return data
}

func TestEveryChangeOutlivesItsWriter(t *testing.T) {
	dev, model, r := logged(t, 128<<20), fsmodel.New(), rand.New(rand.NewPCG(1, 1))
	for range 10 {
		v := open(t, dev, nilfs.Options{Manual: true, Redo: true, Now: model.Now})
		ok(t, model.State().Check(v.Present()))
		for range r.IntN(100) {
			ok(t, model.Step(v.Present(), r))
		}
		v.Abort()
	}
	fsck(t, dev)
}

func TestASmallSyncLeavesTheImageAlone(t *testing.T) {
	dev := logged(t, 128<<20)
	v := open(t, dev, recording)
	ino, requests := create(t, v, "f", []byte("small")), 0
	dev.Hook(func(op memdev.Op, _ int64, _ []byte) error {
		if op != memdev.Read {
			requests++
		}
		return nil
	})
	if ok(t, v.Present().Fsync(ino, false)); requests > 0 {
		t.Errorf("the image got %d writes and flushes", requests)
	}
	ok(t, v.Close())
}

func TestAFailureOfTheRedoLogStopsTheVolume(t *testing.T) {
	for _, failing := range []memdev.Op{memdev.Write, memdev.Flush} {
		dev := logged(t, 16<<20)
		v := open(t, dev, recording)
		ino := create(t, v, "f", []byte("synced"))
		ok(t, v.Present().Fsync(ino, true))
		dev.Log.Hook(func(op memdev.Op, _ int64, _ []byte) error {
			if op == failing {
				return syscall.ENOSPC
			}
			return nil
		})
		_, err := v.Present().WriteAt(ino, []byte(" and more"), 6)
		refused(t, errors.Join(err, v.Present().Fsync(ino, true)), syscall.EIO)
		dev.Log.Hook(nil)
		refused(t, v.Present().Fsync(ino, true), syscall.EIO)
		v.Abort()
		if got := readAll(t, open(t, dev, recording).Present(), "f"); !bytes.HasPrefix(got, []byte("synced")) {
			t.Errorf("the file has %q", got)
		}
	}
}

func TestALostRedoLogIsReported(t *testing.T) {
	for name, lose := range map[string]func(*memdev.Logged){
		"missing":   func(dev *memdev.Logged) { dev.Log = nil },
		"blank":     func(dev *memdev.Logged) { dev.Log = memdev.New(nilfs.RedoSize(0)) },
		"another's": func(dev *memdev.Logged) { dev.Log = killed(t).Log },
		"damaged":   func(dev *memdev.Logged) { _, _ = dev.Log.WriteAt([]byte("rot"), 20) },
		"passed by": func(dev *memdev.Logged) { ok(t, open(t, dev.Device, nilfs.Options{}).Close()) },
	} {
		t.Run(name, func(t *testing.T) {
			dev := killed(t)
			lose(dev)
			_, err := nilfs.Open(dev, recording)
			refused(t, err, nilfs.ErrRedoLost)
			refused(t, check.Recent(dev), nilfs.ErrRedoLost)
			_, err = open(t, dev, nilfs.Options{ReadOnly: true}).Present().Stat(nilfs.RootIno)
			refused(t, err, nilfs.ErrRedoLost)
			if report, err := check.Run(t.Context(), dev); err != nil || len(report.Problems) != 1 {
				t.Errorf("fsck gives %v, %v", report, err)
			}
			if outcome, err := check.Repair(t.Context(), dev); err != nil || len(outcome.Losses) != 1 {
				t.Errorf("the repair gives %+v, %v", outcome, err)
			}
			ok(t, open(t, dev, recording).Close())
			fsck(t, dev)
		})
	}
}

func TestRepairBringsInTheRedoLog(t *testing.T) {
	dev := killed(t)
	if outcome, err := check.Repair(t.Context(), dev); err != nil || len(outcome.Losses) > 0 || len(outcome.Repairs) != 1 {
		t.Errorf("the repair gives %+v, %v", outcome, err)
	}
	if got := readAll(t, open(t, dev.Device, nilfs.Options{ReadOnly: true}).Present(), "f"); string(got) != "logged" {
		t.Errorf("the image alone has %q", got)
	}
}

func TestAReaderOfTheRedoLogFollowsTheNextWriter(t *testing.T) {
	dev := killed(t)
	reader, pinning := open(t, dev, nilfs.Options{ReadOnly: true}), open(t, dev, nilfs.Options{ReadOnly: true})
	stat, err := pinning.CheckpointStat()
	ok(t, err)
	tree, err := pinning.At(stat.Newest)
	if ok(t, errors.Join(err, pinning.Refresh())); string(readAll(t, tree, "f")) != "logged" {
		t.Error("the reader lacks what the log has")
	}
	writer := open(t, dev, recording)
	create(t, writer, "g", []byte("later"))
	ok(t, writer.Close())
	if ok(t, reader.Refresh()); string(readAll(t, reader.Present(), "g")) != "later" {
		t.Error("the reader lacks what the writer has added")
	}
	refused(t, pinning.Refresh(), nilfs.ErrBusy)
}

func TestAnotherFileOfThatNameIsNoRedoLog(t *testing.T) {
	path, other := filepath.Join(t.TempDir(), "image"), bytes.Repeat([]byte("precious"), 1<<20)
	ok(t, errors.Join(formatted(t, 16<<20, nilfs.FormatOptions{}).Save(path), os.WriteFile(nilfs.RedoPath(path), other, 0o600)))
	image, err := nilfs.OpenImage(path, nilfs.ReadWrite)
	ok(t, err)
	v := open(t, image, recording)
	create(t, v, "f", []byte("data"))
	ok(t, errors.Join(v.Close(), image.Close()))
	if now, err := os.ReadFile(nilfs.RedoPath(path)); err != nil || !bytes.Equal(now, other) {
		t.Errorf("the file has changed (%v)", err)
	}
}

// The checkpoints that fall between the steps must be sound.
func TestALargeDeletionLetsOthersIn(t *testing.T) {
	dev, v := fresh(t, 128<<20, nilfs.FormatOptions{BlockSize: 1024})
	ino := create(t, v, "large", make([]byte, 64<<20))
	sync(t, v)
	before, err := v.Usage()
	ok(t, err)
	deleted := make(chan error, 1)
	go func() { deleted <- v.Present().Unlink(nilfs.RootIno, "large") }()
	for len(deleted) == 0 {
		if u, _ := v.Usage(); u.Live < before.Live && u.Files == before.Files {
			sync(t, v)
			break
		}
	}
	crashed := dev.Clone()
	ok(t, <-deleted)
	fsck(t, crashed)
	recovered := open(t, crashed, nilfs.Options{})
	_, err = recovered.Present().Stat(ino)
	refused(t, err, syscall.ENOENT)
	ok(t, recovered.Close())
	fsck(t, crashed)
}

func TestASyncedStateAnswersForItsSecond(t *testing.T) {
	clock := fsmodel.New()
	v := open(t, logged(t, 16<<20), nilfs.Options{Redo: true, Now: clock.Now})
	ino := create(t, v, "f", []byte("synced"))
	ok(t, v.Present().Fsync(ino, false))
	second := clock.Now().Unix()
	clock.Advance(time.Second)
	write(t, v, ino, []byte("later"), 0)
	var last nilfs.CheckpointNo
	for cp, err := range nilfs.AllCheckpoints(v, 0) {
		if ok(t, err); cp.Time.Unix() <= second {
			last = cp.No
		}
	}
	tree, err := v.At(last)
	if ok(t, err); string(readAll(t, tree, "f")) != "synced" {
		t.Error("the second ends in another state")
	}
	ok(t, v.Close())
}
