package nodeapi

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"strings"
	"time"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/wrapperspb"

	"github.com/nilfs-csi/nilfs-csi/internal/api"
	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/api/kubectlapi"
	"github.com/nilfs-csi/nilfs-csi/internal/api/when"
)

// This file lets the node API work with release 5f18780, which has no node.proto,
// so that a rolling upgrade may replace the controller and the nodes in any order.
// That release has CSI's services, three headers, and these two:
//
//	service nilfs.csi.v1.Placement { rpc GetHolds(StringValue) returns (BoolValue) }
//	service nilfs.csi.v1.Claims { rpc Call(stream BytesValue) returns (stream BytesValue) }
//
// The first message of a Call is OPERATION?QUERY, and any others are an upload.
// The node's messages are the reply.
const (
	placementService = "nilfs.csi.v1.Placement"
	holdsMethod      = "GetHolds"
	claimsService    = "nilfs.csi.v1.Claims"

	// addresseeHeader names the node that a call is meant for.
	addresseeHeader = "nilfs-csi-node"
	// originHeader carries an origin as JSON, beside the parameter or the query's field "at".
	originHeader = "nilfs-csi-origin-bin"
	// sourceHeader is CreateVolumeRequest.SourceAddress.
	sourceHeader = "nilfs-csi-source"

	// GetSource and SendSource, with the source's ID in "volume" and the copy's name in "path".
	opMeasure kubectlapi.Operation = "measure"
	opLend    kubectlapi.Operation = "lend"
)

var callStream = grpc.StreamDesc{StreamName: "Call", ClientStreams: true, ServerStreams: true}

// origin is a Moment, less its text.
type origin struct {
	Kind    string    `json:"kind"`
	Created time.Time `json:"created"`
	Fault   string    `json:"fault,omitempty"`
	Gone    bool      `json:"gone,omitempty"`
}

// measurement is the reply to opMeasure.
type measurement struct {
	Size  int64 `json:"size"`
	Block bool  `json:"block,omitempty"`
}

type bytesValue = wrapperspb.BytesValue

// Calling an older node.

// legacyService is the part of Service that the release has.
type legacyService interface {
	HasVolume(ctx context.Context, name string) (bool, error)
	CreateVolume(ctx context.Context, r *CreateVolumeRequest) (*csi.CreateVolumeResponse, error)
	CreateSnapshot(ctx context.Context, r *CreateSnapshotRequest) (*csi.CreateSnapshotResponse, error)
	GetSource(ctx context.Context, r *SourceRequest) (*Source, error)
	SendSource(ctx context.Context, r *SourceRequest, stream io.Writer) error
	RunOperation(ctx context.Context, op kubectlapi.Operation, q kubectlapi.Query, upload io.Reader, reply io.Writer) error
}

// fallback repeats a call in the old way if the node does not know the new one.
// It remembers nothing, since a node can be upgraded or rolled back at any time.
type fallback struct {
	current Service
	legacy  legacyService
}

func unknown(err error) bool { return status.Code(err) == codes.Unimplemented }

func either[Request, Response any](ctx context.Context, f fallback, call func(legacyService, context.Context, Request) (Response, error), r Request) (Response, error) {
	if response, err := call(f.current, ctx, r); !unknown(err) {
		return response, err
	}
	return call(f.legacy, ctx, r)
}

func (f fallback) HasVolume(ctx context.Context, name string) (bool, error) {
	return either(ctx, f, legacyService.HasVolume, name)
}

func (f fallback) CreateVolume(ctx context.Context, r *CreateVolumeRequest) (*csi.CreateVolumeResponse, error) {
	return either(ctx, f, legacyService.CreateVolume, r)
}

func (f fallback) CreateSnapshot(ctx context.Context, r *CreateSnapshotRequest) (*csi.CreateSnapshotResponse, error) {
	return either(ctx, f, legacyService.CreateSnapshot, r)
}

// AllowPull has nothing to do on an older node, which allows every pull.
func (f fallback) AllowPull(ctx context.Context, r *AllowPullRequest) error {
	if err := f.current.AllowPull(ctx, r); !unknown(err) {
		return err
	}
	return nil
}

func (f fallback) GetSource(ctx context.Context, r *SourceRequest) (*Source, error) {
	return either(ctx, f, legacyService.GetSource, r)
}

func (f fallback) SendSource(ctx context.Context, r *SourceRequest, w io.Writer) error {
	if err := f.current.SendSource(ctx, r, w); !unknown(err) {
		return err
	}
	return f.legacy.SendSource(ctx, r, w)
}

func (f fallback) RunOperation(ctx context.Context, op kubectlapi.Operation, q kubectlapi.Query, upload io.Reader, reply io.Writer) error {
	if upload == nil {
		if err := f.current.RunOperation(ctx, op, q, nil, reply); !unknown(err) {
			return err
		}
	} else if _, err := f.current.HasVolume(ctx, ""); !unknown(err) { // an upload can be read only once
		return f.current.RunOperation(ctx, op, q, upload, reply)
	}
	return f.legacy.RunOperation(ctx, op, q, upload, reply)
}

