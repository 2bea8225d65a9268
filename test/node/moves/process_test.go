package moves

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"syscall"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/credentials/insecure"
	"k8s.io/client-go/rest"

	"github.com/nilfs-csi/nilfs-csi/internal/cluster"
	"github.com/nilfs-csi/nilfs-csi/internal/cluster/kube"
	"github.com/nilfs-csi/nilfs-csi/internal/controller/apiserver"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/drivertest"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/kubetest"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/testenv"
	"github.com/nilfs-csi/nilfs-csi/pkg/driver"
)

// partEnv makes the test's program one part of the driver. The commands themselves run only in a pod.
const partEnv = "NILFS_TEST_PART"

const (
	home = "nilfs-csi"
	// apiPort is the node API's, and pluginPort that of kubectl nilfs.
	apiPort, pluginPort = "9807", "9443"
)

// part describes a controller, or with a Pool a node plugin.
type part struct {
	driver.Config
	Server, Token, CAFile, Address string
	FUSEHost, TokenFile, Archives  string
	Rate                           int64
}

func TestMain(m *testing.M) {
	var p part
	if json.Unmarshal([]byte(os.Getenv(partEnv)), &p) != nil {
		os.Exit(m.Run())
	}
	fmt.Fprintln(os.Stderr, p.run(context.Background()))
	os.Exit(1)
}

func (p part) run(ctx context.Context) error {
	objects := kube.Config{Namespace: home, Secret: "tls", NodeSelector: "component=node", Host: p.NodeID}
	client, err := kube.Connect(ctx, &rest.Config{Host: p.Server, BearerToken: p.Token, TLSClientConfig: rest.TLSClientConfig{CAFile: p.CAFile}}, objects)
	if err != nil {
		return err
	}
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", p.Address)
	if err != nil {
		return err
	}
	c := cluster.New(client)
	c.KeyRefresh, c.ReportEvery = time.Second, 200*time.Millisecond
	if p.Pool != "" {
		c.TokenFile, c.Placements = p.TokenFile, client
		return driver.RunNode(ctx, driver.NodeConfig{Config: p.Config, Cluster: c, API: listener, FUSEHost: p.FUSEHost, PullRate: p.Rate})
	}
	c.Authority = client.KeyStore("ca")
	return driver.RunController(ctx, driver.ControllerConfig{
		Cluster: c, Endpoint: p.Endpoint, Archives: p.Archives, Placements: client,
		PluginAPI: apiserver.Config{Listener: listener, Name: "api." + home + ".svc", Kubernetes: client.Clientset(), Events: client},
	})
}

// process is a part that can be killed and started again.
type process struct {
	part
	*drivertest.Driver
	t *testing.T

	mu  sync.Mutex
	cmd *exec.Cmd // nil while it is dead
}

func newProcess(t *testing.T, port string) *process {
	p := &process{Driver: drivertest.New(t, testenv.Binary(t), "fuse"), t: t}
	p.part.Config, p.Address = p.Driver.Config, net.JoinHostPort(kubetest.Address(), port)
	quickly := backoff.Config{BaseDelay: 5 * time.Millisecond, Multiplier: 1.2, MaxDelay: 100 * time.Millisecond}
	conn, err := grpc.NewClient(p.Endpoint, grpc.WithTransportCredentials(insecure.NewCredentials()),
		grpc.WithConnectParams(grpc.ConnectParams{Backoff: quickly, MinConnectTimeout: drivertest.Patience}), grpc.WithDefaultCallOptions(grpc.WaitForReady(true)))
	p.Must(err)
	p.Connect(conn)
	t.Cleanup(func() {
		p.kill()
		p.Must(conn.Close())
	})
	return p
}

func (p *process) ip() string {
	ip, _, _ := net.SplitHostPort(p.Address) // newProcess has joined them
	return ip
}

func (p *process) command(program string, args ...string) *exec.Cmd {
	cmd := exec.Command(program, args...)
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	return cmd
}

// start does nothing to one that is running.
func (p *process) start() {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.cmd != nil {
		return
	}
	described, err := json.Marshal(p.part)
	log, logErr := os.OpenFile(filepath.Join(p.Dir, "log"), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	p.cmd = p.command("/proc/self/exe")
	p.cmd.Env, p.cmd.Stderr = append(os.Environ(), partEnv+"="+string(described)), log
	if err := errors.Join(err, logErr, p.cmd.Start(), log.Close()); err != nil {
		p.t.Error(err)
	}
}

func (p *process) kill() {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.cmd == nil {
		return
	}
	_ = p.cmd.Process.Kill() // the next line tells if it has ended by itself
	if _ = p.cmd.Wait(); p.cmd.ProcessState.Exited() {
		p.t.Errorf("%s has ended by itself", p.Address)
	}
	p.cmd = nil
}

func (p *process) restart() {
	p.kill()
	p.start()
}

// beside runs a command of nilfs-csi until the test ends.
func (p *process) beside(args ...string) {
	cmd := p.command(p.Executable, args...)
	p.Must(cmd.Start())
	p.t.Cleanup(func() {
		p.UnmountAll()
		p.Must(errors.Join(cmd.Process.Signal(syscall.SIGTERM), cmd.Wait()))
	})
}
