package host

import (
	"context"
	"encoding/json"
	"errors"
	"net"
	"os/exec"
	"sync"
	"syscall"
	"time"

	"k8s.io/klog/v2"

	"github.com/nilfs-csi/nilfs-csi/internal/api/socket"
	"github.com/nilfs-csi/nilfs-csi/internal/mount"
)

const (
	requestTime = 10 * time.Second
	// lingerTime is how long a server that is still in use goes on after the
	// host was told to stop.
	lingerTime = 3 * time.Second
)

// Run starts servers on request until ctx ends. It then has them close their
// volumes, and returns when the last has done so.
func Run(ctx context.Context, path string) error {
	listener, err := socket.Listen(ctx, path)
	if err != nil {
		return err
	}
	spareSiblings()
	var work sync.WaitGroup
	defer work.Wait()
	context.AfterFunc(ctx, func() { _ = listener.Close() })
	klog.InfoS("Hosting FUSE servers", "socket", path)
	for {
		conn, err := listener.Accept()
		switch {
		case errors.Is(err, net.ErrClosed):
			return nil
		case err != nil:
			// Ending for want of a descriptor would take every mount along.
			klog.ErrorS(err, "Cannot accept a request")
			time.Sleep(time.Second)
		default:
			work.Go(func() {
				if server, image := answer(conn); server != nil {
					supervise(ctx, server, image)
				}
			})
		}
	}
}

// answer gives the server that it started, if any. That stays even if the plugin
// has gone meanwhile: its successor finds the mount.
func answer(conn net.Conn) (server *exec.Cmd, image string) {
	defer conn.Close()
	_ = conn.SetReadDeadline(time.Now().Add(requestTime)) // if it is closed, so says the read
	var checked mount.Request
	r, err := readRequest(conn)
	if err == nil {
		checked, err = r.check()
	}
	if err == nil {
		server, err = Process{}.Start(checked)
	}
	result := reply{Version: protocolVersion}
	if err != nil {
		result.Error = err.Error()
		klog.ErrorS(err, "Did not start a server", "image", r.Image, "dir", r.Dir)
	} else {
		klog.InfoS("Started a server", "image", r.Image, "dir", r.Dir, "pid", server.Process.Pid)
	}
	if err := json.NewEncoder(conn).Encode(result); err != nil {
		klog.ErrorS(err, "Cannot reply", "image", r.Image)
	}
	return server, r.Image
}

// supervise reaps a server. At its first signal a server syncs and unmounts, and
// at its second it closes the volume under whoever still uses it.
func supervise(ctx context.Context, server *exec.Cmd, image string) {
	ended := make(chan error, 1)
	go func() { ended <- server.Wait() }()
	stop := ctx.Done()
	var again <-chan time.Time
	for {
		select {
		case err := <-ended:
			if err != nil {
				klog.ErrorS(err, "A server failed; its log lies beside its image", "image", image)
			} else {
				klog.InfoS("A server ended", "image", image)
			}
			return
		case <-stop:
			stop, again = nil, time.After(lingerTime)
		case <-again:
		}
		_ = server.Process.Signal(syscall.SIGTERM) // fails only if it has ended
	}
}
