package gc_test

import (
	"context"
	"errors"
	"testing"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/churn"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/memdev"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/testenv"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/check"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/gc"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

const mib = 1 << 20

var must = testenv.Must

// bench is a volume in memory with a clock and a cleaner.
type bench struct {
	testing.TB
	gc.Cleaner
	dev     *memdev.Device
	v       *nilfs.Volume
	now     time.Time
	results []gc.Result
	damaged bool // on purpose
}

func newBench(t testing.TB, size int64, o nilfs.FormatOptions, c gc.Config) *bench {
	t.Helper()
	b := &bench{TB: t, dev: memdev.New(size), now: time.Now().Truncate(time.Second)}
	b.Config = c
	must(t, nilfs.Format(b.dev, o))
	var err error
	b.v, err = nilfs.Open(b.dev, nilfs.Options{Manual: true, Now: func() time.Time { return b.now }})
	must(t, err)
	t.Cleanup(func() {
		must(t, b.v.Close())
		report, err := check.Run(context.Background(), b.dev, check.EveryCheckpoint)
		if must(t, err); len(report.Problems) > 0 && !b.damaged {
			t.Errorf("fsck: %v", report.Problems)
		}
	})
	return b
}

func (b *bench) volume() gc.Volume { return gc.Volume{Control: b.v, Device: b.dev} }

func (b *bench) pass(goal gc.Goal) gc.Result {
	b.Helper()
	r, err := b.Pass(b.volume(), b.now, goal)
	must(b, err)
	b.results = append(b.results, r)
	return r
}

func (b *bench) cleanAll() {
	for b.pass(gc.Goal{Bytes: 1 << 40, Urgent: true}).Progress() {
	}
}

func (b *bench) sync() nilfs.CheckpointNo {
	no, err := b.v.Sync()
	must(b, err)
	return no
}

func (b *bench) checkpoints() (list []nilfs.Checkpoint) {
	for cp, err := range nilfs.AllCheckpoints(b.v, 0) {
		must(b, err)
		list = append(list, cp)
	}
	return list
}

// file cleans when it finds no room, and takes a second for each sync.
type file struct {
	*bench
	ino nilfs.Ino
}

func (b *bench) create(name string) file {
	a, err := b.v.Present().Create(nilfs.RootIno, name, nilfs.NewFile{Mode: ondisk.ModeRegular | 0o644})
	must(b, err)
	return file{b, a.Ino}
}

func (b *bench) fill(name string, size int64) (file, *churn.Load) {
	f := b.create(name)
	load, err := churn.Fill(f, size)
	must(b, err)
	return f, load
}

var errFull = errors.New("the cleaner found nothing")

func (f file) WriteAt(p []byte, off int64) (int, error) {
	for n := 0; ; {
		more, err := f.v.Present().WriteAt(f.ino, p[n:], off+int64(n))
		if n += more; !errors.Is(err, nilfs.ErrNoSpace) {
			return n, err
		}
		if f.sync(); !f.pass(gc.Goal{Bytes: 4 * f.v.Geometry().SegmentBytes(), Urgent: true}).Progress() {
			return n, errFull
		}
	}
}

func (f file) ReadAt(p []byte, off int64) (int, error) { return f.v.Present().ReadAt(f.ino, p, off) }

func (f file) Sync() error {
	f.now = f.now.Add(time.Second)
	return f.v.Present().Fsync(f.ino, false)
}

type pastFile struct {
	tree *nilfs.Tree
	ino  nilfs.Ino
}

func (f pastFile) ReadAt(p []byte, off int64) (int, error) { return f.tree.ReadAt(f.ino, p, off) }
