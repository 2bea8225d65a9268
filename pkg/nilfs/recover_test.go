package nilfs_test

import (
	"fmt"
	"testing"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/memdev"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/check"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/internal/chain"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

func orphan(t *testing.T, v *nilfs.Volume, name string) nilfs.Ino {
	t.Helper()
	ino := create(t, v, name, make([]byte, 100<<10))
	v.Present().Hold(ino)
	ok(t, v.Present().Unlink(nilfs.RootIno, name))
	return ino
}

// stagingReads fills a volume, crashes it after a fixed amount of recent work,
// and gives the bytes that checking and recovering it read.
func stagingReads(t *testing.T, size int64, dataMiB, files int) (read int) {
	dev := sink{formatted(t, size, nilfs.FormatOptions{BlockSize: 1024, BlocksPerSegment: 256})}
	v := open(t, dev, nilfs.Options{Manual: true})
	f, chunk := create(t, v, "data", nil), make([]byte, 1<<20)
	for i := range dataMiB {
		write(t, v, f, chunk, int64(i)<<20)
	}
	var dir nilfs.Attr
	for i := range files {
		var err error
		if i%40 == 0 {
			dir, err = v.Present().Create(nilfs.RootIno, fmt.Sprint(i), nilfs.NewFile{Mode: ondisk.ModeDir})
			ok(t, err)
		}
		_, err = v.Present().Create(dir.Ino, fmt.Sprint(i), nilfs.NewFile{Mode: ondisk.ModeFIFO})
		ok(t, err)
	}
	ok(t, v.Settle())
	scratch := orphan(t, v, "scratch")
	ok(t, v.Present().Fsync(scratch, false))
	write(t, v, f, chunk[:50<<10], 0)
	ok(t, v.Present().Fsync(f, true))
	before, err := v.Usage()
	ok(t, err)
	v.Abort()

	dev.Hook(func(op memdev.Op, _ int64, p []byte) error {
		if op == memdev.Read {
			read += len(p)
		}
		return nil
	})
	ok(t, check.Recent(dev))
	v = open(t, dev, nilfs.Options{Manual: true})
	after, err := v.Usage()
	if ok(t, err); after.Files != before.Files-1 {
		t.Errorf("%d of %d files are left, of which one was an orphan", after.Files, before.Files)
	}
	ok(t, v.Close())
	return read
}

func TestRecoveryReadsFollowTheRecentLogs(t *testing.T) {
	small, large := stagingReads(t, 32<<20, 2, 100), stagingReads(t, 32<<30, 200, 100)
	many, more := stagingReads(t, 256<<20, 2, 40_000), stagingReads(t, 256<<20, 2, 160_000)
	t.Logf("bytes read: %d small, %d large, %d with many files, %d with four times as many", small, large, many, more)
	if large > small*5/4 || more > many*5/4 {
		t.Error("recovery reads grow with the volume")
	}
}

func TestOrphansGoWithRecoveryAndRollback(t *testing.T) {
	dev := formatted(t, smallVolume, nilfs.FormatOptions{})
	v := open(t, dev, nilfs.Options{Manual: true})
	create(t, v, "f", []byte("kept"))
	orphan(t, v, "old")
	withOrphan := sync(t, v)
	for i := range 100 {
		create(t, v, fmt.Sprint(i), nil)
	}
	orphan(t, v, "new")
	ok(t, v.Settle())
	v.Abort()

	ok(t, open(t, dev, nilfs.Options{Manual: true}).Close())
	if r := fsck(t, dev); len(r.Notes) > 0 || r.Inodes != 102 {
		t.Errorf("after recovery: %+v", r)
	}
	v = open(t, dev, nilfs.Options{Manual: true})
	_, err := v.Rollback(withOrphan)
	ok(t, err)
	wantFile(t, v, "f", []byte("kept"))
	ok(t, v.Close())
	if r := fsck(t, dev); len(r.Notes) > 0 || r.Inodes != 2 {
		t.Errorf("after a rollback: %+v", r)
	}
}

func TestRottenLinkCountCostsNoFile(t *testing.T) {
	dev := formatted(t, smallVolume, nilfs.FormatOptions{})
	v := open(t, dev, nilfs.Options{Manual: true})
	ino := create(t, v, "f", []byte("kept"))
	no := sync(t, v)
	head, err := chain.Find(dev, smallVolume)
	ok(t, err)
	ok(t, v.SetSnapshot(no, true))
	ok(t, v.Settle())
	v.Abort()
	infos, err := chain.NewReader(dev, head.Geometry).Blocks(nil, head.Log)
	ok(t, err)
	slot := head.Geometry.IFileLayout().Entry(uint64(ino))
	var links int64
	for _, info := range infos {
		if info.Ino == ondisk.IFileIno && info.Offset == slot.Block {
			links = head.Geometry.Offset(info.Block) + int64(slot.Byte) + 50
		}
	}
	poke(t, dev, links, []byte{0})
	ok(t, open(t, dev, nilfs.Options{Manual: true}).Close())
	poke(t, dev, links, []byte{1})
	wantFile(t, open(t, dev, nilfs.Options{ReadOnly: true}), "f", []byte("kept"))
}

func TestUnreadableDeviceIsNeverFormatted(t *testing.T) {
	for _, force := range []bool{false, true} {
		dev := formatted(t, smallVolume, nilfs.FormatOptions{})
		dev.Hook(func(op memdev.Op, _ int64, _ []byte) error {
			if op != memdev.Read {
				t.Error("it was written to")
			}
			return errInjected
		})
		refused(t, nilfs.Format(dev, nilfs.FormatOptions{Force: force}), errInjected)
		refused(t, check.Recent(dev), errInjected)
		for _, o := range []nilfs.Options{{}, {ReadOnly: true}} {
			_, err := nilfs.Open(dev, o)
			refused(t, err, errInjected)
		}
	}
}

func TestAbsurdGeometryIsRefused(t *testing.T) {
	const huge = 1 << 50
	if nilfs.Format(memdev.New(huge), nilfs.FormatOptions{BlocksPerSegment: 16}) == nil {
		t.Error("it was formatted with billions of segments")
	}
	for _, edit := range []func(*ondisk.Superblock){
		func(s *ondisk.Superblock) { s.Segments = 1 << 30 },
		func(s *ondisk.Superblock) { s.BlocksPerSegment = 1 << 30 },
	} {
		dev := formatted(t, smallVolume, nilfs.FormatOptions{})
		sb := chain.ReadSupers(dev, smallVolume)[0]
		edit(&sb.Superblock)
		poke(t, dev, sb.Offset, sb.Encode())
		ok(t, dev.Truncate(huge))
		_, err := nilfs.Open(dev, nilfs.Options{ReadOnly: true})
		refused(t, err, nilfs.ErrCorrupt)
	}
}
