package kernel

import (
	"math"
	"os"
	"slices"
	"testing"
	"time"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

func (s subject) segmentsWith(t *testing.T, flags ondisk.SegmentFlags) (list []nilfs.Segment) {
	for segment, err := range nilfs.AllSegments(s) {
		if must(t, err); segment.Flags == flags {
			list = append(list, segment)
		}
	}
	return list
}

const activeFlags = ondisk.SegmentActive | ondisk.SegmentDirty

func testSegments(t *testing.T, s subject) {
	put(t, s.files, "/file", noise(0, 5*contractSegment))
	try(s.Sync()).in(t)
	clean, full, active := s.segmentsWith(t, 0), s.segmentsWith(t, ondisk.SegmentDirty), s.segmentsWith(t, activeFlags)
	stat := try(s.SegmentStat()).in(t)
	if len(active) != 2 || len(full) < 5 || stat.Segments != contractSegments || stat.Clean != uint64(len(clean)) ||
		stat.Dirty != uint64(len(full)+2) || time.Since(stat.WriteTime).Abs() > time.Hour {
		t.Fatalf("got %+v for %d clean, %d full and %d active segments", stat, len(clean), len(full), len(active))
	}
	if got := full[1]; got.Blocks < contractSegment/contractBlockSize-1 || time.Since(got.Time).Abs() > time.Hour {
		t.Errorf("a full segment is %+v", got)
	}
	for from, want := range map[nilfs.SegmentNo]int{0: contractSegments, contractSegments - 3: 3, contractSegments: 0, math.MaxUint64: 0} {
		if got := len(try(s.Segments(from, math.MaxInt)).in(t)); got != want {
			t.Errorf("%d segments from %d on, want %d", got, from, want)
		}
	}
	const aside = ondisk.SegmentDirty | ondisk.SegmentError
	wantError(t, "flagging an active segment", s.SetSegmentFlags(active[0].No, aside), nilfs.ErrBusy)
	if s.SetSegmentFlags(contractSegments, aside) == nil {
		t.Error("a segment past the end took flags")
	}
	must(t, s.SetSegmentFlags(full[1].No, aside))
	try(s.Sync()).in(t)
	full[1].Flags = aside
	sameList(t, "set aside", s.segmentsWith(t, aside), full[1:2])
	sameList(t, "on disk", try(s.onDisk(t).Segments(full[1].No, 1)).in(t), full[1:2])
}

func testSettling(t *testing.T, s subject) {
	// A device that has grown must not take the file system along.
	must(t, os.Truncate(string(s.img), 2*contractBytes))
	s.resized()
	put(t, s.files, "/file", noise(0, 5*contractSegment))
	must(t, s.Settle())
	stat, newest := try(s.SegmentStat()).in(t), try(s.CheckpointStat()).in(t).Newest
	for _, offset := range []int64{ondisk.SuperblockOffset, ondisk.SecondSuperblockOffset(contractBytes)} {
		if sb := s.img.superblock(t, offset); stat.Protected < 5 || stat.Protected != sb.LastSeq || sb.LastCheckpoint != newest {
			t.Errorf("got %+v and checkpoint %d, with a superblock at checkpoint %d in sequence %d", stat, newest, sb.LastCheckpoint, sb.LastSeq)
		}
	}
	s.mustHaveSize(t, contractBytes)
	must(t, os.Truncate(string(s.img), contractBytes))
	s.resized()
	s.mustHold(t, "/file", noise(0, 5*contractSegment))
}

// plan works out a pass that keeps what the listed checkpoints hold.
func (s subject) plan(t *testing.T, victims []nilfs.Segment) (pass nilfs.Pass) {
	sb := s.img.superblock(t, ondisk.SuperblockOffset)
	g := sb.Geometry()
	var files, dat []ondisk.BlockInfo
	var vblocks []nilfs.VBlockNo
	for _, victim := range victims {
		pass.Segments = append(pass.Segments, victim.No)
		at, _ := g.SegmentRange(victim.No)
		data := make([]byte, int(victim.Blocks)*g.BlockSize)
		for s.img.readAt(t, data, g.Offset(at)); len(data) > 0; {
			log := try(g.DecodeSummary(data, at)).in(t)
			for _, b := range try(g.DecodeBlockInfos(nil, data, log, at)).in(t) {
				if b.Ino == ondisk.DATIno {
					dat = append(dat, b)
				} else {
					files, vblocks = append(files, b), append(vblocks, b.VBlock)
				}
			}
			data, at = data[log.Blocks*g.BlockSize:], at+nilfs.BlockNo(log.Blocks)
		}
	}
	kept := numbers(t, s.Checkpoints, 0, math.MaxInt)
	for i, e := range try(s.Lifetimes(vblocks)).in(t) {
		if e.Block != files[i].Block {
			t.Fatalf("%+v has the entry %+v", files[i], e)
		}
		if slices.ContainsFunc(kept, func(no nilfs.CheckpointNo) bool { return e.Start <= no && no < e.End }) {
			pass.Move = append(pass.Move, files[i])
		} else {
			pass.Free = append(pass.Free, vblocks[i])
		}
	}
	slices.Sort(pass.Free)
	for i, place := range try(s.LocateDAT(dat)).in(t) {
		if place == dat[i].Block {
			pass.Move = append(pass.Move, dat[i])
		}
	}
	return pass
}

// clean empties every finished segment.
func (s subject) clean(t *testing.T) nilfs.Pass {
	must(t, s.Settle())
	pass := s.plan(t, s.segmentsWith(t, ondisk.SegmentDirty))
	must(t, s.CleanSegments(pass))
	for where, c := range map[string]nilfs.Control{"in use": s, "on disk": s.onDisk(t)} {
		for _, no := range pass.Segments {
			if got := try(c.Segments(no, 1)).in(t)[0]; got.Flags != 0 {
				t.Fatalf("a victim is %+v %s", got, where)
			}
		}
	}
	return pass
}

func testCleaning(t *testing.T, s subject) {
	const size = 2 << 20
	put(t, s.files, "/still", noise(9, size))
	put(t, s.files, "/file", noise(0, size))
	kept := snapshot(t, s)
	for seed := 1; seed <= 2; seed++ {
		must(t, s.files.write("/file", noise(seed, size), 0))
		try(s.Sync()).in(t)
	}
	wantError(t, "thinning", s.DeleteCheckpoints(numbers(t, s.Checkpoints, 0, 100)), nilfs.ErrBusy)
	before := try(s.SegmentStat()).in(t)
	pass := s.clean(t)
	for what, match := range map[string]func(ondisk.BlockInfo) bool{
		"a node":       func(b ondisk.BlockInfo) bool { return b.Ino != ondisk.DATIno && b.Node },
		"the DAT":      func(b ondisk.BlockInfo) bool { return b.Ino == ondisk.DATIno && !b.Node },
		"a DAT's node": func(b ondisk.BlockInfo) bool { return b.Ino == ondisk.DATIno && b.Node },
	} {
		if !slices.ContainsFunc(pass.Move, match) {
			t.Errorf("the pass moved no block of %s", what)
		}
	}
	if after := try(s.SegmentStat()).in(t); len(pass.Free) < size/contractBlockSize || after.Clean < before.Clean+10 {
		t.Errorf("freeing %d blocks led from %+v to %+v", len(pass.Free), before, after)
	}
	// The second pass moves what the first one wrote, into its victims.
	put(t, s.files, "/after", noise(3, size))
	s.clean(t)
	s.mustHold(t, "/still", noise(9, size))
	s.mustHold(t, "/file", noise(2, size))
	past := try(s.onDisk(t).At(kept)).in(t)
	defer past.Close()
	if !slices.Equal(try(engine{past}.read("/file")).in(t), noise(0, size)) {
		t.Error("the snapshot has changed")
	}
}

func (s subject) mustHaveSize(t *testing.T, size int64) {
	t.Helper()
	want := uint64(size / contractSegment)
	for _, offset := range []int64{ondisk.SuperblockOffset, ondisk.SecondSuperblockOffset(size)} {
		if sb := s.img.superblock(t, offset); sb.Segments != want {
			t.Errorf("the superblock at %d gives %d segments, want %d", offset, sb.Segments, want)
		}
	}
	if stat := try(s.SegmentStat()).in(t); stat.Segments != want || stat.Clean+stat.Dirty != want {
		t.Errorf("got %+v, want %d segments", stat, want)
	}
}

func testGrowing(t *testing.T, s subject) {
	const size = contractBytes + 100*contractSegment
	if s.Resize(size) == nil {
		t.Fatal("the file system outgrew its device")
	}
	must(t, os.Truncate(string(s.img), size))
	s.resized()
	must(t, s.Resize(size))
	must(t, s.Resize(size))
	s.mustHaveSize(t, size)
	must(t, s.PreferSegments(contractBytes, size))
	must(t, s.Settle()) // which must keep the preference
	put(t, s.files, "/file", noise(0, 10*contractSegment))
	try(s.Sync()).in(t)
	if active := s.segmentsWith(t, activeFlags); active[0].No < contractSegments {
		t.Errorf("writing goes on in %+v, outside the preferred segments", active)
	}
	s.mustHold(t, "/file", noise(0, 10*contractSegment))
}

func testShrinking(t *testing.T, s subject) {
	const size = contractBytes - 100*contractSegment
	must(t, s.PreferSegments(size, contractBytes))
	put(t, s.files, "/file", noise(0, 10*contractSegment))
	try(s.Sync()).in(t)
	wantError(t, "cutting off segments in use", s.Resize(size), nilfs.ErrBusy)
	for _, size := range []int64{-1, 0, 3 * contractSegment} {
		if s.Resize(size) == nil {
			t.Fatalf("the file system shrank to %d bytes", size)
		}
	}
	must(t, s.PreferSegments(0, size))
	put(t, s.files, "/filler", noise(1, 3*contractSegment))
	s.clean(t)
	must(t, s.Resize(size))
	must(t, os.Truncate(string(s.img), size))
	s.resized()
	s.mustHaveSize(t, size)
	put(t, s.files, "/after", noise(2, 3*contractSegment))
	must(t, s.Settle())
	s.mustHaveSize(t, size)
	s.mustHold(t, "/file", noise(0, 10*contractSegment))
}
