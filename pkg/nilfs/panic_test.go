package nilfs_test

import (
	"syscall"
	"testing"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/memdev"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

// trap panics in the read that brings left to zero.
type trap struct {
	*memdev.Device
	left int
}

func (d *trap) ReadAt(p []byte, off int64) (int, error) {
	if d.left--; d.left == 0 {
		panic(errInjected)
	}
	return d.Device.ReadAt(p, off)
}

func panics(fn func()) (did bool) {
	defer func() { did = recover() != nil }()
	fn()
	return false
}

// Servers recover from the panic of a request, and go on to make checkpoints.
func TestAPanicLeavesNoHalfOfAChange(t *testing.T) {
	for read := 1; ; read++ {
		dev := &trap{Device: formatted(t, smallVolume, nilfs.FormatOptions{})}
		v := open(t, dev, nilfs.Options{Manual: true})
		create(t, v, "f", make([]byte, 2<<20))
		ok(t, v.Close())

		v = open(t, dev, nilfs.Options{Manual: true})
		dev.left = read
		panicked := panics(func() {
			ok(t, v.Present().Unlink(nilfs.RootIno, "f"))
			sync(t, v)
		})
		dev.left = 0
		err := v.Close()
		fsck(t, dev.Device)
		if panicked {
			refused(t, err, syscall.EIO)
			continue
		}
		if ok(t, err); read == 1 {
			t.Fatal("the change read nothing")
		}
		return
	}
}
