package nilfs_test

import (
	"bytes"
	"math/rand/v2"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/memdev"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

func TestScatteredOverwritesAreReadTogether(t *testing.T) {
	const block, blocks, stride = 4096, 2000, 10
	dev := formatted(t, 64<<20, nilfs.FormatOptions{BlockSize: block})
	v := open(t, dev, nilfs.Options{Manual: true})
	random := rand.NewChaCha8([32]byte{})
	content := make([]byte, blocks*block)
	_, _ = random.Read(content)
	ino := create(t, v, "file", content)
	sync(t, v)
	var pieces []nilfs.Piece
	buf := make([]byte, blocks/stride*block)
	for off := 0; off < len(content); off += stride * block {
		_, _ = random.Read(content[off : off+block])
		write(t, v, ino, content[off:off+block], int64(off))
		pieces = append(pieces, nilfs.Piece{Ino: ino, Offset: int64(off), Data: buf[len(pieces)*block:][:block]})
	}
	no := sync(t, v)
	ok(t, v.Close())

	v = open(t, dev, nilfs.Options{ReadOnly: true})
	tree, err := v.At(no)
	ok(t, err)
	var reads atomic.Int32
	dev.Hook(func(memdev.Op, int64, []byte) error { reads.Add(1); return nil })
	ok(t, tree.ReadPieces(pieces))
	if int(reads.Load()) > len(pieces)/5 {
		t.Errorf("%d reads for %d pieces", reads.Load(), len(pieces))
	}
	// Neighbours in the log, but not in memory; and one piece of many steps.
	apart := []nilfs.Piece{
		{Ino: ino, Data: make([]byte, block, 2*block)},
		{Ino: ino, Offset: stride * block, Data: make([]byte, block)},
		{Ino: ino, Offset: 7, Data: make([]byte, len(content)-9)},
	}
	ok(t, tree.ReadPieces(apart))
	for _, p := range append(pieces, apart...) {
		if !bytes.HasPrefix(content[p.Offset:], p.Data) {
			t.Errorf("the %d bytes at %d are wrong", len(p.Data), p.Offset)
		}
	}
	refused(t, tree.ReadPieces([]nilfs.Piece{{Ino: ino, Offset: -1}}), syscall.EINVAL)
	refused(t, tree.ReadPieces([]nilfs.Piece{{Ino: nilfs.RootIno}}), syscall.EISDIR)
}
