package fuse

import (
	gofuse "github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

// With extended attributes, the kernel would ask for a file's capabilities before every
// write. It spares a server that which clears the set-ID bits itself.

// activeSetID gives the bits of a mode that would give a program its owner's rights.
func activeSetID(mode nilfs.Mode) nilfs.Mode {
	if mode&unix.S_IXGRP == 0 {
		return unix.S_ISUID
	}
	return unix.S_ISUID | unix.S_ISGID
}

func (fs *fileSystem) clearBits(ino nilfs.Ino, bits func(nilfs.Mode) nilfs.Mode) error {
	a, err := fs.tree.Stat(ino)
	if err == nil && a.Mode&bits(a.Mode) != 0 {
		_, err = fs.tree.SetAttr(ino, nilfs.AttrChange{Perm: new(a.Mode &^ bits(a.Mode))})
	}
	return err
}

// permAfter gives the permissions that a request leaves, or nil if it changes none.
func (fs *fileSystem) permAfter(in *gofuse.SetAttrIn) (*nilfs.Mode, error) {
	if mode, ok := in.GetMode(); ok {
		return new(nilfs.Mode(mode)), nil
	}
	// Before a write or fallocate that must clear the bits, the kernel sends a request with nothing left in it.
	emptied := in.Valid&^(gofuse.FATTR_FH|gofuse.FATTR_LOCKOWNER|gofuse.FATTR_CTIME|gofuse.FATTR_KILL_SUIDGID) == 0
	if !emptied && in.Valid&gofuse.FATTR_KILL_SUIDGID == 0 {
		return nil, nil //nolint:nilnil // as in nilfs.AttrChange
	}
	a, err := fs.tree.Stat(inoOf(in.NodeId))
	switch {
	case a.Mode.Type() == ondisk.ModeDir:
	case emptied:
		a.Mode &^= unix.S_ISUID | unix.S_ISGID
	default:
		a.Mode &^= activeSetID(a.Mode)
	}
	return &a.Mode, err
}
