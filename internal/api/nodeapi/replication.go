package nodeapi

import (
	"context"
	"errors"
	"io"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/protobuf/types/known/timestamppb"
)

// ErrMismatch means that a stream does not begin with the prefix that its receiver has.
var ErrMismatch = errors.New("what has arrived before is not the start of this stream, so the copy begins again")

// Rest writes a stream from the end of a prefix on, or fails with ErrMismatch.
type Rest func(*Prefix, io.Writer) error

// Replication is the client of that service, with its streams as writers.
type Replication struct{ ReplicationClient }

// NewReplication gives the service behind a connection.
func NewReplication(conn grpc.ClientConnInterface) Replication {
	return Replication{NewReplicationClient(conn)}
}

// Send is SendToCopy. It returns once the stream is applied.
func (c Replication) Send(ctx context.Context, begin *CopyStream, rest Rest) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	call, err := c.SendToCopy(ctx)
	if err != nil {
		return err
	}
	// After io.EOF, receiving gives the reason.
	if err := call.Send(&CopyPart{Part: &CopyPart_Begin{begin}}); err != nil && !errors.Is(err, io.EOF) {
		return err
	}
	prefix, err := call.Recv()
	if err != nil {
		return err
	}
	parts := chunkWriter(func(data []byte) error { return call.Send(&CopyPart{Part: &CopyPart_Data{data}}) })
	if err = parts.reply(func(w io.Writer) error { return rest(prefix, w) }); errors.Is(err, ErrMismatch) {
		err = call.Send(&CopyPart{Part: &CopyPart_Mismatch{true}})
	}
	if err != nil && !errors.Is(err, io.EOF) {
		return err
	}
	if err := call.CloseSend(); err != nil {
		return err
	}
	if _, err := call.Recv(); !errors.Is(err, io.EOF) {
		return err
	}
	return nil
}

// RestOf is the other end of Send, after the first message.
func RestOf(call Replication_SendToCopyServer) Rest {
	return func(prefix *Prefix, w io.Writer) error {
		if err := call.Send(prefix); err != nil {
			return err
		}
		_, err := io.Copy(w, &chunkReader{receive: func() ([]byte, error) {
			part, err := call.Recv()
			if part.GetMismatch() {
				err = ErrMismatch
			}
			return part.GetData(), err
		}})
		return err
	}
}

// Resume is ResumeSource.
func (c Replication) Resume(ctx context.Context, r *ResumeSourceRequest, w io.Writer) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	call, err := c.ResumeSource(ctx, r)
	if err == nil {
		_, err = io.Copy(w, newChunkReader(call.Recv, (*Chunk).GetData))
	}
	return err
}

// Reply is the other end of Resume.
func Reply(call Replication_ResumeSourceServer, write func(io.Writer) error) error {
	return chunksTo(call.Send).reply(write)
}

// Stamp gives nil for the zero time.
func Stamp(t time.Time) *timestamppb.Timestamp {
	if t.IsZero() {
		return nil
	}
	return timestamppb.New(t)
}

// TimeOf undoes Stamp.
func TimeOf(t *timestamppb.Timestamp) time.Time {
	if t == nil {
		return time.Time{}
	}
	return t.AsTime()
}
