package check

import (
	"bytes"
	"errors"
	"io"
	"io/fs"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/gc"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/stream"
)

// usedBlocks lists the blocks of all logs, with or without file data.
func (f *fixture) usedBlocks(data bool) (blocks []nilfs.BlockNo) {
	for _, log := range f.logs() {
		for b := log.Start; b < log.End(); b++ {
			if data || f.block(b)[500] != 1 {
				blocks = append(blocks, b)
			}
		}
	}
	return blocks
}

// FuzzRot overwrites a few blocks, as a failing disk would. Repair must leave a
// sound volume, and name every file that is not as it was.
func FuzzRot(fuzz *testing.F) {
	sound := newFixture(fuzz)
	targets := [][]nilfs.BlockNo{sound.usedBlocks(true), sound.usedBlocks(false), sound.usedBlocks(false)}
	for seed := range uint64(60) {
		fuzz.Add(seed)
	}
	fuzz.Fuzz(func(t *testing.T, seed uint64) {
		random, f := rand.New(rand.NewPCG(seed, 0)), sound.fresh(t)
		for range 1 + random.IntN(4) {
			blocks := targets[random.IntN(len(targets))]
			at := blocks[random.IntN(len(blocks))]
			switch b := f.block(at); random.IntN(5) {
			case 0:
				clear(b)
			case 1:
				clear(f.dev[f.c.g.Offset(at):][:len(b)*random.IntN(20)])
			case 2:
				b[random.IntN(1<<(3+random.IntN(8)))] ^= 1 << random.IntN(8)
			case 3:
				copy(b, f.block(blocks[random.IntN(len(blocks))]))
			default:
				for i := range b {
					b[i] = byte(random.Uint32())
				}
			}
		}
		f.use()
		f.mustAccountFor(f.repair())
		f.mustTakeWrites()
	})
}

// FuzzHostileBytes scrambles everything but file data under good checksums.
// Everything must come to an end, and never mistake bad bytes for a bad device.
func FuzzHostileBytes(fuzz *testing.F) {
	sound := newFixture(fuzz)
	targets := sound.usedBlocks(false)
	for seed := range uint64(60) {
		fuzz.Add(seed)
	}
	fuzz.Fuzz(func(t *testing.T, seed uint64) {
		random, f := rand.New(rand.NewPCG(seed, 0)), sound.fresh(t)
		for range 1 + random.IntN(100) {
			b := f.block(targets[random.IntN(len(targets))])
			at := random.IntN(1 << (3 + random.IntN(8)))
			if random.IntN(4) == 0 {
				copy(b[at&^7:], bytes.Repeat([]byte{0xff}, 8))
			} else {
				b[at] = byte(random.IntN(1 << random.IntN(9)))
			}
		}
		f.seal()
		f.use()
		f.repair(EveryCheckpoint)
		f.mustTakeWrites()
	})
}

func (f *fixture) mustTakeWrites() {
	f.t.Helper()
	v, err := nilfs.Open(f.dev, nilfs.Options{Manual: true})
	f.must(err)
	a, err := v.Present().Create(nilfs.RootIno, "after", nilfs.NewFile{Mode: ondisk.ModeRegular})
	f.must(err)
	_, err = v.Present().WriteAt(a.Ino, make([]byte, 20<<10), 0)
	f.must(errors.Join(err, clean(v, f.dev), v.Close()))
	if problems := f.run().Problems; len(problems) > 0 {
		f.t.Errorf("after writing and cleaning: %v", problems)
	}
}

func clean(v *nilfs.Volume, dev nilfs.Device) error {
	_, err := new(gc.Cleaner).Pass(gc.Volume{Control: v, Device: dev}, time.Now().Add(time.Hour), gc.Goal{Bytes: 1 << 30, Urgent: true})
	return err
}

// use has the engine read and change all that it can of a copy of a damaged
// volume. Any call may fail, but none may panic or go on for ever.
func (f *fixture) use() {
	dev := memory(bytes.Clone(f.dev))
	_ = Recent(dev)
	for _, o := range []nilfs.Options{{ReadOnly: true}, {Manual: true}} {
		v, err := nilfs.Open(dev, o)
		if err != nil {
			continue
		}
		_, _ = v.Segments(0, 1000)
		_, _ = v.Snapshots(0, 1000)
		var previous *nilfs.Tree
		for cp, err := range nilfs.AllCheckpoints(v, 0) {
			if err != nil {
				break
			}
			if tree, err := v.At(cp.No); err == nil {
				useTree(tree, nilfs.RootIno, map[nilfs.Ino]bool{})
				_, _ = tree.Changes(previous, 0, 1000)
				previous = tree
			}
		}
		_ = stream.Send(f.t.Context(), io.Discard, stream.Source{Volume: v, At: f.newest, From: f.snapshot, Plain: true})
		_, _ = v.Rollback(f.snapshot)
		useTree(v.Present(), nilfs.RootIno, map[nilfs.Ino]bool{})
		_ = v.SetSnapshot(f.ordinary, true)
		_ = clean(v, dev)
		_ = v.Close()
	}
}

func useTree(tree *nilfs.Tree, dir nilfs.Ino, seen map[nilfs.Ino]bool) {
	for e, err := range tree.ReadDir(dir, 0) {
		if err != nil || seen[e.Ino] {
			continue
		}
		seen[e.Ino] = true
		_, _ = tree.Lookup(dir, e.Name)
		_, _ = tree.ReadLink(e.Ino)
		buf := make([]byte, 64<<10)
		for start, end, err := tree.NextData(e.Ino, 0); err == nil && start < end; start, end, err = tree.NextData(e.Ino, end) {
			_, _ = tree.ReadAt(e.Ino, buf, start)
		}
		useTree(tree, e.Ino, seen)
		_, _ = tree.WriteAt(e.Ino, buf[:9000], 5000)
		_, _ = tree.Create(e.Ino, "new", nilfs.NewFile{Mode: ondisk.ModeDir})
		_ = tree.Fsync(e.Ino, true)
		_ = tree.PunchHole(e.Ino, 70<<10, 100<<10)
		_ = tree.Rename(dir, e.Name, nilfs.RootIno, "moved", true)
	}
}

func TestWalkOfACycleEnds(t *testing.T) {
	f := newFixture(t)
	f.editName("/dir", "sub", func(d *ondisk.Dirent) { d.Ino = f.inos["/dir"] })
	v, err := nilfs.Open(f.dev, nilfs.Options{ReadOnly: true})
	f.must(err)
	err = fs.WalkDir(v.Present().FS(), ".", func(path string, _ fs.DirEntry, err error) error {
		if len(path) > 100 {
			t.Fatal("the walk has reached ", path)
		}
		return err
	})
	if !isDamage(err) {
		t.Errorf("got %v", err)
	}
}
