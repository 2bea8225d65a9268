package fuse

import (
	"log"
	"math"
	"runtime/debug"
	"unsafe"

	gofuse "github.com/hanwen/go-fuse/v2/fuse"
)

const (
	pageSize = 4096
	// A buffer contains a request and then its reply, of which at most one is long.
	// The data of a write and of a read's reply start on a page.
	bufferSize   = maxRequest + 8*pageSize
	requestStart = pageSize - writeHeader
	// A BATCH_FORGET fills whatever it is read into, so that must leave room for a reply.
	requestEnd  = maxRequest + 2*pageSize
	writeHeader = int(unsafe.Sizeof(gofuse.WriteIn{}))
	replyHeader = int(unsafe.Sizeof(gofuse.OutHeader{}))
)

// pollHackNode is the node of the file that Server.tune polls.
const pollHackNode = math.MaxUint64

// Opcodes of the FUSE protocol.
const (
	opForget      = 2
	opGetAttr     = 3
	opSetAttr     = 4
	opRead        = 15
	opWrite       = 16
	opFsync       = 20
	opFsyncDir    = 30
	opInterrupt   = 36
	opBatchForget = 42
)

// exchange is a request of the kernel, and the room for its reply.
type exchange struct{ request, room []byte }

// newExchange takes a buffer with a request of n bytes at requestStart.
func newExchange(buf []byte, n int) exchange {
	end := requestStart + n
	data := (end + replyHeader + pageSize - 1) &^ (pageSize - 1)
	return exchange{buf[requestStart:end], buf[data-replyHeader:]}
}

func (x exchange) header() *gofuse.InHeader { return (*gofuse.InHeader)(unsafe.Pointer(&x.request[0])) }

func (x exchange) waitsForDevice() bool {
	op := x.header().Opcode
	return op == opRead || op == opFsync || op == opFsyncDir
}

// reply puts a header before size bytes that are in place.
func (x exchange) reply(st gofuse.Status, size int) []byte {
	if !st.Ok() {
		size = 0
	}
	*(*gofuse.OutHeader)(unsafe.Pointer(&x.room[0])) = gofuse.OutHeader{
		Length: uint32(replyHeader + size), Status: -int32(st), Unique: x.header().Unique,
	}
	return x.room[:replyHeader+size]
}

// fixed answers a request whose reply has a fixed size.
func fixed[In, Out any](x exchange, handle func(<-chan struct{}, *In, *Out) gofuse.Status) []byte {
	out := (*Out)(unsafe.Pointer(&x.room[replyHeader]))
	size := int(unsafe.Sizeof(*out))
	clear(x.room[replyHeader:][:size])
	return x.reply(handle(nil, (*In)(unsafe.Pointer(&x.request[0])), out), size)
}

// responder turns requests into calls of a file system.
type responder struct {
	fs       gofuse.RawFileSystem
	protocol *gofuse.ProtocolServer
}

func newResponder(fs gofuse.RawFileSystem) responder {
	return responder{fs, gofuse.NewProtocolServer(fs, &gofuse.MountOptions{
		MaxWrite:                 maxRequest,
		MaxBackground:            64,
		DisableXAttrs:            true,
		EnableSymlinkCaching:     true,
		ExplicitDataCacheControl: true,
		ExtraCapabilities:        gofuse.CAP_READDIRPLUS_AUTO | gofuse.CAP_ASYNC_DIO,
		DisabledCapabilities:     gofuse.CAP_PASSTHROUGH,
	})}
}

// answer gives the reply, which is empty for a request that takes none.
func (r responder) answer(x exchange) (reply []byte) {
	defer func() {
		if cause := recover(); cause != nil {
			logPanic(cause)
			if op := x.header().Opcode; op != opForget && op != opBatchForget {
				reply = x.reply(gofuse.EIO, 0)
			}
		}
	}()
	// What go-fuse allocates for each request is a tenth of the time of a small
	// one, so the commonest go past it. It does keep the file that it makes up.
	switch h := x.header(); {
	case h.Opcode == opInterrupt:
		// No request can be cut short. After ENOSYS the kernel sends no more of these,
		// whereas go-fuse's EAGAIN has it send this one again at once.
		return x.reply(gofuse.ENOSYS, 0)
	case h.NodeId == pollHackNode:
	case h.Opcode == opGetAttr:
		return fixed(x, r.fs.GetAttr)
	case h.Opcode == opSetAttr:
		return fixed(x, r.fs.SetAttr)
	case h.Opcode == opWrite:
		return fixed(x, func(_ <-chan struct{}, in *gofuse.WriteIn, out *gofuse.WriteOut) (st gofuse.Status) {
			out.Size, st = r.fs.Write(nil, in, x.request[writeHeader:])
			return st
		})
	}
	n, st := r.protocol.HandleRequest([][]byte{x.request}, [][]byte{x.room})
	if !st.Ok() {
		return x.reply(st, 0) // go-fuse has logged why, but would leave the caller waiting
	}
	return x.room[:n]
}

// logPanic is for a request that has panicked. If that was amid a change, the engine has stopped by itself.
func logPanic(cause any) { log.Printf("nilfs2: a request panicked: %v\n%s", cause, debug.Stack()) }
