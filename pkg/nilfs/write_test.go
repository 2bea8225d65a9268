package nilfs_test

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"runtime"
	"slices"
	"syscall"
	"testing"
	"testing/fstest"
	"testing/synctest"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/memdev"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

var errInjected = errors.New("injected")

func newest(t *testing.T, v *nilfs.Volume) nilfs.CheckpointNo {
	t.Helper()
	stat, err := v.CheckpointStat()
	ok(t, err)
	return stat.Newest
}

func TestCheckpointsComeByThemselvesWhileThereAreChanges(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		v := open(t, formatted(t, smallVolume, nilfs.FormatOptions{}), nilfs.Options{})
		f := create(t, v, "f", nil)
		for range 29 {
			time.Sleep(time.Second)
			write(t, v, f, []byte("x"), 0)
		}
		time.Sleep(time.Hour)
		if got := newest(t, v); got < 6 || got > 8 {
			t.Errorf("half a minute of changes and an idle hour led to checkpoint %d", got)
		}
		ok(t, v.Close())
	})
}

// sink keeps no file data, so that a test can write more than it has memory.
type sink struct{ *memdev.Device }

func (s sink) WriteAt(p []byte, off int64) (int, error) {
	for i := 0; i < len(p); i += 4096 {
		if block := p[i:min(len(p), i+4096)]; !bytes.Equal(block, make([]byte, 4096)) {
			if _, err := s.Device.WriteAt(block, off+int64(i)); err != nil {
				return i, err
			}
		}
	}
	return len(p), nil
}

func TestTransactionLargerThanMemory(t *testing.T) {
	const size = 1 << 30
	dev := sink{formatted(t, 2*size, nilfs.FormatOptions{})}
	v := open(t, dev, nilfs.Options{Manual: true})
	f, chunk := create(t, v, "f", nil), make([]byte, 1<<20)
	for off := int64(0); off < size; off += int64(len(chunk)) {
		write(t, v, f, chunk, off)
	}
	var mem runtime.MemStats
	runtime.GC()
	if runtime.ReadMemStats(&mem); mem.HeapAlloc > size/4 {
		t.Errorf("%d bytes of heap after writing %d", mem.HeapAlloc, size)
	}
	_, err := open(t, dev.Clone(), nilfs.Options{}).Present().Resolve("f")
	refused(t, err, fs.ErrNotExist)
	if no := sync(t, v); no != 2 {
		t.Errorf("the transaction became checkpoint %d", no)
	}
	ok(t, v.Close())
	fsck(t, dev)
}

func TestDataSyncNeedsNoCheckpoint(t *testing.T) {
	dev, v := fresh(t, smallVolume, nilfs.FormatOptions{})
	before, after := bytes.Repeat([]byte("a"), 1<<20), bytes.Repeat([]byte("b"), 300<<10)
	f := create(t, v, "f", before)
	no := sync(t, v)
	write(t, v, f, after, 0)
	ok(t, v.Present().Fsync(f, true))
	if newest(t, v) != no {
		t.Error("an overwrite made a checkpoint")
	}
	want := slices.Concat(after, before[len(after):])
	wantFile(t, open(t, dev.Clone(), nilfs.Options{}), "f", want)
	wantFile(t, open(t, dev, nilfs.Options{ReadOnly: true}), "f", want)
	wantFile(t, open(t, dev, nilfs.Options{ReadOnly: true, NoRecovery: true}), "f", before)

	write(t, v, f, []byte("c"), int64(len(want)))
	ok(t, v.Present().Fsync(f, true))
	wantFile(t, open(t, dev.Clone(), nilfs.Options{}), "f", append(want, 'c'))
}

func TestFailedFlushIsNeverForgotten(t *testing.T) {
	dev := formatted(t, smallVolume, nilfs.FormatOptions{})
	v := open(t, dev, nilfs.Options{})
	f := create(t, v, "f", []byte("x"))
	dev.Hook(func(op memdev.Op, _ int64, _ []byte) error {
		if op == memdev.Flush {
			return errInjected
		}
		return nil
	})
	refused(t, v.Present().Fsync(f, false), errInjected)
	dev.Hook(nil)
	refused(t, v.Present().Fsync(f, false), syscall.EIO)
	refused(t, v.Present().Unlink(nilfs.RootIno, "f"), syscall.EIO)
	refused(t, v.Close(), errInjected)
	fsck(t, dev)
}

