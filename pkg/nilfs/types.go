package nilfs

import (
	"time"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

// The kinds of number, as package ondisk describes them.
type (
	BlockNo      = ondisk.BlockNo
	VBlockNo     = ondisk.VBlockNo
	BlockOff     = ondisk.BlockOff
	CheckpointNo = ondisk.CheckpointNo
	Ino          = ondisk.Ino
	SegmentNo    = ondisk.SegmentNo
	Seq          = ondisk.Seq
	Mode         = ondisk.Mode
)

// RootIno is the inode of the root directory.
const RootIno = ondisk.RootIno

// Attr describes a file. An inode has no access time; see Tree.SetATime.
type Attr struct {
	Ino          Ino
	Generation   uint32 // tells apart files that had the same Ino
	Mode         Mode
	Links        uint32
	UID, GID     uint32
	Device       uint32 // of a device node, in Linux's 32-bit form
	Flags        uint32 // as chattr(1) sets them
	Size         int64
	Sectors      uint64 // of 512 bytes, as st_blocks
	MTime, CTime time.Time
}

// NewFile describes a file to be created.
type NewFile struct {
	Mode     Mode // the type and the permissions
	UID, GID uint32
	Device   uint32 // for a device node
	Target   string // for a symbolic link
	Umask    Mode   // is taken from the permissions, unless the directory has a default ACL
}

// AttrChange lists attributes to set. Nil fields stay as they are, except
// that CTime becomes the present, and so does MTime if the size changes.
type AttrChange struct {
	Perm         *Mode
	UID, GID     *uint32
	Flags        *uint32
	Size         *int64
	MTime, CTime *time.Time
}

// DirEntry is one name in a directory.
type DirEntry struct {
	Name string
	Ino  Ino
	Type Mode  // without permissions
	Next int64 // the position from which reading goes on after this entry
}

// Usage says how full a volume is, in bytes and files.
type Usage struct {
	Total    int64 // of all segments
	Reserved int64 // kept back for the cleaner
	Free     int64 // in clean segments, the reserve included
	Live     int64 // used by the present tree
	// InFiles is the part of Live that du counts: all but the inodes.
	InFiles int64
	Files   uint64
	// Unnamed counts the files without a name that are still held, or being deleted.
	Unnamed   int
	BlockSize int
}
