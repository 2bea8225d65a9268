package gc

import (
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

var epoch = time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)

func drop(list []nilfs.Checkpoint, nos []nilfs.CheckpointNo) []nilfs.Checkpoint {
	return slices.DeleteFunc(list, func(cp nilfs.Checkpoint) bool { return slices.Contains(nos, cp.No) })
}

// before gives the newest checkpoint that is surely no later than a moment.
func before(list []nilfs.Checkpoint, moment time.Time) (found nilfs.Checkpoint) {
	for _, cp := range list {
		if cp.Time.Before(moment) {
			found = cp
		}
	}
	return found
}

// checkGaps demands that going back to any moment of a window lands on the
// checkpoint that it would have without thinning, or within a tenth of its age.
func checkGaps(t *rapid.T, all, kept []nilfs.Checkpoint, now time.Time, window time.Duration) {
	moments := []time.Time{now.Add(-window)}
	for _, cp := range all {
		moments = append(moments, cp.Time, cp.Time.Add(time.Second))
	}
	for _, moment := range moments {
		age := now.Sub(moment)
		if want, got := before(all, moment), before(kept, moment); window > 0 && age <= window && got.No != want.No && moment.Sub(got.Time) > age/10 {
			t.Fatalf("%v ago leads to checkpoint %d, %v earlier, in place of %d", age, got.No, moment.Sub(got.Time), want.No)
		}
	}
}

func TestRetention(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		history := time.Duration(rapid.IntRange(0, 20_000).Draw(t, "history")) * time.Second
		minHistory := time.Duration(rapid.Int64Range(0, int64(history/time.Second)).Draw(t, "minHistory")) * time.Second
		var all, kept []nilfs.Checkpoint
		now, snapshots := epoch, 0
		count := rapid.SampledFrom([]int{2, 50, 400}).Draw(t, "count")
		for i, pause := range rapid.SliceOfN(rapid.SampledFrom([]int{5, 0, 1, 5, 5, 60, 3000}), count, count).Draw(t, "pauses") {
			cp := nilfs.Checkpoint{No: nilfs.CheckpointNo(i + 1), Time: now, Snapshot: i%37 == 11}
			if cp.Snapshot {
				snapshots++
			}
			all, now = append(all, cp), now.Add(time.Duration(pause)*time.Second)
			kept = append(kept, cp)
			kept = drop(kept, newTimeline(kept, now).expired(history))
		}
		checkGaps(t, all, kept, now, history)
		outside := slices.DeleteFunc(slices.Clone(kept), func(cp nilfs.Checkpoint) bool {
			return cp.Snapshot || now.Sub(cp.Time) <= history
		})
		if len(outside) > 1 {
			t.Fatalf("%d checkpoints are older than the history", len(outside))
		}

		kept = drop(kept, numbers(newTimeline(kept, now).ranked(minHistory)))
		checkGaps(t, all, kept, now, minHistory)
		if kept[len(kept)-1] != all[len(all)-1] {
			t.Fatal("the newest checkpoint went")
		}
		if left := slices.DeleteFunc(kept, func(cp nilfs.Checkpoint) bool { return !cp.Snapshot }); len(left) != snapshots {
			t.Fatalf("%d of %d snapshots are left", len(left), snapshots)
		}
	})
}

func everyFiveSeconds(start time.Time, span time.Duration, list []nilfs.Checkpoint) []nilfs.Checkpoint {
	for d := time.Duration(0); d < span; d += 5 * time.Second {
		list = append(list, nilfs.Checkpoint{No: nilfs.CheckpointNo(len(list) + 1), Time: start.Add(d)})
	}
	return list
}

func TestADayIsThinnedToAFewCheckpoints(t *testing.T) {
	list := everyFiveSeconds(epoch, 24*time.Hour, nil)
	if left := len(list) - len(newTimeline(list, epoch.Add(24*time.Hour)).expired(24*time.Hour)); left > 150 {
		t.Errorf("%d checkpoints are left", left)
	}
}

func TestAnAgelessCheckpointGoesOnlyForRoom(t *testing.T) {
	const base = 7
	line := newTimeline(everyFiveSeconds(epoch, time.Hour, nil), epoch.Add(time.Hour))
	line.entries[base-1].rank = Rank{Class: Unusual, Ageless: true}
	if expired := line.expired(time.Minute); slices.Contains(expired, base) || !slices.Contains(expired, base+1) {
		t.Error("it does not outlast its neighbours")
	}
	if !slices.Contains(numbers(line.ranked(0)), base) {
		t.Error("it never gives way")
	}
}

func TestHistorySurvivesJumpsOfTheClock(t *testing.T) {
	const year = 365 * 24 * time.Hour
	for name, offsets := range map[string][3]time.Duration{"ahead and back": {0, year, 0}, "back": {year, year, 0}} {
		var list []nilfs.Checkpoint
		for i, offset := range offsets {
			list = everyFiveSeconds(epoch.Add(offset+time.Duration(i)*time.Hour), time.Hour, list)
		}
		perHour := nilfs.CheckpointNo(len(list) / 3)
		kept := drop(list, newTimeline(list, epoch.Add(3*time.Hour)).expired(24*time.Hour))
		var counts [3]int
		for _, cp := range kept {
			counts[(cp.No-1)/perHour]++
		}
		if slices.Min(counts[:]) < 3 || len(kept) > 150 {
			t.Errorf("%s: the three hours keep %v checkpoints", name, counts)
		}
	}
}
