package when

import (
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"time"
)

// printedLayouts are how programs print a time, less the zone: date(1) in the C, American
// and British locales and with -R, and git.
var printedLayouts = []string{
	"Mon Jan 2 15:04:05 2006", "Mon 2 Jan 2006 15:04:05", "Mon 2 Jan 15:04:05 2006", "Mon, 2 Jan 2006 15:04:05",
}

var (
	// Go follows the offset with the zone's name, and perhaps with a reading of its monotonic clock.
	goTimePattern = regexp.MustCompile(`^(\d{4}-\d\d-\d\d [\d:.]+ [+-]\d{4}) [\w+-]+(?: m=[+-][\d.]+)?$`)
	// The groups are the text up to the seconds, then the zone and the year in either order.
	printedPattern = regexp.MustCompile(`^([a-z]{3},? .*\d:\d\d:\d\d)( \d{4})?(?: ([a-z]{1,5}|[+-]\d\d(?::?\d\d)?))?( \d{4})?$`)
	epochPattern   = regexp.MustCompile(`^@(\d{1,11})(?:\.(\d{1,9}))?$`)
)

// parsePrinted reads a time that was copied from a program's output. s is text in
// normal form. It reports whether s has such a form at all.
func parsePrinted(text, s string, local *time.Location) (_ time.Time, known bool, _ error) {
	if m := epochPattern.FindStringSubmatch(s); m != nil {
		seconds, _ := strconv.ParseInt(m[1], 10, 64)
		nanos, _ := strconv.ParseInt((m[2] + "000000000")[:9], 10, 64)
		return time.Unix(seconds, nanos), true, nil
	}
	if m := goTimePattern.FindStringSubmatch(s); m != nil {
		t, err := time.Parse("2006-01-02 15:04:05 -0700", m[1])
		return t, err == nil, nil
	}
	m := printedPattern.FindStringSubmatch(to24Hours(s))
	for i := 0; m != nil && i < len(printedLayouts); i++ {
		wall, err := time.Parse(printedLayouts[i], m[1]+m[2]+m[4])
		if err != nil {
			continue
		}
		if weekday := wall.Weekday().String(); !strings.EqualFold(weekday[:3], s[:3]) {
			return wall, true, invalid(text, "that date is a "+weekday)
		}
		t, err := inNamedZone(text, wall, m[3], local)
		return t, true, err
	}
	return time.Time{}, false, nil
}

// inNamedZone trusts an abbreviation only if it is the local one, since many stand for several zones.
func inNamedZone(text string, wall time.Time, name string, local *time.Location) (time.Time, error) {
	if name == "utc" || name == "gmt" || name == "z" || zonePattern.MatchString(name) {
		if local, name = parseZone(name), ""; local == nil {
			return wall, invalid(text, "no zone has that offset")
		}
	}
	if name == "" && local != nil {
		return inZone(text, wall, local)
	}
	for i := 0; local != nil && i < 2; i++ {
		abbreviation, offset := wall.Add(time.Duration(2*i-1) * day).In(local).Zone()
		if strings.EqualFold(abbreviation, name) {
			return wall.Add(-time.Duration(offset) * time.Second), nil
		}
	}
	return wall, invalid(text, fmt.Sprintf("its time zone %q cannot be told; write UTC, or an offset such as +02:00", strings.ToUpper(name)))
}
