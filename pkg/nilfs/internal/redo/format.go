// Package redo writes and reads the redo log, which has the changes to a volume
// that no durable checkpoint contains yet. docs/formats.md describes its bytes.
//
// After a header, the log is a ring of records. Each starts with the nonce of
// the mount that wrote it, by which a reader finds it without any index.
package redo

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"time"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/internal/chain"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/internal/zero"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

const (
	magic   = "NILFSRDO"
	version = 1

	pageSize    = 4096
	ringStart   = pageSize
	headerBytes = 56
	frameBytes  = 56

	// MaxData is the most data in one record.
	MaxData = 1 << 20
	// MinSize and MaxSize bound the size of a log.
	MinSize, MaxSize = 4 << 20, 64 << 20
)

var (
	le         = binary.LittleEndian
	castagnoli = crc32.MakeTable(crc32.Castagnoli)
)

// Mount names one time that an image was opened for writing. Every writer of
// NILFS2 changes the count, the kernel too.
type Mount struct {
	UUID  [16]byte
	Time  int64
	Count uint16
}

// MountOf gives the mount that wrote a superblock.
func MountOf(sb *ondisk.Superblock) Mount { return Mount{sb.UUID, sb.MountTime, sb.MountCount} }

func (m Mount) String() string { return fmt.Sprintf("%x-%d-%d", m.UUID, m.Time, m.Count) }

type nonce [8]byte

// Header says whose a log is. It is zero for a log that was never used.
type Header struct {
	Mount Mount
	nonce nonce
}

// Open reports whether the log may have records.
func (h Header) Open() bool { return h.nonce != nonce{} }

func (h Header) encode() []byte {
	b := make([]byte, pageSize)
	copy(b, magic)
	le.PutUint32(b[8:], version)
	copy(b[16:], h.Mount.UUID[:])
	le.PutUint64(b[32:], uint64(h.Mount.Time))
	le.PutUint16(b[40:], h.Mount.Count)
	copy(b[48:], h.nonce[:])
	le.PutUint32(b[12:], crc32.Checksum(b[16:headerBytes], castagnoli))
	return b
}

// Recognise reports whether a file is a log, or is blank where the header would be.
func Recognise(file io.ReaderAt) bool {
	var b [pageSize]byte
	_, _ = file.ReadAt(b[:], 0) // ReadHeader reports a failure
	return string(b[:len(magic)]) == magic || zero.All(b[:])
}

// ReadHeader reads the start of a log.
func ReadHeader(log io.ReaderAt) (h Header, _ error) {
	var b [headerBytes]byte
	if _, err := log.ReadAt(b[:], 0); err != nil && !errors.Is(err, io.EOF) {
		return h, fmt.Errorf("reading the redo log: %w", err)
	}
	switch found := le.Uint32(b[8:]); {
	case b == [headerBytes]byte{}:
		return h, nil
	case string(b[:8]) == magic && found > version:
		return h, fmt.Errorf("%w: the redo log has version %d, and this program reads %d", chain.ErrUnsupported, found, version)
	case string(b[:8]) != magic || found != version || le.Uint32(b[12:]) != crc32.Checksum(b[16:], castagnoli):
		return h, ondisk.Corruptf("the redo log's header is damaged")
	}
	return Header{Mount{[16]byte(b[16:]), int64(le.Uint64(b[32:])), le.Uint16(b[40:])}, nonce(b[48:])}, nil
}

// seq numbers the records of a mount, from 1.
type seq uint64

// frame is what a record says beside its change.
type frame struct {
	seq seq
	// checkpoint will contain the change, and previous contains that of the record before.
	checkpoint, previous ondisk.CheckpointNo
	// These were durable when the record was written. They tell damage from a power cut.
	durable ondisk.CheckpointNo
	flushed seq
}

// seal fills in the frame of a record that consists of head and data.
func (f frame) seal(n nonce, head, data []byte) {
	copy(head, n[:])
	le.PutUint32(head[12:], uint32(len(head)+len(data)))
	for i, field := range [...]uint64{uint64(f.seq), uint64(f.checkpoint), uint64(f.previous), uint64(f.durable), uint64(f.flushed)} {
		le.PutUint64(head[16+8*i:], field)
	}
	le.PutUint32(head[8:], crc32.Update(crc32.Checksum(head[12:], castagnoli), castagnoli, data))
}

