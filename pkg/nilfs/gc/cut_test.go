package gc_test

import (
	"slices"
	"testing"
	"time"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/gc"
)

// versions rewrites a file once for each rank, an hour apart, and ranks the checkpoints.
func (b *bench) versions(size int64, ranks ...gc.Rank) (nos []nilfs.CheckpointNo) {
	f, byNo := b.create("f"), map[nilfs.CheckpointNo]gc.Rank{}
	for i := range len(ranks) + 1 {
		_, err := f.WriteAt(make([]byte, size), 0)
		must(b, err)
		if no := b.sync(); i < len(ranks) {
			byNo[no], nos = ranks[i], append(nos, no)
		}
		b.now = b.now.Add(time.Hour)
	}
	b.Rank = func(no nilfs.CheckpointNo) gc.Rank { return byNo[no] }
	return nos
}

func (b *bench) has(no nilfs.CheckpointNo) bool {
	return slices.ContainsFunc(b.checkpoints(), func(cp nilfs.Checkpoint) bool { return cp.No == no })
}

func TestHistoryGivesWayByRank(t *testing.T) {
	b := newBench(t, 64*mib, nilfs.FormatOptions{}, gc.Config{History: 24 * time.Hour})
	// The oldest are worth most, so that age alone would give the opposite order.
	nos := b.versions(4*mib, gc.Rank{Class: gc.Held}, gc.Rank{Class: gc.Large}, gc.Rank{Class: gc.Unusual, Weight: 9},
		gc.Rank{Class: gc.Unusual, Weight: 1}, gc.Rank{Class: gc.Routine}, gc.Rank{})
	kept := len(nos)
	for _, c := range []struct {
		urgent bool
		left   int
	}{{false, 2}, {true, 0}} {
		for b.pass(gc.Goal{Bytes: mib, Urgent: c.urgent}).Progress() {
			for i, no := range nos {
				if i == kept-1 && !b.has(no) {
					kept--
				} else if b.has(no) != (i < kept) {
					t.Fatalf("checkpoint %d of %v went out of turn, with %d left", no, nos, kept)
				}
			}
		}
		if kept != c.left {
			t.Fatalf("urgent %t: %d are left, want %d", c.urgent, kept, c.left)
		}
	}
}

func TestOnlyHeldCheckpointsOutlastTheHistory(t *testing.T) {
	b := newBench(t, 16*mib, nilfs.FormatOptions{}, gc.Config{History: time.Minute})
	nos := b.versions(4096, gc.Rank{Class: gc.Large}, gc.Rank{Class: gc.Held})
	if b.pass(gc.Goal{}); b.has(nos[0]) || !b.has(nos[1]) {
		t.Errorf("of %v, left are %v", nos, b.checkpoints())
	}
}

func TestHistoryCountsFromTheLoss(t *testing.T) {
	b := newBench(t, 16*mib, nilfs.FormatOptions{}, gc.Config{History: time.Minute})
	// The volume was idle for long, with a checkpoint of the cleaner's after the last write.
	no := b.versions(4096, gc.Rank{Class: gc.Large, Lasted: b.now.Add(3*time.Hour - time.Second)}, gc.Rank{})[0]
	if b.pass(gc.Goal{}); !b.has(no) {
		t.Fatal("the landmark has expired with its loss a second old")
	}
	b.now = b.now.Add(time.Minute)
	if b.pass(gc.Goal{}); b.has(no) {
		t.Error("it has outlasted the history")
	}
}

func TestCrowdedVolumeIsReportedAndLosesNothing(t *testing.T) {
	b := newBench(t, 64*mib, nilfs.FormatOptions{}, gc.Config{History: 24 * time.Hour})
	nos, goal := b.versions(8*mib, gc.Rank{}, gc.Rank{}), gc.Goal{Bytes: 4 * mib, Urgent: true, KeepHistory: true}
	if r := b.pass(goal); !r.Crowded || r.Progress() || !b.has(nos[0]) {
		t.Fatalf("with only history to gain from: %+v", r)
	}
	must(t, b.v.DeleteCheckpoints(nos[:1]))
	if r := b.pass(goal); r.Crowded || len(r.Cleaned) == 0 || !b.has(nos[1]) {
		t.Errorf("with garbage to gain from: %+v", r)
	}
}
