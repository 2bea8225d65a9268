package nilfs_test

import (
	"bytes"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/memdev"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/internal/chain"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

const smallVolume = 16 << 20

func poke(t *testing.T, dev nilfs.Device, off int64, p []byte) {
	t.Helper()
	_, err := dev.WriteAt(p, off)
	ok(t, err)
}

func wantFile(t *testing.T, v *nilfs.Volume, name string, want []byte) {
	t.Helper()
	got, err := fs.ReadFile(v.Present().FS(), name)
	if ok(t, err); !bytes.Equal(got, want) {
		t.Fatalf("%s holds %d bytes that are not the %d expected", name, len(got), len(want))
	}
}

func TestFormatRefusesAnythingButZeros(t *testing.T) {
	for _, c := range []struct {
		off        int64
		data, want string
	}{
		{1080, "\x53\xef", "ext4"}, {510, "\x55\xaa", "MBR"}, {65600, "_BHRfS_M", "Btrfs"},
		{257, "ustar", "unknown"}, {smallVolume - 512, "EFI PART", "at its end"},
	} {
		dev := memdev.New(smallVolume)
		poke(t, dev, c.off, []byte(c.data))
		err := nilfs.Format(dev, nilfs.FormatOptions{})
		if refused(t, err, nilfs.ErrNotBlank); !strings.Contains(err.Error(), c.want) {
			t.Errorf("%v does not name %q", err, c.want)
		}
		ok(t, nilfs.Format(dev, nilfs.FormatOptions{Force: true, Label: "new"}))
		if fsck(t, dev); open(t, dev, nilfs.Options{ReadOnly: true}).Label() != "new" {
			t.Error("the label is lost")
		}
	}
}

func TestFormatRefusesBadGeometryBeforeWriting(t *testing.T) {
	for _, o := range []nilfs.FormatOptions{
		{BlockSize: 512}, {BlockSize: -1}, {BlocksPerSegment: 15}, {BlocksPerSegment: 2048}, {ReservedPercent: 100},
		{Label: strings.Repeat("x", 81)},
	} {
		dev := formatted(t, smallVolume, nilfs.FormatOptions{})
		if o.Force = true; nilfs.Format(dev, o) == nil {
			t.Errorf("%+v was accepted", o)
		}
		fsck(t, dev)
	}
}

func TestSizeForFitsThatMuch(t *testing.T) {
	for _, blockSize := range []int{1024, 4096} {
		for _, perSegment := range []int{16, 256} {
			for _, size := range []int64{1, 16 << 20, 100 << 20} {
				o := nilfs.FormatOptions{BlockSize: blockSize, BlocksPerSegment: perSegment}
				v := open(t, formatted(t, nilfs.SizeFor(size, o), o), nilfs.Options{Manual: true})
				create(t, v, "f", make([]byte, size))
				ok(t, v.Close())
			}
		}
	}
}

func TestEitherSuperblockIsEnough(t *testing.T) {
	dev, v := fresh(t, smallVolume, nilfs.FormatOptions{})
	create(t, v, "f", []byte("kept"))
	ok(t, v.Close())
	for _, sb := range chain.ReadSupers(dev, smallVolume) {
		nonsense := sb.Superblock
		nonsense.BlocksPerSegment = 3
		for _, damage := range [][]byte{make([]byte, 1024), nonsense.Encode()} {
			damaged := dev.Clone()
			poke(t, damaged, sb.Offset, damage)
			v := open(t, damaged, nilfs.Options{})
			wantFile(t, v, "f", []byte("kept"))
			ok(t, v.Close())
			fsck(t, damaged)
		}
	}
}

func TestOlderCleanSuperblockDoesNotHideNewerCheckpoints(t *testing.T) {
	dev := formatted(t, smallVolume, nilfs.FormatOptions{})
	old := chain.ReadSupers(dev, smallVolume)
	v := open(t, dev, nilfs.Options{})
	create(t, v, "f", []byte("kept"))
	ok(t, v.Close())
	poke(t, dev, old[0].Offset, old[0].Encode())
	wantFile(t, open(t, dev, nilfs.Options{ReadOnly: true}), "f", []byte("kept"))
	poke(t, dev, old[1].Offset, make([]byte, 1024))
	wantFile(t, open(t, dev, nilfs.Options{ReadOnly: true}), "f", []byte("kept"))
}

func TestFeatureFlags(t *testing.T) {
	for name, c := range map[string]struct {
		set               func(*ondisk.Superblock)
		readErr, writeErr error
	}{
		"compatible":   {func(s *ondisk.Superblock) { s.FeatureCompat |= 4 }, nil, nil},
		"read-only":    {func(s *ondisk.Superblock) { s.FeatureCompatRO |= 4 }, nil, nilfs.ErrUnsupported},
		"incompatible": {func(s *ondisk.Superblock) { s.FeatureIncompat |= 4 }, nilfs.ErrUnsupported, nilfs.ErrUnsupported},
		"revision":     {func(s *ondisk.Superblock) { s.Revision++ }, nilfs.ErrUnsupported, nilfs.ErrUnsupported},
	} {
		t.Run(name, func(t *testing.T) {
			dev := formatted(t, smallVolume, nilfs.FormatOptions{})
			for _, sb := range chain.ReadSupers(dev, smallVolume) {
				c.set(&sb.Superblock)
				poke(t, dev, sb.Offset, sb.Encode())
			}
			_, err := nilfs.Open(dev, nilfs.Options{ReadOnly: true})
			refused(t, err, c.readErr)
			_, err = nilfs.Open(dev, nilfs.Options{})
			refused(t, err, c.writeErr)
		})
	}
}

func TestReadErrorIsNotTheEndOfTheLog(t *testing.T) {
	dev, v := fresh(t, smallVolume, nilfs.FormatOptions{})
	create(t, v, "f", []byte("kept"))
	sync(t, v)
	crashed := dev.Clone()
	head, err := chain.Find(crashed, smallVolume)
	ok(t, err)
	crashed.Hook(func(op memdev.Op, off int64, _ []byte) error {
		if op != memdev.Read || off == head.Geometry.Offset(head.Log.Start) {
			return errInjected
		}
		return nil
	})
	_, err = nilfs.Open(crashed, nilfs.Options{ReadOnly: true})
	refused(t, err, errInjected)
}

func TestCheckpointAfterALostLogIsDropped(t *testing.T) {
	dev, v := fresh(t, smallVolume, nilfs.FormatOptions{})
	create(t, v, "f", []byte("kept"))
	want := sync(t, v)
	head, err := chain.Find(dev, smallVolume)
	ok(t, err)
	// Unlike Sync, this leaves the superblocks where they are.
	ok(t, v.Present().Fsync(create(t, v, "g", make([]byte, v.Geometry().SegmentBytes())), false))
	crashed := dev.Clone()
	poke(t, crashed, head.Geometry.Offset(head.Log.End()), make([]byte, 512))
	if got := sync(t, open(t, crashed, nilfs.Options{ReadOnly: true})); got != want {
		t.Errorf("found checkpoint %d, want %d", got, want)
	}
}

func TestImageHasOneWriter(t *testing.T) {
	path := filepath.Join(t.TempDir(), "a.img")
	ok(t, formatted(t, smallVolume, nilfs.FormatOptions{}).Save(path))
	writer, err := nilfs.OpenImage(path, nilfs.ReadWrite)
	ok(t, err)
	_, err = nilfs.OpenImage(path, nilfs.ReadWrite)
	refused(t, err, nilfs.ErrLocked)

	v := open(t, writer, nilfs.Options{})
	beside, err := nilfs.OpenImage(path, nilfs.ReadBeside)
	ok(t, err)
	reader := open(t, beside, nilfs.Options{ReadOnly: true})
	create(t, v, "f", []byte("late"))
	sync(t, v)
	ok(t, reader.Refresh())
	wantFile(t, reader, "f", []byte("late"))
	for _, c := range []interface{ Close() error }{reader, beside, v, writer} {
		ok(t, c.Close())
	}
	writer, err = nilfs.OpenImage(path, nilfs.ReadWrite)
	ok(t, err)
	ok(t, writer.Close())
	if _, err := nilfs.OpenImage(os.DevNull, nilfs.ReadWrite); err == nil {
		t.Error("a character device was accepted")
	}
}
