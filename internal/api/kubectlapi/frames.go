package kubectlapi

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"slices"
)

// ContentType marks a reply made of frames. A proxy on the way may turn a broken
// connection into a clean end, so a reply says itself that it is whole:
//
//	| kind: 1 byte | length: 4 bytes, big-endian | payload |
//
// Any number of data frames are followed by one that ends the reply.
const ContentType = "application/vnd.nilfs.frames.v1"

const (
	frameData    = 'D'
	frameSuccess = 'S'
	frameFailure = 'F' // its payload is the message

	headerBytes = 5
	maxPayload  = 1 << 20
)

// errCut means that a reply ended before its last frame.
var errCut = errors.New("the reply was cut short")

// FrameWriter frames what is written to it.
type FrameWriter struct{ To io.Writer }

func (w FrameWriter) Write(data []byte) (n int, _ error) {
	for chunk := range slices.Chunk(data, maxPayload) {
		if err := w.frame(frameData, chunk); err != nil {
			return n, err
		}
		n += len(chunk)
	}
	return n, nil
}

// End writes the last frame, which tells of the failure if there is one.
func (w FrameWriter) End(failure error) error {
	if failure == nil {
		return w.frame(frameSuccess, nil)
	}
	message := []byte(failure.Error())
	return w.frame(frameFailure, message[:min(len(message), maxPayload)])
}

func (w FrameWriter) frame(kind byte, payload []byte) error {
	_, err := w.To.Write(binary.BigEndian.AppendUint32([]byte{kind}, uint32(len(payload))))
	if err == nil {
		_, err = w.To.Write(payload)
	}
	return err
}

// FrameReader undoes a FrameWriter. It gives io.EOF only after a whole reply.
type FrameReader struct {
	From io.Reader

	left int // of the current data frame
	err  error
}

func (r *FrameReader) Read(p []byte) (int, error) {
	for r.left == 0 && r.err == nil {
		r.err = r.next()
	}
	if r.err != nil {
		return 0, r.err
	}
	n, err := r.From.Read(p[:min(len(p), r.left)])
	if r.left -= n; err != nil {
		r.err = cut(err)
	}
	return n, r.err
}

func (r *FrameReader) next() error {
	var header [headerBytes]byte
	if _, err := io.ReadFull(r.From, header[:]); err != nil {
		return cut(err)
	}
	kind, length := header[0], binary.BigEndian.Uint32(header[1:])
	switch {
	case length > maxPayload:
	case kind == frameData:
		r.left = int(length)
		return nil
	case kind == frameSuccess:
		return io.EOF
	case kind == frameFailure:
		message := make([]byte, length)
		if _, err := io.ReadFull(r.From, message); err != nil {
			return cut(err)
		}
		return errors.New(string(message))
	}
	return fmt.Errorf("the reply is not in the format %s", ContentType)
}

// cut hides the cause from errors.Is, since io.EOF would pass for success.
func cut(cause error) error { return fmt.Errorf("%w: %s", errCut, cause.Error()) }
