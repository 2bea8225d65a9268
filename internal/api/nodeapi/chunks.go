package nodeapi

import (
	"bufio"
	"errors"
	"io"
	"slices"

	"google.golang.org/grpc"
)

const chunkBytes = 64 << 10

// chunkWriter sends what is written to it, at most chunkBytes in a message.
type chunkWriter func([]byte) error

func (send chunkWriter) Write(data []byte) (n int, _ error) {
	for chunk := range slices.Chunk(data, chunkBytes) {
		if err := send(chunk); err != nil {
			return n, err
		}
		n += len(chunk)
	}
	return n, nil
}

// reply gives a handler a writer that fills each message, and sends the last if it succeeds.
func (send chunkWriter) reply(handle func(io.Writer) error) error {
	buffered := bufio.NewWriterSize(send, chunkBytes)
	if err := handle(buffered); err != nil {
		return err
	}
	return buffered.Flush()
}

// chunkReader joins the payloads of the messages that it receives.
type chunkReader struct {
	receive func() ([]byte, error)
	rest    []byte
}

func newChunkReader[Message any](receive func() (*Message, error), payload func(*Message) []byte) io.Reader {
	return &chunkReader{receive: func() ([]byte, error) {
		message, err := receive()
		return payload(message), err
	}}
}

func (r *chunkReader) Read(p []byte) (_ int, err error) {
	for len(r.rest) == 0 {
		if r.rest, err = r.receive(); err != nil {
			return 0, err
		}
	}
	n := copy(p, r.rest)
	r.rest = r.rest[n:]
	return n, nil
}

// exchange is the client's end of a call that has a first message, perhaps an
// upload, and then a reply.
func exchange[Request, Response any](call grpc.BidiStreamingClient[Request, Response], first *Request,
	upload io.Reader, wrap func([]byte) *Request, reply io.Writer, payload func(*Response) []byte,
) error {
	err := call.Send(first)
	if err == nil && upload != nil {
		_, err = io.Copy(chunkWriter(func(data []byte) error { return call.Send(wrap(data)) }), upload)
	}
	// After io.EOF, receiving gives the reason.
	if err != nil && !errors.Is(err, io.EOF) {
		return err
	}
	if err := call.CloseSend(); err != nil {
		return err
	}
	_, err = io.Copy(reply, newChunkReader(call.Recv, payload))
	return err
}
