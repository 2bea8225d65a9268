package kernel

import (
	"cmp"
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/check"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

// TestRepair damages what the kernel wrote. After the repair the kernel must
// read the same, write, and clean every segment.
func TestRepair(t *testing.T) {
	if !inVM(t) {
		return
	}
	for _, blockSize := range []int{1024, 4096} {
		t.Run(fmt.Sprint(blockSize), func(t *testing.T) { repairAndGoOn(t, blockSize) })
	}
}

func repairAndGoOn(t *testing.T, blockSize int) {
	img := blankImage(t, 48<<20)
	img.mkfs(t, blockSize, 512<<10/blockSize)
	img.stopClock(t)
	m := img.mount(t, 0)
	d := directory(m.dir)
	must(t, os.Mkdir(d.path("/dir"), 0o755))
	for i := range 40 {
		put(t, d, fmt.Sprint("/dir/", i), noise(i, 300*i))
	}
	put(t, d, "/big", noise(1, 2<<20))
	snapshots := map[nilfs.CheckpointNo]manifest{}
	snapshots[snapshot(t, m)] = d.manifest(t)
	must(t, d.write("/big", noise(2, 10_000), 1<<20))
	put(t, d, "/dir/late", noise(3, 5000))
	try(m.Sync()).in(t)
	want := d.manifest(t)
	m.done()

	t.Log("a B-tree node, a block of the DAT, a superblock and the mark of an error")
	img.zeroNewest(t, func(b ondisk.BlockInfo) bool { return b.Ino == want["/big"].Ino && b.Node })
	img.zeroNewest(t, func(b ondisk.BlockInfo) bool { return b.Ino == ondisk.DATIno && !b.Node && b.Offset > 1 })
	sb := img.newerSuperblock(t)
	sb.State |= ondisk.StateError
	img.writeAt(t, sb.Encode(), ondisk.SecondSuperblockOffset(int64(sb.DeviceSize)))
	img.writeAt(t, make([]byte, ondisk.SuperblockSize), ondisk.SuperblockOffset)
	img.repair(t)
	readBoth(t, img, snapshots).mustEqual(t, want, "the repair changed the present")

	t.Log("a directory, and the newest checkpoint")
	img.zeroNewest(t, func(b ondisk.BlockInfo) bool { return b.Ino == want["/dir"].Ino && b.Offset == 0 && !b.Node })
	img.repair(t)
	want = readBoth(t, img, snapshots)
	if found := want[fmt.Sprint("/lost+found/#", want["/dir/39"].Ino+2)]; found.Size != 5000 {
		t.Fatalf("lost+found does not have the late file: %v", slices.Sorted(maps.Keys(want)))
	}
	v, done := img.open(t, nilfs.Options{Manual: true})
	put(t, engine{v.Present()}, "/never-landed", noise(4, 1000))
	done()
	sb = img.newerSuperblock(t)
	img.writeAt(t, make([]byte, blockSize), sb.Geometry().Offset(sb.LastLog))
	img.repair(t)
	readBoth(t, img, snapshots).mustEqual(t, want, "the present is not the last whole checkpoint")

	m = img.mount(t, 0)
	d = directory(m.dir)
	must(t, d.write("/big", noise(5, 1<<20), 500_000))
	put(t, d, "/lost+found/new", noise(6, 100_000))
	must(t, d.remove("/dir/7"))
	snapshots[snapshot(t, m)] = d.manifest(t)
	collect(t, m)
	want = d.manifest(t)
	m.done()
	img.fsck(t)
	readBoth(t, img, snapshots).mustEqual(t, want, "cleaning changed the present")
}

func (img image) repair(t *testing.T) {
	t.Helper()
	dev := try(nilfs.OpenImage(string(img), nilfs.ReadWrite)).in(t)
	defer release(t, dev.Close)()
	o := try(check.Repair(t.Context(), dev)).in(t)
	if len(o.Before.Problems) == 0 || len(o.After.Problems) > 0 {
		t.Fatalf("before: %v\nafter: %v", o.Before.Problems, o.After.Problems)
	}
	if notes := img.fsck(t); strings.Contains(notes, "error") {
		t.Errorf("fsck notes %s", notes)
	}
}

func (img image) writeAt(t *testing.T, p []byte, offset int64) {
	f := try(os.OpenFile(string(img), os.O_WRONLY, 0)).in(t)
	defer release(t, f.Close)()
	try(f.WriteAt(p, offset)).in(t)
}

func (img image) newerSuperblock(t *testing.T) ondisk.Superblock {
	first := img.superblock(t, ondisk.SuperblockOffset)
	if second := img.superblock(t, ondisk.SecondSuperblockOffset(int64(first.DeviceSize))); second.LastCheckpoint > first.LastCheckpoint {
		return second
	}
	return first
}

// zeroNewest zeroes the block that was written last, of those that match.
func (img image) zeroNewest(t *testing.T, match func(ondisk.BlockInfo) bool) {
	sb := img.newerSuperblock(t)
	g := sb.Geometry()
	var newest ondisk.BlockInfo
	var seq nilfs.Seq
	summary := make([]byte, 16*g.BlockSize)
	for no := range nilfs.SegmentNo(g.Segments) {
		for at, end := g.SegmentRange(no); at < end; {
			img.readAt(t, summary, g.Offset(at))
			log, err := g.DecodeSummary(summary, at)
			if err != nil {
				break
			}
			infos, _ := g.DecodeBlockInfos(nil, summary, log, at)
			for _, b := range infos {
				if match(b) && cmp.Or(cmp.Compare(b.Checkpoint, newest.Checkpoint), cmp.Compare(log.Seq, seq)) >= 0 {
					newest, seq = b, log.Seq
				}
			}
			at += nilfs.BlockNo(log.Blocks)
		}
	}
	if newest.Block == 0 {
		t.Fatal("no block matches")
	}
	img.writeAt(t, make([]byte, g.BlockSize), g.Offset(newest.Block))
}