// unseal gives the record at the start of b, if a whole one is there.
func unseal(b []byte) (f frame, change []byte, ok bool) {
	if len(b) < frameBytes {
		return f, nil, false
	}
	size := int(le.Uint32(b[12:]))
	if size < frameBytes || size > min(len(b), maxRecord) || le.Uint32(b[8:]) != crc32.Checksum(b[12:size], castagnoli) {
		return f, nil, false
	}
	no := func(at int) ondisk.CheckpointNo { return ondisk.CheckpointNo(le.Uint64(b[at:])) }
	return frame{seq(le.Uint64(b[16:])), no(24), no(32), no(40), seq(le.Uint64(b[48:]))}, b[frameBytes:size], true
}

// Kind says which call a Change repeats.
type Kind uint8

// The kinds of Change, each with the fields that it uses.
const (
	Write       Kind = iota + 1 // Ino, Offset, Data
	PunchHole                   // Ino, Offset, Size
	SetAttr                     // Ino, and what it then has: Mode, UID, GID, Flags, Size, MTime, CTime
	Create                      // Dir, Name, Ino, Generation, Mode, UID, GID, Device, and a link's target as Data; Name may be empty
	Link                        // Dir, Name, Ino
	Unlink                      // Dir, Name
	Rmdir                       // Dir, Name
	Rename                      // Dir, Name, NewDir, NewName
	Delete                      // Ino, which has no name
	Exchange                    // Dir, Name, NewDir, NewName
	Whiteout                    // those of Rename, and the whiteout's Ino, Generation, UID, GID
	MakeStore                   // the numbers of its directory and its two files, as Dir, Ino and NewDir
	SetXAttr                    // Ino, Name, Data
	RemoveXAttr                 // Ino, Name
	SetATime                    // Ino, and the time as MTime
)

// Change is one change to the present tree.
type Change struct {
	Kind                                Kind
	Checkpoint                          ondisk.CheckpointNo // that will contain it
	Time, MTime, CTime                  time.Time
	Ino, Dir, NewDir                    ondisk.Ino
	Offset, Size                        int64
	Mode                                ondisk.Mode
	UID, GID, Device, Flags, Generation uint32
	Name, NewName                       string
	Data                                []byte
}

// maxRecord leaves a page for all of a record but its data.
const maxRecord = MaxData + pageSize

// codec takes a change's fields to bytes or back, so that their order stands in one place.
type codec struct {
	bytes            []byte
	decoding, failed bool
}

func number[N ~uint8 | ~uint16 | ~uint32 | ~uint64 | ~int64](c *codec, fields ...*N) {
	for _, field := range fields {
		if !c.decoding {
			c.bytes = binary.AppendUvarint(c.bytes, uint64(*field))
			continue
		}
		value, n := binary.Uvarint(c.bytes)
		*field, c.bytes, c.failed = N(value), c.bytes[max(n, 0):], c.failed || n <= 0
	}
}

func (c *codec) time(t *time.Time) {
	sec, nsec := t.Unix(), int64(t.Nanosecond())
	if number(c, &sec, &nsec); c.decoding {
		*t = time.Unix(sec, nsec)
	}
}

func (c *codec) text(s *string) {
	size := uint64(len(*s))
	switch number(c, &size); {
	case !c.decoding:
		c.bytes = append(c.bytes, *s...)
	case size > uint64(len(c.bytes)):
		c.failed = true
	default:
		*s, c.bytes = string(c.bytes[:size]), c.bytes[size:]
	}
}

// fields leaves out Data, which is the rest of the record.
func (c *codec) fields(change *Change) {
	number(c, &change.Kind)
	c.time(&change.Time)
	c.time(&change.MTime)
	c.time(&change.CTime)
	number(c, &change.Ino, &change.Dir, &change.NewDir)
	number(c, &change.Offset, &change.Size)
	number(c, &change.Mode)
	number(c, &change.UID, &change.GID, &change.Device, &change.Flags, &change.Generation)
	c.text(&change.Name)
	c.text(&change.NewName)
}
