package session

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/nilfs-csi/nilfs-csi/internal/api/socket"
)

const (
	socketFile = "session.sock"
	// maxDescriptors leaves room for later releases.
	maxDescriptors = 16
	greetingTime   = 5 * time.Second
)

// What a client may send after the descriptors. A server passes over other bytes.
const (
	leave  = 'L' // end now, since a successor waits
	retire = 'R' // the same if anyone else keeps the mount, and otherwise close it
)

func socketPath(image string) string { return filepath.Join(filepath.Dir(image), socketFile) }

// Send sends copies of the descriptors along with a message, which must not be empty.
func (s *Session) Send(conn *net.UnixConn, message []byte) error {
	n, _, err := conn.WriteMsgUnix(message, unix.UnixRights(s.fds...), nil)
	if err == nil && n < len(message) {
		_, err = conn.Write(message[n:])
	}
	return err
}

// Receive reads the start of a message, and the session that came with it, if any.
func Receive(conn *net.UnixConn, message []byte) (n int, _ *Session, _ error) {
	control := make([]byte, unix.CmsgSpace(4*maxDescriptors))
	n, controlSize, flags, _, err := conn.ReadMsgUnix(message, control)
	if err != nil || controlSize == 0 {
		return max(n, 0), nil, err
	}
	messages, err := unix.ParseSocketControlMessage(control[:controlSize])
	if err != nil {
		return n, nil, err
	}
	fds, err := unix.ParseUnixRights(&messages[0])
	if err == nil && flags&unix.MSG_CTRUNC != 0 {
		closeAll(fds)
		err = errors.New("not all descriptors could be received")
	}
	if err != nil {
		return n, nil, err
	}
	s, err := Open(fds)
	return n, s, err
}

func receiveGreeting(conn *net.UnixConn) (*Session, error) {
	_ = conn.SetReadDeadline(time.Now().Add(greetingTime)) // if it is closed, so says the read
	_, s, err := Receive(conn, make([]byte, 1))
	if err == nil && s == nil {
		err = io.ErrUnexpectedEOF
	}
	return s, err
}

func connOf(f *os.File) (*net.UnixConn, error) {
	defer f.Close()
	conn, err := net.FileConn(f)
	if err != nil {
		return nil, err
	}
	if conn, ok := conn.(*net.UnixConn); ok {
		return conn, nil
	}
	return nil, errors.Join(fmt.Errorf("%s is not a unix socket", f.Name()), conn.Close())
}

// Parcel gives a file from which a child process can Unwrap the session.
func (s *Session) Parcel() (*os.File, error) {
	pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, os.NewSyscallError("socketpair", err)
	}
	defer unix.Close(pair[0])
	parcel := os.NewFile(uintptr(pair[1]), "session")
	if err := unix.Sendmsg(pair[0], []byte{version}, unix.UnixRights(s.fds...), nil, 0); err != nil {
		return nil, errors.Join(os.NewSyscallError("sendmsg", err), parcel.Close())
	}
	return parcel, nil
}

// Unwrap gives the session in a Parcel, and closes that.
func Unwrap(parcel *os.File) (*Session, error) {
	conn, err := connOf(parcel)
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	return receiveGreeting(conn)
}

// dial gets the session from the server of an image. The connection lasts as long as that does.
func dial(image string) (*net.UnixConn, *Session, error) {
	conn, err := socket.Dial(socketPath(image))
	if err != nil {
		return nil, nil, err
	}
	s, err := receiveGreeting(conn)
	if err != nil {
		return nil, nil, errors.Join(err, conn.Close())
	}
	return conn, s, nil
}

func awaitEnd(conn *net.UnixConn, deadline time.Time) error {
	_ = conn.SetReadDeadline(deadline) // if it is closed, so says the read
	_, err := io.Copy(io.Discard, conn)
	return err
}

// Offer is a server's side of the socket.
type Offer struct {
	// Leave gets a value when the server is to end and leave the mount to a successor.
	Leave chan struct{}
	// Unkept gets one when the server is to end, and nobody would start a successor.
	Unkept chan struct{}

	listener *socket.Successive
	clients  atomic.Int32
}

// Offer gives the session to all who connect to the socket beside its image.
func (s *Session) Offer(ctx context.Context) (*Offer, error) {
	listener, err := socket.TakeOver(ctx, socketPath(s.Image))
	if err != nil {
		return nil, err
	}
	o := &Offer{Leave: make(chan struct{}, 1), Unkept: make(chan struct{}, 1), listener: listener}
	go socket.Accept(listener, func(conn *net.UnixConn) { go o.serve(s, conn) })
	return o, nil
}

func (o *Offer) serve(s *Session, conn *net.UnixConn) {
	defer conn.Close()
	o.clients.Add(1)
	defer o.clients.Add(-1)
	for b, err := []byte{0}, s.Send(conn, []byte{version}); err == nil; {
		if _, err = conn.Read(b); err != nil || b[0] != leave && b[0] != retire {
			continue
		}
		to := o.Leave
		if b[0] == retire && o.clients.Load() == 1 {
			to = o.Unkept
		}
		select {
		case to <- struct{}{}:
		default:
		}
	}
}

// Kept reports whether anyone holds the session.
func (o *Offer) Kept() bool { return o.clients.Load() > 0 }

// Close removes the socket. Those who are connected stay so until the process ends.
func (o *Offer) Close() error { return o.listener.Close() }
