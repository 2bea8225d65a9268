package check

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/fsmodel"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

// trees reads every checkpoint, and the present as number 0.
func (f *fixture) trees(dev nilfs.Device) map[nilfs.CheckpointNo]fsmodel.State {
	f.t.Helper()
	v, err := nilfs.Open(dev, nilfs.Options{ReadOnly: true})
	f.must(err)
	defer v.Abort()
	states := map[nilfs.CheckpointNo]fsmodel.State{}
	states[0], err = fsmodel.Read(v.Present())
	f.must(err)
	for cp, err := range nilfs.AllCheckpoints(v, 0) {
		f.must(err)
		tree, err := v.At(cp.No)
		f.must(err)
		states[cp.No], err = fsmodel.Read(tree)
		f.must(err)
	}
	return states
}

// repair must succeed, and leave nothing for a second one to do.
func (f *fixture) repair(options ...Option) *Outcome {
	f.t.Helper()
	o, err := Repair(f.t.Context(), f.dev, options...)
	if f.must(err); len(o.After.Problems) > 0 {
		f.t.Fatalf("given up: %v\nbefore: %v", o.After.Problems, o.Before.Problems)
	}
	repaired := bytes.Clone(f.dev)
	again, err := Repair(f.t.Context(), f.dev, options...)
	if f.must(err); len(again.Before.Problems)+len(again.Repairs) > 0 || !bytes.Equal(repaired, f.dev) {
		f.t.Fatalf("a second repair found %v and did %v", again.Before.Problems, again.Repairs)
	}
	return o
}

func (f *fixture) change(change func(*nilfs.Volume, *nilfs.Tree)) {
	f.t.Helper()
	v, err := nilfs.Open(f.dev, nilfs.Options{Manual: true})
	f.must(err)
	change(v, v.Present())
	if err := v.Close(); !errors.Is(err, nilfs.ErrClosed) {
		f.must(err)
	}
	f.sound = bytes.Clone(f.dev)
	f.survey()
}

func (f *fixture) write(tree *nilfs.Tree, path string, data []byte, off int64) {
	f.t.Helper()
	_, err := tree.WriteAt(f.inos[path], data, off)
	f.must(err)
}

func (f *fixture) content(no nilfs.CheckpointNo, path string) []byte {
	f.t.Helper()
	v, err := nilfs.Open(f.dev, nilfs.Options{ReadOnly: true})
	f.must(err)
	tree := v.Present()
	if no != 0 {
		tree, err = v.At(no)
		f.must(err)
	}
	data, err := fs.ReadFile(tree.FS(), path)
	f.must(err)
	return data
}

// mustAccountFor wants every file of the present and the snapshot to be as it
// was, unless the losses name it or a directory above it. It gives those paths.
func (f *fixture) mustAccountFor(o *Outcome) (differing []string) {
	f.t.Helper()
	want, got := f.trees(f.sound), f.trees(f.dev)
	for _, no := range []nilfs.CheckpointNo{0, f.snapshot} {
		for _, path := range slices.Sorted(maps.Keys(want[no])) {
			a, b := want[no][path], got[no][path]
			if a.Links, b.Links, a.SameAs, b.SameAs = 0, 0, "", ""; a == b {
				continue
			}
			ino := f.inos[strings.Replace(path[1:], "/hard", "/dir/two", 1)]
			if !slices.ContainsFunc(o.Losses, func(l Finding) bool {
				return l.Path == "" && l.Ino == 0 && strings.HasPrefix(l.Message, "all changes") ||
					no != 0 && strings.Contains(l.Message, "cpfile") ||
					l.Checkpoint == no && (l.Ino == ino || l.Ino == ondisk.IFileIno || l.Path != "" && strings.HasPrefix(path[1:], l.Path))
			}) {
				f.t.Errorf("checkpoint %d: %s was %+v and is %+v, but the losses are %v\nand the repairs %v", no, path, a, b, o.Losses, o.Repairs)
			}
			differing = append(differing, path)
		}
	}
	slices.Sort(differing)
	return slices.Compact(differing)
}

