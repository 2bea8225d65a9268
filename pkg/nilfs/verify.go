package nilfs

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/internal/chain"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

// Verification says which blocks are read only once the checksum of their log has
// been found right. Whoever writes what it reads to another place needs it, since
// the copy gets a new checksum whatever it contains.
type Verification uint8

// The kinds of Verification.
const (
	VerifyNothing Verification = iota
	VerifyData                 // the contents of regular files, and extended attributes
	VerifyAll                  // and all that leads to them and describes them
)

// ChecksumError means that a block lies in a damaged log. It wraps ErrCorrupt.
// A log has one checksum, so only Options.Checksums can tell its sound blocks from the others.
type ChecksumError struct {
	Block BlockNo
	// Files has the file whose data was read. Where the block is metadata, it has
	// the files that share its log, as far as they are known.
	Files []Ino
}

func (e *ChecksumError) Error() string {
	return fmt.Sprintf("block %d lies in a log whose checksum is wrong", e.Block)
}

func (*ChecksumError) Unwrap() error { return ErrCorrupt }

// ErrVerifying means that [Tree.ReadPieces] has verified as many logs as one call
// does. The same call again goes on from there.
var ErrVerifying = errors.New("more logs are to be verified")

// SetVerification applies to all later reads of all the volume's trees, and gives
// the previous setting. Each log is verified once.
func (v *Volume) SetVerification(level Verification) (previous Verification) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if previous, v.verifier.level = v.verifier.level, level; level == VerifyAll && previous != VerifyAll {
		v.cache.clear()
		for _, f := range []*file{v.dat.file, v.cpfile.file, v.present.ifile.file} {
			if f != nil { // the present may be damaged
				f.last = nil
			}
		}
	}
	return previous
}

// maxKnownLogs bounds a verifier's memory, at 16 bytes each.
const maxKnownLogs = 1 << 19

// verifier remembers which logs are sound.
type verifier struct {
	level    Verification
	reader   *chain.Reader
	segments map[SegmentNo]*knownSegment
	logs     int
	// epoch rises whenever a segment may have been reused.
	epoch uint64
	// read counts the blocks that were verified. No log is begun beyond stopAt, unless that is 0.
	read, stopAt int64
}

type knownSegment struct {
	seq   Seq
	epoch uint64     // in which seq was last read
	logs  []knownLog // from the start of the segment
}

type knownLog struct {
	start          BlockNo
	blocks         uint32
	sound, damaged bool
}

func (l knownLog) end() BlockNo { return l.start + BlockNo(l.blocks) }

func (s *knownSegment) find(at BlockNo) *knownLog {
	i, _ := slices.BinarySearchFunc(s.logs, at+1, func(l knownLog, end BlockNo) int { return cmp.Compare(l.end(), end) })
	if i == len(s.logs) {
		return nil
	}
	return &s.logs[i]
}

func (c *verifier) segmentsChanged() { c.epoch, c.reader = c.epoch+1, nil }

// verifyMetadata checks a block that may not have reached the device yet.
func (v *Volume) verifyMetadata(at BlockNo) error {
	if v.verifier.level < VerifyAll || v.log.readPending(nil, v.geo.Offset(at)) {
		return nil
	}
	return v.verifyBlocks(at, at+1, 0)
}

// verifyData checks the parts of a file that are about to be read from the device.
func (f *file) verifyData(extents []extent) error {
	size := int64(f.v.blockSize)
	for i := 0; i < len(extents) && f.v.verifier.level >= VerifyData; i++ {
		e := extents[i]
		if err := f.v.verifyBlocks(BlockNo(e.off/size), BlockNo(ceilDiv(e.off+int64(len(e.data)), size)), f.ino); err != nil {
			return err
		}
	}
	return nil
}

// verifyBlocks takes the inode 0 for metadata.
func (v *Volume) verifyBlocks(at, end BlockNo, ino Ino) error {
	c := &v.verifier
	if c.reader == nil {
		c.reader = chain.NewReader(v.dev, v.geo)
	}
	for at < end {
		if c.stopAt != 0 && c.read >= c.stopAt {
			return ErrVerifying
		}
		log, err := c.logOf(v.geo, at)
		if err != nil {
			return err
		}
		if log != nil && !log.sound && !log.damaged {
			header, err := c.reader.Header(log.start)
			if err == nil {
				err = c.verify(header)
			}
			if log.sound, log.damaged = err == nil, errors.Is(err, ErrCorrupt); !log.sound && !log.damaged {
				return err
			}
		}
		switch {
		case log != nil && log.sound:
			at = log.end()
		case ino != 0:
			return &ChecksumError{at, []Ino{ino}}
		default:
			return &ChecksumError{at, c.filesIn(log)}
		}
	}
	return nil
}

func (c *verifier) verify(log chain.Log) error {
	c.read += int64(log.Blocks)
	return c.reader.Verify(log)
}

// logOf gives nil for a block to which no chain of sound headers leads.
func (c *verifier) logOf(g ondisk.Geometry, at BlockNo) (*knownLog, error) {
	no := g.SegmentOf(at)
	start, end := g.SegmentRange(no)
	if c.segments == nil || c.logs > maxKnownLogs {
		c.segments, c.logs = map[SegmentNo]*knownSegment{}, 0
	}
	s := c.segments[no]
	if s != nil && s.epoch != c.epoch {
		if first, err := c.reader.Header(start); err != nil || first.Seq != s.seq {
			s = nil
		}
	}
	if s == nil {
		s = new(knownSegment)
		c.segments[no] = s
	}
	if s.epoch = c.epoch; s.find(at) != nil {
		return s.find(at), nil
	}
	// The error that ends the walk is most often just the end of what is written.
	for log, err := range c.reader.Segment(no, uint32(end-start)) {
		if err != nil && !errors.Is(err, ErrCorrupt) && s.find(at) == nil {
			return nil, err
		}
		if err == nil && s.find(log.Start) == nil {
			s.seq, c.logs = log.Seq, c.logs+1
			s.logs = append(s.logs, knownLog{start: log.Start, blocks: uint32(log.Blocks), sound: log.Short() && c.verify(log) == nil})
		}
	}
	return s.find(at), nil
}

func (c *verifier) filesIn(log *knownLog) (files []Ino) {
	if log == nil {
		return nil
	}
	header, err := c.reader.Header(log.start)
	if err != nil {
		return nil
	}
	blocks, _ := c.reader.Blocks(nil, header) // the damage may be in this very list
	for _, b := range blocks {
		if b.Ino >= ondisk.FirstUserIno && !slices.Contains(files, b.Ino) {
			files = append(files, b.Ino)
		}
	}
	return files
}
