package stream

import (
	"bytes"
	"errors"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/internal/huge"
)

// batchBytes of data are read in one step.
const batchBytes = 8 * maxData

var zeros [blockSize]byte

type piece struct {
	ino    nilfs.Ino
	offset int64
	data   []byte
}

// batch is ranges of files that share one buffer.
type batch struct {
	buf    []byte
	pieces []piece
	// padded is the pieces in whole blocks, which suits direct I/O.
	padded []nilfs.Piece
}

func (b batch) reset() batch { return batch{b.buf[:0], b.pieces[:0], b.padded[:0]} }

// dataSender gathers ranges of files into batches, and sends each batch while
// the next is read.
type dataSender struct {
	*sender
	window         *finder
	filling, ready batch
}

// newDataSender also gives what frees its memory.
func newDataSender(s *sender) (_ dataSender, free func()) {
	memory, free := huge.Alloc(2 * batchBytes)
	return dataSender{s, newFinder(), batch{buf: memory[:0:batchBytes]}, batch{buf: memory[batchBytes:][:0]}}, free
}

func (d *dataSender) add(ino nilfs.Ino, r nilfs.Range) error {
	if r.Hole {
		return emit(d.sender, typeZero, rangeFields{ino, r.Start, r.End - r.Start}, "")
	}
	for b := &d.filling; r.Start < r.End; {
		size := int(min(r.End-r.Start, maxData-r.Start%maxData))
		room := (size + blockSize - 1) / blockSize * blockSize
		if len(b.buf)+room > batchBytes {
			if err := d.swapBatches(); err != nil {
				return err
			}
		}
		b.buf = b.buf[:len(b.buf)+room]
		data := b.buf[len(b.buf)-room:]
		b.pieces = append(b.pieces, piece{ino, r.Start, data[:size]})
		b.padded = append(b.padded, nilfs.Piece{Ino: ino, Offset: r.Start, Data: data})
		r.Start += int64(size)
	}
	return nil
}

// swapBatches reads the batch that was filling, and sends the one that was ready.
func (d *dataSender) swapBatches() (err error) {
	var reading errgroup.Group
	if len(d.filling.padded) > 0 {
		reading.Go(func() error {
			for {
				if err := d.Guard(func() error { return d.read(d.filling.padded) }); !errors.Is(err, nilfs.ErrVerifying) {
					return err
				}
			}
		})
	}
	for i := 0; i < len(d.ready.pieces) && err == nil; i++ {
		err = d.send(d.ready.pieces[i])
	}
	if err := errors.Join(err, reading.Wait()); err != nil {
		d.filling, d.ready = d.filling.reset(), d.ready.reset()
		return err
	}
	d.filling, d.ready = d.ready.reset(), d.filling
	return nil
}

func (d *dataSender) read(pieces []nilfs.Piece) error {
	err := d.tree.ReadPieces(pieces)
	if _, damaged := errors.AsType[*nilfs.ChecksumError](err); !damaged || d.Damaged == nil {
		return err
	}
	size := d.Volume.Geometry().BlockSize
	for _, p := range pieces {
		for block := range slices.Chunk(p.Data, size) {
			_, err := d.tree.ReadAt(p.Ino, block, p.Offset)
			if _, damaged := errors.AsType[*nilfs.ChecksumError](err); damaged {
				clear(block)
				d.Damaged(p.Ino)
			} else if err != nil {
				return err
			}
			p.Offset += int64(size)
		}
	}
	return nil
}

func (d *dataSender) flush() error {
	if err := d.swapBatches(); err != nil {
		return err
	}
	return d.swapBatches()
}

// run is neighbouring blocks that go into one record.
type run struct {
	kind        recordType
	start, end  int    // in the piece
	first, step uint64 // of the blocks in the window that a copy repeats
}

// extend takes in the next block if it is of the same kind.
func (r *run) extend(next run) bool {
	count := uint64(r.end-r.start) / blockSize
	if r.kind == typeCopy && count == 1 && next.first == r.first+1 {
		r.step = 1
	}
	if next.kind != r.kind || r.kind == typeCopy && next.first != r.first+count*r.step {
		return false
	}
	r.end = next.end
	return true
}

func (d *dataSender) send(p piece) error {
	var current run
	for start := 0; start < len(p.data); start += blockSize {
		next := run{kind: typeData, start: start, end: min(start+blockSize, len(p.data))}
		if block := p.data[start:next.end]; bytes.Equal(block, zeros[:len(block)]) {
			next.kind = typeZero
		} else if len(block) == blockSize && !d.Plain {
			if n, found := d.window.findOrAdd(block); found {
				next.kind, next.first = typeCopy, n
			}
		}
		if !current.extend(next) {
			if err := d.sendRun(p, current); err != nil {
				return err
			}
			current = next
		}
	}
	return d.sendRun(p, current)
}

func (d *dataSender) sendRun(p piece, r run) error {
	where := rangeFields{p.ino, p.offset + int64(r.start), int64(r.end - r.start)}
	switch r.kind {
	case typeData:
		return emit(d.sender, typeData, where, p.data[r.start:r.end])
	case typeZero:
		return emit(d.sender, typeZero, where, "")
	case typeCopy:
		return emit(d.sender, typeCopy, copyFields{p.ino, where.Offset, r.first, uint32(where.Length / blockSize), uint32(r.step)}, "")
	default:
		return nil // the piece has only just begun
	}
}
