package undo

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

// maxXAttrList is the longest list of names that Linux gives.
const maxXAttrList = 64 << 10

// file is a file of a checkpoint, with its extended attributes.
type file struct {
	nilfs.Attr
	xattrs map[string]string
}

func (f file) exists() bool { return exists(f.Attr) }
func (f file) isDir() bool  { return isDir(f.Attr) }

// describe adds to what lookup or resolve has given.
func describe(t *nilfs.Tree) func(nilfs.Attr, error) (file, error) {
	return func(a nilfs.Attr, err error) (f file, _ error) {
		if f.Attr = a; err == nil && exists(a) {
			f.xattrs, err = t.XAttrs(a.Ino)
		}
		return f, err
	}
}

// checkXAttrs keeps a file from coming back without its ACL.
func (j *job) checkXAttrs(dir string) error {
	if _, err := unix.Getxattr(dir, "user.probe", nil); !errors.Is(err, unix.EOPNOTSUPP) {
		return nil
	}
	if i := slices.IndexFunc(j.steps, func(s step) bool { return s.action != remove && len(s.attr.xattrs) > 0 }); i >= 0 {
		return fmt.Errorf("%q had extended attributes, which this mount cannot store: %w. Nothing was changed. Restore cp:%d to a new volume instead",
			j.steps[i].path, errors.ErrUnsupported, j.source.No)
	}
	return nil
}

// setXAttrs also removes those that the file has inherited, or gained since.
func setXAttrs(path string, want map[string]string) error {
	size, err := unix.Listxattr(path, nil)
	var list []byte
	if size > 0 {
		list = make([]byte, maxXAttrList)
		size, err = unix.Listxattr(path, list)
	}
	if errors.Is(err, unix.EOPNOTSUPP) {
		size = 0
	} else if err != nil {
		return os.NewSyscallError("listxattr", err)
	}
	for name := range strings.SplitSeq(string(list[:size]), "\x00") {
		// A label is the security module's to give.
		if _, wanted := want[name]; !wanted && name != "" && name != "security.selinux" {
			if err := unix.Removexattr(path, name); err != nil {
				return fmt.Errorf("removing the attribute %q: %w", name, err)
			}
		}
	}
	// An ACL may take away the right to set those of the user.
	for _, name := range slices.Backward(slices.Sorted(maps.Keys(want))) {
		if err := unix.Setxattr(path, name, []byte(want[name]), 0); err != nil {
			return fmt.Errorf("setting the attribute %q: %w", name, err)
		}
	}
	return nil
}
