package fuse

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log"
	"net"
	"os"
	"path/filepath"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

// maxHold bounds a Client.Hold whose client has stopped.
const maxHold = 5 * time.Second

// controlServer answers Clients.
type controlServer struct {
	identity Identity
	control  nilfs.Control
	mappable *mappable
	gate     *sync.RWMutex
	quota    *quota
	quit     func() // may be nil
	restart  func()
	listener net.Listener
	socket   fs.FileInfo
	stop     context.CancelFunc
	running  sync.WaitGroup
}

func serveControl(fs *fileSystem, c nilfs.Control, quit, restart func()) (*controlServer, error) {
	ctx, stop := context.WithCancel(context.Background())
	s := &controlServer{identity: fs.identity, control: c, mappable: fs.mappable, gate: &fs.gate, quota: fs.quota, quit: quit, restart: restart, stop: stop}
	if err := s.listen(ctx); err != nil {
		stop()
		return nil, fmt.Errorf("control socket %s: %w", fs.identity.Socket, err)
	}
	s.running.Go(func() { s.accept(ctx) })
	return s, nil
}

// listen binds a short name and renames it, so that the path may have any
// length. It replaces a dead server's socket, and nothing else.
func (s *controlServer) listen(ctx context.Context) error {
	path := s.identity.Socket
	if info, err := os.Lstat(path); err == nil {
		if info.Mode().Type() != fs.ModeSocket {
			return errors.New("exists and is not a socket")
		}
		if c, err := Dial(path); err == nil {
			return errors.Join(errors.New("another server is listening"), c.Close())
		}
	}
	dir, err := unix.Open(filepath.Dir(path), unix.O_PATH|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	if err != nil {
		return err
	}
	defer unix.Close(dir)
	// The file takes its mode from the socket, so it is never open to others.
	config := net.ListenConfig{Control: func(_, _ string, c syscall.RawConn) error {
		var chmodErr error
		err := c.Control(func(fd uintptr) { chmodErr = unix.Fchmod(int(fd), 0o600) })
		return errors.Join(err, chmodErr)
	}}
	short := fdPath(dir) + "/." + rand.Text()
	if s.listener, err = config.Listen(ctx, "unix", short); err != nil {
		return err
	}
	if s.socket, err = os.Lstat(short); err == nil {
		err = os.Rename(short, path)
	}
	if err != nil {
		return errors.Join(err, s.listener.Close())
	}
	if l, ok := s.listener.(*net.UnixListener); ok {
		l.SetUnlinkOnClose(false)
	}
	return nil
}

// close waits for the calls that are under way. s may be nil.
func (s *controlServer) close() error {
	if s == nil {
		return nil
	}
	var err error
	if info, statErr := os.Lstat(s.identity.Socket); statErr == nil && os.SameFile(info, s.socket) {
		err = os.Remove(s.identity.Socket)
	}
	s.stop()
	err = errors.Join(err, s.listener.Close())
	s.running.Wait()
	return err
}

func (s *controlServer) accept(ctx context.Context) {
	for {
		conn, err := s.listener.Accept()
		switch {
		case err == nil:
			s.running.Go(func() { s.serve(ctx, conn.(*net.UnixConn)) })
		case ctx.Err() != nil:
			return
		default: // out of descriptors or memory, which may pass
			log.Printf("nilfs2: control socket: %v", err)
			time.Sleep(100 * time.Millisecond)
		}
	}
}

func (s *controlServer) serve(ctx context.Context, conn *net.UnixConn) {
	defer conn.Close()
	defer func() {
		if cause := recover(); cause != nil {
			logPanic(cause) // the client finds the connection closed
			s.restart()
		}
	}()
	defer context.AfterFunc(ctx, func() {
		_ = conn.SetReadDeadline(time.Now())
		_ = conn.SetWriteDeadline(time.Now().Add(time.Second))
	})()
	l := newLink(conn)
	for ctx.Err() == nil && s.answer(l) {
	}
}

// answer serves one call, and reports whether the connection may carry another.
func (s *controlServer) answer(l *link) bool {
	var q request
	r := response{Version: protocolVersion, Mount: s.identity.mount}
	err := l.in.Decode(&q)
	readable := err == nil
	engine, _ := s.control.(*nilfs.Volume)
	switch {
	case errors.Is(err, io.EOF):
		return false
	case err != nil:
		err = fmt.Errorf("the FUSE server cannot read the request: %w", err)
	case q.Version != protocolVersion:
		err = fmt.Errorf("the FUSE server speaks protocol %d, not %d; mount the volume again: %w", protocolVersion, q.Version, errors.ErrUnsupported)
	case q.Mount != "" && q.Mount != s.identity.mount:
		err = fmt.Errorf("%s now belongs to another mount", s.identity.Socket)
	case q.Call == callLendAliases:
		var revoke func()
		r.Aliases, revoke = s.mappable.lend()
		defer revoke()
	case q.Call == callHold:
		s.gate.Lock()
		defer s.gate.Unlock()
		err = l.SetReadDeadline(time.Now().Add(maxHold))
	case q.Call == callLiftQuota:
		defer s.quota.lift()()
	case q.Call == callCacheStat && engine != nil:
		r.CacheStat, err = engine.CacheStat()
	case q.Call == callQuit && s.quit != nil:
		defer s.quit()
	default:
		err = dispatch(s.control, &q, &r)
	}
	r.Err = newRemoteError(err)
	if l.out.Encode(&r) != nil {
		return false
	}
	if len(r.Aliases) > 0 || q.Call == callHold || q.Call == callLiftQuota {
		_, _ = io.Copy(io.Discard, l) // until the client hangs up
		return false
	}
	return readable
}

func dispatch(c nilfs.Control, q *request, r *response) (err error) {
	switch q.Call {
	case callHello:
	case callSync:
		r.Checkpoint, err = c.Sync()
	case callCheckpointStat:
		r.CheckpointStat, err = c.CheckpointStat()
	case callCheckpoints:
		r.Checkpoints, err = c.Checkpoints(q.Checkpoint, q.Limit)
	case callSnapshots:
		r.Checkpoints, err = c.Snapshots(q.Checkpoint, q.Limit)
	case callSetSnapshot:
		err = c.SetSnapshot(q.Checkpoint, q.Snapshot)
	case callDeleteCheckpoints:
		err = c.DeleteCheckpoints(q.Checkpoints)
	case callSegmentStat:
		r.SegmentStat, err = c.SegmentStat()
	case callSegments:
		r.Segments, err = c.Segments(q.Segment, q.Limit)
	case callSetSegmentFlags:
		err = c.SetSegmentFlags(q.Segment, q.Flags)
	case callLifetimes:
		r.Lifetimes, err = c.Lifetimes(q.VBlocks)
	case callLocateDAT:
		r.Blocks, err = c.LocateDAT(q.Blocks)
	case callCleanSegments:
		err = c.CleanSegments(q.Pass)
	case callSettle:
		err = c.Settle()
	case callTrim:
		err = c.Trim()
	case callPreferSegments:
		err = c.PreferSegments(q.Start, q.End)
	case callResize:
		err = c.Resize(q.Size)
	default:
		err = fmt.Errorf("the FUSE server is too old for the call %q; mount the volume again: %w", q.Call, errors.ErrUnsupported)
	}
	return err
}