// ListDeleted gives nothing for an older node, which keeps no deleted volume.
func (f fallback) ListDeleted(ctx context.Context) (*ListDeletedResponse, error) {
	if response, err := f.current.ListDeleted(ctx); !unknown(err) {
		return response, err
	}
	return &ListDeletedResponse{}, nil
}

func (f fallback) Undelete(ctx context.Context, r *UndeleteRequest) error {
	return f.current.Undelete(ctx, r)
}

func (f fallback) GrantArchives(ctx context.Context, grant Granter) error {
	return f.current.GrantArchives(ctx, grant)
}

func (f fallback) RestoreArchive(ctx context.Context, r *RestoreArchiveRequest) (*csi.CreateVolumeResponse, error) {
	return f.current.RestoreArchive(ctx, r)
}

func legacyAddressed(node ids.Node) []grpc.DialOption {
	return []grpc.DialOption{grpc.WithPerRPCCredentials(addressee(node))}
}

// addressee adds addresseeHeader to every call.
type addressee ids.Node

func (a addressee) GetRequestMetadata(context.Context, ...string) (map[string]string, error) {
	return map[string]string{addresseeHeader: string(a)}, nil
}

func (addressee) RequireTransportSecurity() bool { return false }

type legacyClient struct{ conn grpc.ClientConnInterface }

// withMoment gives the context and the parameters with which to ask for m.
func withMoment(ctx context.Context, parameters map[string]string, m *Moment) (context.Context, map[string]string, error) {
	if m == nil {
		return ctx, parameters, nil
	}
	header, err := json.Marshal(origin{m.GetKind(), m.GetCreated().AsTime(), m.GetFault(), m.GetGone()})
	all := map[string]string{}
	maps.Copy(all, parameters)
	all[api.AtParameter] = m.GetAt()
	return metadata.AppendToOutgoingContext(ctx, originHeader, string(header)), all, err
}

func (c legacyClient) HasVolume(ctx context.Context, name string) (bool, error) {
	var reply wrapperspb.BoolValue
	err := c.conn.Invoke(ctx, "/"+placementService+"/"+holdsMethod, wrapperspb.String(name), &reply)
	return reply.GetValue(), err
}

func (c legacyClient) CreateVolume(ctx context.Context, r *CreateVolumeRequest) (_ *csi.CreateVolumeResponse, err error) {
	request := proto.CloneOf(r.GetRequest())
	if ctx, request.Parameters, err = withMoment(ctx, request.GetParameters(), r.GetMoment()); err != nil {
		return nil, err
	}
	if r.SourceAddress != nil {
		ctx = metadata.AppendToOutgoingContext(ctx, sourceHeader, r.GetSourceAddress())
	}
	return csi.NewControllerClient(c.conn).CreateVolume(ctx, request)
}

func (c legacyClient) CreateSnapshot(ctx context.Context, r *CreateSnapshotRequest) (_ *csi.CreateSnapshotResponse, err error) {
	request := proto.CloneOf(r.GetRequest())
	if ctx, request.Parameters, err = withMoment(ctx, request.GetParameters(), r.GetMoment()); err != nil {
		return nil, err
	}
	return csi.NewControllerClient(c.conn).CreateSnapshot(ctx, request)
}

func (c legacyClient) GetSource(ctx context.Context, r *SourceRequest) (*Source, error) {
	var reply bytes.Buffer
	if err := c.aboutSource(ctx, opMeasure, r, &reply); err != nil {
		return nil, err
	}
	var m measurement
	if err := json.Unmarshal(reply.Bytes(), &m); err != nil {
		return nil, fmt.Errorf("the size of the source: %w", err)
	}
	return &Source{SizeBytes: m.Size, Block: m.Block}, nil
}

func (c legacyClient) SendSource(ctx context.Context, r *SourceRequest, w io.Writer) error {
	return c.aboutSource(ctx, opLend, r, w)
}

func (c legacyClient) aboutSource(ctx context.Context, op kubectlapi.Operation, r *SourceRequest, reply io.Writer) error {
	ctx, _, err := withMoment(ctx, nil, r.GetMoment())
	if err != nil {
		return err
	}
	return c.RunOperation(ctx, op, kubectlapi.Query{Volume: r.GetSourceId(), Path: r.GetCopyName(), At: r.GetMoment().GetAt()}, nil, reply)
}

func (c legacyClient) RunOperation(ctx context.Context, op kubectlapi.Operation, q kubectlapi.Query, upload io.Reader, reply io.Writer) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	raw, err := c.conn.NewStream(ctx, &callStream, "/"+claimsService+"/"+callStream.StreamName)
	if err != nil {
		return err
	}
	call := &grpc.GenericClientStream[bytesValue, bytesValue]{ClientStream: raw}
	first := wrapperspb.Bytes([]byte(string(op) + "?" + q.Values().Encode()))
	return exchange(call, first, upload, wrapperspb.Bytes, reply, (*bytesValue).GetValue)
}

