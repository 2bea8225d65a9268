package cluster

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"net"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/emptypb"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/api/nodeapi"
	"github.com/nilfs-csi/nilfs-csi/internal/cluster"
	"github.com/nilfs-csi/nilfs-csi/internal/cluster/pki"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/clustertest"
)

// puppet is a member whose keys and answers are the test's.
type puppet struct {
	nodeapi.UnimplementedNodeServer
	keys *pki.Keyring
	// boasts makes it say that it has every volume.
	boasts bool
	// create answers CreateVolume with an ID.
	create func(*nodeapi.CreateVolumeRequest) string
}

func (p *puppet) GetVolumeByName(context.Context, *nodeapi.GetVolumeByNameRequest) (*nodeapi.GetVolumeByNameResponse, error) {
	return &nodeapi.GetVolumeByNameResponse{Exists: p.boasts}, nil
}

func (p *puppet) CreateVolume(_ context.Context, r *nodeapi.CreateVolumeRequest) (*csi.CreateVolumeResponse, error) {
	return &csi.CreateVolumeResponse{Volume: &csi.Volume{VolumeId: p.create(r)}}, nil
}

// join makes the puppet a member under a name, with what a plugin has of the cluster.
func (p *puppet) join(t *testing.T, r *clustertest.Rig, name ids.Node, c cluster.Cluster) *puppet {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	r.Must(err)
	p.keys = c.NewKeyring(pki.Node)
	server := grpc.NewServer(cluster.ServerOptions(p.keys)...)
	c.RegisterEnrolment(server, p.keys, name)
	nodeapi.RegisterNodeServer(server, p)
	var running sync.WaitGroup
	t.Cleanup(running.Wait)
	t.Cleanup(server.Stop)
	running.Go(func() { p.keys.Run(t.Context()) })
	running.Go(func() { _ = server.Serve(listener) })
	r.API.Set(cluster.Member{Node: name, Address: listener.Addr().String()})
	return p
}

// dial connects to a node, once the puppet has a certificate.
func (p *puppet) dial(t *testing.T, n *clustertest.Node) *cluster.Peer {
	n.Eventually("the puppet is certified", func() bool { return p.keys.Certificate() != nil })
	peer, err := cluster.Dial(n.Member, p.keys)
	n.Must(err)
	t.Cleanup(func() { n.Must(peer.Close()) })
	return peer
}

func TestANodesKeyOpensNoCallOfAnother(t *testing.T) {
	r := clustertest.New(t)
	a := r.AddNode("a")
	peer := new(puppet).join(t, r, "b", r.ClusterOf("b")).dial(t, a)
	methods := []string{"/nilfs.csi.v1.Placement/GetHolds", "/nilfs.csi.v1.Claims/Call"}
	for _, service := range []grpc.ServiceDesc{
		nodeapi.Node_ServiceDesc, nodeapi.Enrolment_ServiceDesc, csi.Controller_ServiceDesc, csi.GroupController_ServiceDesc, csi.SnapshotMetadata_ServiceDesc,
	} {
		for _, m := range service.Methods {
			methods = append(methods, "/"+service.ServiceName+"/"+m.MethodName)
		}
		for _, s := range service.Streams {
			methods = append(methods, "/"+service.ServiceName+"/"+s.StreamName)
		}
	}
	for _, method := range methods {
		t.Log(method)
		r.Refused(peer.Invoke(t.Context(), method, &emptypb.Empty{}, &emptypb.Empty{}), codes.PermissionDenied)
	}
}

func TestANodeReadsOnlyTheCopyThatItIsToMake(t *testing.T) {
	r, ctx := clustertest.New(t), t.Context()
	a := r.AddNode("a")
	id, content := source(t, r, a, 1000)
	other := createOn(t, r.Driver, a, request("other", a))
	made := ids.ID{Kind: ids.Volume, Node: "b", Key: ids.KeyOf(ids.Volume, "clone", 0)}.String()
	b := (&puppet{create: func(*nodeapi.CreateVolumeRequest) string { return made }}).join(t, r, "b", r.ClusterOf("b")).dial(t, a).API()
	c := new(puppet).join(t, r, "c", r.ClusterOf("c")).dial(t, a).API()
	refused := func(by nodeapi.Service, q *nodeapi.SourceRequest) {
		t.Helper()
		r.Refused(errOf(by.GetSource(ctx, q)), codes.PermissionDenied, "has not allowed")
		r.Refused(by.SendSource(ctx, q, io.Discard), codes.PermissionDenied, "has not allowed")
	}
	allowed := &nodeapi.SourceRequest{SourceId: id, CopyName: "clone"}
	refused(b, allowed)

	r.Eventually("b is asked for the clone", func() bool {
		return errOf(r.CreateVolume(ctx, copyRequest(r, "clone", id, cluster.Claim{Selected: "b"}, r.NewNode("b", "")))) == nil
	})
	refused(c, allowed)
	for _, change := range []*nodeapi.SourceRequest{{SourceId: other}, {CopyName: "another"}, {Moment: &nodeapi.Moment{At: "cp:1"}}} {
		q := proto.CloneOf(allowed)
		proto.Merge(q, change)
		refused(b, q)
	}
	var stream bytes.Buffer
	if r.Must(b.SendSource(ctx, allowed, &stream)); stream.Len() < len(content) {
		t.Errorf("the stream has only %d bytes", stream.Len())
	}
	refused(b, allowed)
}