func TestEveryKindOfDamageIsRepaired(t *testing.T) {
	sound := newFixture(t)
	// All other damage must cost no file anything.
	costs := map[string]string{
		"file data": "./dir/big", "no type": "./dir/one", "cycle": "./dir/sub", "free inode": "./dir/one", "metadata file": "./dir/one",
		"lost file": "./dir/one", "slash": "./dir/one", "twins": "./dir/one ./dir/two", "empty record": "./dir/one ./dir/two",
	}
	for i, kind := range [][]damage{rot, blockDamage, checkpointDamage, fileDamage} {
		for _, d := range kind {
			if d.name == "short device" {
				continue
			}
			t.Run(d.name, func(t *testing.T) {
				f := sound.fresh(t)
				if d.do(f); i > 0 {
					f.seal()
				}
				o := f.repair(EveryCheckpoint)
				if got := strings.Join(f.mustAccountFor(o), " "); got != costs[d.name] {
					t.Errorf("it cost %q, want %q\n%v\n%v", got, costs[d.name], o.Repairs, o.Losses)
				}
			})
		}
	}
}

func TestZeroedNodeCostsNothing(t *testing.T) {
	for _, where := range []string{"an old log", "the newest log"} {
		f := newFixture(t)
		if where == "the newest log" {
			f.change(func(_ *nilfs.Volume, tree *nilfs.Tree) { f.write(tree, "/dir/big", []byte("new"), 0) })
		}
		clear(f.bigNode())
		f.mustFind(f.run().Problems, big, "B-tree node")
		o := f.repair()
		got := f.trees(f.dev)
		for no, want := range f.trees(f.sound) {
			if !maps.Equal(want, got[no]) {
				t.Errorf("in %s: checkpoint %d differs", where, no)
			}
		}
		if f.mustFind(o.Repairs, big, "rebuilt"); len(o.Losses) > 0 {
			t.Errorf("in %s: lost %v", where, o.Losses)
		}
	}
}

func TestRottenLastWriteGoesBackToTheEarlierCopy(t *testing.T) {
	f := newFixture(t)
	good := f.content(0, "dir/one")
	f.change(func(_ *nilfs.Volume, tree *nilfs.Tree) { f.write(tree, "/dir/one", []byte("new"), 0) })
	f.topBlock(f.newest, "/dir/one")[1] = 'o'
	o := f.repair()
	f.mustFind(o.Losses, one, "back as it was in checkpoint")
	f.mustFind(o.Repairs, fmt.Sprint("checkpoint ", f.newest, " is a snapshot"))
	if !bytes.Equal(f.content(0, "dir/one"), good) || !bytes.HasPrefix(f.content(f.newest, "dir/one"), []byte("now")) {
		t.Error("the present must have the good copy, and the snapshot the doubtful one")
	}
}

func TestRotUnderLaterWritesIsKeptAndNamed(t *testing.T) {
	f := newFixture(t)
	f.change(func(_ *nilfs.Volume, tree *nilfs.Tree) { f.write(tree, "/dir/one", []byte("new"), 0) })
	f.change(func(_ *nilfs.Volume, tree *nilfs.Tree) { f.write(tree, "/dir/one", []byte("newer"), 1500) })
	f.topBlock(f.newest, "/dir/one")[1] = 'o'
	f.mustFind(f.repair().Losses, one, "bytes 0 to 1023:", "may be wrong")
	if got := f.content(0, "dir/one"); string(got[1500:1505]) != "newer" {
		t.Error("the later write is gone")
	}
}

