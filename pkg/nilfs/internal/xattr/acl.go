package xattr

import (
	"math"
	"syscall"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

// The names of the POSIX ACLs.
const (
	AccessACL  = "system.posix_acl_access"
	DefaultACL = "system.posix_acl_default"
)

const (
	aclVersion               = 2
	aclHeader, aclEntryBytes = 4, 8
	// plainEntries is the length of an ACL that says no more than a mode does.
	plainEntries             = 3
	accessBits   ondisk.Mode = 0o777
)

// tag says whom an entry is for. Entries are sorted by it.
type tag uint16

const (
	tagOwner tag = 1 << iota
	tagUser
	tagOwningGroup
	tagGroup
	tagMask
	tagOther
)

type aclEntry struct {
	tag  tag
	perm ondisk.Mode // three bits
	id   uint32
}

type acl []aclEntry

// parseACL gives nil for an ACL without entries.
func parseACL(value string) (list acl, _ error) {
	b := []byte(value)
	if len(b) == 0 {
		return nil, nil
	}
	if len(b)%aclEntryBytes != aclHeader || le.Uint32(b) != aclVersion {
		return nil, syscall.EINVAL
	}
	var seen, previous tag
	for b = b[aclHeader:]; len(b) > 0; b = b[aclEntryBytes:] {
		e := aclEntry{tag(le.Uint16(b)), ondisk.Mode(le.Uint16(b[2:])), le.Uint32(b[4:])}
		named := e.tag == tagUser || e.tag == tagGroup
		if e.tag&(e.tag-1) != 0 || e.tag > tagOther || e.tag < previous || e.tag == previous && !named || e.perm > 7 {
			return nil, syscall.EINVAL
		}
		if !named {
			e.id = math.MaxUint32
		}
		list, seen, previous = append(list, e), seen|e.tag, e.tag
	}
	needed := tagOwner | tagOwningGroup | tagOther
	if seen&(tagUser|tagGroup) != 0 {
		needed |= tagMask
	}
	if list != nil && seen&needed != needed {
		return nil, syscall.EINVAL
	}
	return list, nil
}

func (list acl) encode() string {
	b := le.AppendUint32(nil, aclVersion)
	for _, e := range list {
		b = le.AppendUint32(le.AppendUint16(le.AppendUint16(b, uint16(e.tag)), uint16(e.perm)), e.id)
	}
	return string(b)
}

// swapMode sets the three entries that stand for a mode, and gives what they were.
func (list acl) swapMode(mode ondisk.Mode) (old ondisk.Mode) {
	// The last but one is the mask, or without one the owning group.
	for digit, i := range [...]int{len(list) - 1, len(list) - 2, 0} {
		old |= list[i].perm << (3 * digit)
		list[i].perm = mode >> (3 * digit) & 7
	}
	return old
}

// putAccess gives the permissions that the list stands for. They are left out of what is stored,
// so that a chmod changes the ACL too, even under the kernel.
func putAccess(set Set, list acl) ondisk.Mode {
	perm := list.swapMode(0)
	if delete(set, AccessACL); len(list) > plainEntries {
		set[AccessACL] = list.encode()
	}
	return perm
}

// Put sets one attribute of a file in its stored set, and gives the mode that the file then has.
func Put(set Set, mode ondisk.Mode, name, value string) (ondisk.Mode, error) {
	if err := CheckName(name); err != nil {
		return mode, err
	}
	if name != AccessACL && name != DefaultACL {
		set[name] = value
		return mode, nil
	}
	switch list, err := parseACL(value); {
	case err != nil:
		return mode, err
	case mode.Type() == ondisk.ModeSymlink:
		return mode, syscall.EOPNOTSUPP
	case list == nil:
		delete(set, name)
	case name == AccessACL:
		mode = mode&^accessBits | putAccess(set, list)
	case mode.Type() != ondisk.ModeDir:
		return mode, syscall.EACCES
	default:
		set[name] = list.encode()
	}
	return mode, nil
}

// Complete turns the stored set of a file into what its users see.
func Complete(set Set, mode ondisk.Mode) {
	if list, _ := parseACL(set[AccessACL]); list != nil { // decode has checked it
		list.swapMode(mode)
		set[AccessACL] = list.encode()
	}
}

// Inherit gives the stored set and the mode of a new file in a directory with the given set.
func Inherit(dir Set, mode, umask ondisk.Mode) (Set, ondisk.Mode) {
	list, _ := parseACL(dir[DefaultACL]) // decode has checked it
	switch {
	case mode.Type() == ondisk.ModeSymlink:
		return nil, mode
	case list == nil:
		return nil, mode &^ (umask & accessBits)
	}
	set := Set{}
	if mode.Type() == ondisk.ModeDir {
		set[DefaultACL] = dir[DefaultACL]
	}
	return set, mode & (^accessBits | putAccess(set, list))
}
