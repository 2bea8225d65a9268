// Package schedule takes VolumeSnapshots of claims by a schedule, and deletes them again.
//
// It keeps no state. A snapshot's name follows from its claim and its period, so any number
// of controllers make it once. Each says itself when it expires, so a schedule that is
// mistyped or removed, or a claim that is deleted, changes nothing about those that exist.
package schedule

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/api/when"
)

const (
	day = 24 * time.Hour
	// most bounds the snapshots that one schedule keeps.
	most = 1000
)

// Schedule has its rules with the shortest period first. The empty one takes no snapshots.
type Schedule []rule

// rule has one snapshot taken in every period, and kept from the period's start on.
type rule struct{ period, keep time.Duration }

var (
	separator   = regexp.MustCompile(`\s*(?:[,;\n]\s*(?:and\s)?|\sand\s)\s*`)
	rulePattern = regexp.MustCompile(`^(?:(hourly|daily|weekly|monthly)|every (.+?)) for (.+)$`)
	spanPattern = regexp.MustCompile(`^(?:(an?|one|\d+) ?)?(minute|hour|day|week|month|year)s?$`)
	adverbs     = map[string]string{"hourly": "hour", "daily": "day", "weekly": "week", "monthly": "month"}
	spans       = map[string]time.Duration{"minute": time.Minute, "hour": time.Hour, "day": day, "week": 7 * day, "month": 30 * day, "year": 365 * day}
)

var errForm = errors.New(`allowed is none, or rules such as "hourly for a day, daily for a month" or "every 15m for 6h"`)

// Parse reads a schedule as people write it.
func Parse(text string) (s Schedule, _ error) {
	text = strings.Trim(strings.ToLower(text), " \t\r\n.,;")
	if text == "none" {
		return nil, nil
	}
	var count time.Duration
	for _, part := range separator.Split(text, -1) {
		m := rulePattern.FindStringSubmatch(strings.Join(strings.Fields(part), " "))
		if m == nil {
			return nil, errForm
		}
		period, periodErr := parseSpan(cmp.Or(adverbs[m[1]], m[2]))
		keep, keepErr := parseSpan(m[3])
		switch err := cmp.Or(periodErr, keepErr); {
		case err != nil:
			return nil, err
		case period < time.Minute || period%time.Minute != 0:
			return nil, fmt.Errorf("the period of %.40q is no whole number of minutes", part)
		case keep < period:
			return nil, fmt.Errorf("%.40q keeps a snapshot for less than its period; note that m stands for minutes", part)
		}
		s, count = append(s, rule{period, keep}), count+keep/period
	}
	if count > most {
		return nil, fmt.Errorf("it would keep %d snapshots: allowed are %d", int64(count), most)
	}
	slices.SortFunc(s, func(a, b rule) int { return cmp.Compare(a.period, b.period) })
	return s, nil
}

func parseSpan(text string) (time.Duration, error) {
	m := spanPattern.FindStringSubmatch(text)
	if m == nil {
		return when.ParseDuration(text)
	}
	if m[1] == "" || m[1][0] > '9' {
		return spans[m[2]], nil
	}
	count, err := strconv.ParseInt(m[1], 10, 64)
	if err != nil || count > int64(100*spans["year"]/spans[m[2]]) {
		return 0, fmt.Errorf("%.40q is too long", text)
	}
	return time.Duration(count) * spans[m[2]], nil
}

// taken is one of a claim's scheduled snapshots.
type taken struct{ period, expires time.Time }

// due gives the snapshot that is to be taken now, if one is. It serves all the rules that lack one for their period.
func (s Schedule) due(existing []taken, now time.Time) (next taken, due bool) {
	for _, r := range s {
		start := now.Truncate(r.period).UTC()
		if start.After(next.period) {
			next.period = start
		}
		expires := start.Add(r.keep)
		served := slices.ContainsFunc(existing, func(t taken) bool { return !t.period.Before(start) && !t.expires.Before(expires) })
		if !served && expires.After(next.expires) {
			next.expires, due = expires, true
		}
	}
	return next, due && !slices.ContainsFunc(existing, func(t taken) bool { return t.period.Equal(next.period) })
}
