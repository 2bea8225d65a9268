package driver

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/api"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"github.com/kubernetes-csi/csi-lib-utils/protosanitizer"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"golang.org/x/sync/errgroup"
	"google.golang.org/grpc"
	"google.golang.org/grpc/status"
	"k8s.io/klog/v2"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/api/metrics"
	"github.com/nilfs-csi/nilfs-csi/internal/api/nodeapi"
	"github.com/nilfs-csi/nilfs-csi/internal/api/socket"
)

func socketPath(endpoint string) (string, error) {
	path, ok := strings.CutPrefix(endpoint, "unix://")
	if !ok || !filepath.IsAbs(path) {
		return "", fmt.Errorf("endpoint %q is not of the form unix:///PATH", endpoint)
	}
	if len(path) > socket.MaxPath {
		return "", fmt.Errorf("endpoint %q is too long: a socket's path has at most %d bytes", endpoint, socket.MaxPath)
	}
	return path, nil
}

// process is the servers and loops of a running driver. If one fails, all end.
type process struct {
	ctx     context.Context
	group   *errgroup.Group
	node    ids.Node // empty in the controller
	metrics *prometheus.Registry
	servers map[*grpc.Server]net.Listener
	calls   *prometheus.HistogramVec
}

func newProcess(ctx context.Context, node ids.Node, metricsAddress string) *process {
	p := &process{node: node, servers: map[*grpc.Server]net.Listener{}, metrics: prometheus.NewRegistry()}
	p.group, p.ctx = errgroup.WithContext(ctx)
	p.calls = prometheus.NewHistogramVec(prometheus.HistogramOpts{
		Name:    "nilfs_csi_call_duration_seconds",
		Help:    "How long calls took, by their method and gRPC code.",
		Buckets: []float64{.005, .025, .1, .25, .5, 1, 2.5, 5, 10, 30, 120},
	}, []string{"method", "code"})
	p.metrics.MustRegister(p.calls, collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	if metricsAddress != "" {
		p.run(func(ctx context.Context) error { return metrics.Serve(ctx, metricsAddress, p.metrics) })
	}
	return p
}

func (p *process) run(part func(context.Context) error) {
	p.group.Go(func() error { return part(p.ctx) })
}

func (p *process) background(part func(context.Context)) {
	p.run(func(ctx context.Context) error {
		part(ctx)
		return nil
	})
}

func (p *process) newServer(options ...grpc.ServerOption) *grpc.Server {
	return grpc.NewServer(append(options, grpc.UnaryInterceptor(p.intercept), grpc.StreamInterceptor(p.interceptStream))...)
}

// newEndpoint gives the server for a CSI socket.
func (p *process) newEndpoint(version string) *grpc.Server {
	server := p.newServer()
	csi.RegisterIdentityServer(server, identity{version: cmp.Or(version, "unknown")})
	return server
}

// listen adds a server for serve to start.
func (p *process) listen(server *grpc.Server, listener net.Listener) { p.servers[server] = listener }

// serve runs the servers until the process ends, and lets the calls under way finish.
func (p *process) serve() error {
	for server, listener := range p.servers {
		p.run(func(context.Context) error {
			if err := server.Serve(listener); !errors.Is(err, grpc.ErrServerStopped) {
				return err
			}
			return nil
		})
		p.background(func(ctx context.Context) {
			<-ctx.Done()
			server.GracefulStop()
		})
	}
	return p.group.Wait()
}

// intercept times each call, logs it without its secrets, and gives its error a code.
func (p *process) intercept(ctx context.Context, request any, info *grpc.UnaryServerInfo, handle grpc.UnaryHandler) (response any, err error) {
	start := time.Now()
	if err = nodeapi.CheckAddressee(ctx, p.node); err == nil {
		response, err = handle(ctx, request)
	}
	if err != nil {
		err = toStatus(err)
	}
	method, took := path.Base(info.FullMethod), time.Since(start)
	p.calls.WithLabelValues(method, status.Code(err).String()).Observe(took.Seconds())
	details := []any{"method", method, "request", protosanitizer.StripSecrets(request), "took", took}
	if err != nil {
		klog.ErrorS(err, "Call failed", details...)
		return nil, err
	}
	klog.V(verbosity(method)).InfoS("Call", append(details, "response", protosanitizer.StripSecrets(response))...)
	return response, nil
}

// interceptStream is intercept for the streams of CSI. They end with the process,
// since a slow reader could hold up a restart, and can go on from where it was.
func (p *process) interceptStream(server any, stream grpc.ServerStream, info *grpc.StreamServerInfo, handle grpc.StreamHandler) error {
	if !strings.HasPrefix(info.FullMethod, "/csi.") {
		return handle(server, stream)
	}
	_, err := p.intercept(stream.Context(), nil, &grpc.UnaryServerInfo{FullMethod: info.FullMethod}, func(context.Context, any) (any, error) {
		done := make(chan error, 1)
		go func() { done <- handle(server, stream) }()
		select {
		case err := <-done:
			return nil, err
		case <-p.ctx.Done(): // returning cancels the stream, and so ends its handler
			return nil, fmt.Errorf("the driver is %w: it is stopping", api.ErrUnavailable)
		}
	})
	return err
}

// verbosity keeps the calls that are polled out of the ordinary log.
func verbosity(method string) klog.Level {
	if slices.Contains([]string{"Probe", "Place", "UpdateCopy", "CheckRoom"}, method) || strings.Contains(method, "Get") || strings.Contains(method, "List") {
		return 4
	}
	return 0
}
