package diff

import (
	"fmt"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

// Kind says what happened to a name.
type Kind string

// The kinds of difference.
const (
	Added   Kind = "added"
	Removed Kind = "removed"
	// Renamed is given for a directory, but not for what moved along inside it.
	Renamed Kind = "renamed"
	// Changed means that a file was written, was replaced by a new one, or has
	// another mode, owner, flags, extended attributes or modification time. Of a
	// directory the time does not count.
	Changed Kind = "changed"
)

// Entry is one difference. It describes the file as the second tree has it, or
// for Removed as the first does.
type Entry struct {
	Kind Kind `json:"kind"`
	Path Path `json:"path"`
	// From is the path in the first tree, for Renamed.
	From Path  `json:"from,omitempty"`
	Type Type  `json:"type"`
	Size int64 `json:"size"` // 0 for a directory
	// AttributesOnly says of a Changed file that its contents are the same.
	AttributesOnly bool `json:"attributesOnly,omitempty"`
}

// String gives one line for a terminal.
func (e Entry) String() string {
	slash := ""
	if e.Type == Directory {
		slash = "/"
	}
	if e.Kind == Renamed {
		return fmt.Sprintf("%-7s  %s%s -> %s%s", e.Kind, e.From, slash, e.Path, slash)
	}
	if e.AttributesOnly {
		e.Kind = "attrib"
	}
	return fmt.Sprintf("%-7s  %s%s", e.Kind, e.Path, slash)
}

// Type is a type of file.
type Type string

// The types of file.
const (
	File      Type = "file"
	Directory Type = "directory"
	Symlink   Type = "symlink"
	Special   Type = "special" // a device, FIFO or socket
)

// TypeOf gives the type of a file with that mode.
func TypeOf(mode nilfs.Mode) Type {
	switch mode.Type() {
	case ondisk.ModeRegular:
		return File
	case ondisk.ModeDir:
		return Directory
	case ondisk.ModeSymlink:
		return Symlink
	}
	return Special
}

// Path leads from the root, which is ".", and may contain any bytes. As text, and
// so in JSON, a backslash is doubled and each byte of anything that is not a
// printable character is \xHH. Convert it to a string for the bytes themselves.
type Path string

// String gives the path as text, which is safe to show on a terminal.
func (p Path) String() string {
	var b strings.Builder
	for s := string(p); s != ""; {
		r, n := utf8.DecodeRuneInString(s)
		switch {
		case r == '\\':
			b.WriteString(`\\`)
		case strconv.IsPrint(r) && r != utf8.RuneError:
			b.WriteRune(r)
		default:
			for i := range n {
				fmt.Fprintf(&b, `\x%02x`, s[i])
			}
		}
		s = s[n:]
	}
	return b.String()
}

// MarshalText implements encoding.TextMarshaler.
func (p Path) MarshalText() ([]byte, error) { return []byte(p.String()), nil }

// UnmarshalText implements encoding.TextUnmarshaler.
func (p *Path) UnmarshalText(text []byte) error {
	var raw []byte
	for s := string(text); s != ""; {
		if s[0] != '\\' {
			raw, s = append(raw, s[0]), s[1:]
			continue
		}
		value, _, rest, err := strconv.UnquoteChar(s, 0)
		if err != nil || s[1] != '\\' && s[1] != 'x' {
			return fmt.Errorf(`the path %q has a backslash that starts neither \\ nor \xHH`, text)
		}
		raw, s = append(raw, byte(value)), rest
	}
	*p = Path(raw)
	return nil
}
