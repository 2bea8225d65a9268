package kernel

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

// busyKernel lets checkpoints and cleaning passes fall in the middle of all
// kinds of writing. fsck must find nothing wrong with any of them.
func busyKernel(t *testing.T) {
	img := blankImage(t, 400<<20)
	img.mkfs(t, 2048, 128)
	m := img.mount(t, 0)
	stopCleaner := startCleaner(t, m)
	ctx, cancel := context.WithCancel(t.Context())
	var writers errgroup.Group
	stopWriters := release(t, func() error { cancel(); return writers.Wait() })
	for seed := range uint64(3) {
		writers.Go(func() error {
			random := rand.New(rand.NewPCG(seed, 0))
			// The count bounds the space that a fast machine fills.
			for i := 0; i < 1000 && ctx.Err() == nil; i++ {
				if err := scribble(directory(m.dir), seed, random); err != nil {
					return err
				}
			}
			return nil
		})
	}
	for range 4 {
		time.Sleep(time.Second)
		must(t, m.Settle()) // opens more segments to the cleaner
	}
	stopCleaner()
	no := snapshot(t, m)
	stopWriters()
	dir, unmount := m.mountSnapshot(t, no)
	snapshots := map[nilfs.CheckpointNo]manifest{no: directory(dir).manifest(t)}
	unmount()
	m.done()
	img.fsck(t)
	readBoth(t, img, snapshots)
}

func scribble(d directory, owner uint64, random *rand.Rand) (err error) {
	name := func() string { return d.path(fmt.Sprint(owner, "-", random.IntN(5))) }
	f, err := os.OpenFile(name(), os.O_RDWR|os.O_CREATE, 0o644)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, f.Close()) }()
	off, data := random.Int64N(1<<20), noise(random.IntN(1000), 1+random.IntN(30_000))
	if _, err := f.WriteAt(data, off); err != nil {
		return err
	}
	switch random.IntN(12) {
	case 0:
		return f.Truncate(random.Int64N(1 << 20))
	case 1:
		return errors.Join(os.Remove(f.Name()), errorOf(f.WriteAt(data, 0)))
	case 2:
		return os.Rename(f.Name(), name())
	case 3:
		return errors.Join(unix.Fdatasync(int(f.Fd())), errorOf(f.WriteAt(data, off)), unix.Fdatasync(int(f.Fd())))
	case 4, 5:
		mapped, err := unix.Mmap(int(f.Fd()), 0, int(off)+len(data), unix.PROT_WRITE, unix.MAP_SHARED)
		if err != nil {
			return err
		}
		copy(mapped[off/2:], data)
		return unix.Munmap(mapped)
	}
	return nil
}
