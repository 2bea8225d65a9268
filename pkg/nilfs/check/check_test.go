package check

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/testenv"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

func TestSoundVolume(t *testing.T) {
	f := newFixture(t)
	f.seal()
	r := f.run()
	if len(r.Problems)+len(r.Notes) > 0 || r.Newest != f.newest || r.Checkpoints != 2 || r.Logs != len(f.logs()) || r.Inodes != 11 || r.Blocks < 300 {
		t.Errorf("got %+v", r)
	}
	if !bytes.Equal(f.dev, f.sound) {
		t.Error("the device has changed")
	}
}

func TestStockMkfs(t *testing.T) {
	testenv.Need(t, testenv.Program("mkfs.nilfs2"))
	for _, blockSize := range []string{"1024", "2048", "4096"} {
		f := &fixture{t: t}
		path := filepath.Join(t.TempDir(), "image")
		f.must(os.WriteFile(path, make([]byte, 8<<20), 0o600))
		out, err := exec.Command("mkfs.nilfs2", "-b", blockSize, "-B", "64", path).CombinedOutput()
		if err != nil {
			t.Fatalf("%v: %s", err, out)
		}
		f.dev, err = os.ReadFile(path)
		f.must(err)
		if r := f.run(); len(r.Problems)+len(r.Notes) > 0 || r.Checkpoints != 1 {
			t.Errorf("with blocks of %s bytes: %+v", blockSize, r)
		}
	}
}

func TestOrdinaryCheckpointsAreCheckedOnRequest(t *testing.T) {
	f := newFixture(t)
	clear(f.topBlock(f.ordinary, "/brief"))
	f.seal()
	if r := f.run(); len(r.Problems) > 0 {
		t.Errorf("unasked: %v", r.Problems)
	}
	f.mustFind(f.run(EveryCheckpoint).Problems, fmt.Sprintf(`checkpoint %d: "/brief"`, f.ordinary))
}

func TestOneBadNodeNamesOneFileInEachSnapshot(t *testing.T) {
	f := newFixture(t)
	clear(f.bigNode())
	f.seal()
	got := f.run().Problems
	if len(got) != 2 || got[0].Checkpoint != f.newest || got[1].Checkpoint != f.snapshot || got[0].Path != "/dir/big" || got[1].Ino != f.inos["/dir/big"] {
		t.Errorf("got %v", got)
	}
}

func TestTracesOfACrashAreNotes(t *testing.T) {
	f := newFixture(t)
	v, err := nilfs.Open(f.dev, nilfs.Options{Manual: true})
	f.must(err)
	tree := v.Present()
	tree.Hold(f.inos["/dir/big"])
	f.must(tree.Unlink(f.inos["/dir"], "big"))
	_, err = v.Sync()
	f.must(err)
	_, err = tree.WriteAt(f.inos["/dir/one"], []byte("new"), 0)
	f.must(err)
	f.must(tree.Fsync(f.inos["/dir/one"], true))
	v.Abort()
	f.dev = append(f.dev, make([]byte, 1<<20)...)
	r := f.run()
	if len(r.Problems) > 0 {
		t.Error(r.Problems)
	}
	for _, note := range []string{"not unmounted cleanly", "data-sync logs", "deleted while open", "was sized for"} {
		f.mustFind(r.Notes, note)
	}
}

// failing lets a number of reads through, and fails the one after them.
type failing struct {
	memory
	left atomic.Int32
}

func (d *failing) ReadAt(p []byte, off int64) (int, error) {
	if d.left.Add(-1) == -1 {
		return 0, syscall.EIO
	}
	return d.memory.ReadAt(p, off)
}

func TestAnyFailedReadVoidsTheCheck(t *testing.T) {
	f := newFixture(t)
	for reads := int32(0); ; reads++ {
		dev := &failing{memory: f.dev}
		dev.left.Store(reads)
		r, err := Run(t.Context(), dev)
		if dev.left.Load() >= 0 {
			f.must(err)
			return
		}
		if !errors.Is(err, syscall.EIO) {
			t.Fatalf("read %d failed, but got %+v, %v", reads, r, err)
		}
	}
}

func TestWhatCannotBeChecked(t *testing.T) {
	f := newFixture(t)
	ended, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := Run(ended, f.dev); !errors.Is(err, context.Canceled) {
		t.Errorf("cancelled: %v", err)
	}
	for _, size := range []int{0, 100, 1 << 20} {
		if _, err := Run(t.Context(), make(memory, size)); !errors.Is(err, nilfs.ErrNotNILFS) {
			t.Errorf("%d zeros: %v", size, err)
		}
	}
	f.editSuper(0, func(s *ondisk.Superblock) { s.FeatureCompatRO |= 1 << 9 })
	if _, err := Run(t.Context(), f.dev); !errors.Is(err, nilfs.ErrUnsupported) {
		t.Errorf("unknown feature: %v", err)
	}
}
