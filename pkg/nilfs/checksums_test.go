package nilfs_test

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/fsmodel"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/memdev"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

const tableBytes = 1 << 20

func flip(t *testing.T, dev nilfs.Device, off int64, bit int) {
	b := make([]byte, 1)
	_, err := dev.ReadAt(b, off)
	ok(t, err)
	poke(t, dev, off, []byte{b[0] ^ 1<<bit})
}

// Each block that was ever written gets a flipped bit, with a table that is whole, empty, or noise.
func TestNoFlippedBitIsRead(t *testing.T) {
	const blockSize, size = 1024, 8 << 20
	sound, table, noise := formatted(t, size, nilfs.FormatOptions{BlockSize: blockSize, BlocksPerSegment: 128}), memdev.New(tableBytes), memdev.New(tableBytes)
	model, r := fsmodel.New(), rand.New(rand.NewPCG(1, 2))
	v := open(t, sound, nilfs.Options{Manual: true, Now: model.Now, Checksums: table})
	for i := range 120 {
		if ok(t, model.Call(v.Present(), r, 8<<10)); i%15 == 0 {
			sync(t, v)
		}
	}
	ok(t, v.Close())
	poke(t, noise, 0, bytes.Repeat([]byte("noise"), size/blockSize))
	want, refusals, block := model.State(), [3]int{}, make([]byte, blockSize)
	for off := int64(0); off < size; off += blockSize {
		if _, err := sound.ReadAt(block, off); err != nil || slices.Max(block) == 0 {
			continue
		}
		dev := sound.Clone()
		flip(t, dev, off+r.Int64N(blockSize), r.IntN(8))
		for i, sums := range []*memdev.Device{table.Clone(), memdev.New(tableBytes), noise.Clone()} {
			v, err := nilfs.Open(dev.Clone(), nilfs.Options{Manual: true, ReadOnly: r.IntN(2) == 0, Checksums: sums})
			if err == nil {
				err = want.Check(v.Present())
				v.Abort()
			}
			if errors.Is(err, nilfs.ErrCorrupt) {
				refusals[i]++
			} else if err != nil {
				t.Fatalf("block %d, table %d: %v", off/blockSize, i, err)
			}
		}
	}
	if t.Logf("refusals: %v", refusals); refusals[0] < 20 || refusals[1] <= refusals[0] {
		t.Error("a table should spare the sound blocks of a damaged log, and no others")
	}
}

func TestRotAfterAReadFailsOnlyItsOwnBlock(t *testing.T) {
	dev, content := formatted(t, 16<<20, nilfs.FormatOptions{}), slices.Concat(bytes.Repeat([]byte("a"), 4096), bytes.Repeat([]byte("b"), 4096), []byte("c"))
	var told []nilfs.Ino
	v := open(t, dev, nilfs.Options{Manual: true, Checksums: memdev.New(tableBytes), Damaged: func(e *nilfs.ChecksumError) { told = append(told, e.Files...) }})
	tree, file := v.Present(), create(t, v, "f", content)
	sync(t, v)
	wantFile(t, v, "f", content)
	all := make([]byte, 1<<20)
	_, err := dev.ReadAt(all, 0)
	ok(t, err)
	flip(t, dev, int64(bytes.Index(all, content[4096:8192]))+100, 0)

	_, readErr := tree.ReadAt(file, all[:10], 5000)
	_, writeErr := tree.WriteAt(file, []byte("x"), 4096)
	_, cutErr := tree.SetAttr(file, nilfs.AttrChange{Size: new(int64(5000))})
	for _, err := range []error{readErr, writeErr, cutErr, tree.PunchHole(file, 0, 5000)} {
		refused(t, err, nilfs.ErrCorrupt)
	}
	if !slices.Equal(told, []nilfs.Ino{file, file, file, file}) {
		t.Errorf("it told of the inodes %v", told)
	}
	_, err = tree.ReadAt(file, all[:4096], 0)
	ok(t, err)
	write(t, v, file, content[4096:8192], 4096)
	wantFile(t, v, "f", content)
	ok(t, v.Close())
}

// BenchmarkCheckedReads reads 256 MiB of an image in the page cache, in the pieces that a mount asks for.
func BenchmarkCheckedReads(b *testing.B) {
	const size = 256 << 20
	must := func(err error) {
		if err != nil {
			b.Fatal(err)
		}
	}
	dir := b.TempDir()
	path, piece := filepath.Join(dir, "image"), make([]byte, 1<<20)
	must(errors.Join(os.WriteFile(path, nil, 0o600), os.Truncate(path, 2*size)))
	image, err := nilfs.OpenImage(path, nilfs.ReadWrite)
	must(err)
	defer image.Close()
	must(nilfs.Format(image, nilfs.FormatOptions{}))
	v, err := nilfs.Open(image, nilfs.Options{})
	must(err)
	a, err := v.Present().Create(nilfs.RootIno, "f", nilfs.NewFile{Mode: 0o100644})
	must(err)
	for off := int64(0); off < size; off += int64(len(piece)) {
		_, err := v.Present().WriteAt(a.Ino, piece, off)
		must(err)
	}
	must(v.Close())
	table, err := os.Create(filepath.Join(dir, "sums"))
	must(err)
	defer table.Close()
	for _, name := range []string{"unchecked", "no table yet", "checked"} {
		b.Run(name, func(b *testing.B) {
			o := nilfs.Options{ReadOnly: true}
			if b.SetBytes(size); name != "unchecked" {
				o.Checksums = table
			}
			for b.Loop() {
				if name == "no table yet" {
					must(table.Truncate(0))
				}
				v, err := nilfs.Open(image, o)
				for off := int64(0); err == nil && off < size; off += int64(len(piece)) {
					_, err = v.Present().ReadAt(a.Ino, piece, off)
				}
				must(errors.Join(err, v.Close()))
			}
		})
	}
}

// flipIn damages the block that has some bytes.
func flipIn(t *testing.T, dev nilfs.Device, text string) {
	all := make([]byte, 2<<20)
	_, err := dev.ReadAt(all, 0)
	ok(t, err)
	flip(t, dev, int64(bytes.LastIndex(all, []byte(text))), 0)
}

func TestDamageStopsNoOtherChange(t *testing.T) {
	dev, o := formatted(t, 16<<20, nilfs.FormatOptions{}), nilfs.Options{Manual: true, Checksums: memdev.New(tableBytes)}
	v := open(t, dev, o)
	short, gone := create(t, v, "short", []byte("soon rotten")), create(t, v, "gone", nil)
	ok(t, v.Present().SetXAttr(short, "user.k", strings.Repeat("x", 5000)))
	ok(t, v.Present().SetXAttr(gone, "user.k", "rotten value"))
	// An editor deletes a file as the kernel does, with no regard to the store.
	editor, err := v.Edit(0)
	ok(t, err)
	ok(t, errors.Join(editor.Detach(nilfs.RootIno, "gone"), editor.Delete(gone), editor.Commit(false)))
	create(t, v, "later", nil)
	ok(t, v.Close())
	flipIn(t, dev, "soon rotten")
	flipIn(t, dev, "rotten value")

	v = open(t, dev, o)
	write(t, v, short, make([]byte, 4096), 0)
	refused(t, v.Present().SetXAttr(short, "user.new", "v"), nilfs.ErrCorrupt)
	ok(t, v.Present().SweepStore(t.Context()))
	create(t, v, "still writable", nil)
	ok(t, v.Close())
}