func TestZeroedDirectory(t *testing.T) {
	f := newFixture(t)
	f.change(func(_ *nilfs.Volume, tree *nilfs.Tree) {
		sub, err := tree.Create(f.inos["/dir"], "late", nilfs.NewFile{Mode: ondisk.ModeDir | 0o755})
		f.must(err)
		f.inos["/dir/late"] = sub.Ino
		f.must(tree.Rename(f.inos["/dir"], "one", sub.Ino, "moved", false))
		f.must(tree.Unlink(f.inos["/dir"], "two"))
	})
	clear(f.topBlock(f.newest, "/dir"))
	o := f.repair()
	lostFoundDir := fmt.Sprint("lost+found/#", f.inos["/dir/late"])
	f.mustFind(o.Losses, lostFoundDir, "lost its name")
	f.mustFind(o.Repairs, big, "got its name back")
	got := f.trees(f.dev)[0]
	if _, revived := got["./dir/two"]; revived || got["./dir/big"].Size != 300<<10 || got["./"+lostFoundDir+"/moved"].Size != 2000 {
		t.Errorf("got %v", slices.Sorted(maps.Keys(got)))
	}
}

func TestZeroedMetadataBlocks(t *testing.T) {
	sound := newFixture(t)
	for name, block := range map[string]func(*fixture) []byte{
		"inodes":      func(f *fixture) []byte { return f.ifile(f.newest, f.c.g.IFileLayout().Entry(16)) },
		"root inode":  func(f *fixture) []byte { return f.ifile(f.newest, f.c.g.IFileLayout().Entry(0)) },
		"bitmap":      func(f *fixture) []byte { return f.ifile(f.newest, ondisk.Slot{Block: 1}) },
		"DAT entries": func(f *fixture) []byte { return f.dat(f.c.g.DATLayout().Entry(64)) },
		"DAT root": func(f *fixture) []byte {
			root, err := ondisk.DecodeRoot(&f.c.head.Root.DAT.BMap)
			f.must(err)
			return f.block(nilfs.BlockNo(root.Entries[0].Ptr))
		},
		"old checkpoints":   func(f *fixture) []byte { return f.cpfile(0) },
		"newest checkpoint": func(f *fixture) []byte { return f.cpfile(f.newest)[:ondisk.CheckpointSize] },
		"sufile":            func(f *fixture) []byte { return f.sufile(ondisk.Slot{}) },
	} {
		t.Run(name, func(t *testing.T) {
			f := sound.fresh(t)
			clear(block(f))
			o := f.repair()
			if differing := f.mustAccountFor(o); len(differing) > 0 && !slices.Equal(differing, []string{"./empty3"}) {
				t.Errorf("it cost %v: %v", differing, o.Losses)
			}
		})
	}
}

func TestNonsenseInOneSuperblock(t *testing.T) {
	sound := newFixture(t)
	for name, edit := range map[string]func(*ondisk.Superblock){
		"segments":     func(s *ondisk.Superblock) { s.Segments /= 2 },
		"segment size": func(s *ondisk.Superblock) { s.BlocksPerSegment /= 2 },
		"block size":   func(s *ondisk.Superblock) { s.LogBlockSize = 30 },
		"entry size":   func(s *ondisk.Superblock) { s.DATEntrySize *= 2 },
		"checkpoint":   func(s *ondisk.Superblock) { s.LastCheckpoint = 1 << 60 },
		"log":          func(s *ondisk.Superblock) { s.LastLog = 7 },
		"seed":         func(s *ondisk.Superblock) { s.Seed++ },
		"revision":     func(s *ondisk.Superblock) { s.Revision = 77 },
	} {
		for i := range 2 {
			t.Run(fmt.Sprint(name, i), func(t *testing.T) {
				f := sound.fresh(t)
				f.editSuper(i, edit)
				f.must(Recent(f.dev))
				mounted := f.fresh(t)
				copy(mounted.dev, f.dev)
				if mounted.change(func(*nilfs.Volume, *nilfs.Tree) {}); len(mounted.run().Problems) > 0 {
					t.Errorf("a mount left %v", mounted.run().Problems)
				}
				if o := f.repair(); len(o.Before.Problems) == 0 || o.After.Newest != f.newest || len(o.Losses) > 0 {
					t.Errorf("found %v, lost %v, at checkpoint %d", o.Before.Problems, o.Losses, o.After.Newest)
				}
			})
		}
	}
}

