package nilfs

import (
	"syscall"

	"golang.org/x/sync/errgroup"
)

const (
	// Scattered reads would otherwise wait for the device one by one.
	parallelReads = 8
	maxJoinedRead = 512 << 10
	// Each piece may lie in another log, and its caller may be keeping a cleaner out.
	maxVerifiedBytes = 4 << 20
)

// Piece is a part of a regular file, and the place to read it to.
type Piece struct {
	Ino    Ino
	Offset int64
	Data   []byte
}

// ReadPieces reads many pieces with few reads of the device, several at once.
// Blocks that were written together lie side by side in the log, whatever their
// files and offsets, and are read as one if their pieces are neighbours in
// memory too. Past the end of a file a piece contains nothing in particular.
// Under a [Verification] it may fail with [ErrVerifying].
func (t *Tree) ReadPieces(pieces []Piece) error {
	v := t.v
	var extents []extent
	err := v.view(func() (err error) {
		if err := t.readable(); err != nil {
			return err
		}
		v.verifier.stopAt = v.verifier.read + int64(maxVerifiedBytes/v.blockSize)
		defer func() { v.verifier.stopAt = 0 }()
		if extents, err = t.locatePieces(pieces); err == nil {
			v.reading.RLock()
		}
		return err
	})
	if err != nil {
		return err
	}
	defer v.reading.RUnlock()
	var readers errgroup.Group
	for first := range min(parallelReads, len(extents)) {
		readers.Go(func() (err error) {
			for i := first; i < len(extents) && err == nil; i += parallelReads {
				err = v.readChecked(extents[i].data, extents[i].off, 0)
			}
			return err
		})
	}
	return readers.Wait()
}

func (t *Tree) locatePieces(pieces []Piece) (all []extent, err error) {
	var f *file
	for _, p := range pieces {
		if p.Offset < 0 || p.Offset+int64(len(p.Data)) < 0 {
			return nil, syscall.EINVAL
		}
		if f == nil || f.ino != p.Ino {
			if f, err = t.regular(p.Ino); err != nil {
				return nil, err
			}
		}
		for len(p.Data) > 0 {
			step := p.Data[:min(len(p.Data), stepBlocks*t.v.blockSize)]
			extents, err := f.readFromMemory(step, p.Offset)
			if err != nil {
				return nil, err
			}
			p.Offset, p.Data = p.Offset+int64(len(step)), p.Data[len(step):]
			for _, e := range extents {
				if len(all) == 0 || !all[len(all)-1].join(e) {
					all = append(all, e)
				}
			}
		}
	}
	return all, nil
}

// join takes in next if that follows both on the device and in memory.
func (e *extent) join(next extent) bool {
	n, total := len(e.data), len(e.data)+len(next.data)
	if e.off+int64(n) != next.off || total > min(cap(e.data), maxJoinedRead) || &e.data[:total][n] != &next.data[0] {
		return false
	}
	e.data = e.data[:total]
	return true
}
