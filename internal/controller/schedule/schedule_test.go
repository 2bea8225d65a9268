package schedule

import (
	"slices"
	"strings"
	"testing"
	"time"
)

func TestSchedulesAreReadAsPeopleWriteThem(t *testing.T) {
	usual := Schedule{{time.Hour, day}, {day, 30 * day}}
	for text, want := range map[string]Schedule{
		"hourly for a day, daily for a month":            usual,
		"Daily for one month and hourly for 24 hours.\n": usual,
		"every 1h for 1d; every day  for 30d":            usual,
		"every 15 minutes for 6h":                        {{15 * time.Minute, 6 * time.Hour}},
		" None ":                                         nil,
	} {
		if got, err := Parse(text); err != nil || !slices.Equal(got, want) {
			t.Errorf("%q gives %v, %v", text, got, err)
		}
	}
	for text, why := range map[string]string{
		"": "allowed is", "hourly": "allowed is", "0 * * * *": "allowed is", "daily for 1m": "m stands for minutes", "every 90s for a day": "whole number",
		"every minute for a week": "10080 snapshots", "daily for 99999999999 years": "too long",
	} {
		if got, err := Parse(text); err == nil || !strings.Contains(err.Error(), why) {
			t.Errorf("%q gives %v, %v; want an error that says %q", text, got, err, why)
		}
	}
}

func TestTheSnapshotsSettleAtWhatTheRulesSay(t *testing.T) {
	s := Schedule{{time.Hour, day}, {day, 30 * day}}
	var kept []taken
	start := time.Date(2026, 3, 1, 9, 40, 0, 0, time.UTC)
	now := start
	for ; now.Sub(start) < 40*day; now = now.Add(10 * time.Minute) {
		// The controller is down over one midnight.
		if since := now.Sub(start); since > 20*day && since < 20*day+20*time.Hour {
			continue
		}
		if next, due := s.due(kept, now); due {
			kept = append(kept, next)
		}
		kept = slices.DeleteFunc(kept, func(t taken) bool { return now.After(t.expires) })
	}
	days, hours := map[time.Time]bool{}, 0
	for _, k := range kept {
		if days[k.period.Truncate(day)] = true; now.Sub(k.period) < day {
			hours++
		}
	}
	// Today's first one serves both rules.
	if len(days) != 30 || hours != 24 || len(kept) != 30+24-1 {
		t.Errorf("%d snapshots cover %d days and %d hours", len(kept), len(days), hours)
	}
}
