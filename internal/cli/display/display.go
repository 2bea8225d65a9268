// Package display prepares names and numbers for a terminal or a log.
package display

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"regexp"
	"strconv"
	"strings"
	"unicode/utf16"
	"unicode/utf8"
)

// Plain escapes whatever in s could steer a terminal, except line ends and tabs.
func Plain(s string) string {
	var b strings.Builder
	for len(s) > 0 {
		r, n := utf8.DecodeRuneInString(s)
		if r == '\n' || r == '\t' || strconv.IsPrint(r) && r != utf8.RuneError {
			b.WriteRune(r)
		} else {
			b.WriteString(strings.Trim(strconv.QuoteToASCII(s[:n]), `"`))
		}
		s = s[n:]
	}
	return b.String()
}

var layout = strings.NewReplacer("\n", `\n`, "\t", `\t`)

// CopyPlain is Plain for a stream.
func CopyPlain(w io.Writer, r io.Reader) error {
	for in := bufio.NewReader(r); ; {
		// A character that is split by the end of a very long line comes out escaped.
		line, err := in.ReadSlice('\n')
		if _, err := io.WriteString(w, Plain(string(line))); err != nil {
			return err
		}
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil && !errors.Is(err, bufio.ErrBufferFull) {
			return err
		}
	}
}

// Name is Plain for a file's name, which must not pass for more rows or columns.
func Name(s string) string { return layout.Replace(Plain(s)) }

// JSON escapes what encoding/json lets through and a terminal may obey. The
// value stays the same.
func JSON(encoded []byte) []byte {
	var b []byte
	for _, r := range string(encoded) {
		if r < ' ' || strconv.IsPrint(r) { // the first can only be indentation
			b = utf8.AppendRune(b, r)
			continue
		}
		for _, unit := range utf16.AppendRune(nil, r) {
			b = fmt.Appendf(b, `\u%04x`, unit)
		}
	}
	return b
}

// Log applies Plain to each write, so a write must not end inside a character.
type Log struct{ To io.Writer }

func (l Log) Write(p []byte) (int, error) {
	if _, err := io.WriteString(l.To, Plain(string(p))); err != nil {
		return 0, err
	}
	return len(p), nil
}

// Bytes gives a size with at most four digits.
func Bytes(n int64) string {
	switch n {
	case 0:
		return "0"
	case 1:
		return "1 byte"
	}
	value, units := float64(n), []string{"bytes", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"}
	for value >= 1024 {
		value, units = value/1024, units[1:]
	}
	return strconv.FormatFloat(value, 'g', 4, 64) + " " + units[0]
}

// Exact gives a size that someone may have to type: in the largest unit that divides it.
func Exact(n int64) string {
	units := []string{"bytes", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"}
	for n != 0 && n%1024 == 0 {
		n, units = n/1024, units[1:]
	}
	return fmt.Sprint(n, " ", units[0])
}

// Count gives a number with its noun, such as "1 file" or "3 files".
func Count(n int, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return strconv.Itoa(n) + " " + noun
}

var shellSafe = regexp.MustCompile(`^[\w@%+=:,./-]+$`)

// ShellQuote makes s safe to paste into a shell.
func ShellQuote(s string) string {
	if shellSafe.MatchString(s) {
		return s
	}
	if Name(s) != s {
		return "$'" + Name(strings.NewReplacer(`\`, `\\`, "'", `\'`).Replace(s)) + "'"
	}
	return "'" + strings.ReplaceAll(s, "'", `'\''`) + "'"
}