func TestHeldFileOutlivesItsName(t *testing.T) {
	dev, v := fresh(t, smallVolume, nilfs.FormatOptions{})
	tree := v.Present()
	released, forgotten := create(t, v, "a", []byte("a")), create(t, v, "b", []byte("b"))
	for name, ino := range map[string]nilfs.Ino{"a": released, "b": forgotten} {
		tree.Hold(ino)
		ok(t, tree.Unlink(nilfs.RootIno, name))
	}
	sync(t, v)
	write(t, v, released, []byte("still here"), 0)
	_, err := tree.Link(nilfs.RootIno, "again", released)
	refused(t, err, syscall.ENOENT)
	ok(t, tree.Release(released, 1))
	_, err = tree.Stat(released)
	refused(t, err, syscall.ENOENT)
	ok(t, v.Close())
	if report := fsck(t, dev); report.Inodes != 1 {
		t.Errorf("%d inodes are left", report.Inodes)
	}
}

func TestFullVolumeRefusesWritesButCanBeEmptied(t *testing.T) {
	_, v := fresh(t, smallVolume, nilfs.FormatOptions{})
	f := create(t, v, "f", nil)
	n, err := v.Present().WriteAt(f, make([]byte, smallVolume), 0)
	if refused(t, err, nilfs.ErrNoSpace); n < smallVolume*3/4 {
		t.Errorf("only %d bytes fitted", n)
	}
	sync(t, v)
	ok(t, v.Present().Unlink(nilfs.RootIno, "f"))
}

func TestFS(t *testing.T) {
	_, v := fresh(t, smallVolume, nilfs.FormatOptions{BlockSize: 1024})
	tree := v.Present()
	dir, err := tree.Create(nilfs.RootIno, "dir", nilfs.NewFile{Mode: ondisk.ModeDir | 0o755})
	ok(t, err)
	want := []string{"dir/up", "f"}
	create(t, v, "f", bytes.Repeat([]byte("data"), 3000))
	_, err = tree.Create(dir.Ino, "up", nilfs.NewFile{Mode: ondisk.ModeSymlink | 0o777, Target: "../../f"})
	ok(t, err)
	for i := range 100 {
		want = append(want, fmt.Sprintf("a long name to fill blocks %d", i))
		create(t, v, want[len(want)-1], nil)
	}
	past, err := v.At(sync(t, v))
	ok(t, err)
	ok(t, tree.Unlink(nilfs.RootIno, "f"))
	ok(t, fstest.TestFS(past.FS(), want...))
	refused(t, past.Unlink(nilfs.RootIno, "f"), nilfs.ErrReadOnly)
	ok(t, past.Close())

	create(t, v, "\xff", []byte("not UTF-8"))
	wantFile(t, v, "\xff", []byte("not UTF-8"))
}

func TestConcurrentWriters(t *testing.T) {
	_, v := fresh(t, 128<<20, nilfs.FormatOptions{})
	tree := v.Present()
	var group errgroup.Group
	for worker := range 6 {
		f := create(t, v, fmt.Sprint(worker), nil)
		group.Go(func() error {
			for round := range 60 {
				want, got, off := bytes.Repeat([]byte{byte(round)}, 70_000), make([]byte, 70_000), int64(round%7*30_000)
				_, writeErr := tree.WriteAt(f, want, off)
				syncErr := tree.Fsync(f, round%3 > 0)
				_, readErr := tree.ReadAt(f, got, off)
				if err := errors.Join(writeErr, syncErr, readErr); err != nil || !bytes.Equal(got, want) {
					return errors.Join(err, errors.New("read other bytes than were written"))
				}
			}
			return nil
		})
	}
	ok(t, group.Wait())
}
