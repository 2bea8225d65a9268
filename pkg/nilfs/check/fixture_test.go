package check

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"io"
	"strings"
	"testing"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/internal/chain"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

type memory []byte

func (m memory) ReadAt(p []byte, off int64) (int, error) { return bytes.NewReader(m).ReadAt(p, off) }
func (m memory) Flush() error                            { return nil }
func (m memory) Size() (int64, error)                    { return int64(len(m)), nil }

func (m memory) WriteAt(p []byte, off int64) (int, error) {
	if off+int64(len(p)) > int64(len(m)) {
		return 0, io.ErrShortWrite
	}
	return copy(m[off:], p), nil
}

// fixture is a sound volume, with the means to damage a copy of it. Changes
// to the slices that its methods give go into that copy.
type fixture struct {
	t     testing.TB
	sound memory
	dev   memory
	c     *checker // reads the sound volume
	inos  map[string]nilfs.Ino
	// The snapshot alone has /gone, and the ordinary checkpoint /brief.
	snapshot, ordinary, newest nilfs.CheckpointNo
}

func (f *fixture) must(err error) {
	f.t.Helper()
	if err != nil {
		f.t.Fatal(err)
	}
}

func newFixture(t testing.TB) *fixture {
	f := &fixture{t: t, sound: make(memory, 4<<20), inos: map[string]nilfs.Ino{"": nilfs.RootIno}}
	f.must(nilfs.Format(f.sound, nilfs.FormatOptions{BlockSize: 1024, BlocksPerSegment: 64}))
	v, err := nilfs.Open(f.sound, nilfs.Options{Manual: true})
	f.must(err)
	tree := v.Present()
	add := func(path string, file nilfs.NewFile, size int) {
		cut := strings.LastIndex(path, "/")
		attr, err := tree.Create(f.inos[path[:cut]], path[cut+1:], file)
		f.must(err)
		if f.inos[path] = attr.Ino; size > 0 {
			_, err = tree.WriteAt(attr.Ino, bytes.Repeat([]byte{1}, size), 0)
			f.must(err)
		}
	}
	sync := func() nilfs.CheckpointNo {
		no, err := v.Sync()
		f.must(err)
		return no
	}
	dir, file := nilfs.NewFile{Mode: ondisk.ModeDir | 0o755}, nilfs.NewFile{Mode: ondisk.ModeRegular | 0o644}
	add("/dir", dir, 0)
	add("/dir/sub", dir, 0)
	add("/dir/big", file, 300<<10)
	add("/dir/one", file, 2000)
	add("/dir/two", file, 2000)
	add("/link", nilfs.NewFile{Mode: ondisk.ModeSymlink | 0o777, Target: "dir"}, 0)
	add("/gone", file, 20<<10)
	_, err = tree.Link(nilfs.RootIno, "hard", f.inos["/dir/two"])
	f.must(err)
	f.snapshot = sync()
	f.must(v.SetSnapshot(f.snapshot, true))
	add("/brief", file, 20<<10)
	f.must(tree.Unlink(nilfs.RootIno, "gone"))
	f.ordinary = sync()
	f.must(tree.Unlink(nilfs.RootIno, "brief"))
	for i := range 4 {
		add(fmt.Sprint("/empty", i), file, 0)
		f.newest = sync()
	}
	f.must(v.Close())
	f.survey()
	return f.fresh(t)
}

// survey learns where things lie in the sound volume.
func (f *fixture) survey() {
	head, err := chain.Find(f.sound, int64(len(f.sound)))
	f.must(err)
	f.newest = head.Checkpoint
	f.c = newChecker(newDisk(f.t.Context(), f.sound, head.Geometry), head)
	f.c.checkVolume(true)
}

func (f fixture) fresh(t testing.TB) *fixture {
	f.t, f.dev = t, bytes.Clone(f.sound)
	return &f
}

func (f *fixture) block(no nilfs.BlockNo) []byte { return f.dev[f.c.g.Offset(no):][:f.c.g.BlockSize] }

func (f *fixture) place(no nilfs.CheckpointNo, ino nilfs.Ino, inode ondisk.Inode) file {
	blocks, _ := f.c.checkMap(&subject{checkpoint: no, ino: ino}, &inode, true)
	return blocks
}

func (f *fixture) slot(blocks file, s ondisk.Slot) []byte {
	for _, m := range blocks {
		if m.offset == s.Block {
			return f.block(m.block)[s.Byte:]
		}
	}
	f.t.Fatalf("no block at offset %d", s.Block)
	return nil
}

func (f *fixture) cpfile(no nilfs.CheckpointNo) []byte {
	return f.slot(f.place(0, ondisk.CPFileIno, f.c.head.Root.CPFile), f.c.g.CheckpointSlot(no))
}

