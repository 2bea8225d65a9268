package host

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"os/exec"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"k8s.io/klog/v2"

	"github.com/nilfs-csi/nilfs-csi/internal/api/socket"
	"github.com/nilfs-csi/nilfs-csi/internal/fuse/session"
	"github.com/nilfs-csi/nilfs-csi/internal/pool"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
)

const (
	requestTime = 10 * time.Second
	// lingerTime is how long a server that is still in use goes on after it was told to end.
	lingerTime = 3 * time.Second
)

// Config describes a host.
type Config struct {
	Socket string
	// Pool, if set, makes the host a successor: it takes the socket from the host
	// that has it, and replaces the servers of that pool with its own.
	Pool string
	// Pools are further ones, whose servers a successor replaces too.
	Pools []pool.Named
	// HandOver is how long the host goes on serving after it was told to stop, so that a successor can come.
	HandOver time.Duration
}

type host struct {
	Config
	keeper  *session.Keeper
	work    sync.WaitGroup
	servers atomic.Int32    // that are its children
	retired context.Context //nolint:containedctx // ends every server, whichever call started it
}

// Run starts servers on request until ctx ends, and replaces those that die. It
// returns when all of them have been taken over or have ended.
func Run(ctx context.Context, c Config) error {
	retired, retire := context.WithCancel(context.WithoutCancel(ctx))
	defer retire()
	h := &host{Config: c, retired: retired}
	h.keeper = session.NewKeeper(func(s *session.Session) error { return h.resume(s, false) }, session.Patience)
	listener, err := h.listen(ctx)
	if err != nil {
		return err
	}
	spareSiblings()
	klog.InfoS("Hosting FUSE servers", "socket", c.Socket)
	if c.Pool != "" {
		listener = h.lead(ctx, listener)
	}
	<-ctx.Done()
	for deadline := time.Now().Add(c.HandOver); h.servers.Load() > 0 && time.Now().Before(deadline); {
		time.Sleep(100 * time.Millisecond)
	}
	err = listener.Close()
	retire()
	for h.servers.Load() > 0 {
		time.Sleep(10 * time.Millisecond)
	}
	h.keeper.Close()
	h.work.Wait()
	return err
}

func (h *host) listen(ctx context.Context) (listener net.Listener, err error) {
	if h.Pool == "" {
		listener, err = socket.Listen(ctx, h.Socket)
	} else {
		listener, err = socket.TakeOver(ctx, h.Socket)
	}
	if err == nil {
		h.work.Go(func() { socket.Accept(listener, func(conn *net.UnixConn) { h.work.Go(func() { h.answer(conn) }) }) })
	}
	return listener, err
}

// lead takes over the pool's servers, and does so again whenever a host that came
// later has gone. It returns once ctx has ended, with the listener then in use.
func (h *host) lead(ctx context.Context, listener net.Listener) net.Listener {
	h.replaceServers(ctx)
	for {
		select {
		case <-ctx.Done():
			return listener
		case <-time.After(time.Second):
		}
		if own, ok := listener.(*socket.Successive); ok && own.Current() {
			continue
		}
		if conn, err := socket.Dial(h.Socket); err == nil {
			_ = conn.Close() // nothing was written
			continue
		}
		next, err := h.listen(ctx)
		if err != nil {
			klog.ErrorS(err, "Cannot listen")
			continue
		}
		_ = listener.Close() // its socket has gone
		listener = next
		h.replaceServers(ctx)
	}
}

// replaceServers goes one by one, so that each pause is as short as it can be.
func (h *host) replaceServers(ctx context.Context) {
	var images []volume.Image
	for _, dir := range pool.Dirs(h.Pool, h.Pools) {
		images = append(images, session.Offered(pool.View(dir))...)
	}
	for _, image := range images {
		_ = h.keeper.Keep(image) // the loop below reports it
	}
	for _, image := range images {
		if ctx.Err() != nil {
			return
		}
		s, err := session.Fetch(image)
		if err == nil {
			err = h.resume(s, true)
			s.Close()
		}
		if err != nil {
			klog.ErrorS(err, "Did not take over from a server", "image", image)
		}
	}
}

// answer serves one request. A server that it starts stays even if the plugin
// has gone meanwhile: the plugin's successor finds the mount.
func (h *host) answer(conn *net.UnixConn) {
	defer conn.Close()
	_ = conn.SetReadDeadline(time.Now().Add(requestTime)) // if it is closed, so says the read
	r, s, err := readRequest(conn)
	switch {
	case errors.Is(err, errNoRequest):
		return
	case s != nil:
		defer s.Close()
		if err == nil {
			err = h.resume(s, false)
		}
	case err == nil:
		err = h.start(r)
	}
	result := reply{Version: protocolVersion}
	if err != nil {
		result.Error = err.Error()
		klog.ErrorS(err, "Did not start a server", "image", r.Image, "dir", r.Dir)
	}
	if err := json.NewEncoder(conn).Encode(result); err != nil {
		klog.ErrorS(err, "Cannot reply", "image", r.Image)
	}
}

func (h *host) start(r request) error {
	checked, err := r.check()
	if err != nil {
		return err
	}
	return h.adopt(volume.Image(r.Image), func() (*exec.Cmd, error) { return Process{}.Start(checked) })
}

func (h *host) resume(s *session.Session, replace bool) error {
	if _, _, ok := pool.ViewOf(volume.Image(s.Image)); !ok {
		return fmt.Errorf("%q is not the image of a volume in a pool", s.Image)
	}
	return h.adopt(volume.Image(s.Image), func() (*exec.Cmd, error) { return Process{}.takeOver(s, replace) })
}

// adopt starts a server, and looks after it.
func (h *host) adopt(image volume.Image, start func() (*exec.Cmd, error)) error {
	h.servers.Add(1)
	server, err := (*exec.Cmd)(nil), errors.New("the host is stopping")
	if h.retired.Err() == nil {
		server, err = start()
	}
	if err != nil {
		h.servers.Add(-1)
		return err
	}
	klog.InfoS("Started a server", "image", image, "pid", server.Process.Pid)
	if err := h.keeper.Keep(image); err != nil {
		klog.ErrorS(err, "Cannot keep a mount, which will break if its server dies", "image", image)
	}
	go func() {
		defer h.servers.Add(-1)
		h.supervise(server, image)
	}()
	return nil
}

// supervise reaps a server. One that nobody can follow syncs and unmounts when it is
// retired, and at a signal after that it closes the volume under whoever still uses it.
func (h *host) supervise(server *exec.Cmd, image volume.Image) {
	ended := make(chan error, 1)
	go func() { ended <- server.Wait() }()
	stop := h.retired.Done()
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
			if stop, again = nil, time.After(lingerTime); h.keeper.Retire(image) == nil {
				continue
			}
		case <-again:
		}
		_ = server.Process.Signal(syscall.SIGTERM) // fails only if it has ended
	}
}