// Serving an older controller or node.

func legacyAddressees(ctx context.Context) []string {
	return metadata.ValueFromIncomingContext(ctx, addresseeHeader)
}

// legacyServer is a Controller service that reads the old headers.
type legacyServer struct {
	csi.ControllerServer
	service Service
}

// registerLegacy adds the old services, and gives the Controller service to add in place of the plain one.
func registerLegacy(registrar grpc.ServiceRegistrar, service Service, plain csi.ControllerServer) csi.ControllerServer {
	s, call := legacyServer{plain, service}, callStream
	call.Handler = s.call
	registrar.RegisterService(&grpc.ServiceDesc{ServiceName: claimsService, Streams: []grpc.StreamDesc{call}}, nil)
	registrar.RegisterService(&grpc.ServiceDesc{ServiceName: placementService, Methods: []grpc.MethodDesc{{MethodName: holdsMethod, Handler: s.getHolds}}}, nil)
	return s
}

// incomingMoment gives nil for a call with no originHeader.
func incomingMoment(ctx context.Context, at string) (*Moment, error) {
	headers := metadata.ValueFromIncomingContext(ctx, originHeader)
	if len(headers) == 0 {
		return nil, nil //nolint:nilnil // the present
	}
	var o origin
	if err := json.Unmarshal([]byte(headers[0]), &o); err != nil {
		return nil, status.Errorf(codes.InvalidArgument, "header %s: %v", originHeader, err)
	}
	return MomentOf(when.Request{Past: true, Text: at, Kind: o.Kind, Created: o.Created, Fault: o.Fault, Gone: o.Gone}), nil
}

func (s legacyServer) CreateVolume(ctx context.Context, request *csi.CreateVolumeRequest) (*csi.CreateVolumeResponse, error) {
	m, err := incomingMoment(ctx, request.GetParameters()[api.AtParameter])
	if err != nil {
		return nil, err
	}
	r := &CreateVolumeRequest{Request: request, Moment: m}
	if addresses := metadata.ValueFromIncomingContext(ctx, sourceHeader); len(addresses) > 0 {
		r.SourceAddress = &addresses[0]
	}
	return s.service.CreateVolume(ctx, r)
}

func (s legacyServer) CreateSnapshot(ctx context.Context, request *csi.CreateSnapshotRequest) (*csi.CreateSnapshotResponse, error) {
	m, err := incomingMoment(ctx, request.GetParameters()[api.AtParameter])
	if err != nil {
		return nil, err
	}
	return s.service.CreateSnapshot(ctx, &CreateSnapshotRequest{Request: request, Moment: m})
}

//nolint:revive // the order of the parameters is grpc.MethodHandler's
func (s legacyServer) getHolds(_ any, ctx context.Context, decode func(any) error, intercept grpc.UnaryServerInterceptor) (any, error) {
	name := new(wrapperspb.StringValue)
	if err := decode(name); err != nil {
		return nil, err
	}
	answer := func(ctx context.Context, _ any) (any, error) {
		exists, err := s.service.HasVolume(ctx, name.GetValue())
		return wrapperspb.Bool(exists), err
	}
	if intercept == nil {
		return answer(ctx, name)
	}
	return intercept(ctx, name, &grpc.UnaryServerInfo{FullMethod: "/" + placementService + "/" + holdsMethod}, answer)
}

func (s legacyServer) call(_ any, raw grpc.ServerStream) error {
	call := &grpc.GenericServerStream[bytesValue, bytesValue]{ServerStream: raw}
	first, err := call.Recv()
	if err != nil {
		return err
	}
	op, encoded, _ := strings.Cut(string(first.GetValue()), "?")
	q, err := kubectlapi.ParseQuery(encoded)
	if err != nil {
		return status.Error(codes.InvalidArgument, err.Error())
	}
	send := chunkWriter(func(data []byte) error { return call.Send(wrapperspb.Bytes(data)) })
	return send.reply(func(w io.Writer) error {
		return s.perform(call.Context(), kubectlapi.Operation(op), q, newChunkReader(call.Recv, (*bytesValue).GetValue), w)
	})
}

func (s legacyServer) perform(ctx context.Context, op kubectlapi.Operation, q kubectlapi.Query, upload io.Reader, reply io.Writer) error {
	if op != opMeasure && op != opLend {
		return s.service.RunOperation(ctx, op, q, upload, reply)
	}
	m, err := incomingMoment(ctx, q.At)
	if err != nil {
		return err
	}
	r := &SourceRequest{SourceId: q.Volume, CopyName: q.Path, Moment: m}
	if op == opLend {
		return s.service.SendSource(ctx, r, reply)
	}
	source, err := s.service.GetSource(ctx, r)
	if err != nil {
		return err
	}
	return json.NewEncoder(reply).Encode(measurement{source.GetSizeBytes(), source.GetBlock()})
}
