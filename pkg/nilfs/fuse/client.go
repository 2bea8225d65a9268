package fuse

import (
	"errors"
	"fmt"
	"net"
	"os"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

// Client controls a mounted volume through its server's socket. A call that
// the server is too old for fails with errors.ErrUnsupported.
type Client struct {
	path   string
	socket *os.File // O_PATH
	mount  string
	// idle is a connection to use again, since a new one has to learn every type.
	idle atomic.Pointer[link]
}

const maxIdleItems = 4096

var _ nilfs.Control = (*Client)(nil)

// Dial connects to the server at the given Options.Socket.
func Dial(socket string) (*Client, error) { return dial(socket, "") }

func dial(path, mount string) (*Client, error) {
	socket, err := os.OpenFile(path, unix.O_PATH, 0)
	if err != nil {
		return nil, err
	}
	c := &Client{path: path, socket: socket, mount: mount}
	r, err := c.call(request{Call: callHello})
	if err != nil {
		return nil, errors.Join(err, socket.Close())
	}
	c.mount = r.Mount
	return c, nil
}

// Close frees the client. The volume stays mounted.
func (c *Client) Close() error {
	if l := c.idle.Swap(nil); l != nil {
		_ = l.Close() // nothing is under way on it
	}
	return c.socket.Close()
}

// Quit asks the server to close its volume and end, even though that is still
// mounted somewhere. It does not wait for that.
func (c *Client) Quit() error {
	_, err := c.call(request{Call: callQuit})
	return err
}

// CacheStat is [nilfs.Volume.CacheStat].
func (c *Client) CacheStat() (nilfs.CacheStat, error) {
	r, err := c.call(request{Call: callCacheStat})
	return r.CacheStat, err
}

func (c *Client) connect() (conn *net.UnixConn, err error) {
	raw, err := c.socket.SyscallConn()
	if err != nil {
		return nil, err
	}
	for {
		if raw.Control(func(fd uintptr) {
			conn, err = net.DialUnix("unix", nil, &net.UnixAddr{Name: fdPath(int(fd))})
		}) != nil {
			return nil, nilfs.ErrClosed
		}
		if !errors.Is(err, unix.EAGAIN) { // which means a full backlog
			break
		}
		time.Sleep(time.Millisecond)
	}
	if errno, ok := errors.AsType[syscall.Errno](err); ok {
		return nil, &os.PathError{Op: "connect", Path: c.path, Err: errno}
	}
	return conn, err
}

// begin makes a call and, if it succeeds, leaves its connection open.
func (c *Client) begin(q request) (l *link, r response, err error) {
	if l = c.idle.Swap(nil); l == nil {
		conn, err := c.connect()
		if err != nil {
			return nil, r, err
		}
		l = newLink(conn)
	}
	q.Version, q.Mount = protocolVersion, c.mount
	if err = l.out.Encode(&q); err == nil {
		err = l.in.Decode(&r)
	}
	switch {
	case err != nil:
		err = fmt.Errorf("no answer to %s from the FUSE server at %s: %w", q.Call, c.path, err)
	case r.Err != nil:
		err = r.Err
	default:
		return l, r, nil
	}
	_ = l.Close()
	return nil, r, err
}

func (c *Client) call(q request) (response, error) {
	l, r, err := c.begin(q)
	// Both ends of a gob stream keep a buffer as large as its largest message.
	if err == nil && (len(q.VBlocks)+len(q.Pass.Move)+len(q.Pass.Free) > maxIdleItems || !c.idle.CompareAndSwap(nil, l)) {
		_ = l.Close()
	}
	return r, err
}

// Hold waits for the changes under way through the mount, and blocks
// further ones until release is called, the process ends or five seconds pass.
// Calls of [nilfs.Control] go on.
func (c *Client) Hold() (release func() error, err error) { return c.during(callHold) }

// LiftQuota lets all writes pass the mount's [Quota], until restore is called or the process ends.
func (c *Client) LiftQuota() (restore func() error, err error) { return c.during(callLiftQuota) }

// during makes a call that lasts until the client hangs up.
func (c *Client) during(lasting call) (end func() error, err error) {
	l, _, err := c.begin(request{Call: lasting})
	if err != nil {
		return nil, err
	}
	// A child between fork and exec shares the socket, which Close leaves open.
	return func() error { return errors.Join(l.CloseWrite(), l.Close()) }, nil
}

// Sync implements [nilfs.Control].
func (c *Client) Sync() (nilfs.CheckpointNo, error) {
	r, err := c.call(request{Call: callSync})
	return r.Checkpoint, err
}

// CheckpointStat implements [nilfs.Control].
func (c *Client) CheckpointStat() (nilfs.CheckpointStat, error) {
	r, err := c.call(request{Call: callCheckpointStat})
	return r.CheckpointStat, err
}

// Checkpoints implements [nilfs.Control].
func (c *Client) Checkpoints(from nilfs.CheckpointNo, limit int) ([]nilfs.Checkpoint, error) {
	r, err := c.call(request{Call: callCheckpoints, Checkpoint: from, Limit: limit})
	return r.Checkpoints, err
}

// Snapshots implements [nilfs.Control].
func (c *Client) Snapshots(from nilfs.CheckpointNo, limit int) ([]nilfs.Checkpoint, error) {
	r, err := c.call(request{Call: callSnapshots, Checkpoint: from, Limit: limit})
	return r.Checkpoints, err
}

// SetSnapshot implements [nilfs.Control].
func (c *Client) SetSnapshot(no nilfs.CheckpointNo, snapshot bool) error {
	_, err := c.call(request{Call: callSetSnapshot, Checkpoint: no, Snapshot: snapshot})
	return err
}

// DeleteCheckpoints implements [nilfs.Control].
func (c *Client) DeleteCheckpoints(nos []nilfs.CheckpointNo) error {
	_, err := c.call(request{Call: callDeleteCheckpoints, Checkpoints: nos})
	return err
}

// SegmentStat implements [nilfs.Control].
func (c *Client) SegmentStat() (nilfs.SegmentStat, error) {
	r, err := c.call(request{Call: callSegmentStat})
	return r.SegmentStat, err
}

// Segments implements [nilfs.Control].
func (c *Client) Segments(from nilfs.SegmentNo, limit int) ([]nilfs.Segment, error) {
	r, err := c.call(request{Call: callSegments, Segment: from, Limit: limit})
	return r.Segments, err
}

// SetSegmentFlags implements [nilfs.Control].
func (c *Client) SetSegmentFlags(no nilfs.SegmentNo, flags ondisk.SegmentFlags) error {
	_, err := c.call(request{Call: callSetSegmentFlags, Segment: no, Flags: flags})
	return err
}

// Lifetimes implements [nilfs.Control].
func (c *Client) Lifetimes(blocks []nilfs.VBlockNo) ([]ondisk.DATEntry, error) {
	r, err := c.call(request{Call: callLifetimes, VBlocks: blocks})
	return r.Lifetimes, err
}

// LocateDAT implements [nilfs.Control].
func (c *Client) LocateDAT(blocks []ondisk.BlockInfo) ([]nilfs.BlockNo, error) {
	r, err := c.call(request{Call: callLocateDAT, Blocks: blocks})
	return r.Blocks, err
}

// CleanSegments implements [nilfs.Control].
func (c *Client) CleanSegments(pass nilfs.Pass) error {
	_, err := c.call(request{Call: callCleanSegments, Pass: pass})
	return err
}

// Settle implements [nilfs.Control].
func (c *Client) Settle() error {
	_, err := c.call(request{Call: callSettle})
	return err
}

// Trim implements [nilfs.Control].
func (c *Client) Trim() error {
	_, err := c.call(request{Call: callTrim})
	return err
}

// PreferSegments implements [nilfs.Control].
func (c *Client) PreferSegments(start, end int64) error {
	_, err := c.call(request{Call: callPreferSegments, Start: start, End: end})
	return err
}

// Resize implements [nilfs.Control].
func (c *Client) Resize(size int64) error {
	_, err := c.call(request{Call: callResize, Size: size})
	return err
}
