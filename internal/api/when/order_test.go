package when

import (
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

func TestIndexChangesNoAnswer(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		h := &history{}
		indexed, last := History{Control: h, Order: &Order{}}, nilfs.Checkpoint{Time: now}
		t.Repeat(map[string]func(*rapid.T){
			"add": func(t *rapid.T) {
				for _, seconds := range rapid.SliceOf(rapid.SampledFrom([]int{0, 0, 1, 1, 1, 1, 2, 2, 5, 9, -7})).Draw(t, "steps") {
					last = nilfs.Checkpoint{No: last.No + 1, Time: last.Time.Add(time.Duration(seconds) * time.Second)}
					h.list = append(h.list, last)
				}
			},
			"thin": func(t *rapid.T) {
				h.list = slices.DeleteFunc(h.list, func(nilfs.Checkpoint) bool { return rapid.Bool().Draw(t, "gone") })
			},
			"": func(t *rapid.T) {
				moment := last.Time.Add(time.Duration(rapid.IntRange(-40, 2).Draw(t, "seconds")) * time.Second)
				want, _ := latestSettled(h, moment)
				if got, err := latestSettled(indexed, moment); got != want {
					t.Fatalf("got %v (%v), want %v", got, err, want)
				}
			},
		})
	})
}

func TestIndexSparesTheOldCheckpoints(t *testing.T) {
	h := newHistory(make([]int, 100_000)...)
	indexed := History{Control: h, Order: &Order{}}
	for range 2 {
		h.calls = 0
		if cp, err := latestSettled(indexed, now.Add(time.Second)); cp != h.list[len(h.list)-1] {
			t.Fatalf("got %v, %v", cp, err)
		}
	}
	if h.calls > 25 {
		t.Errorf("the second search took %d calls", h.calls)
	}
}
