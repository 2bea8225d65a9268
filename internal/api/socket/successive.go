package socket

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"
	"k8s.io/klog/v2"
)

// Successive listens on a path that a later process may take from it.
type Successive struct {
	*net.UnixListener
	path string
	file fs.FileInfo
}

// TakeOver listens on a path of any length, in place of whoever listens there.
func TakeOver(ctx context.Context, path string) (*Successive, error) {
	if info, err := os.Lstat(path); err == nil && info.Mode().Type() != fs.ModeSocket {
		return nil, fmt.Errorf("%s exists and is not a socket", path)
	}
	dir, err := os.OpenFile(filepath.Dir(path), unix.O_PATH|unix.O_DIRECTORY, 0)
	if err != nil {
		return nil, err
	}
	defer dir.Close()
	temporary := shortPath(dir) + "/." + rand.Text()
	listener, err := listenPrivately(ctx, temporary)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	s := &Successive{UnixListener: listener, path: path}
	if s.file, err = os.Lstat(temporary); err == nil {
		err = os.Rename(temporary, path)
	}
	if err != nil {
		return nil, errors.Join(err, listener.Close())
	}
	listener.SetUnlinkOnClose(false)
	return s, nil
}

// Current reports whether the path still leads to this listener.
func (s *Successive) Current() bool {
	info, err := os.Lstat(s.path)
	return err == nil && os.SameFile(info, s.file)
}

// Close removes the socket, unless it is a successor's.
func (s *Successive) Close() (err error) {
	if s.Current() {
		err = os.Remove(s.path)
	}
	return errors.Join(err, s.UnixListener.Close())
}

func shortPath(f *os.File) string { return fmt.Sprint("/proc/self/fd/", f.Fd()) }

// Dial connects to a socket whose path has any length.
func Dial(path string) (*net.UnixConn, error) {
	f, err := os.OpenFile(path, unix.O_PATH, 0)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	conn, err := net.DialUnix("unix", nil, &net.UnixAddr{Name: shortPath(f)})
	if errno, ok := errors.AsType[unix.Errno](err); ok {
		return nil, &fs.PathError{Op: "connect", Path: path, Err: errno}
	}
	return conn, err
}

// Accept passes on each connection, until the listener is closed.
func Accept(listener net.Listener, handle func(*net.UnixConn)) {
	for {
		switch conn, err := listener.Accept(); {
		case err == nil:
			handle(conn.(*net.UnixConn))
		case errors.Is(err, net.ErrClosed):
			return
		default: // out of descriptors or memory, which may pass
			klog.ErrorS(err, "Cannot accept a connection")
			time.Sleep(time.Second)
		}
	}
}