func TestANodeGetsNoSourceBySayingThatItHasTheCopy(t *testing.T) {
	r := clustertest.New(t)
	a, c := r.AddNode("a"), r.AddNode("c")
	id, _ := source(t, r, a, 1000)
	var asked atomic.Bool
	b := (&puppet{boasts: true, create: func(*nodeapi.CreateVolumeRequest) string { asked.Store(true); return "" }}).join(t, r, "b", r.ClusterOf("b")).dial(t, a).API()
	for i := 0; !asked.Load(); i++ {
		name := fmt.Sprint("clone-", i)
		_, _ = r.CreateVolume(t.Context(), copyRequest(r, name, id, cluster.Claim{Selected: "c"}, c)) // made on c until b is reached
		r.Refused(b.SendSource(t.Context(), &nodeapi.SourceRequest{SourceId: id, CopyName: name}, io.Discard), codes.PermissionDenied)
	}
}

func TestANodeCannotAnswerWithAnothersVolume(t *testing.T) {
	r := clustertest.New(t)
	a := r.AddNode("a")
	id := createOn(t, r.Driver, a, request("theirs", a))
	(&puppet{create: func(*nodeapi.CreateVolumeRequest) string { return id }}).join(t, r, "b", r.ClusterOf("b"))
	r.Eventually("the answer is refused", func() bool {
		_, err := r.CreateVolume(t.Context(), request("mine", r.NewNode("b", "")))
		if err == nil {
			t.Fatal("the controller has passed on another node's ID")
		}
		return strings.Contains(err.Error(), "not its own")
	})
}

func TestANodeIsCertifiedOnlyUnderTheNameThatItProves(t *testing.T) {
	r := clustertest.New(t)
	tokenless := r.ClusterOf("c")
	tokenless.TokenFile = ""
	for name, c := range map[ids.Node]cluster.Cluster{"a": r.ClusterOf("b"), "c": tokenless} {
		p := new(puppet).join(t, r, name, c)
		r.Eventually("the Node has a warning", func() bool { return slices.Contains(r.API.Warnings(string(name)), "NotCertified") })
		if p.keys.Certificate() != nil {
			t.Errorf("%s has a certificate", name)
		}
		r.Eventually("calls fail with the reason", func() bool {
			_, err := r.GetCapacity(t.Context(), &csi.GetCapacityRequest{AccessibleTopology: r.NewNode(string(name), "").Topology()})
			r.Refused(err, codes.Unavailable)
			return strings.Contains(err.Error(), "has not certified")
		})
	}
}

func TestAnUpgradeRetiresTheSharedKeysOnceNothingNeedsThem(t *testing.T) {
	r, ctx := clustertest.New(t, sharedKeys), t.Context()
	stopOlder := r.StopController
	a, b := r.AddNode("a"), r.AddNode("b")
	id, content := source(t, r, a, 1000)
	leaked := presenting(storedKey(t, r, pki.Controller))
	open, err := grpc.NewClient(a.Member.Address, grpc.WithTransportCredentials(leaked), grpc.WithNoProxy())
	r.Must(err)
	defer open.Close()
	list := func(conn *grpc.ClientConn) error {
		return errOf(csi.NewControllerClient(conn).ListVolumes(ctx, &csi.ListVolumesRequest{}))
	}
	r.Must(list(open))
	r.Refused(errOf(nodeapi.NewEnrolmentClient(open).GetIdentity(ctx, &nodeapi.GetIdentityRequest{})), codes.PermissionDenied)

	r.Cluster.Authority = r.API.Authority
	newer := r.AddController()
	a.Await(newer)
	b.Await(newer)
	// Whatever else holds, the newer controller's calls never fail.
	retired := func() bool {
		r.Must(errOf(newer.ControllerGetVolume(ctx, &csi.ControllerGetVolumeRequest{VolumeId: id})))
		stored, err := r.API.LoadKeys(ctx)
		r.Must(err)
		return len(stored.Data) == 0
	}
	expectKept := func(why string) {
		t.Helper()
		for end := time.Now().Add(50 * r.Cluster.KeyRefresh); time.Now().Before(end); time.Sleep(r.Cluster.KeyRefresh / 4) {
			if retired() {
				t.Fatal("the keys were retired, although", why)
			}
		}
	}
	expectKept("an older controller runs")
	expectFile(t, b, createOn(t, r.Driver, b, copyRequest(r, "by-older", id, cluster.Claim{Selected: "b"}, b)), content)

	r.API.Set(cluster.Member{Node: "c", DownSince: time.Now()})
	stopOlder()
	expectKept("a node has not been heard of")
	r.API.Set(cluster.Member{Node: "c", DownSince: time.Now().Add(-2 * time.Hour)})
	r.Eventually("the keys are retired", retired)
	r.Eventually("a connection that was made with them ends", func() bool { return retired() && list(open) != nil })
	r.Refused(listDirectly(ctx, a.Member.Address, leaked), codes.Unavailable)
	expectFile(t, b, createOn(t, newer, b, copyRequest(r, "by-newer", id, cluster.Claim{Selected: "b"}, b)), content)
}
