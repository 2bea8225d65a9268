package ondisk

// CheckpointSize is the least size of an entry of the cpfile.
const CheckpointSize = 64 + InodeSize

// Bits of Checkpoint.Flags.
const (
	CheckpointSnapshot uint32 = 1 << 0
	CheckpointInvalid  uint32 = 1 << 1 // the slot is unused
	CheckpointMinor    uint32 = 1 << 3 // no file changed
)

// Checkpoint mirrors an entry of the cpfile.
type Checkpoint struct {
	Flags      uint32
	BlockCount uint32       // in a block's first slot, its valid slots; not kept for block 0
	Next, Prev CheckpointNo // in the list of snapshots, where 0 is the header
	No         CheckpointNo
	Time       int64
	NewBlocks  uint64
	Inodes     uint64
	Blocks     uint64
	IFile      Inode
}

// DecodeCheckpoint decodes CheckpointSize bytes.
func DecodeCheckpoint(b []byte) Checkpoint {
	return Checkpoint{
		Flags:      le.Uint32(b),
		BlockCount: le.Uint32(b[4:]),
		Next:       CheckpointNo(le.Uint64(b[8:])),
		Prev:       CheckpointNo(le.Uint64(b[16:])),
		No:         CheckpointNo(le.Uint64(b[24:])),
		Time:       int64(le.Uint64(b[32:])),
		NewBlocks:  le.Uint64(b[40:]),
		Inodes:     le.Uint64(b[48:]),
		Blocks:     le.Uint64(b[56:]),
		IFile:      DecodeInode(b[64:]),
	}
}

// Encode fills CheckpointSize bytes.
func (c *Checkpoint) Encode(b []byte) {
	le.PutUint32(b, c.Flags)
	le.PutUint32(b[4:], c.BlockCount)
	le.PutUint64(b[8:], uint64(c.Next))
	le.PutUint64(b[16:], uint64(c.Prev))
	le.PutUint64(b[24:], uint64(c.No))
	le.PutUint64(b[32:], uint64(c.Time))
	le.PutUint64(b[40:], c.NewBlocks)
	le.PutUint64(b[48:], c.Inodes)
	le.PutUint64(b[56:], c.Blocks)
	c.IFile.Encode(b[64:])
}

// Valid reports whether the slot contains a checkpoint.
func (c *Checkpoint) Valid() bool { return c.Flags&CheckpointInvalid == 0 }

// Snapshot reports whether the checkpoint is marked as a snapshot.
func (c *Checkpoint) Snapshot() bool { return c.Flags&CheckpointSnapshot != 0 }

// CPHeader is the header of the cpfile, in its slot 0.
type CPHeader struct {
	Checkpoints, Snapshots uint64
	First, Last            CheckpointNo // the oldest and newest snapshot, or 0
}

// DecodeCPHeader decodes the start of the cpfile.
func DecodeCPHeader(b []byte) CPHeader {
	return CPHeader{le.Uint64(b), le.Uint64(b[8:]), CheckpointNo(le.Uint64(b[16:])), CheckpointNo(le.Uint64(b[24:]))}
}

// Encode fills the start of the cpfile.
func (h CPHeader) Encode(b []byte) {
	le.PutUint64(b, h.Checkpoints)
	le.PutUint64(b[8:], h.Snapshots)
	le.PutUint64(b[16:], uint64(h.First))
	le.PutUint64(b[24:], uint64(h.Last))
}
