package fuse

import (
	"errors"
	"testing"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/memdev"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/testenv"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

func TestOnlyWritesIntoHolesReserveRoom(t *testing.T) {
	const mib = 1 << 20
	dev := memdev.New(64 * mib)
	testenv.Must(t, nilfs.Format(dev, nilfs.FormatOptions{}))
	v, err := nilfs.Open(dev, nilfs.Options{Manual: true})
	testenv.Must(t, err)
	defer v.Abort()
	f, createErr := v.Present().Create(nilfs.RootIno, "f", nilfs.NewFile{Mode: ondisk.ModeRegular})
	_, err = v.Present().WriteAt(f.Ino, make([]byte, 12*mib), 0)
	testenv.Must(t, errors.Join(createErr, err))
	// None is released, so all are under way at once.
	q := newQuota(v, func() Quota { return Quota{Size: 16 * mib} })
	for i := range int64(17) {
		if g, err := q.admit(f.Ino, i*mib, mib); err != nil || (g.length == mib) != (i < 16) {
			t.Errorf("at %d MiB it admits %d bytes, %v", i, g.length, err)
		}
	}
}
