package nodeapi

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net"
	"strings"
	"testing"
	"testing/iotest"
	"time"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"github.com/google/go-cmp/cmp"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/status"
	"google.golang.org/grpc/test/bufconn"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/testing/protocmp"

	"github.com/nilfs-csi/nilfs-csi/internal/api"
	"github.com/nilfs-csi/nilfs-csi/internal/api/kubectlapi"
	"github.com/nilfs-csi/nilfs-csi/internal/api/when"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/testenv"
)

var must = testenv.Must

// recorder is a node called "a" that passes on the requests that it gets.
type recorder struct {
	Service // for the calls that the release lacks

	requests chan proto.Message
	uploads  chan error
}

func (recorder) HasVolume(ctx context.Context, name string) (bool, error) {
	return name == "there", CheckAddressee(ctx, "a")
}

func (n recorder) CreateVolume(_ context.Context, r *CreateVolumeRequest) (*csi.CreateVolumeResponse, error) {
	delete(r.GetRequest().GetParameters(), api.AtParameter)
	n.requests <- r
	return &csi.CreateVolumeResponse{}, nil
}

func (n recorder) CreateSnapshot(_ context.Context, r *CreateSnapshotRequest) (*csi.CreateSnapshotResponse, error) {
	delete(r.GetRequest().GetParameters(), api.AtParameter)
	n.requests <- r
	return &csi.CreateSnapshotResponse{}, nil
}

func (n recorder) GetSource(_ context.Context, r *SourceRequest) (*Source, error) {
	n.requests <- r
	return &Source{SizeBytes: 7, Block: true}, nil
}

func (n recorder) SendSource(_ context.Context, r *SourceRequest, w io.Writer) error {
	n.requests <- r
	_, err := io.WriteString(w, "stream")
	return err
}

func (n recorder) RunOperation(_ context.Context, op kubectlapi.Operation, q kubectlapi.Query, upload io.Reader, reply io.Writer) error {
	data, err := io.ReadAll(upload)
	if n.uploads <- err; op == "refused" {
		return status.Error(codes.Aborted, "no")
	}
	_, err = io.WriteString(reply, string(op)+q.Volume+q.At+q.From+q.Path+string(data))
	return err
}

// Every pair of an older and a newer end carries the same requests and replies.
func TestVersionsUnderstandEachOther(t *testing.T) {
	current := func(s *grpc.Server, n Service) { Register(s, n, csi.UnimplementedControllerServer{}) }
	older := func(s *grpc.Server, n Service) {
		csi.RegisterControllerServer(s, registerLegacy(s, n, csi.UnimplementedControllerServer{}))
	}
	for name, pair := range map[string]struct {
		serve  func(*grpc.Server, Service)
		client func(grpc.ClientConnInterface) legacyService
	}{
		"both new":     {current, func(c grpc.ClientConnInterface) legacyService { return client{NewNodeClient(c)} }},
		"older node":   {older, func(c grpc.ClientConnInterface) legacyService { return NewClient(c) }},
		"older caller": {current, func(c grpc.ClientConnInterface) legacyService { return legacyClient{c} }},
	} {
		t.Run(name, func(t *testing.T) {
			node, server, listener := recorder{nil, make(chan proto.Message, 1), make(chan error, 8)}, grpc.NewServer(), bufconn.Listen(1<<16)
			pair.serve(server, node)
			go func() { _ = server.Serve(listener) }()
			t.Cleanup(server.Stop)
			connect := func(options ...grpc.DialOption) legacyService {
				conn, err := grpc.NewClient("passthrough:///node", append(options, grpc.WithTransportCredentials(insecure.NewCredentials()),
					grpc.WithContextDialer(func(ctx context.Context, _ string) (net.Conn, error) { return listener.DialContext(ctx) }))...)
				must(t, err)
				t.Cleanup(func() { must(t, conn.Close()) })
				return pair.client(conn)
			}
			checkRequests(t, node, connect(Addressed("a")...))
			checkOperations(t, node, connect(Addressed("a")...))
			for _, stranger := range [][]grpc.DialOption{legacyAddressed("b"), {grpc.WithAuthority("b" + authoritySuffix)}} {
				if _, err := connect(stranger...).HasVolume(t.Context(), "there"); err == nil || !strings.Contains(err.Error(), "belongs to node a") {
					t.Errorf("a call for another node: %v", err)
				}
			}
		})
	}
}

func checkRequests(t *testing.T, node recorder, c legacyService) {
	ctx := t.Context()
	arrived := func(sent proto.Message, err error) {
		t.Helper()
		must(t, err)
		if diff := cmp.Diff(sent, <-node.requests, protocmp.Transform()); diff != "" {
			t.Error(diff)
		}
	}
	for name, want := range map[string]bool{"there": true, "absent": false} {
		if got, err := c.HasVolume(ctx, name); got != want || err != nil {
			t.Errorf("%s: %t, %v", name, got, err)
		}
	}
	past := MomentOf(when.Request{Past: true, Text: "10m", Kind: "claim", Created: time.Unix(1e9, 0), Fault: "typo"})
	for m, address := range map[*Moment]*string{nil: nil, past: new("192.0.2.1:9807"), MomentOf(when.Request{Past: true, Gone: true}): new("")} {
		volume := &CreateVolumeRequest{Request: &csi.CreateVolumeRequest{Name: "v", Parameters: map[string]string{"history": "1h"}}, Moment: m, SourceAddress: address}
		_, err := c.CreateVolume(ctx, volume)
		arrived(volume, err)
		snapshot := &CreateSnapshotRequest{Request: &csi.CreateSnapshotRequest{Name: "s"}, Moment: m}
		_, err = c.CreateSnapshot(ctx, snapshot)
		arrived(snapshot, err)

		request := &SourceRequest{SourceId: "snap:a:0", CopyName: "copy", Moment: m}
		source, err := c.GetSource(ctx, request)
		arrived(request, err)
		var stream bytes.Buffer
		arrived(request, c.SendSource(ctx, request, &stream))
		if source.GetSizeBytes() != 7 || !source.GetBlock() || stream.String() != "stream" {
			t.Errorf("the source is %v, and its stream %q", source, &stream)
		}
	}
}

func checkOperations(t *testing.T, node recorder, c legacyService) {
	q := kubectlapi.Query{Volume: "v", At: "a&b", From: "f", Path: "not UTF-8: \xff"}
	long := strings.Repeat("0123456789", chunkBytes/4)
	for data, upload := range map[string]io.Reader{"": nil, long: strings.NewReader(long)} {
		var reply strings.Builder
		must(t, errors.Join(c.RunOperation(t.Context(), "echo", q, upload, &reply), <-node.uploads))
		if reply.String() != "echo"+q.Volume+q.At+q.From+q.Path+data {
			t.Errorf("the reply has %d bytes: %.60q", reply.Len(), &reply)
		}
	}
	if err := c.RunOperation(t.Context(), "refused", q, nil, io.Discard); status.Code(err) != codes.Aborted || <-node.uploads != nil {
		t.Errorf("a refusal: %v", err)
	}
	// More than fits in the connection's buffers, so the node has begun to read.
	broken := errors.New("broken")
	upload := io.MultiReader(bytes.NewReader(make([]byte, 64<<20)), iotest.ErrReader(broken))
	if err := c.RunOperation(t.Context(), "echo", q, upload, io.Discard); !errors.Is(err, broken) || <-node.uploads == nil {
		t.Errorf("a broken upload gives %v, or seems whole to the node", err)
	}
}
