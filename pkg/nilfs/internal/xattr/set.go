// Package xattr keeps the extended attributes and access times of a tree in two
// ordinary files. docs/formats.md describes their bytes.
//
// One file has an entry for each inode number. The other has the sets of
// attributes that the entries lead to, and files with equal attributes share a set.
package xattr

import (
	"encoding/binary"
	"maps"
	"slices"
	"strings"
	"syscall"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

// The limits of Linux.
const (
	maxName  = 255
	maxValue = 64 << 10
	maxList  = 64 << 10
)

var le = binary.LittleEndian

// Set is the attributes of one file, by name.
type Set = map[string]string

// CheckName gives the error with which a name is refused, or nil.
func CheckName(name string) error {
	space, rest, _ := strings.Cut(name, ".")
	switch {
	case name == "" || len(name) > maxName:
		return syscall.ERANGE
	case name == AccessACL || name == DefaultACL:
		return nil
	case space == name || space != "user" && space != "trusted" && space != "security":
		return syscall.EOPNOTSUPP
	case rest == "" || strings.Contains(rest, "\x00"):
		return syscall.EINVAL
	}
	return nil
}

// Encode gives the stored form of a set, which is empty for an empty one. It fails only with E2BIG.
func Encode(set Set) (b []byte, _ error) {
	list := 0
	for _, name := range slices.Sorted(maps.Keys(set)) {
		value := set[name]
		b = append(append(le.AppendUint32(append(b, byte(len(name))), uint32(len(value))), name...), value...)
		if list += len(name) + 1; len(value) > maxValue || list > maxList || len(b) > maxSet {
			return nil, syscall.E2BIG
		}
	}
	return b, nil
}

func decode(b []byte) (Set, error) {
	const head = 5
	set, previous := Set{}, ""
	for len(b) > 0 {
		if len(b) < head || le.Uint32(b[1:]) > maxValue || int(b[0])+int(le.Uint32(b[1:])) > len(b)-head {
			return nil, damagedf("a set is cut off")
		}
		nameEnd := head + int(b[0])
		end := nameEnd + int(le.Uint32(b[1:]))
		name, value := string(b[head:nameEnd]), string(b[nameEnd:end])
		if name <= previous || CheckName(name) != nil {
			return nil, damagedf("a set has the name %q", name)
		}
		if name == AccessACL || name == DefaultACL {
			if list, err := parseACL(value); err != nil || list == nil {
				return nil, damagedf("a set has a malformed ACL")
			}
		}
		set[name], previous, b = value, name, b[end:]
	}
	return set, nil
}

func damagedf(format string, args ...any) error {
	return ondisk.Corruptf("the store of extended attributes: "+format, args...)
}
