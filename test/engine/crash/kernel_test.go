package crash

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/nilfs-csi/nilfs-csi/internal/mount"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/fsmodel"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/kernelmount"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/testenv"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

// TestKernelRecoversTheSameTree gives the kernel a sample of crash states, and
// wants the present and the snapshots that the engine finds in them.
func TestKernelRecoversTheSameTree(t *testing.T) {
	if !testenv.InVM(t) {
		return
	}
	const runs, perRun = 2, 8
	image, present, past := filepath.Join(t.TempDir(), "image"), mount.Resolve(t.TempDir()), t.TempDir()
	for seed := range uint64(runs) {
		w, err := newRun(seed)
		if err == nil {
			err = w.work(12)
		}
		if err != nil {
			t.Fatal(err)
		}
		for range perRun {
			i, e := w.dev.pick(w.r)
			c, err := new(judge).try(e.with(harm(e.writes, w.r)), w.versions[e.promised:e.begun+1])
			if err == nil {
				err = c.checkUnderKernel(t, image, present, past)
			}
			if err != nil {
				t.Fatalf("seed %d, after flush %d: %v", seed, i, err)
			}
		}
	}
}

// TestKernelMountsWhatTheRedoLogHad stages a sample of crash states, each with its log beside it.
func TestKernelMountsWhatTheRedoLogHad(t *testing.T) {
	if !testenv.InVM(t) {
		return
	}
	const samples = 12
	image, present := filepath.Join(t.TempDir(), "image"), mount.Resolve(t.TempDir())
	from, err := formatPair(1)
	testenv.Must(t, err)
	w := newLoggedRun(1, from, fsmodel.New())
	testenv.Must(t, w.work(20))
	for tried := 0; tried < samples; {
		m := w.moments[w.r.IntN(len(w.moments))]
		for p, oldest := range m.cuts(w.r) {
			if changes, _, _ := nilfs.PendingRedo(p.device()); changes == 0 {
				continue
			}
			c, err := new(judge).tryPair(p, w.states[oldest:max(m.begun, oldest)+1], false)
			testenv.Must(t, errors.Join(err, c.files[inLog].Save(nilfs.RedoPath(image))))
			testenv.Must(t, crashed{c.files[inImage], version{model: c.model}}.checkUnderKernel(t, image, present, ""))
			tried++
		}
	}
}

// pick favours the epochs with many writes.
func (r *recorder) pick(random *rand.Rand) (int, *epoch) {
	for {
		if i := random.IntN(len(r.epochs)); random.IntN(4) < len(r.epochs[i].writes) {
			return i, r.epochs[i]
		}
	}
}

// amidGrowth reports whether the device's end has no superblock yet. A damaged one does not count.
func (c crashed) amidGrowth(t *testing.T) bool {
	b := make([]byte, ondisk.SuperblockSize)
	size, sizeErr := c.dev.Size()
	_, err := c.dev.ReadAt(b, ondisk.SecondSuperblockOffset(size))
	testenv.Must(t, errors.Join(sizeErr, err))
	_, err = ondisk.DecodeSuperblock(b)
	return errors.Is(err, ondisk.ErrNoMagic)
}

func (c crashed) checkUnderKernel(t *testing.T, image, present, past string) (err error) {
	if err := c.dev.Save(image); err != nil {
		return err
	}
	if c.amidGrowth(t) {
		testenv.ExpectKernelMessage(t, "broken superblock")
	}
	if err := kernelmount.Mount(image, present); err != nil {
		return err
	}
	entry, err := mount.At(present)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, entry.Unmount(t.Context())) }()
	var st unix.Stat_t
	if err := errors.Join(c.model.CheckMounted(present), unix.Stat(present, &st)); err != nil {
		return err
	}
	for no, want := range c.marked {
		if err := unix.Mount(fmt.Sprint("/dev/loop", unix.Minor(st.Dev)), past, mount.FSType, unix.MS_RDONLY, fmt.Sprint("cp=", no)); err != nil {
			return err
		}
		if err := errors.Join(want.CheckMounted(past), unix.Unmount(past, 0)); err != nil {
			return fmt.Errorf("snapshot %d: %w", no, err)
		}
	}
	return nil
}
