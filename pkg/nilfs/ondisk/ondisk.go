// Package ondisk defines the byte layouts and checksums of the NILFS2 format.
// It does no I/O, and it trusts nothing that it decodes beyond the length of
// the slice, which each decoder documents.
//
// A device is a row of segments between two superblocks:
//
//	| SB1 | segment 0 | segment 1 | ... | segment n-1 | SB2 |
//
// A segment is a row of logs, and a log is:
//
//	| summary | file blocks | ifile | cpfile | sufile | DAT | super root |
//
// The super root is optional and commits one checkpoint. All integers are
// little-endian.
package ondisk

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"math"
)

type (
	// BlockNo is the number of a block on the device.
	BlockNo uint64
	// VBlockNo is a virtual block number, which the DAT maps to a BlockNo.
	VBlockNo uint64
	// BlockOff is the offset of a block inside a file, in blocks.
	BlockOff uint64
	// CheckpointNo is the number of a checkpoint. The first is 1.
	CheckpointNo uint64
	// Ino is an inode number.
	Ino uint64
	// SegmentNo is the position of a segment on the device.
	SegmentNo uint64
	// Seq numbers segments in the order in which they were written.
	Seq uint64
	// Ptr is a pointer in a block map: a BlockNo in the DAT and a VBlockNo in
	// every other file. Zero is a hole.
	Ptr uint64
)

// Forever ends the lifetime of a block that is still part of the present.
const Forever CheckpointNo = math.MaxUint64

// The inodes with a fixed number.
const (
	RootIno      Ino = 2
	DATIno       Ino = 3
	CPFileIno    Ino = 4
	SUFileIno    Ino = 5
	IFileIno     Ino = 6
	FirstUserIno Ino = 11
)

// ErrCorrupt is wrapped by every error about bytes that break the format.
var ErrCorrupt = errors.New("damaged file system")

// Corruptf formats an error that wraps ErrCorrupt.
func Corruptf(format string, args ...any) error {
	return fmt.Errorf("%w: %s", ErrCorrupt, fmt.Sprintf(format, args...))
}

var le = binary.LittleEndian

// Checksum is NILFS2's CRC-32 of p: it starts at seed and is never inverted,
// so the result for one piece is the seed for the next.
func Checksum(seed uint32, p []byte) uint32 {
	return ^crc32.Update(^seed, crc32.IEEETable, p)
}
