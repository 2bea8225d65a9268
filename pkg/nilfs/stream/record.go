package stream

import (
	"bufio"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"slices"

	"github.com/klauspost/compress/zstd"
)

const (
	magic   = "NILFS2-STREAM\n"
	version = 1

	headerSize = 20
	// maxData is the most file data in one record, and maxPayload bounds every
	// record, before and after compression.
	maxData    = 1 << 20
	maxPayload = maxData + 4096
	// Less than this is not worth compressing.
	minCompressed = 256
)

type recordType uint16

const (
	typeBegin recordType = iota + 1
	typeEnd
	typeInode
	typeDelete
	typeAttach
	typeDetach
	typeData
	typeZero
	typeCopy
	// typeXAttrs is empty. It is there to be refused by a reader that would take
	// the store of extended attributes for ordinary files, and enforce no ACL.
	typeXAttrs

	// skippable is set in the types that a reader passes over if it does not know
	// them. It must refuse any other.
	skippable recordType = 1 << 15
)

type encoding uint16

const (
	plain encoding = iota
	compressed
)

func damagedf(format string, args ...any) error {
	return fmt.Errorf("%w: %s", ErrDamaged, fmt.Sprintf(format, args...))
}

// recordWriter frames records:
//
//	| type 2 | encoding 2 | stored size 4 | plain size 4 | payload CRC 4 | header CRC 4 | payload |
//
// Each header's CRC goes on from the one before, so no record can be dropped,
// repeated or moved unnoticed.
type recordWriter struct {
	out     *bufio.Writer
	zstd    *zstd.Encoder // nil to compress nothing
	chain   uint32
	scratch []byte
}

func newRecordWriter(w io.Writer, compress bool) (r *recordWriter, err error) {
	r = &recordWriter{out: bufio.NewWriterSize(w, 256<<10)}
	if compress {
		r.zstd, err = zstd.NewWriter(nil, zstd.WithEncoderLevel(zstd.SpeedFastest), zstd.WithEncoderConcurrency(1),
			zstd.WithWindowSize(maxData), zstd.WithEncoderCRC(false))
		if err != nil {
			return nil, err
		}
	}
	_, err = r.out.Write(le.AppendUint16([]byte(magic), version))
	return r, err
}

func (w *recordWriter) write(t recordType, payload []byte) error {
	stored, how := payload, plain
	if w.zstd != nil && len(payload) >= minCompressed {
		if w.scratch = w.zstd.EncodeAll(payload, w.scratch[:0]); len(w.scratch) < len(payload) {
			stored, how = w.scratch, compressed
		}
	}
	var h [headerSize]byte
	le.PutUint16(h[0:], uint16(t))
	le.PutUint16(h[2:], uint16(how))
	le.PutUint32(h[4:], uint32(len(stored)))
	le.PutUint32(h[8:], uint32(len(payload)))
	le.PutUint32(h[12:], crc32.Checksum(stored, castagnoli))
	w.chain = crc32.Update(w.chain, castagnoli, h[:16])
	le.PutUint32(h[16:], w.chain)
	if _, err := w.out.Write(h[:]); err != nil {
		return err
	}
	_, err := w.out.Write(stored)
	return err
}

// recordReader takes no byte beyond the record that it is asked for.
type recordReader struct {
	in            io.Reader
	zstd          *zstd.Decoder
	chain         uint32
	offset        int64
	stored, plain []byte
}

func (r *recordReader) fill(p []byte) error {
	n, err := io.ReadFull(r.in, p)
	if r.offset += int64(n); errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		return damagedf("it is cut off after %d bytes", r.offset)
	}
	return err
}

func (r *recordReader) start() error {
	b := make([]byte, len(magic)+2)
	if err := r.fill(b); err != nil {
		return err
	}
	switch v := le.Uint16(b[len(magic):]); {
	case string(b[:len(magic)]) != magic || v == 0:
		return damagedf("it does not start as the output of send does")
	case v > version:
		return fmt.Errorf("%w: format %d, and this one reads up to %d", ErrNewer, v, version)
	}
	return nil
}

// next gives a record whose type it knows. The payload lasts until the next call.
func (r *recordReader) next() (recordType, []byte, error) {
	for {
		var h [headerSize]byte
		at := r.offset
		if err := r.fill(h[:]); err != nil {
			return 0, nil, err
		}
		t, how, stored, size := recordType(le.Uint16(h[0:])), encoding(le.Uint16(h[2:])), le.Uint32(h[4:]), le.Uint32(h[8:])
		if r.chain = crc32.Update(r.chain, castagnoli, h[:16]); r.chain != le.Uint32(h[16:]) {
			return 0, nil, damagedf("the header at byte %d has a wrong checksum", at)
		}
		if max(stored, size) > maxPayload {
			return 0, nil, damagedf("the record at byte %d claims %d bytes", at, max(stored, size))
		}
		r.stored = slices.Grow(r.stored[:0], int(stored))[:stored]
		if err := r.fill(r.stored); err != nil {
			return 0, nil, err
		}
		switch {
		case crc32.Checksum(r.stored, castagnoli) != le.Uint32(h[12:]):
			return 0, nil, damagedf("the record at byte %d has a wrong checksum", at)
		case t&skippable != 0:
			continue
		case t < typeBegin || t > typeXAttrs || how > compressed:
			return 0, nil, fmt.Errorf("%w: it has a record of type %d and encoding %d", ErrNewer, t, how)
		}
		payload, err := r.expand(how, int(size))
		if err != nil || len(payload) != int(size) {
			return 0, nil, damagedf("the record at byte %d does not unpack to %d bytes", at, size)
		}
		return t, payload, nil
	}
}

func (r *recordReader) expand(how encoding, size int) (_ []byte, err error) {
	if how == plain {
		return r.stored, nil
	}
	if r.zstd == nil {
		r.zstd, err = zstd.NewReader(nil, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxMemory(2*maxPayload),
			zstd.WithDecodeAllCapLimit(true))
		if err != nil {
			return nil, err
		}
	}
	r.plain, err = r.zstd.DecodeAll(r.stored, slices.Grow(r.plain[:0], size))
	return r.plain, err
}
