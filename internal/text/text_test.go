package text

import "testing"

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
