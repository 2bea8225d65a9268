package ondisk

// Sizes and limits of inodes.
const (
	InodeSize   = 128 // the least size of an inode
	BMapSize    = 56
	MaxLinks    = 32000
	SectorBytes = 512 // the unit of Inode.Sectors
)

// Mode is a file's type and permissions, as st_mode does.
type Mode uint16

// The types of file, and the bits of a Mode that give the permissions.
const (
	ModeFIFO    Mode = 0o010000
	ModeChar    Mode = 0o020000
	ModeDir     Mode = 0o040000
	ModeBlock   Mode = 0o060000
	ModeRegular Mode = 0o100000
	ModeSymlink Mode = 0o120000
	ModeSocket  Mode = 0o140000
	ModePerm    Mode = 0o007777
)

// Type gives m without its permissions.
func (m Mode) Type() Mode { return m &^ ModePerm }

// HasBlocks reports whether files of this type have a block map.
func (m Mode) HasBlocks() bool {
	t := m.Type()
	return t == ModeRegular || t == ModeDir || t == ModeSymlink
}

// Inode mirrors an inode field by field.
type Inode struct {
	Sectors    uint64 // data and node blocks; mkfs.nilfs2 counts in blocks instead
	Size       uint64
	CTime      int64
	MTime      int64
	CTimeNsec  uint32
	MTimeNsec  uint32
	UID, GID   uint32
	Mode       Mode
	Links      uint16
	Flags      uint32 // as chattr(1) sets them
	BMap       [BMapSize]byte
	XAttr      uint64
	Generation uint32
}

// DecodeInode decodes InodeSize bytes.
func DecodeInode(b []byte) Inode {
	return Inode{
		Sectors:    le.Uint64(b),
		Size:       le.Uint64(b[8:]),
		CTime:      int64(le.Uint64(b[16:])),
		MTime:      int64(le.Uint64(b[24:])),
		CTimeNsec:  le.Uint32(b[32:]),
		MTimeNsec:  le.Uint32(b[36:]),
		UID:        le.Uint32(b[40:]),
		GID:        le.Uint32(b[44:]),
		Mode:       Mode(le.Uint16(b[48:])),
		Links:      le.Uint16(b[50:]),
		Flags:      le.Uint32(b[52:]),
		BMap:       [BMapSize]byte(b[56:]),
		XAttr:      le.Uint64(b[112:]),
		Generation: le.Uint32(b[120:]),
	}
}

// Encode fills InodeSize bytes.
func (i *Inode) Encode(b []byte) {
	le.PutUint64(b, i.Sectors)
	le.PutUint64(b[8:], i.Size)
	le.PutUint64(b[16:], uint64(i.CTime))
	le.PutUint64(b[24:], uint64(i.MTime))
	le.PutUint32(b[32:], i.CTimeNsec)
	le.PutUint32(b[36:], i.MTimeNsec)
	le.PutUint32(b[40:], i.UID)
	le.PutUint32(b[44:], i.GID)
	le.PutUint16(b[48:], uint16(i.Mode))
	le.PutUint16(b[50:], i.Links)
	le.PutUint32(b[52:], i.Flags)
	copy(b[56:], i.BMap[:])
	le.PutUint64(b[112:], i.XAttr)
	le.PutUint32(b[120:], i.Generation)
	le.PutUint32(b[124:], 0)
}

// Device gives the number of a device node, in Linux's 32-bit form.
func (i *Inode) Device() uint32 { return le.Uint32(i.BMap[:]) }

// SetDevice stores the number of a device node in place of a block map.
func (i *Inode) SetDevice(dev uint32) { le.PutUint64(i.BMap[:], uint64(dev)) }