func TestLogsThatNeverReachedTheDisk(t *testing.T) {
	for _, stale := range []string{"neither superblock", "one superblock"} {
		t.Run(stale, func(t *testing.T) {
			f := newFixture(t)
			before, whole := f.dev, f.newest
			f = f.fresh(t)
			f.change(func(_ *nilfs.Volume, tree *nilfs.Tree) { f.write(tree, "/dir/one", make([]byte, 100<<10), 0) })
			if clear(f.block(f.c.head.Log.Start)); stale == "one superblock" {
				copy(f.dev[:4096], before)
			}
			damaged := bytes.Clone(f.dev)
			if _, err := nilfs.Open(f.dev, nilfs.Options{}); !isDamage(err) || !isDamage(Recent(f.dev)) {
				t.Errorf("it went back unasked: %v, %v", err, Recent(f.dev))
			}
			v, err := nilfs.Open(f.dev, nilfs.Options{ReadOnly: true})
			f.must(errors.Join(err, v.Refresh()))
			if _, err := v.Present().Stat(nilfs.RootIno); !isDamage(err) {
				t.Errorf("an older checkpoint passes for the present: %v", err)
			}
			if len(f.content(whole, "dir/one")) != 2000 || len(f.run().Problems) == 0 || !bytes.Equal(damaged, f.dev) {
				t.Error("the past must be readable, and the damage reported, with no write")
			}
			o := f.repair()
			f.mustFind(o.Losses, fmt.Sprint("all changes after checkpoint ", whole))
			f.mustFind(o.Losses, one, "is lost")
			if !maps.Equal(f.trees(before)[0], f.trees(f.dev)[0]) || o.After.Newest <= f.newest {
				t.Errorf("checkpoint %d must equal %d, under an unused number", o.After.Newest, whole)
			}
		})
	}
}

func TestRepairClearsTracesOfErrorsAndCrashes(t *testing.T) {
	f := newFixture(t)
	f.change(func(v *nilfs.Volume, tree *nilfs.Tree) {
		tree.Hold(f.inos["/dir/big"])
		f.must(tree.Unlink(f.inos["/dir"], "big"))
		f.must(v.SetSegmentFlags(1, ondisk.SegmentDirty|ondisk.SegmentError))
		f.must(v.Settle())
		f.write(tree, "/dir/one", []byte("synced"), 0)
		f.must(tree.Fsync(f.inos["/dir/one"], true))
		v.Abort()
	})
	for i := range 2 {
		f.editSuper(i, func(s *ondisk.Superblock) { s.State |= ondisk.StateError })
	}
	o := f.repair()
	if len(o.Before.Notes) != 5 || len(o.After.Notes)+len(o.Losses) > 0 || o.After.Blocks > 100 || len(f.mustAccountFor(o)) > 0 {
		t.Errorf("notes before: %v\nafter: %+v\nlost: %v", o.Before.Notes, o.After, o.Losses)
	}
}

func TestFullVolumeIsRepairedOnceEnlarged(t *testing.T) {
	f := newFixture(t)
	f.change(func(_ *nilfs.Volume, tree *nilfs.Tree) {
		if _, err := tree.WriteAt(f.inos["/dir/big"], bytes.Repeat([]byte{2}, 4<<20), 300<<10); !errors.Is(err, nilfs.ErrNoSpace) {
			t.Fatal(err)
		}
	})
	for _, log := range f.logs() {
		f.block(log.Start)[0]++
	}
	damaged := bytes.Clone(f.dev)
	_, err := Repair(t.Context(), f.dev)
	more, short := errors.AsType[noRoom](err)
	if !short || !errors.Is(err, nilfs.ErrNoSpace) || !bytes.Equal(damaged, f.dev) {
		t.Fatalf("got %v", err)
	}
	f.dev = append(f.dev, make([]byte, more)...)
	if differing := f.mustAccountFor(f.repair()); len(differing) > 0 {
		t.Errorf("it cost %v", differing)
	}
}

