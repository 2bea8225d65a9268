package nilfs_test

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"syscall"
	"testing"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/memdev"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

func mkdir(t testing.TB, v *nilfs.Volume, parent nilfs.Ino, name string) nilfs.Ino {
	t.Helper()
	a, err := v.Present().Create(parent, name, nilfs.NewFile{Mode: ondisk.ModeDir | 0o755})
	if err != nil {
		t.Fatal(err)
	}
	return a.Ino
}

// The mkfs of 2010 left inode 0 there.
func TestRootWhoseParentIsMissing(t *testing.T) {
	dev := formatted(t, smallVolume, nilfs.FormatOptions{})
	start := make([]byte, 64<<10)
	_, err := dev.ReadAt(start, 0)
	ok(t, err)
	const nameAt = 12 // in an entry
	entry := bytes.Index(start, []byte("\x02\x02..")) + 2 - nameAt
	sb, err := ondisk.DecodeSuperblock(start[ondisk.SuperblockOffset:][:ondisk.SuperblockSize])
	ok(t, err)
	g := sb.Geometry()
	log := start[g.Offset(sb.LastLog):]
	summary, err := g.DecodeSummary(log, sb.LastLog)
	ok(t, err)
	clear(start[entry:][:8])
	g.SealLog(log[:summary.Blocks*g.BlockSize], summary)
	_, err = dev.WriteAt(start, 0)
	ok(t, err)

	v := open(t, dev, nilfs.Options{Manual: true})
	if a, err := v.Present().Lookup(nilfs.RootIno, ".."); err != nil || a.Ino != nilfs.RootIno {
		t.Errorf("the root's parent is %d, %v", a.Ino, err)
	}
	outer := mkdir(t, v, nilfs.RootIno, "outer")
	mkdir(t, v, outer, "inner")
	ok(t, v.Present().Rename(outer, "inner", nilfs.RootIno, "moved", false))
	ok(t, v.Close())
	fsck(t, dev)
}

func TestLargeDirectoryAgreesWithAMap(t *testing.T) {
	_, v := fresh(t, 64<<20, nilfs.FormatOptions{BlockSize: 1024})
	file, random, present := create(t, v, "file", nil), rand.New(rand.NewPCG(1, 2)), map[string]bool{}
	dir := mkdir(t, v, nilfs.RootIno, "dir")
	for range 60_000 {
		name := fmt.Sprint(random.IntN(6000))
		switch _, err := v.Present().Lookup(dir, name); {
		case present[name]:
			ok(t, err)
			ok(t, v.Present().Unlink(dir, name))
		default:
			refused(t, err, syscall.ENOENT)
			_, err = v.Present().Link(dir, name, file)
			ok(t, err)
		}
		present[name] = !present[name]
	}
}

// attachChain puts directories inside each other, in pairs first, and counts the allocations.
func attachChain(t *testing.T, depth nilfs.Ino) float64 {
	_, v := fresh(t, 128<<20, nilfs.FormatOptions{BlockSize: 1024})
	e, err := v.Edit(0)
	ok(t, err)
	const first = ondisk.FirstUserIno
	for i := range depth {
		ok(t, e.Put(nilfs.Attr{Ino: first + i, Mode: ondisk.ModeDir}, ""))
	}
	for i := nilfs.Ino(1); i < depth; i += 2 {
		ok(t, e.Attach(first+i-1, "d", first+i))
	}
	next := nilfs.Ino(2)
	allocations := testing.AllocsPerRun(int(depth/2)-2, func() {
		ok(t, e.Attach(first+next-1, "d", first+next))
		next += 2
	})
	refused(t, e.Attach(first+depth-1, "loop", first), syscall.EINVAL)
	ok(t, e.Attach(nilfs.RootIno, "d", first))
	ok(t, e.Commit(false))
	return allocations
}

func TestAttachingCostsTheSameAtAnyDepth(t *testing.T) {
	if shallow, deep := attachChain(t, 100), attachChain(t, 1000); deep > 2*shallow {
		t.Errorf("each directory takes %v allocations in a chain of 100, and %v in one of 1000", shallow, deep)
	}
}

// BenchmarkLookupAcrossLargeDirectories looks for names in turn in directories of 500,000.
func BenchmarkLookupAcrossLargeDirectories(b *testing.B) {
	const names, perFile = 500_000, 30_000
	must := func(err error) {
		if err != nil {
			b.Fatal(err)
		}
	}
	dev := memdev.New(4 << 30)
	must(nilfs.Format(dev, nilfs.FormatOptions{}))
	v, err := nilfs.Open(dev, nilfs.Options{Manual: true})
	must(err)
	defer v.Abort()
	var dirs []nilfs.Ino
	for _, count := range []int{4, 5, 12, 20} {
		for len(dirs) < count {
			dir := mkdir(b, v, nilfs.RootIno, fmt.Sprint(len(dirs)))
			var a nilfs.Attr
			for i := range names {
				if i%perFile == 0 {
					a, err = v.Present().Create(dir, fmt.Sprint(i), nilfs.NewFile{Mode: ondisk.ModeRegular})
				} else {
					_, err = v.Present().Link(dir, fmt.Sprint(i), a.Ino)
				}
				must(err)
			}
			dirs = append(dirs, dir)
		}
		b.Run(fmt.Sprint(count), func(b *testing.B) {
			for i := 0; b.Loop(); i++ {
				_, err := v.Present().Lookup(dirs[i%count], fmt.Sprint(rand.IntN(names)))
				must(err)
			}
		})
	}
}
