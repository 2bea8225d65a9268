package when

import (
	"errors"
	"sort"
	"strings"
	"testing"
	"time"
	_ "time/tzdata"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

var now = time.Date(2026, 3, 1, 12, 0, 0, 0, time.UTC)

func berlin(t *testing.T) *time.Location {
	t.Helper()
	zone, err := time.LoadLocation("Europe/Berlin")
	if err != nil {
		t.Fatal(err)
	}
	return zone
}

func TestMomentsAsPeopleTypeThem(t *testing.T) {
	for want, texts := range map[string][]string{
		"2026-03-01T10:01:00Z": {
			"2026-03-01T10:01:00Z", "2026-03-01t10:01:00z", " 2026-03-01  10:01 UTC ", "2026-03-01T11:01:00+01:00",
			"2026-03-01 05:01:00 -0500", "2026-03-01 15:31+05:30", "2026-03-01 15:31 +530", "2026-03-01 12:01+02", "2026-03-01 12:01 GMT+2",
			"2026-03-01 11:01", "11:01", "10:01:00Z", "119m", "1h59m", "1 hour 59 minutes ago", "1 hour and 59 min ago", "7140S",
			"11:01am", "11:01 A.M.", "2026-03-01 3:31 pm +05:30", "today 11:01", "@1772359260", "-119m", "now-1h59m",
			"Sun Mar  1 10:01:00 UTC 2026", "Sun Mar  1 11:01:00 CET 2026", "Sun Mar  1 10:01:00 AM UTC 2026", "Sun 01 Mar 2026 11:01:00 AM CET",
			"Sun  1 Mar 10:01:00 GMT 2026", "Sun Mar  1 13:01:00 +03 2026", "Sun, 01 Mar 2026 05:01:00 -0500", "Sun Mar 1 11:01:00 2026 +0100",
			"2026-03-01 10:01:00 +0000 UTC", "2026-03-01 11:01:00 +0100 CET m=+0.000012",
		},
		"2026-03-01T10:01:00.5Z": {"2026-03-01T10:01:00.5Z", "2026-03-01T10:01:00,500Z"},
		"2026-03-01T11:50:00Z":   {"10m", "-10m", "10m ago", "10 min ago", "10 Minutes"},
		"2026-03-01T10:30:00Z":   {"1h30m", "1.5h", "1h, 30m"},
		"2026-03-01T11:00:00Z":   {"an hour ago", "12pm"},
		"2026-02-28T12:00:00Z":   {"yesterday", "a day ago", "Yesterday at 1pm", "yesterday 13:00"},
		"2026-02-27T12:00:00Z":   {"2d", "2 days ago"},
		"2026-02-28T23:00:00Z":   {"2026-03-01", "12am"},
		"2025-07-01T07:05:00Z":   {"2025-07-01 9:05"},
	} {
		for _, text := range texts {
			w, err := Parse(text, berlin(t))
			if err != nil {
				t.Errorf("%q: %v", text, err)
				continue
			}
			if got, err := w.moment(now); err != nil || got.UTC().Format(time.RFC3339Nano) != want {
				t.Errorf("%q is %v, %v; want %s", text, got.UTC(), err, want)
			}
		}
	}
}

func TestRefusalsGiveTheReason(t *testing.T) {
	for reason, texts := range map[string][]string{
		"use a time":     {"", "ago", "10", "today", "+10m", "-10m ago", "13pm", "@", "10 months", "10m hence", "99999999999d", "Z", "2026-03-01 10:01 CET"},
		"whole number":   {"cp:", "cp:0", "cp:-1", "cp:1x", "cp:99999999999999999999"},
		"no such":        {"2026-02-30 10:00Z", "2026-03-01 24:00Z", "10:61"},
		"is a Sunday":    {"Mon Mar  1 10:01:00 UTC 2026"},
		"cannot be told": {"Sun Mar  1 10:01:00 CST 2026"},
		"no zone has":    {"2026-03-01 10:00+25:00"},
		"put forward":    {"2026-03-29 02:30"},
		"+02:00 or +01:": {"2025-10-26 02:30"},
	} {
		for _, text := range texts {
			if _, err := Parse(text, berlin(t)); !errors.Is(err, ErrInvalid) || !strings.Contains(err.Error(), reason) {
				t.Errorf("%q: %v; want ErrInvalid with %q", text, err, reason)
			}
		}
	}
	for _, text := range []string{"2026-03-01 10:01", "2026-03-01", "10:01"} {
		if _, err := Parse(text, nil); !errors.Is(err, ErrInvalid) || !strings.Contains(err.Error(), "no time zone") {
			t.Errorf("%q in an annotation: %v", text, err)
		}
	}
}

func TestDurations(t *testing.T) {
	for text, want := range map[string]time.Duration{
		"0": 0, "0s": 0, "90s": 90 * time.Second, "1h30m": 90 * time.Minute, "7 Days": 7 * day,
		"": -1, "5": -1, "-1h": -1, "1h ago": -1,
	} {
		if got, err := ParseDuration(text); got != max(want, 0) || (err != nil) != (want < 0) {
			t.Errorf("%q is %v, %v; want %v", text, got, err, want)
		}
	}
}

type history struct {
	nilfs.Control
	list  []nilfs.Checkpoint
	calls int
}

// newHistory numbers checkpoints 10, 20 and so on, and dates them the given seconds before now.
func newHistory(ages ...int) *history {
	h := &history{}
	for i, age := range ages {
		h.list = append(h.list, nilfs.Checkpoint{No: nilfs.CheckpointNo(10 * (i + 1)), Time: now.Add(-time.Duration(age) * time.Second)})
	}
	return h
}

func (h *history) Checkpoints(from nilfs.CheckpointNo, limit int) ([]nilfs.Checkpoint, error) {
	h.calls++
	rest := h.list[sort.Search(len(h.list), func(i int) bool { return h.list[i].No >= from }):]
	return rest[:min(limit, len(rest))], nil
}

func (h *history) CheckpointStat() (nilfs.CheckpointStat, error) {
	return nilfs.CheckpointStat{Newest: h.list[len(h.list)-1].No}, nil
}

func resolve(t *testing.T, h *history, text string) (nilfs.CheckpointNo, error) {
	t.Helper()
	w, err := Parse(text, nil)
	if err != nil {
		t.Fatal(err)
	}
	cp, err := w.Nearest(h, now)
	return cp.No, err
}

func TestResolve(t *testing.T) {
	for _, c := range []struct {
		name string
		ages []int
		text string
		want nilfs.CheckpointNo
	}{
		{"by number", []int{90, 60, 30}, "CP:20", 20},
		{"between two", []int{90, 60, 30}, "45s", 20},
		{"the same second may hold later changes", []int{90, 60, 30}, "59.5s", 10},
		{"the next second cannot", []int{90, 60, 30}, "59s", 20},
		{"the newest of one second", []int{90, 60, 60, 30}, "45s", 30},
		{"idle since", []int{90, 60, 30}, "1s", 30},
		{"an age of nothing is the present", []int{90, 60, 0}, "0s", 30},
		{"and so is now", []int{90, 60, 0}, " Now ", 30},
		{"after the clock ran ahead", []int{90, -9000, -9001, 60, 30}, "45s", 40},
		{"before the clock fell behind", []int{90, 60, 30, 9001, 9000, 10}, "45s", 20},
	} {
		if got, err := resolve(t, newHistory(c.ages...), c.text); err != nil || got != c.want {
			t.Errorf("%s: %d, %v; want %d", c.name, got, err, c.want)
		}
	}
}

func TestOutOfRangeGivesTheRange(t *testing.T) {
	const want = "available: 2026-03-01T11:58:31Z to 2026-03-01T12:00:00Z, or cp:10 to cp:30"
	for _, text := range []string{"90s", "2026-03-01T12:00:01Z", "cp:15", "cp:31"} {
		if _, err := resolve(t, newHistory(90, 60, 30), text); !errors.Is(err, ErrOutOfRange) || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: %v", text, err)
		}
	}
}

func TestLongHistoryTakesFewCalls(t *testing.T) {
	ages := make([]int, 150_000)
	for i := range ages {
		ages[i] = len(ages) - i
	}
	h := newHistory(ages...)
	if got, err := resolve(t, h, "1000s"); err != nil || got != 1_490_000 || h.calls > 300 {
		t.Errorf("%d, %v, after %d calls", got, err, h.calls)
	}
}
