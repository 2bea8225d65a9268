package when

import (
	"cmp"
	"fmt"
	"math"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

const forms = "use a time (2026-03-01T10:01:00Z), an age (90s, 10m, 2d, 10 min ago), a checkpoint (cp:42) or now"

var (
	// The groups are the date, hour, minute, second and zone.
	timePattern = regexp.MustCompile(`^(?:(\d{4}-\d\d-\d\d)[t _]?)?(?:(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))?)? ?(z|utc|gmt|(?:utc|gmt)?[+-]\d\d?(?::?\d\d)?)?$`)
	zonePattern = regexp.MustCompile(`([+-])(\d\d?):?(\d\d)?$`)
	agePattern  = regexp.MustCompile(`^(\d+(?:\.\d+)?) ?([a-z]+),? ?(?:and )?`)

	articlePattern = regexp.MustCompile(`^an? `)
	dayPattern     = regexp.MustCompile(`^(today|yesterday),? (?:at )?(\d\d?(?::| ?[ap]).*)$`)
	// The groups are what comes before, the hour, its minutes and seconds, a or p, and the rest.
	meridiemPattern = regexp.MustCompile(`^(|.*[ t_])(\d\d?)((?::\d\d){0,2}) ?([ap])\.?m\.?( .*|z|[+-].*|)$`)

	units = map[string]time.Duration{
		"ms": time.Millisecond,
		"s":  time.Second, "sec": time.Second, "secs": time.Second, "second": time.Second, "seconds": time.Second,
		"m": time.Minute, "min": time.Minute, "mins": time.Minute, "minute": time.Minute, "minutes": time.Minute,
		"h": time.Hour, "hr": time.Hour, "hrs": time.Hour, "hour": time.Hour, "hours": time.Hour,
		"d": day, "day": day, "days": day,
		"w": 7 * day, "week": 7 * day, "weeks": 7 * day,
	}
)

const day = 24 * time.Hour

// maxText is far above any real moment, which goes into records and messages.
const maxText = 128

// Parse reads a time, an age, cp:N or "now". A time without a zone is taken in local,
// and refused if local is nil: whoever wrote an annotation may be anywhere.
// A time without a date means today. Errors wrap ErrInvalid.
func Parse(text string, local *time.Location) (When, error) {
	if len(text) > maxText {
		return When{}, invalid(text, fmt.Sprintf("it has %d bytes, and the limit is %d", len(text), maxText))
	}
	w := When{text: text}
	s := normalize(text)
	if number, ok := strings.CutPrefix(s, "cp:"); ok {
		no, err := strconv.ParseUint(strings.TrimSpace(number), 10, 64)
		if err != nil || no == 0 {
			return When{}, invalid(text, "a checkpoint's number is a whole number from 1 up")
		}
		w.checkpoint = nilfs.CheckpointNo(no)
		return w, nil
	}
	if age, ok := parseAge(s); ok {
		w.present = age == 0
		w.moment = func(now time.Time) (time.Time, error) { return now.Add(-age), nil }
		return w, nil
	}
	if t, known, err := parsePrinted(text, s, local); known {
		w.moment = func(time.Time) (time.Time, error) { return t, nil }
		return w, err
	}
	daysBack := 0
	if m := dayPattern.FindStringSubmatch(s); m != nil {
		if s = m[2]; m[1] == "yesterday" {
			daysBack = 1
		}
	}
	m := timePattern.FindStringSubmatch(to24Hours(s))
	if m == nil || m[1]+m[2] == "" {
		return When{}, invalid(text, forms)
	}
	var err error
	if w.moment, err = parseTime(text, m, local, daysBack); err != nil {
		return When{}, err
	}
	return w, nil
}

// parseAge takes "yesterday" for this time of that day, as date(1) does.
func parseAge(s string) (time.Duration, bool) {
	switch s {
	case "now":
		return 0, true
	case "yesterday":
		return day, true
	}
	if signed, ok := strings.CutPrefix(strings.TrimPrefix(s, "now"), "-"); ok {
		return parseDuration(signed)
	}
	return parseDuration(articlePattern.ReplaceAllString(strings.TrimSuffix(s, "ago"), "1 "))
}

// to24Hours rewrites a time of day with am or pm. It leaves one that does not exist as it is.
func to24Hours(s string) string {
	m := meridiemPattern.FindStringSubmatch(s)
	if m == nil {
		return s
	}
	hour, _ := strconv.Atoi(m[2])
	if hour < 1 || hour > 12 {
		return s
	}
	if hour %= 12; m[4] == "p" {
		hour += 12
	}
	return fmt.Sprintf("%s%02d%s%s", m[1], hour, cmp.Or(m[3], ":00"), m[5])
}

func invalid(text, reason string) error {
	return fmt.Errorf("%w %.*q: %s", ErrInvalid, maxText, text, reason)
}

func normalize(text string) string { return strings.ToLower(strings.Join(strings.Fields(text), " ")) }

// ParseDuration reads a length of time, written as an age is but without
// "ago", or as a bare 0.
func ParseDuration(text string) (time.Duration, error) {
	if len(text) <= maxText {
		s := normalize(text)
		if d, ok := parseDuration(s); ok || s == "0" {
			return d, nil
		}
	}
	return 0, fmt.Errorf("%.*q is not a duration such as 0, 90s, 1h30m or 7d", maxText, text)
}

func parseDuration(s string) (time.Duration, bool) {
	var total float64
	for {
		m := agePattern.FindStringSubmatch(s)
		if m == nil {
			return 0, false
		}
		n, err := strconv.ParseFloat(m[1], 64)
		total += n * float64(units[m[2]])
		if err != nil || units[m[2]] == 0 || total >= math.MaxInt64 {
			return 0, false
		}
		if s = s[len(m[0]):]; s == "" {
			return time.Duration(total), true
		}
	}
}

func parseTime(text string, m []string, zone *time.Location, daysBack int) (func(time.Time) (time.Time, error), error) {
	if m[5] != "" {
		if zone = parseZone(m[5]); zone == nil {
			return nil, invalid(text, "no zone has that offset")
		}
	}
	if zone == nil {
		return nil, invalid(text, "it has no time zone, and the cluster cannot know yours; add Z for UTC or an offset such as +02:00")
	}
	pad := func(s string) string { return strings.Repeat("0", max(2-len(s), 0)) + s }
	clock := pad(m[2]) + ":" + pad(m[3]) + ":" + pad(m[4])
	on := func(date string) (time.Time, error) {
		wall, err := time.Parse(time.DateTime, date+" "+clock)
		if err != nil {
			return wall, invalid(text, "there is no such date or time of day")
		}
		return inZone(text, wall, zone)
	}
	if m[1] == "" {
		if _, err := time.Parse(time.TimeOnly, clock); err != nil {
			return nil, invalid(text, "there is no such time of day")
		}
		return func(now time.Time) (time.Time, error) {
			return on(now.In(zone).AddDate(0, 0, -daysBack).Format(time.DateOnly))
		}, nil
	}
	t, err := on(m[1])
	return func(time.Time) (time.Time, error) { return t, nil }, err
}

func parseZone(s string) *time.Location {
	m := zonePattern.FindStringSubmatch(s)
	if m == nil {
		return time.UTC
	}
	hours, _ := strconv.Atoi(m[2])
	minutes, _ := strconv.Atoi("0" + m[3])
	if hours > 23 || minutes > 59 {
		return nil
	}
	offset := hours*3600 + minutes*60
	if m[1] == "-" {
		offset = -offset
	}
	return time.FixedZone("", offset)
}

// inZone finds the one moment at which clocks in zone read as wall does in UTC.
func inZone(text string, wall time.Time, zone *time.Location) (time.Time, error) {
	var found time.Time
	for _, near := range []time.Duration{-day, day} {
		_, offset := wall.Add(near).In(zone).Zone()
		t := wall.Add(-time.Duration(offset) * time.Second).In(zone)
		if _, actual := t.Zone(); actual != offset {
			continue
		}
		if !found.IsZero() && !found.Equal(t) {
			return found, invalid(text, fmt.Sprintf("the clocks were put back then, so it came twice; add %s or %s", found.Format("-07:00"), t.Format("-07:00")))
		}
		found = t
	}
	if found.IsZero() {
		return found, invalid(text, "the clocks were put forward past it")
	}
	return found, nil
}
