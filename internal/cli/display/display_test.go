package display

import (
	"encoding/json"
	"strconv"
	"strings"
	"testing"
	"unicode/utf8"
)

func TestPlainTextCannotSteerATerminal(t *testing.T) {
	const want = `größe "\x1b[2J\r\xff\u009b\u202e"` + "\n"
	if got := Plain("größe \"\x1b[2J\r\xff\u009b\u202e\"\n"); got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func TestNameStaysInItsCell(t *testing.T) {
	if got, want := Name("a\nb\tc\x1b"), `a\nb\tc\x1b`; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func FuzzOnlyPrintableTextComesOut(f *testing.F) {
	f.Add("größe \"\x1b]0;title\a\r\n\t\x7f\xff\u009b\u202e\U000e0001")
	f.Fuzz(func(t *testing.T, s string) {
		expectPrintable := func(out, allowed string) {
			t.Helper()
			if !utf8.ValidString(out) || strings.ContainsFunc(out, func(r rune) bool { return !strconv.IsPrint(r) && !strings.ContainsRune(allowed, r) }) {
				t.Errorf("%q came out as %q", s, out)
			}
		}
		expectPrintable(Name(s), "")
		var log strings.Builder
		if n, err := (Log{&log}).Write([]byte(s)); n != len(s) || err != nil {
			t.Errorf("wrote %d of %d bytes: %v", n, len(s), err)
		}
		expectPrintable(log.String(), "\n\t")

		encoded, err := json.Marshal(s)
		expectPrintable(string(JSON(encoded)), "")
		var want, got string
		if err != nil || json.Unmarshal(encoded, &want) != nil || json.Unmarshal(JSON(encoded), &got) != nil || got != want {
			t.Errorf("%s became %s", encoded, JSON(encoded))
		}
	})
}
