package nilfs_test

import (
	"context"
	"errors"
	"testing"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/memdev"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/check"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

func ok(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatalf("%v", err)
	}
}

func refused(t *testing.T, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Fatalf("got error %v, want %v", err, want)
	}
}

func formatted(t *testing.T, size int64, o nilfs.FormatOptions) *memdev.Device {
	t.Helper()
	dev := memdev.New(size)
	ok(t, nilfs.Format(dev, o))
	return dev
}

func open(t *testing.T, dev nilfs.Device, o nilfs.Options) *nilfs.Volume {
	t.Helper()
	v, err := nilfs.Open(dev, o)
	ok(t, err)
	return v
}

// fresh gives an open volume that is closed and checked when the test ends.
func fresh(t *testing.T, size int64, o nilfs.FormatOptions) (*memdev.Device, *nilfs.Volume) {
	t.Helper()
	dev := formatted(t, size, o)
	v := open(t, dev, nilfs.Options{Manual: true})
	t.Cleanup(func() {
		if err := v.Close(); !errors.Is(err, nilfs.ErrClosed) {
			ok(t, err)
		}
		fsck(t, dev)
	})
	return dev, v
}

func fsck(t *testing.T, dev nilfs.Device) *check.Report {
	t.Helper()
	report, err := check.Run(context.Background(), dev, check.EveryCheckpoint)
	ok(t, err)
	if len(report.Problems) > 0 {
		t.Fatalf("fsck: %v", report.Problems)
	}
	return report
}

func sync(t *testing.T, v *nilfs.Volume) nilfs.CheckpointNo {
	t.Helper()
	no, err := v.Sync()
	ok(t, err)
	return no
}

func create(t *testing.T, v *nilfs.Volume, name string, data []byte) nilfs.Ino {
	t.Helper()
	a, err := v.Present().Create(nilfs.RootIno, name, nilfs.NewFile{Mode: ondisk.ModeRegular | 0o644})
	ok(t, err)
	write(t, v, a.Ino, data, 0)
	return a.Ino
}

func write(t *testing.T, v *nilfs.Volume, ino nilfs.Ino, data []byte, off int64) {
	t.Helper()
	_, err := v.Present().WriteAt(ino, data, off)
	ok(t, err)
}
