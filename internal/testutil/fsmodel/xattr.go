package fsmodel

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"maps"
	"math"
	"slices"
	"strings"
	"syscall"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

const accessACL, defaultACL = "system.posix_acl_access", "system.posix_acl_default"

// ACL has one entry beside those of a mode. The zero ACL is none.
type ACL struct {
	User            uint32     // whom that entry names
	UserPerm, Group nilfs.Mode // three bits each
	// Perm has the owner's, the mask's and the others' bits.
	Perm nilfs.Mode
}

// Value gives the ACL as an extended attribute.
func (a ACL) Value() string {
	b := binary.LittleEndian.AppendUint32(nil, 2)
	for _, e := range [][2]nilfs.Mode{{1, a.Perm >> 6}, {2, a.UserPerm}, {4, a.Group}, {16, a.Perm >> 3}, {32, a.Perm}} {
		id := uint32(math.MaxUint32)
		if e[0] == 2 {
			id = a.User
		}
		b = binary.LittleEndian.AppendUint32(append(b, byte(e[0]), 0, byte(e[1]&7), 0), id)
	}
	return string(b)
}

// extras is what a file has beside its inode.
type extras struct {
	plain            map[string]string // never changed in place
	access, inherits ACL
}

func (n *node) xattrs() map[string]string {
	set := map[string]string{}
	maps.Copy(set, n.plain)
	if access := n.access; access.User != 0 {
		access.Perm = n.Mode
		set[accessACL] = access.Value()
	}
	if n.inherits.User != 0 {
		set[defaultACL] = n.inherits.Value()
	}
	return set
}

func describeXAttrs(set map[string]string) string {
	var b strings.Builder
	for _, name := range slices.Sorted(maps.Keys(set)) {
		fmt.Fprintf(&b, "%s=%d:%x ", name, len(set[name]), crc32.ChecksumIEEE([]byte(set[name])))
	}
	return b.String()
}

// readXAttrs takes a malformed store for a state like any other, since a repair may leave one in a snapshot.
func readXAttrs(t *nilfs.Tree, ino nilfs.Ino) (string, error) {
	set, err := t.XAttrs(ino)
	if _, rotten := errors.AsType[*nilfs.ChecksumError](err); !rotten && errors.Is(err, nilfs.ErrCorrupt) {
		return "malformed", nil
	}
	return describeXAttrs(set), err
}

// inherit is for a new file.
func (n *node) inherit(dir *node, umask nilfs.Mode) {
	switch {
	case n.Mode.Type() == ondisk.ModeSymlink:
	case dir.inherits.User == 0:
		n.Mode &^= umask
	default:
		if n.access, n.Mode = dir.inherits, n.Mode&(^nilfs.Mode(0o777)|dir.inherits.Perm); n.isDir() {
			n.inherits = dir.inherits
		}
	}
}

// setXAttr mostly takes values that other files have too.
func (s *step) setXAttr() error {
	n, name := pick(s.r, s.all), pick(s.r, []string{"user.a", "user.\xff=", "security.label", "trusted.b"})
	value := strings.Repeat(pick(s.r, []string{"x", "x", "\x00y", fmt.Sprint(s.r.IntN(100))}), pick(s.r, []int{0, 1, 1, 1, 30, 3000}))
	_, has := n.plain[name]
	remove := s.r.IntN(3) == 0
	var err error
	if remove {
		err = s.t.RemoveXAttr(n.ino, name)
	} else {
		err = s.t.SetXAttr(n.ino, name, value)
	}
	done, err := expect("xattr", err, map[syscall.Errno]bool{syscall.ENODATA: remove && !has})
	if done {
		plain := map[string]string{}
		maps.Copy(plain, n.plain)
		if plain[name], n.plain = value, plain; remove {
			delete(plain, name)
		}
		s.stamp(n, false)
	}
	return err
}

func (s *step) setACL() error {
	acl := ACL{User: 1 + s.r.Uint32N(3), UserPerm: nilfs.Mode(s.r.IntN(8)), Group: 5, Perm: nilfs.Mode(s.r.IntN(0o1000))}
	n, name := pick(s.r, s.all), pick(s.r, []string{accessACL, defaultACL})
	done, err := expect("acl", s.t.SetXAttr(n.ino, name, acl.Value()), map[syscall.Errno]bool{
		syscall.EOPNOTSUPP: n.Mode.Type() == ondisk.ModeSymlink,
		syscall.EACCES:     name == defaultACL && !n.isDir(),
	})
	switch {
	case !done:
		return err
	case name == defaultACL:
		n.inherits = acl
	default:
		n.access, n.Mode = acl, n.Mode&^0o777|acl.Perm
	}
	s.stamp(n, false)
	return nil
}
