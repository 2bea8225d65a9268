// Package relay carries an operation of the claim API from the controller to the
// node that owns the volume, over the node API.
//
//	rpc Call(stream google.protobuf.BytesValue) returns (stream google.protobuf.BytesValue)
//
// The caller's first message is OPERATION?QUERY, and any others are an upload.
// The node's messages are the reply, which is whole only if the call ends well.
package relay

import (
	"bufio"
	"context"
	"errors"
	"io"
	"slices"
	"strings"
	"sync"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/wrapperspb"

	"github.com/nilfs-csi/nilfs-csi/internal/api/kubectlapi"
)

const (
	service    = "nilfs.csi.v1.Claims"
	chunkBytes = 64 << 10
	// callsPerVolume bounds the memory of a node that one tenant can tie up.
	callsPerVolume = 8
)

var stream = grpc.StreamDesc{StreamName: "Call", ClientStreams: true, ServerStreams: true}

// Handler performs an operation on the volume q.Volume. Its errors have gRPC codes.
type Handler func(ctx context.Context, op kubectlapi.Operation, q kubectlapi.Query, upload io.Reader, reply io.Writer) error

// Call performs an operation on a node. The upload may be nil. The node sees it
// end only if it ends well.
func Call(ctx context.Context, node grpc.ClientConnInterface, op kubectlapi.Operation, q kubectlapi.Query, upload io.Reader, reply io.Writer) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	call, err := node.NewStream(ctx, &stream, "/"+service+"/"+stream.StreamName)
	if err != nil {
		return err
	}
	// After io.EOF, receiving gives the reason.
	if err := call.SendMsg(wrapperspb.Bytes([]byte(string(op) + "?" + q.Values().Encode()))); err != nil && !errors.Is(err, io.EOF) {
		return err
	}
	if upload != nil {
		if _, err := io.Copy(sender{call}, upload); err != nil && !errors.Is(err, io.EOF) {
			return err
		}
	}
	if err := call.CloseSend(); err != nil {
		return err
	}
	_, err = io.Copy(reply, &reader{call: call})
	return err
}

// messages is either end of a call.
type messages interface {
	SendMsg(message any) error
	RecvMsg(message any) error
}

type reader struct {
	call messages
	rest []byte
}

func (r *reader) Read(p []byte) (int, error) {
	for len(r.rest) == 0 {
		var chunk wrapperspb.BytesValue
		if err := r.call.RecvMsg(&chunk); err != nil {
			return 0, err
		}
		r.rest = chunk.GetValue()
	}
	n := copy(p, r.rest)
	r.rest = r.rest[n:]
	return n, nil
}

// Register adds the node's end to a server.
func Register(server grpc.ServiceRegistrar, handle Handler) {
	desc := stream
	desc.Handler = (&receiver{handle: handle, calls: map[string]int{}}).serve
	server.RegisterService(&grpc.ServiceDesc{ServiceName: service, Streams: []grpc.StreamDesc{desc}}, nil)
}

type receiver struct {
	handle Handler

	mu    sync.Mutex
	calls map[string]int // by volume
}

func (r *receiver) count(volume string, change int) int {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.calls[volume] += change; r.calls[volume] == 0 {
		delete(r.calls, volume)
	}
	return r.calls[volume]
}

func (r *receiver) serve(_ any, call grpc.ServerStream) error {
	var request wrapperspb.BytesValue
	if err := call.RecvMsg(&request); err != nil {
		return err
	}
	op, encoded, _ := strings.Cut(string(request.GetValue()), "?")
	q, err := kubectlapi.ParseQuery(encoded)
	if err != nil {
		return status.Error(codes.InvalidArgument, err.Error())
	}
	defer r.count(q.Volume, -1)
	if r.count(q.Volume, 1) > callsPerVolume {
		return status.Errorf(codes.Unavailable, "%d calls about this volume are under way already", callsPerVolume)
	}
	reply := bufio.NewWriterSize(sender{call}, chunkBytes)
	if err := r.handle(call.Context(), kubectlapi.Operation(op), q, &reader{call: call}, reply); err != nil {
		return err
	}
	return reply.Flush()
}

type sender struct{ call messages }

func (s sender) Write(data []byte) (n int, _ error) {
	for chunk := range slices.Chunk(data, chunkBytes) {
		if err := s.call.SendMsg(wrapperspb.Bytes(chunk)); err != nil {
			return n, err
		}
		n += len(chunk)
	}
	return n, nil
}
