package when

import (
	"errors"
	"strings"
	"testing"
	"time"
)

func FuzzParse(f *testing.F) {
	for _, text := range []string{
		"2026-03-01T10:01:00.5+05:30", "2026-10-25 02:30", "11:01", "1 hour and 59 min ago", "1.5d", "cp:42", "0", "9999999999w",
		"\x1b[2J", strings.Repeat("1s", 1<<17),
	} {
		f.Add(text)
	}
	zone, err := time.LoadLocation("Europe/Berlin")
	if err != nil {
		f.Fatal(err)
	}
	f.Fuzz(func(t *testing.T, text string) {
		expectShortAndPlain := func(err error) {
			t.Helper()
			if message := err.Error(); len(message) > 2000 || strings.ContainsAny(message, "\x1b\n") {
				t.Errorf("the error has %d bytes: %.200q", len(message), message)
			}
		}
		d, err := ParseDuration(text)
		if err != nil {
			expectShortAndPlain(err)
		} else if d < 0 || len(text) > maxText {
			t.Errorf("%.200q lasts %v", text, d)
		}
		w, err := Parse(text, zone)
		if err != nil {
			if expectShortAndPlain(err); !errors.Is(err, ErrInvalid) {
				t.Errorf("got %v", err)
			}
			return
		}
		if w.IsZero() || w.String() != text || len(text) > maxText {
			t.Fatalf("%.200q is taken as %.200q", text, w)
		}
		// The plugin passes a moment on in this form.
		if moment, ok := w.Moment(now); ok && moment.UTC().Year() >= 0 && moment.UTC().Year() <= 9999 {
			again, err := Parse(moment.UTC().Format(time.RFC3339Nano), nil)
			if got, _ := again.Moment(now); err != nil || !got.Equal(moment) {
				t.Errorf("%q is %v, which reads back as %v, %v", text, moment, got, err)
			}
		}
	})
}
