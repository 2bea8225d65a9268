package driver

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"github.com/kubernetes-csi/csi-lib-utils/protosanitizer"
	"google.golang.org/grpc"
	"k8s.io/klog/v2"
)

// maxSocketPath is what fits in sun_path.
const maxSocketPath = 107

func socketPath(endpoint string) (string, error) {
	socket, ok := strings.CutPrefix(endpoint, "unix://")
	if !ok || !filepath.IsAbs(socket) {
		return "", fmt.Errorf("endpoint %q is not of the form unix:///PATH", endpoint)
	}
	if len(socket) > maxSocketPath {
		return "", fmt.Errorf("endpoint %q is too long: a socket's path has at most %d bytes", endpoint, maxSocketPath)
	}
	return socket, nil
}

// listen replaces the socket of a driver that was killed, and nothing else.
func listen(ctx context.Context, socket string) (net.Listener, error) {
	if info, err := os.Lstat(socket); err == nil {
		if info.Mode().Type() != fs.ModeSocket {
			return nil, fmt.Errorf("endpoint %s exists and is not a socket", socket)
		}
		conn, err := new(net.Dialer).DialContext(ctx, "unix", socket)
		if err == nil {
			return nil, errors.Join(fmt.Errorf("endpoint %s is in use by another process", socket), conn.Close())
		}
		if !errors.Is(err, syscall.ECONNREFUSED) {
			return nil, err
		}
		if err := os.Remove(socket); err != nil {
			return nil, err
		}
	}
	if err := os.MkdirAll(filepath.Dir(socket), 0o750); err != nil {
		return nil, err
	}
	// Whoever can connect can mount anywhere. A socket's file takes its mode
	// from the descriptor, so it is never open to others.
	config := net.ListenConfig{Control: func(_, _ string, c syscall.RawConn) (err error) {
		controlErr := c.Control(func(fd uintptr) { err = syscall.Fchmod(int(fd), 0o600) })
		return errors.Join(controlErr, err)
	}}
	return config.Listen(ctx, "unix", socket)
}

// intercept logs each call without its secrets, and gives its error a code.
func intercept(ctx context.Context, request any, info *grpc.UnaryServerInfo, handle grpc.UnaryHandler) (any, error) {
	start := time.Now()
	response, err := handle(ctx, request)
	method := path.Base(info.FullMethod)
	details := []any{"method", method, "request", protosanitizer.StripSecrets(request), "took", time.Since(start)}
	if err != nil {
		err = toStatus(err)
		klog.ErrorS(err, "Call failed", details...)
		return nil, err
	}
	klog.V(verbosity(method)).InfoS("Call", append(details, "response", protosanitizer.StripSecrets(response))...)
	return response, nil
}

// verbosity keeps the calls that are polled out of the ordinary log.
func verbosity(method string) klog.Level {
	if method == "Probe" || strings.Contains(method, "Get") || strings.Contains(method, "List") {
		return 4
	}
	return 0
}
