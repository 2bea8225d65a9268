package nilfs_test

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/memdev"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

func TestNoVerifiedReadGivesAFlippedBit(t *testing.T) {
	sound, v := fresh(t, smallVolume, nilfs.FormatOptions{BlockSize: 1024, BlocksPerSegment: 64})
	source := rand.NewChaCha8([32]byte{})
	files := make([][]byte, 12)
	for i := range files {
		files[i] = make([]byte, 1+i*i*500)
		_, _ = source.Read(files[i])
		create(t, v, fmt.Sprint(i), files[i])
		sync(t, v)
	}
	ok(t, v.Close())
	random, caught := rand.New(source), 0
	for off := int64(4096); off < 512<<10; off += 1024 {
		dev, b, at := sound.Clone(), []byte{0}, off+random.Int64N(128)
		_, readErr := dev.ReadAt(b, at)
		_, writeErr := dev.WriteAt([]byte{b[0] ^ 1<<random.IntN(8)}, at)
		ok(t, errors.Join(readErr, writeErr))
		v, err := nilfs.Open(dev, nilfs.Options{ReadOnly: true})
		if err != nil {
			refused(t, err, nilfs.ErrCorrupt)
			continue
		}
		v.SetVerification(nilfs.VerifyAll)
		for i, want := range files {
			got, n := make([]byte, len(want)+1), 0
			a, err := v.Present().Lookup(nilfs.RootIno, fmt.Sprint(i))
			if err == nil {
				n, err = v.Present().ReadAt(a.Ino, got, 0)
			}
			if err != nil {
				refused(t, err, nilfs.ErrCorrupt)
				caught++
			} else if !bytes.Equal(got[:n], want) {
				t.Fatalf("with a bit flipped at %d, file %d is wrong", at, i)
			}
		}
	}
	if caught == 0 {
		t.Error("no flip was in a file")
	}
}

func TestEachLogIsVerifiedOnce(t *testing.T) {
	const size = 4 << 20
	dev, writer := fresh(t, 64<<20, nilfs.FormatOptions{})
	ino := create(t, writer, "f", make([]byte, size))
	sync(t, writer)
	v := open(t, dev, nilfs.Options{ReadOnly: true})
	v.SetVerification(nilfs.VerifyAll)
	read := 0
	dev.Hook(func(op memdev.Op, _ int64, p []byte) error {
		if op == memdev.Read {
			read += len(p)
		}
		return nil
	})
	defer dev.Hook(nil)
	buf := make([]byte, 256<<10)
	for off := int64(0); off < size; off += int64(len(buf)) {
		_, err := v.Present().ReadAt(ino, buf, off)
		ok(t, err)
		write(t, writer, ino, []byte{1}, 0)
		sync(t, writer)
		ok(t, v.Refresh())
	}
	if read < 2*size || read > 4*size {
		t.Errorf("read %d bytes for %d", read, size)
	}
}

// primed is a device that was never written anywhere.
type primed struct{ *memdev.Device }

func (primed) NextHole(off int64) int64 { return off }

func TestPrimingWritesOverNothing(t *testing.T) {
	dev := primed{formatted(t, smallVolume, nilfs.FormatOptions{BlocksPerSegment: 128})}
	v := open(t, dev, nilfs.Options{Manual: true})
	ino, segment, primings := create(t, v, "f", make([]byte, 4096)), v.Geometry().SegmentBytes(), 0
	var logEnd int64
	dev.Hook(func(op memdev.Op, off int64, p []byte) error {
		if op != memdev.Write || len(p) < 4096 {
			return nil
		}
		if slices.Max(p) > 0 {
			logEnd = off + int64(len(p))
		} else if primings++; off != logEnd || (off+int64(len(p))-1)/segment != (logEnd-1)/segment {
			t.Errorf("%d zeros at %d, after a log that ends at %d", len(p), off, logEnd)
		}
		return nil
	})
	for range 300 {
		write(t, v, ino, []byte{1}, 0)
		ok(t, v.Present().Fsync(ino, true))
	}
	ok(t, v.Close())
	if fsck(t, dev.Device); primings < 4 || primings > 8 {
		t.Errorf("five segments were primed %d times", primings)
	}
}
