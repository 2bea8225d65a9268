package clustertest

import (
	"context"
	"maps"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/credentials/insecure"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/cluster"
	"github.com/nilfs-csi/nilfs-csi/internal/replication/archive"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/drivertest"
	"github.com/nilfs-csi/nilfs-csi/pkg/driver"
)

// Rig is a cluster in this process. Its own calls go to its first controller.
type Rig struct {
	*drivertest.Driver
	API *Static
	// Cluster is given to whatever is started next.
	Cluster cluster.Cluster
	// Archives describes the controllers' stores, of which there is none at first.
	Archives string
	// StopController ends the controller that was started last.
	StopController func()

	t *testing.T
}

// New starts a controller with no nodes.
func New(t *testing.T, adjust ...func(*cluster.Cluster)) *Rig {
	t.Helper()
	r := &Rig{API: newStatic(), Archives: t.TempDir(), t: t}
	r.Cluster = cluster.New(r.API)
	r.Cluster.Authority = r.API.Authority
	r.Cluster.KeyRefresh, r.Cluster.ReportEvery, r.Cluster.Patience = 20*time.Millisecond, 20*time.Millisecond, drivertest.Patience
	for _, f := range adjust {
		f(&r.Cluster)
	}
	r.Driver = r.AddController()
	return r
}

// ClusterOf gives what a node's plugin has of the cluster: its token, and no authority.
func (r *Rig) ClusterOf(node ids.Node) cluster.Cluster {
	c := r.Cluster
	c.Authority, c.TokenFile = nil, filepath.Join(r.t.TempDir(), "token")
	r.Must(os.WriteFile(c.TokenFile, []byte(tokenPrefix+node+"\n"), 0o600))
	return c
}

// AddStore describes a store of archives with a new key, and gives that. Each of more is an AWS_ variable.
func (r *Rig) AddStore(name, url string, more map[string]string) archive.Key {
	key, dir := archive.NewKey(), filepath.Join(r.t.TempDir(), name)
	files := map[string]string{"url": url, "key": key.Text() + "\n"}
	maps.Copy(files, more)
	r.Must(os.Mkdir(dir, 0o700))
	for file, text := range files {
		r.Must(os.WriteFile(filepath.Join(dir, file), []byte(text), 0o600))
	}
	r.Must(os.Rename(dir, filepath.Join(r.Archives, name)))
	return key
}

// AddController starts another replica, and waits until it knows the members.
func (r *Rig) AddController() *drivertest.Driver {
	r.t.Helper()
	d := drivertest.New(r.t, "", "")
	config := driver.ControllerConfig{Cluster: r.Cluster, Endpoint: d.Config.Endpoint, Archives: r.Archives}
	conn, stop := start(r.t, d, func(ctx context.Context) error { return driver.RunController(ctx, config) })
	d.Connect(conn)
	r.StopController = stop
	d.Eventually("the controller has the list of nodes", func() bool {
		_, err := d.GetCapacity(r.t.Context(), &csi.GetCapacityRequest{})
		return err == nil
	})
	return d
}

func start(t *testing.T, d *drivertest.Driver, run func(context.Context) error) (_ *grpc.ClientConn, stop func()) {
	t.Helper()
	quickly := backoff.Config{BaseDelay: 5 * time.Millisecond, Multiplier: 1.2, MaxDelay: 100 * time.Millisecond}
	conn, err := grpc.NewClient(d.Config.Endpoint, grpc.WithTransportCredentials(insecure.NewCredentials()),
		grpc.WithConnectParams(grpc.ConnectParams{Backoff: quickly, MinConnectTimeout: drivertest.Patience}))
	d.Must(err)
	running, cancel := context.WithCancel(context.Background())
	waiting, giveUp := context.WithTimeout(running, drivertest.Patience)
	ended := make(chan error, 1)
	go func() {
		defer giveUp()
		ended <- run(running)
	}()
	stop = sync.OnceFunc(func() {
		cancel()
		if err := <-ended; err != nil {
			t.Error(err)
		}
		d.Must(conn.Close())
	})
	t.Cleanup(stop)
	_, err = csi.NewIdentityClient(conn).Probe(waiting, &csi.ProbeRequest{}, grpc.WaitForReady(true))
	d.Must(err)
	return conn, stop
}

// Node is a node plugin. Its Controller calls go to the rig's first controller.
type Node struct {
	*drivertest.Driver
	Member cluster.Member
	// PullRate applies from the next start.
	PullRate int64
	// Stop ends the plugin, and leaves it a member.
	Stop func()

	rig *Rig
}

// NewNode prepares a node, which Start then runs.
func (r *Rig) NewNode(name, backend string) *Node {
	n := &Node{Driver: drivertest.New(r.t, "", backend), Member: cluster.Member{Node: ids.NodeOf(name)}, rig: r}
	n.Config.NodeID, n.ControllerClient = name, r.ControllerClient
	n.GroupControllerClient, n.SnapshotMetadataClient = r.GroupControllerClient, r.SnapshotMetadataClient
	return n
}

// AddNode starts a node that mounts nothing.
func (r *Rig) AddNode(name string) *Node { return r.NewNode(name, "fuse").Start() }

// Start runs the plugin at a new address, and waits until the controller reaches it.
func (n *Node) Start() *Node {
	n.rig.t.Helper()
	n.StartAlone()
	n.Join()
	return n
}

// StartAlone runs the plugin, and tells no controller.
func (n *Node) StartAlone() {
	t := n.rig.t
	t.Helper()
	api, err := new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0")
	n.Must(err)
	config := driver.NodeConfig{Config: n.Config, Cluster: n.rig.ClusterOf(n.Member.Node), API: api, FUSEHost: n.hostSocket(), PullRate: n.PullRate}
	conn, stop := start(t, n.Driver, func(ctx context.Context) error { return driver.RunNode(ctx, config) })
	n.NodeClient, n.Stop, n.Member.Address = csi.NewNodeClient(conn), stop, api.Addr().String()
}

// Join lists the node as ready, and waits until the controller reaches it.
func (n *Node) Join() {
	n.rig.t.Helper()
	n.rig.API.Set(n.Member)
	n.Await(n.rig.Driver)
}

// Await waits until a controller reaches the node.
func (n *Node) Await(controller *drivertest.Driver) {
	n.rig.t.Helper()
	n.Eventually("the controller reaches "+n.Config.NodeID, func() bool {
		_, err := controller.GetCapacity(n.rig.t.Context(), &csi.GetCapacityRequest{AccessibleTopology: n.Topology()})
		return err == nil
	})
}

// Topology names the node.
func (n *Node) Topology() *csi.Topology {
	return &csi.Topology{Segments: map[string]string{"csi.nilfs.io/node": string(n.Member.Node)}}
}

func (n *Node) hostSocket() string { return filepath.Join(n.Dir, "host.sock") }

// StartFUSEHost runs the node's fuse-host. Stop sends it SIGTERM and waits.
func (n *Node) StartFUSEHost(binary string) (pid int, stop func()) {
	n.rig.t.Helper()
	cmd := exec.Command(binary, "fuse-host", "--socket", n.hostSocket())
	n.Must(cmd.Start())
	stop = sync.OnceFunc(func() {
		n.Must(cmd.Process.Signal(syscall.SIGTERM))
		n.Must(cmd.Wait())
	})
	n.rig.t.Cleanup(stop)
	n.Eventually("the FUSE host listens", func() bool {
		conn, err := net.Dial("unix", n.hostSocket())
		return err == nil && conn.Close() == nil
	})
	return cmd.Process.Pid, stop
}