func (f *fixture) sufile(s ondisk.Slot) []byte { return f.slot(f.c.loadSUFile(), s) }
func (f *fixture) dat(s ondisk.Slot) []byte    { return f.slot(f.c.dat.file, s) }

func (f *fixture) ifile(no nilfs.CheckpointNo, s ondisk.Slot) []byte {
	return f.slot(f.place(no, ondisk.IFileIno, ondisk.DecodeCheckpoint(f.cpfile(no)).IFile), s)
}

func (f *fixture) inodeBytes(no nilfs.CheckpointNo, path string) []byte {
	return f.ifile(no, f.c.g.IFileLayout().Entry(uint64(f.inos[path])))
}

// top gives the first pointer in a file's inode.
func (f *fixture) top(no nilfs.CheckpointNo, path string) nilfs.VBlockNo {
	inode := ondisk.DecodeInode(f.inodeBytes(no, path))
	root, err := ondisk.DecodeRoot(&inode.BMap)
	f.must(err)
	return nilfs.VBlockNo(root.Entries[0].Ptr)
}

func (f *fixture) locate(v nilfs.VBlockNo) nilfs.BlockNo {
	e, _ := f.c.translate(v)
	return e.Block
}

func (f *fixture) topBlock(no nilfs.CheckpointNo, path string) []byte {
	return f.block(f.locate(f.top(no, path)))
}

// change decodes a record, lets edit change it, and stores it again.
func change[T any](b []byte, decode func([]byte) T, encode func(*T, []byte), edit func(*T)) {
	record := decode(b)
	edit(&record)
	encode(&record, b)
}

func (f *fixture) editInode(path string, edit func(*ondisk.Inode)) {
	change(f.inodeBytes(f.newest, path), ondisk.DecodeInode, (*ondisk.Inode).Encode, edit)
}

func (f *fixture) editEntry(v nilfs.VBlockNo, edit func(*ondisk.DATEntry)) {
	change(f.dat(f.c.g.DATLayout().Entry(uint64(v))), ondisk.DecodeDATEntry, (*ondisk.DATEntry).Encode, edit)
}

func (f *fixture) editCheckpoint(no nilfs.CheckpointNo, edit func(*ondisk.Checkpoint)) {
	change(f.cpfile(no), ondisk.DecodeCheckpoint, (*ondisk.Checkpoint).Encode, edit)
}

func (f *fixture) editUsage(b nilfs.BlockNo, edit func(*ondisk.SegmentUsage)) {
	change(f.sufile(f.c.g.SegmentSlot(f.c.g.SegmentOf(b))), ondisk.DecodeSegmentUsage, (*ondisk.SegmentUsage).Encode, edit)
}

func (f *fixture) editName(dir, name string, edit func(*ondisk.Dirent)) {
	block := f.topBlock(f.newest, dir)
	for d, err := range ondisk.Dirents(block) {
		if f.must(err); string(d.Name) == name {
			edit(&d)
			d.Encode(block)
			return
		}
	}
	f.t.Fatalf("no %q in %q", name, dir)
}

func (f *fixture) logs() (list []chain.Log) {
	reader, sufile := chain.NewReader(f.sound, f.c.g), f.c.loadSUFile()
	for no := range nilfs.SegmentNo(f.c.g.Segments) {
		for log, err := range reader.Segment(no, f.c.usage(sufile, no).Blocks) {
			f.must(err)
			list = append(list, log)
		}
	}
	return list
}

// seal gives every log good checksums, as a faulty writer would have.
func (f *fixture) seal() {
	g := f.c.g
	for _, log := range f.logs() {
		b := f.dev[g.Offset(log.Start):g.Offset(log.End())]
		if log.Flags&ondisk.LogSuperRoot != 0 {
			root := f.block(log.End() - 1)
			binary.LittleEndian.PutUint32(root, ondisk.Checksum(g.Seed, root[4:g.SuperRootBytes()]))
		}
		binary.LittleEndian.PutUint32(b[4:], ondisk.Checksum(g.Seed, b[8:log.Bytes]))
		binary.LittleEndian.PutUint32(b, ondisk.Checksum(g.Seed, b[4:]))
	}
}

func (f *fixture) run(options ...Option) *Report {
	report, err := Run(f.t.Context(), f.dev, options...)
	f.must(err)
	return report
}

// mustFind wants a finding whose line has all of the parts.
func (f *fixture) mustFind(list []Finding, parts ...string) {
	f.t.Helper()
	var lines string
	for _, finding := range list {
		line, all := finding.String(), true
		for _, part := range parts {
			all = all && strings.Contains(line, part)
		}
		if all {
			return
		}
		lines += "\n" + line
	}
	f.t.Errorf("no finding has %q:%s", parts, lines)
}
