// Package stream writes a checkpoint of a NILFS2 volume, or the change between
// two, as a stream of bytes, and applies such a stream to another volume of any
// geometry. docs/formats.md gives the format:
//
//	| magic, version | begin | detach... | delete... | inode, data... | attach... | end |
//
// Files are named by inode number, which the copy keeps, so neither side needs
// memory for each file. A stream is untrusted input.
package stream

import (
	"encoding/binary"
	"errors"
	"hash/crc32"
	"time"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

// Errors to match with errors.Is.
var (
	// ErrDamaged means that a stream is cut off, altered or no stream at all.
	ErrDamaged = errors.New("damaged stream")
	// ErrNewer means that a stream needs a later version of this code.
	ErrNewer = errors.New("the stream is from a newer version")
	// ErrWrongBase means that the destination does not have what the stream builds on.
	ErrWrongBase = errors.New("the stream does not fit the destination")
	// ErrChanged means that the destination was written to since it received the base.
	ErrChanged = errors.New("the destination has changed since it received the base")
)

// Point names one checkpoint of one volume.
type Point struct {
	Volume     [16]byte
	Checkpoint nilfs.CheckpointNo
	Time       int64 // in seconds since 1970
}

// Header describes a stream.
type Header struct {
	At   Point
	From Point // zero in a full stream
	// Size is the size of the source's device, and Live what its checkpoint contains.
	Size, Live int64
	BlockSize  uint32 // of the source
}

// Incremental reports whether the stream builds on an earlier one.
func (h Header) Incremental() bool { return h.From != Point{} }

// tag ties a source's checkpoint to the destination's checkpoint that copies it.
// It is kept as the generation of the root directory, to which the format gives
// no meaning. A later checkpoint inherits the value, but has another number.
func (p Point) tag(copied nilfs.CheckpointNo) uint32 {
	return crc32.Checksum(le.AppendUint64(encode(nil, p), uint64(copied)), castagnoli)
}

var (
	le         = binary.LittleEndian
	castagnoli = crc32.MakeTable(crc32.Castagnoli)
)

// fields is the fixed start of some record's payload.
type fields interface {
	Point | Header | inodeFields | nameFields | rangeFields | copyFields | nilfs.Ino
}

func encode[F fields](b []byte, f F) []byte {
	b, _ = binary.Append(b, le, f) // cannot fail: every field has a fixed size
	return b
}

func decode[F fields](payload []byte) (f F, rest []byte, err error) {
	n, err := binary.Decode(payload, le, &f)
	if err != nil {
		return f, nil, damagedf("a record is too short")
	}
	return f, payload[n:], nil
}

type timestamp struct {
	Seconds int64
	Nanos   uint32
}

func timestampOf(t time.Time) timestamp { return timestamp{t.Unix(), uint32(t.Nanosecond())} }

func (t timestamp) time() time.Time { return time.Unix(t.Seconds, int64(t.Nanos)) }

// inodeFields is followed by the target of a symbolic link.
type inodeFields struct {
	Ino                                 nilfs.Ino
	Mode                                nilfs.Mode
	Generation, UID, GID, Device, Flags uint32
	Size                                int64
	MTime, CTime                        timestamp
}

// nameFields is followed by the name.
type nameFields struct{ Dir, Ino nilfs.Ino }

// rangeFields is followed by the bytes, in a data record.
type rangeFields struct {
	Ino            nilfs.Ino
	Offset, Length int64
}

// copyFields repeats Count blocks from the window, Step apart from First on.
type copyFields struct {
	Ino         nilfs.Ino
	Offset      int64
	First       uint64
	Count, Step uint32
}
