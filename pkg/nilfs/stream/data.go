package stream

import (
	"bytes"

	"golang.org/x/sync/errgroup"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

const (
	// batchBytes of data are read in one step, by several readers at once: small
	// scattered reads would otherwise wait for the device one by one.
	batchBytes = 4 * maxData
	readers    = 8
)

var zeros [blockSize]byte

type piece struct {
	ino    nilfs.Ino
	offset int64
	data   []byte
}

// dataSender gathers ranges of files, and sends them a batch at a time.
type dataSender struct {
	*sender
	window *finder
	buf    []byte
	pieces []piece
}

func (d *dataSender) add(ino nilfs.Ino, r nilfs.Range) error {
	if r.Hole {
		return emit(d.sender, typeZero, rangeFields{ino, r.Start, r.End - r.Start}, "")
	}
	if d.buf == nil {
		d.buf = make([]byte, 0, batchBytes)
	}
	for r.Start < r.End {
		size := int(min(r.End-r.Start, maxData-r.Start%maxData))
		// Whole blocks keep the buffers aligned for direct I/O.
		room := (size + blockSize - 1) / blockSize * blockSize
		if len(d.buf)+room > cap(d.buf) {
			if err := d.flush(); err != nil {
				return err
			}
		}
		d.pieces = append(d.pieces, piece{ino, r.Start, d.buf[len(d.buf) : len(d.buf)+size]})
		d.buf, r.Start = d.buf[:len(d.buf)+room], r.Start+int64(size)
	}
	return nil
}

func (d *dataSender) flush() error {
	pieces := d.pieces
	if d.pieces, d.buf = d.pieces[:0], d.buf[:0]; len(pieces) == 0 {
		return nil
	}
	err := d.Guard(func() error {
		var group errgroup.Group
		for first := range min(readers, len(pieces)) {
			group.Go(func() (err error) {
				for i := first; i < len(pieces) && err == nil; i += readers {
					_, err = d.tree.ReadAt(pieces[i].ino, pieces[i].data, pieces[i].offset)
				}
				return err
			})
		}
		return group.Wait()
	})
	for i := 0; i < len(pieces) && err == nil; i++ {
		err = d.send(pieces[i])
	}
	return err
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
		} else if len(block) == blockSize {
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
