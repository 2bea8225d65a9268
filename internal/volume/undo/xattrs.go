package undo

import (
	"context"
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
			if f.xattrs, err = t.XAttrs(a.Ino); errors.Is(err, nilfs.ErrCorrupt) {
				err = nil // checkXAttrs deals with it, if the file is to be written
			}
		}
		return f, err
	}
}

// checkXAttrs keeps a file from coming back without its ACL, or with a wrong one.
func (j *job) checkXAttrs(ctx context.Context, dir string) error {
	defer j.past.Volume().SetVerification(j.past.Volume().SetVerification(nilfs.VerifyData))
	_, err := unix.Getxattr(dir, "user.probe", nil)
	storable, sound := !errors.Is(err, unix.EOPNOTSUPP), j.steps[:0]
	for _, s := range j.steps {
		var set map[string]string
		err := j.source.Do(ctx, func(t *nilfs.Tree) (err error) {
			if s.action != remove {
				set, err = t.XAttrs(s.attr.Ino)
			}
			return err
		})
		switch {
		case errors.Is(err, nilfs.ErrCorrupt) && !s.attr.isDir():
			j.damaged.Add(s.path)
		case err != nil:
			return fmt.Errorf("the extended attributes of %q: %w. Nothing was changed", s.path, err)
		case len(set) > 0 && !storable:
			return fmt.Errorf("%q had extended attributes, which this mount cannot store: %w. Nothing was changed. Restore cp:%d to a new volume instead",
				s.path, errors.ErrUnsupported, j.source.No)
		default:
			sound = append(sound, s)
		}
	}
	j.steps = sound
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
