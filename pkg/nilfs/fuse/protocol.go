package fuse

import (
	"encoding/gob"
	"errors"
	"net"
	"strconv"
	"syscall"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

// The control protocol: a client sends a request and reads a response, both as
// gobs, and may then use the connection for another call. Calls on separate
// connections never wait for each other.
//
// Servers outlive upgrades of their clients. So no call or field is ever
// renamed or given a new meaning, and since a server passes over fields that
// it does not know, an argument that matters needs a new call. The version
// changes only if that fails, and a server refuses any but its own.
const protocolVersion = 1

// link is one connection.
type link struct {
	*net.UnixConn
	in  *gob.Decoder
	out *gob.Encoder
}

func newLink(conn *net.UnixConn) *link {
	return &link{conn, gob.NewDecoder(conn), gob.NewEncoder(conn)}
}

type call string

const (
	callHello             call = "Hello"
	callLendAliases       call = "LendAliases" // good until the client hangs up
	callHold              call = "Hold"        // until the client hangs up, or maxHold
	callLiftQuota         call = "LiftQuota"   // until the client hangs up
	callQuit              call = "Quit"
	callSync              call = "Sync"
	callCheckpointStat    call = "CheckpointStat"
	callCheckpoints       call = "Checkpoints"
	callSnapshots         call = "Snapshots"
	callSetSnapshot       call = "SetSnapshot"
	callDeleteCheckpoints call = "DeleteCheckpoints"
	callSegmentStat       call = "SegmentStat"
	callSegments          call = "Segments"
	callSetSegmentFlags   call = "SetSegmentFlags"
	callLifetimes         call = "Lifetimes"
	callLocateDAT         call = "LocateDAT"
	callCleanSegments     call = "CleanSegments"
	callSettle            call = "Settle"
	callTrim              call = "Trim"
	callPreferSegments    call = "PreferSegments"
	callResize            call = "Resize"
	callCacheStat         call = "CacheStat"
)

type request struct {
	Version int
	Mount   string // the mount that is meant; empty for whichever listens
	Call    call

	Checkpoint  nilfs.CheckpointNo
	Checkpoints []nilfs.CheckpointNo
	Snapshot    bool
	Segment     nilfs.SegmentNo
	Flags       ondisk.SegmentFlags
	Limit       int
	VBlocks     []nilfs.VBlockNo
	Blocks      []ondisk.BlockInfo
	Pass        nilfs.Pass
	Start, End  int64
	Size        int64
}

type response struct {
	Version int
	Mount   string
	Err     *remoteError

	Aliases        []string
	Checkpoint     nilfs.CheckpointNo
	CheckpointStat nilfs.CheckpointStat
	Checkpoints    []nilfs.Checkpoint
	SegmentStat    nilfs.SegmentStat
	Segments       []nilfs.Segment
	Lifetimes      []ondisk.DATEntry
	Blocks         []nilfs.BlockNo
	CacheStat      nilfs.CacheStat
}

// sentinels gives the name on the wire of each error that is not an Errno.
var sentinels = map[string]error{
	"closed":        nilfs.ErrClosed,
	"corrupt":       nilfs.ErrCorrupt,
	"locked":        nilfs.ErrLocked,
	"no-checkpoint": nilfs.ErrNoCheckpoint,
	"not-nilfs":     nilfs.ErrNotNILFS,
	"unknown-call":  errors.ErrUnsupported,
	"unsupported":   nilfs.ErrUnsupported,
}

// remoteError is an error from the server that errors.Is still sees through.
type remoteError struct {
	Message   string
	Sentinels []string
	Errno     syscall.Errno
}

func newRemoteError(err error) *remoteError {
	if err == nil {
		return nil
	}
	e := &remoteError{Message: err.Error()}
	e.Errno, _ = errors.AsType[syscall.Errno](err)
	for name, sentinel := range sentinels {
		if errors.Is(err, sentinel) {
			e.Sentinels = append(e.Sentinels, name)
		}
	}
	return e
}

func (e *remoteError) Error() string { return e.Message }

func (e *remoteError) Unwrap() (errs []error) {
	for _, name := range e.Sentinels {
		if sentinel, ok := sentinels[name]; ok {
			errs = append(errs, sentinel)
		}
	}
	if e.Errno != 0 {
		errs = append(errs, e.Errno)
	}
	return errs
}

// fdPath is a short path to an open file. A socket's address has room for 108 bytes.
func fdPath(fd int) string { return "/proc/self/fd/" + strconv.Itoa(fd) }
