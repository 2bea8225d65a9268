// Package resume lets a stream between nodes go on where it broke off.
//
// The receiver keeps what arrives in a file, beside applying it. After an interruption
// it names that prefix, and the sender makes the same stream again and leaves the prefix
// out. A digest guards against a file that a crash has spoiled, and a stream that differs.
package resume

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"hash"
	"io"
	"os"
	"path/filepath"

	"github.com/nilfs-csi/nilfs-csi/internal/api/nodeapi"
)

// Send passes on to w what send writes after a prefix, and nothing if that is not its start.
func Send(w io.Writer, p *nodeapi.Prefix, send func(io.Writer) error) error {
	s := &skipper{to: w, left: max(p.GetBytes(), 0), digest: p.GetDigest(), hash: sha256.New()}
	err := send(s)
	if s.mismatch || err == nil && s.left > 0 {
		return nodeapi.ErrMismatch
	}
	return err
}

type skipper struct {
	to       io.Writer
	left     int64
	digest   []byte
	hash     hash.Hash
	mismatch bool
}

func (s *skipper) Write(p []byte) (int, error) {
	skipped := int(min(s.left, int64(len(p))))
	if skipped > 0 {
		s.hash.Write(p[:skipped])
		s.left -= int64(skipped)
		s.mismatch = s.left == 0 && !bytes.Equal(s.hash.Sum(nil), s.digest)
	}
	if s.mismatch {
		return 0, nodeapi.ErrMismatch
	} else if skipped == len(p) {
		return skipped, nil
	}
	n, err := s.to.Write(p[skipped:])
	return skipped + n, err
}

// spareEvery is how many bytes are kept between two looks at the disk.
const spareEvery = 4 << 20

// Spool is the receiver's file. Where that cannot be written, a copy works but cannot resume.
type Spool struct {
	Path string
	// Spare gives how many more bytes it may take.
	Spare func() int64
}

// Discard is for when the stream has been applied, or is no longer wanted.
func (s Spool) Discard() { _ = os.Remove(s.Path) } // there may be none

// Receive writes a whole stream to w: what the spool has, and then what rest writes.
func (s Spool) Receive(w io.Writer, rest nodeapi.Rest) error {
	_ = os.Mkdir(filepath.Dir(s.Path), 0o700) // the next call tells
	file, err := os.OpenFile(s.Path, os.O_RDWR|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return rest(&nodeapi.Prefix{}, w)
	}
	defer file.Close()
	digest := sha256.New()
	size, err := io.Copy(digest, file)
	if err != nil {
		s.Discard()
		return rest(&nodeapi.Prefix{}, w)
	}
	t := &tee{Spool: s, to: w, file: file, unplayed: size}
	if err = rest(&nodeapi.Prefix{Bytes: size, Digest: digest.Sum(nil)}, t); err == nil {
		err = t.replay()
	}
	if errors.Is(err, nodeapi.ErrMismatch) {
		s.Discard()
	}
	return err
}

type tee struct {
	Spool
	to       io.Writer
	file     *os.File
	unplayed int64
	// allowed is how much may be kept before the next look at the disk.
	allowed int64
	stopped bool
}

// replay waits for the sender's first byte or its end, which say that the prefix is right.
func (t *tee) replay() error {
	size := t.unplayed
	if t.unplayed = 0; size == 0 {
		return nil
	}
	_, err := io.Copy(t.to, io.NewSectionReader(t.file, 0, size))
	return err
}

func (t *tee) Write(p []byte) (int, error) {
	if err := t.replay(); err != nil {
		return 0, err
	}
	if !t.stopped && t.allowed <= 0 {
		t.allowed, t.stopped = spareEvery, t.Spare() < spareEvery
	}
	if !t.stopped {
		n, err := t.file.Write(p)
		t.allowed, t.stopped = t.allowed-int64(n), err != nil
	}
	return t.to.Write(p)
}
