// Package churn is the workload that the cleaner is tested and measured with.
// It fills a file and then overwrites pieces of 64 KiB, nine in ten of them
// inside one tenth of the file, with a sync every 4 MiB.
package churn

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"syscall"
	"time"
)

const (
	pieceBytes    = 64 << 10
	piecesPerSync = 64
	retryPause    = 100 * time.Millisecond
	maxRetries    = 600
)

// File is what the workload writes to.
type File interface {
	io.ReaderAt
	io.WriterAt
	Sync() error
}

// Load is one run on one file.
type Load struct {
	// Refused counts the writes that found no space. They are tried again for
	// a minute.
	Refused int

	file     File
	versions []uint32
	random   *rand.Rand
	buf      []byte
}

// Fill writes a file of the given size.
func Fill(f File, size int64) (*Load, error) {
	l := &Load{file: f, versions: make([]uint32, size/pieceBytes), random: rand.New(rand.NewPCG(1, 1)), buf: make([]byte, pieceBytes)}
	return l, l.Rewrite()
}

// Rewrite overwrites the whole file in order, and syncs once.
func (l *Load) Rewrite() error {
	for piece := range l.versions {
		if err := l.put(piece); err != nil {
			return err
		}
	}
	return l.file.Sync()
}

// Overwrite writes so many bytes in scattered pieces.
func (l *Load) Overwrite(total int64) error {
	hot := len(l.versions) / 10
	for i := range total / pieceBytes {
		piece := l.random.IntN(hot)
		if l.random.IntN(10) == 0 {
			piece = hot + l.random.IntN(len(l.versions)-hot)
		}
		err := l.put(piece)
		if err == nil && (i+1)%piecesPerSync == 0 {
			err = l.file.Sync()
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (l *Load) content(piece int) []byte {
	binary.BigEndian.PutUint64(l.buf, uint64(piece)<<32|uint64(l.versions[piece]))
	for n := 8; n < len(l.buf); n *= 2 {
		copy(l.buf[n:], l.buf[:n])
	}
	return l.buf
}

func (l *Load) put(piece int) error {
	l.versions[piece]++
	for try := 0; ; try++ {
		_, err := l.file.WriteAt(l.content(piece), int64(piece)*pieceBytes)
		if !errors.Is(err, syscall.ENOSPC) || try == maxRetries {
			return err
		}
		if try == 0 {
			l.Refused++
		}
		time.Sleep(retryPause)
	}
}

// Verify checks that r holds what was written last.
func (l *Load) Verify(r io.ReaderAt) error {
	got := make([]byte, pieceBytes)
	for piece := range l.versions {
		if _, err := r.ReadAt(got, int64(piece)*pieceBytes); err != nil {
			return err
		}
		if !bytes.Equal(got, l.content(piece)) {
			return fmt.Errorf("piece %d is not version %d", piece, l.versions[piece])
		}
	}
	return nil
}
