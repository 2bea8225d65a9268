package chain

import (
	"fmt"
	"io"
	"iter"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

const (
	verifyChunk = 1 << 20
	// After shortRun logs in a row of at most shortLog blocks, as each fdatasync
	// writes one, it is faster to read all blocks than only the summaries.
	shortLog, shortRun = 16, 3
	aheadBytes         = 256 << 10
)

// Log is the header of a log and its place.
type Log struct {
	ondisk.Summary
	Start ondisk.BlockNo
}

// End is the block after the log.
func (l Log) End() ondisk.BlockNo { return l.Start + ondisk.BlockNo(l.Blocks) }

// Short reports whether the whole log costs little more to read than its summary.
func (l Log) Short() bool { return l.Blocks <= shortLog }

// Reader reads logs. Errors that wrap ondisk.ErrCorrupt are about the bytes,
// and all others come from the device. It is not safe for concurrent use.
type Reader struct {
	r   io.ReaderAt
	g   ondisk.Geometry
	buf []byte

	// While Segment runs, what it goes through does not change. So buf is known
	// to contain the blocks [from, to), and a read may go on up to ahead.
	scanning        bool
	from, to, ahead ondisk.BlockNo
}

// NewReader reads logs from a device with the given geometry.
func NewReader(r io.ReaderAt, g ondisk.Geometry) *Reader { return &Reader{r: r, g: g} }

// read gives blocks that stay valid until the next call.
func (r *Reader) read(at ondisk.BlockNo, blocks int) ([]byte, error) {
	if !r.g.Contains(at) {
		return nil, ondisk.Corruptf("block %d is outside the segments", at)
	}
	end := at + ondisk.BlockNo(blocks)
	if !r.scanning || at < r.from || end > r.to {
		// Where reading ahead fails, the blocks themselves may still be readable.
		if ahead := min(r.ahead, at+ondisk.BlockNo(aheadBytes/r.g.BlockSize)); ahead <= end || r.fill(at, ahead) != nil {
			if err := r.fill(at, end); err != nil {
				return nil, err
			}
		}
	}
	return r.buf[r.g.Offset(at-r.from):r.g.Offset(end-r.from)], nil
}

func (r *Reader) fill(from, to ondisk.BlockNo) error {
	n := int(r.g.Offset(to - from))
	if r.from, r.to = 0, 0; len(r.buf) < n {
		r.buf = make([]byte, n)
	}
	if _, err := r.r.ReadAt(r.buf[:n], r.g.Offset(from)); err != nil {
		r.ahead = 0
		return fmt.Errorf("reading block %d: %w", from, err)
	}
	r.from, r.to = from, to
	return nil
}

// Header reads the header of the log that starts at a block.
func (r *Reader) Header(at ondisk.BlockNo) (Log, error) {
	b, err := r.read(at, 1)
	if err != nil {
		return Log{}, err
	}
	s, err := r.g.DecodeSummary(b, at)
	return Log{s, at}, err
}

// Verified reads a header and checks the log's sequence number and checksum.
func (r *Reader) Verified(at ondisk.BlockNo, seq ondisk.Seq) (Log, error) {
	log, err := r.Header(at)
	if err != nil {
		return log, err
	}
	if log.Seq != seq {
		return log, ondisk.Corruptf("log at block %d has sequence number %d, not %d", at, log.Seq, seq)
	}
	return log, r.Verify(log)
}

// Verify reads a whole log and checks it against its checksum.
func (r *Reader) Verify(log Log) error { return r.VerifyEach(log, func([]byte) {}) }

// VerifyEach is Verify, and shows all the log's blocks in order as it goes.
func (r *Reader) VerifyEach(log Log, see func(blocks []byte)) error {
	sum, skip := r.g.Seed, 4
	for at := log.Start; at < log.End(); {
		n := min(int(log.End()-at), verifyChunk/r.g.BlockSize)
		b, err := r.read(at, n)
		if err != nil {
			return err
		}
		see(b)
		sum, skip = ondisk.Checksum(sum, b[skip:]), 0
		at += ondisk.BlockNo(n)
	}
	if sum != log.DataSum {
		return ondisk.Corruptf("log at block %d has a wrong checksum", log.Start)
	}
	return nil
}

// Blocks appends a description of each payload block of a log to infos.
func (r *Reader) Blocks(infos []ondisk.BlockInfo, log Log) ([]ondisk.BlockInfo, error) {
	b, err := r.read(log.Start, r.g.SummaryBlocks(log.Summary))
	if err != nil {
		return infos, err
	}
	return r.g.DecodeBlockInfos(infos, b, log.Summary, log.Start)
}

// SuperRoot reads the super root of a log that has one.
func (r *Reader) SuperRoot(log Log) (ondisk.SuperRoot, error) {
	b, err := r.read(log.End()-1, 1)
	if err != nil {
		return ondisk.SuperRoot{}, err
	}
	return r.g.DecodeSuperRoot(b)
}

// Segment yields the headers of the logs in the first blocks of a segment,
// as many as the sufile says were written. It ends with an error unless they
// fill those blocks exactly and share one sequence number. Each log is
// cheapest to read while it is the one yielded.
func (r *Reader) Segment(s ondisk.SegmentNo, blocks uint32) iter.Seq2[Log, error] {
	return func(yield func(Log, error) bool) {
		start, _ := r.g.SegmentRange(s)
		end := start + ondisk.BlockNo(blocks)
		r.scanning, r.from, r.to = true, 0, 0
		defer func() { r.scanning, r.ahead = false, 0 }()
		var seq ondisk.Seq
		for at, short := start, 0; at < end; {
			log, err := r.Header(at)
			if at == start {
				seq = log.Seq
			}
			if err == nil && (log.Seq != seq || log.End() > end || r.g.SegmentOf(at) != s) {
				err = ondisk.Corruptf("log at block %d does not belong to segment %d", at, s)
			}
			if !yield(log, err) || err != nil {
				return
			}
			if at, short = log.End(), short+1; !log.Short() {
				short, r.ahead = 0, 0
			} else if short == shortRun {
				r.ahead = end
			}
		}
	}
}
