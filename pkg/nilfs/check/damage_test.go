package check

import (
	"fmt"
	"testing"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

type damage struct {
	name        string
	where, what string // parts of the finding
	do          func(f *fixture)
}

const big, one = `"/dir/big"`, `"/dir/one"`

func (f *fixture) bigNode() ondisk.Node { return f.topBlock(f.newest, "/dir/big") }

// bigData is a block in the middle of a file, far from the newest log.
func (f *fixture) bigData() nilfs.BlockNo {
	return f.place(f.newest, f.inos["/dir/big"], ondisk.DecodeInode(f.inodeBytes(f.newest, "/dir/big")))[150].block
}

func (f *fixture) editSuper(i int, edit func(*ondisk.Superblock)) {
	s := f.c.head.Supers[i]
	edit(&s.Superblock)
	copy(f.dev[s.Offset:], s.Encode())
}

var rot = []damage{
	{"first superblock", "first superblock", "checksum", func(f *fixture) { f.dev[ondisk.SuperblockOffset+100]++ }},
	{"second superblock", "second superblock", "unusable", func(f *fixture) { clear(f.dev[len(f.dev)-4096:]) }},
	{"foreign superblock", "superblocks", "different", func(f *fixture) { f.editSuper(1, func(s *ondisk.Superblock) { s.UUID[0]++ }) }},
	{"stale superblock", "second superblock", "leads nowhere", func(f *fixture) { f.editSuper(1, func(s *ondisk.Superblock) { s.LastSeq++ }) }},
	{"miscounting superblock", "first superblock", "nonsense", func(f *fixture) { f.editSuper(0, func(s *ondisk.Superblock) { s.LastCheckpoint++ }) }},
	{"two miscounting superblocks", "newest log", "counting", func(f *fixture) {
		for i := range 2 {
			f.editSuper(i, func(s *ondisk.Superblock) { s.LastCheckpoint++ })
		}
	}},
	{"newest log", "no superblock", "checksum", func(f *fixture) { f.block(f.c.head.Log.End() - 1)[900]++ }},
	{"short device", "no superblock", "the device has", func(f *fixture) { f.dev = f.dev[:len(f.dev)/2] }},
	{"file data", big, "damaged log", func(f *fixture) { f.block(f.bigData())[7]++ }},
	{"zeroed node", big, "B-tree node", func(f *fixture) { clear(f.bigNode()) }},
	{"zeroed summary", big, "damaged log", func(f *fixture) {
		start, _ := f.c.g.SegmentRange(f.c.g.SegmentOf(f.bigData()))
		clear(f.block(start))
	}},
	{"summary of dead blocks", "segment 0", "summary", func(f *fixture) { f.block(f.c.g.FirstDataBlock)[70]++ }},
}

func TestRot(t *testing.T) {
	sound := newFixture(t)
	for _, d := range rot {
		t.Run(d.name, func(t *testing.T) {
			f := sound.fresh(t)
			d.do(f)
			f.mustFind(f.run().Problems, d.where, d.what)
		})
	}
}

var blockDamage = []damage{
	{"node that points at itself", big, "B-tree node", func(f *fixture) {
		f.bigNode().Set(0, ondisk.Entry{Ptr: ondisk.Ptr(f.top(f.newest, "/dir/big"))})
	}},
	{"keys out of order", big, "out of order", func(f *fixture) { n := f.bigNode(); n.Set(1, ondisk.Entry{Key: 0, Ptr: n.Ptr(1)}) }},
	{"key unlike its child's", big, "its parent says", func(f *fixture) { n := f.bigNode(); n.Set(1, ondisk.Entry{Key: n.Key(1) + 1, Ptr: n.Ptr(1)}) }},
	{"free virtual block", big, "not allocated", func(f *fixture) { f.bigNode().Set(0, ondisk.Entry{Ptr: 1 << 60}) }},
	{"root of a map", big, "block map", func(f *fixture) { f.editInode("/dir/big", func(i *ondisk.Inode) { i.BMap[1] = 99 }) }},
	{"block of another file", one, "does not describe", func(f *fixture) {
		other := ondisk.DecodeInode(f.inodeBytes(f.newest, "/dir/two"))
		f.editInode("/dir/one", func(i *ondisk.Inode) { i.BMap = other.BMap })
	}},
	{"live block ended", one, "lifetime", func(f *fixture) {
		f.editEntry(f.top(f.newest, "/dir/one"), func(e *ondisk.DATEntry) { e.End = f.newest })
	}},
	{"snapshot's block ended", `"/gone"`, "lifetime", func(f *fixture) {
		f.editEntry(f.top(f.snapshot, "/gone"), func(e *ondisk.DATEntry) { e.End = e.Start })
	}},
	{"block born after a snapshot that shares its parent", `checkpoint 2: "/dir/big"`, "lifetime", func(f *fixture) {
		f.editEntry(nilfs.VBlockNo(f.bigNode().Ptr(1)), func(e *ondisk.DATEntry) { e.Start = f.newest })
	}},
	{"dead block never ended", "DAT", "no file has it", func(f *fixture) {
		f.editEntry(f.top(f.ordinary, "/brief"), func(e *ondisk.DATEntry) { e.End = ondisk.Forever })
	}},
	{"lifetime in the future", "DAT", "impossible lifetime", func(f *fixture) {
		f.editEntry(f.top(f.ordinary, "/brief"), func(e *ondisk.DATEntry) { e.End = f.newest + 5 })
	}},
	{"birth unlike the summary's", "DAT", "its summary says", func(f *fixture) {
		f.editEntry(f.top(f.ordinary, "/brief"), func(e *ondisk.DATEntry) { e.Start-- })
	}},
	{"leaked entry", "DAT", "no summary names it", func(f *fixture) {
		f.editEntry(f.top(f.ordinary, "/brief"), func(e *ondisk.DATEntry) { e.Block++ })
	}},
	{"block off the device", one, "outside the segments", func(f *fixture) {
		f.editEntry(f.top(f.newest, "/dir/one"), func(e *ondisk.DATEntry) { e.Block = 1 << 62 })
	}},
	{"DAT descriptor", "DAT", "descriptor says", func(f *fixture) { f.dat(ondisk.Slot{})[0]++ }},
	{"DAT entry freed early", "DAT", "free or elsewhere", func(f *fixture) {
		v := f.top(f.ordinary, "/brief")
		f.dat(ondisk.Slot{Block: 1})[v/8] &^= 1 << (v % 8)
	}},
	{"live segment marked clean", big, "no log of a dirty segment", func(f *fixture) {
		f.editUsage(f.bigData(), func(u *ondisk.SegmentUsage) { u.Flags = 0 })
	}},
	{"segment counted as empty", big, "no log of a dirty segment", func(f *fixture) {
		f.editUsage(f.bigData(), func(u *ondisk.SegmentUsage) { u.Blocks = 0 })
	}},
	{"segment overfull", "sufile", "more than it has", func(f *fixture) {
		f.editUsage(f.bigData(), func(u *ondisk.SegmentUsage) { u.Blocks = 1 << 31 })
	}},
	{"next segment clean", "sufile", "written next", func(f *fixture) {
		f.editUsage(f.c.head.Log.Next, func(u *ondisk.SegmentUsage) { u.Flags = 0 })
	}},
	{"sufile header", "sufile", "header says", func(f *fixture) { f.sufile(ondisk.Slot{})[0]++ }},
}

var checkpointDamage = []damage{
	{"cpfile header", "cpfile", "header says", func(f *fixture) { f.cpfile(0)[0]++ }},
	{"count in a cpfile block", "cpfile", "but says", func(f *fixture) { f.editCheckpoint(5, func(c *ondisk.Checkpoint) { c.BlockCount++ }) }},
	{"misplaced checkpoint", "cpfile", "holds checkpoint", func(f *fixture) { f.editCheckpoint(f.ordinary, func(c *ondisk.Checkpoint) { c.No++ }) }},
	{"snapshot list in a cycle", "cpfile", "list of snapshots", func(f *fixture) {
		f.editCheckpoint(f.snapshot, func(c *ondisk.Checkpoint) { c.Next = c.No })
	}},
	{"unlisted snapshot", "cpfile", "list of snapshots", func(f *fixture) {
		f.editCheckpoint(f.ordinary, func(c *ondisk.Checkpoint) { c.Flags |= ondisk.CheckpointSnapshot })
	}},
	{"newest deleted", "checkpoint", "deleted from", func(f *fixture) {
		f.editCheckpoint(f.newest, func(c *ondisk.Checkpoint) { c.Flags |= ondisk.CheckpointInvalid })
	}},
	{"count of blocks", "checkpoint 2", "but counts", func(f *fixture) { f.editCheckpoint(f.snapshot, func(c *ondisk.Checkpoint) { c.Blocks++ }) }},
	{"count of inodes", "checkpoint 2", "but counts", func(f *fixture) { f.editCheckpoint(f.snapshot, func(c *ondisk.Checkpoint) { c.Inodes++ }) }},
	{"type of the ifile", "ifile", "mode", func(f *fixture) { f.editCheckpoint(f.newest, func(c *ondisk.Checkpoint) { c.IFile.Mode = 0 }) }},
	{"ifile descriptor", "ifile", "descriptor says", func(f *fixture) { f.ifile(f.newest, ondisk.Slot{})[0]++ }},
	{"reserved inode free", "ifile", "reserved inode 0", func(f *fixture) { f.ifile(f.newest, ondisk.Slot{Block: 1})[0] &^= 1 }},
}

func inodeDamage(name, path, what string, edit func(*ondisk.Inode)) damage {
	return damage{name, fmt.Sprintf("%q", path), what, func(f *fixture) { f.editInode(path, edit) }}
}

func nameDamage(name, entry, where, what string, edit func(*fixture, *ondisk.Dirent)) damage {
	return damage{name, where, what, func(f *fixture) { f.editName("/dir", entry, func(d *ondisk.Dirent) { edit(f, d) }) }}
}

var fileDamage = []damage{
	inodeDamage("too many links", "/dir/one", "link count of 2", func(i *ondisk.Inode) { i.Links++ }),
	inodeDamage("no links", "/dir/one", "link count of 0", func(i *ondisk.Inode) { i.Links = 0 }),
	inodeDamage("too few links", "/dir/two", "2 names", func(i *ondisk.Inode) { i.Links-- }),
	inodeDamage("links of a directory", "/dir", "link count of 3", func(i *ondisk.Inode) { i.Links++ }),
	inodeDamage("sectors", "/dir/big", "sectors", func(i *ondisk.Inode) { i.Sectors-- }),
	inodeDamage("data past the end", "/dir/big", "past the size", func(i *ondisk.Inode) { i.Size -= 1024 }),
	inodeDamage("negative size", "/dir/big", "impossible", func(i *ondisk.Inode) { i.Size = 1 << 63 }),
	inodeDamage("no type", "/dir/one", "no type", func(i *ondisk.Inode) { i.Mode = 0o644 }),
	inodeDamage("long symlink", "/link", "symbolic link", func(i *ondisk.Inode) { i.Size = 5000 }),
	inodeDamage("hole in a directory", "/dir", "readable blocks", func(i *ondisk.Inode) { i.Size *= 2 }),
	{"root is a file", `"/"`, "not a directory", func(f *fixture) { f.editInode("", func(i *ondisk.Inode) { i.Mode = ondisk.ModeRegular }) }},
	nameDamage("cycle", "sub", `"/dir/sub"`, "cycle", func(f *fixture, d *ondisk.Dirent) { d.Ino = f.inos["/dir"] }),
	nameDamage("wrong parent", "..", `"/dir"`, "should name inode 2", func(f *fixture, d *ondisk.Dirent) { d.Ino = f.inos["/dir/sub"] }),
	nameDamage("free inode", "one", one, "free or reserved", func(_ *fixture, d *ondisk.Dirent) { d.Ino = 1 << 50 }),
	nameDamage("metadata file", "one", one, "free or reserved", func(_ *fixture, d *ondisk.Dirent) { d.Ino = ondisk.DATIno }),
	nameDamage("lost file", "one", "inode", "no path", func(_ *fixture, d *ondisk.Dirent) { d.Ino = 0 }),
	nameDamage("wrong type", "one", one, "gives the type", func(_ *fixture, d *ondisk.Dirent) { d.Type = ondisk.ModeFIFO }),
	nameDamage("twins", "one", `"/dir"`, "twice", func(_ *fixture, d *ondisk.Dirent) { d.Name = []byte("two") }),
	nameDamage("slash", "one", `"/dir"`, "no valid name", func(_ *fixture, d *ondisk.Dirent) { d.Name = []byte("a/b") }),
	nameDamage("empty record", "one", `"/dir"`, "has length 0", func(_ *fixture, d *ondisk.Dirent) { d.Len = 0 }),
}

func TestDamageUnderGoodChecksums(t *testing.T) {
	sound := newFixture(t)
	for _, kind := range [][]damage{blockDamage, checkpointDamage, fileDamage} {
		for _, d := range kind {
			t.Run(d.name, func(t *testing.T) {
				f := sound.fresh(t)
				d.do(f)
				f.seal()
				f.mustFind(f.run().Problems, d.where, d.what)
			})
		}
	}
}