func TestUnreadableVolumeIsNotRepaired(t *testing.T) {
	sound := newFixture(t)
	clear(sound.bigNode())
	dev := &failing{memory: bytes.Clone(sound.dev)}
	dev.left.Store(1 << 30)
	_, err := Repair(t.Context(), dev)
	sound.must(err)
	for reads := range 1<<30 - dev.left.Load() {
		copy(dev.memory, sound.dev)
		dev.left.Store(reads)
		if _, err := Repair(t.Context(), dev); !errors.Is(err, syscall.EIO) || !bytes.Equal(dev.memory[:4096], sound.dev[:4096]) {
			t.Fatalf("read %d failed, but got %v", reads, err)
		}
	}
}

func TestSnapshotOutlivesItsEntry(t *testing.T) {
	for name, harm := range map[string]func([]byte){
		"zeroed":   func(entry []byte) { clear(entry) },
		"unmarked": func(entry []byte) { entry[0] = 0 },
		"deleted":  func(entry []byte) { entry[0] |= byte(ondisk.CheckpointInvalid) },
	} {
		f := newFixture(t)
		f.change(func(v *nilfs.Volume, _ *nilfs.Tree) { f.must(v.SetSnapshot(f.ordinary, true)) })
		harm(f.cpfile(f.ordinary)[:ondisk.CheckpointSize])
		if o := f.repair(); o.After.Checkpoints != 3 || !maps.Equal(f.trees(f.sound)[f.ordinary], f.trees(f.dev)[f.ordinary]) {
			t.Errorf("%s: the present and %d snapshots are left; lost %v", name, o.After.Checkpoints-1, o.Losses)
		}
	}
}

// A cleaner puts the versions of a block side by side, so one fault can cast
// doubt on both.
func TestNamesComeBackFromADoubtfulCopy(t *testing.T) {
	f := newFixture(t)
	f.change(func(_ *nilfs.Volume, tree *nilfs.Tree) { f.must(tree.Unlink(f.inos["/dir"], "two")) })
	f.block(f.locate(f.top(f.snapshot, "/dir")))[1000]++ // in the slack of the last name
	clear(f.topBlock(f.newest, "/dir"))
	f.mustFind(f.repair().Repairs, one, "got its name back")
}

// With both its summary and the DAT gone, only an older version of a block is found.
func TestGuessedBlockIsOwnedUpTo(t *testing.T) {
	f := newFixture(t)
	f.change(func(_ *nilfs.Volume, tree *nilfs.Tree) { f.write(tree, "/dir/one", []byte("new"), 0) })
	summary := f.c.head.Log.Start
	f.change(func(_ *nilfs.Volume, tree *nilfs.Tree) { f.write(tree, "/dir/two", []byte("new"), 0) })
	clear(f.dat(f.c.g.DATLayout().Entry(uint64(f.top(f.newest, "/dir/one"))))[:ondisk.DATEntrySize])
	clear(f.dat(f.c.g.DATLayout().Entry(uint64(f.top(f.snapshot, "/dir/one"))))[:ondisk.DATEntrySize])
	clear(f.block(summary))
	f.mustFind(f.repair().Losses, one, "bytes 0 to 1023:")
}

func TestLostFIFOGetsNoBlocksOfItsPredecessor(t *testing.T) {
	f := newFixture(t)
	f.change(func(v *nilfs.Volume, tree *nilfs.Tree) {
		f.must(tree.Unlink(f.inos["/dir"], "one"))
		_, err := tree.Create(f.inos["/dir"], "one", nilfs.NewFile{Mode: ondisk.ModeFIFO})
		f.must(errors.Join(err, v.Settle()))
		_, err = tree.SetAttr(f.inos["/dir/one"], nilfs.AttrChange{})
		f.must(err)
	})
	clear(f.dat(f.c.g.DATLayout().Entry(uint64(f.top(f.snapshot, "/dir/one"))))[:ondisk.DATEntrySize])
	clear(f.inodeBytes(f.newest, "/dir/one")[:ondisk.InodeSize])
	f.mustFind(f.repair().Losses, one, "back as it was")
}
