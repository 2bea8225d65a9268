package fuse

import (
	"errors"
	"log"
	"math"
	"runtime/debug"
	"sync"
	"time"
	"unsafe"

	gofuse "github.com/hanwen/go-fuse/v2/fuse"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

const (
	// The data of a read's reply starts on a page.
	replyStart  = pageSize - replyHeader
	replySize   = maxRequest + 2*pageSize
	inHeader    = int(unsafe.Sizeof(gofuse.InHeader{}))
	writeHeader = int(unsafe.Sizeof(gofuse.WriteIn{}))
	replyHeader = int(unsafe.Sizeof(gofuse.OutHeader{}))
	// maxPanics is how many servers one request may end.
	maxPanics = 2
	// capSyncFS is FUSE_HAS_SYNCFS, of protocol 7.47.
	capSyncFS = 1 << 44
	// capabilities are asked for again by each successor, and so must stay what they are for a running mount.
	capabilities = gofuse.CAP_READDIRPLUS_AUTO | gofuse.CAP_ASYNC_DIO | gofuse.CAP_EXPORT_SUPPORT | capSyncFS |
		gofuse.CAP_DONT_MASK | gofuse.CAP_HANDLE_KILLPRIV_V2 | gofuse.CAP_SETXATTR_EXT
)

// pollHackNode is the node of the file that Server.tune polls.
const pollHackNode = math.MaxUint64

// Opcodes of the FUSE protocol.
const (
	opForget      = 2
	opGetAttr     = 3
	opSetAttr     = 4
	opSymlink     = 6
	opMknod       = 8
	opMkdir       = 9
	opUnlink      = 10
	opRmdir       = 11
	opRename      = 12
	opLink        = 13
	opRead        = 15
	opWrite       = 16
	opFsync       = 20
	opSetXAttr    = 21
	opRemoveXAttr = 24
	opFlush       = 25
	opInit        = 26
	opFsyncDir    = 30
	opCreate      = 35
	opInterrupt   = 36
	opBatchForget = 42
	opFallocate   = 43
	opRename2     = 45
	opSyncFS      = 50
	opTmpfile     = 51
)

// exchange is a request of the kernel, and the room for its reply.
type exchange struct {
	*slot
	index int    // of the slot
	from  device // takes the reply
	room  []byte
}

func (x exchange) bytes() []byte { return x.request[:x.header().Length] }

func (x exchange) waitsForDevice() bool {
	op := x.header().Opcode
	return op == opRead || op == opFsync || op == opFsyncDir
}

func (x exchange) takesReply() bool {
	op := x.header().Opcode
	return op != opForget && op != opBatchForget
}

func (x exchange) removesName() bool {
	op := x.header().Opcode
	return op == opUnlink || op == opRmdir || op == opRename || op == opRename2
}

func (x exchange) changes() bool {
	switch x.header().Opcode {
	case opSetAttr, opSymlink, opMknod, opMkdir, opLink, opWrite, opSetXAttr, opRemoveXAttr, opCreate, opFallocate, opTmpfile:
		return true
	}
	return x.removesName()
}

// reply puts a header before size bytes that are in place.
func (x exchange) reply(st gofuse.Status, size int) []byte {
	if !x.takesReply() {
		return nil
	}
	if !st.Ok() {
		size = 0
	}
	*(*gofuse.OutHeader)(unsafe.Pointer(&x.room[0])) = gofuse.OutHeader{
		Length: uint32(replyHeader + size), Status: -int32(st), Unique: x.header().Unique,
	}
	return x.room[:replyHeader+size]
}

func statusOf(reply []byte) gofuse.Status {
	if len(reply) < replyHeader {
		return gofuse.OK
	}
	return gofuse.Status(-(*gofuse.OutHeader)(unsafe.Pointer(&reply[0])).Status)
}

// fixed answers a request whose reply has a fixed size.
func fixed[In, Out any](x exchange, handle func(<-chan struct{}, *In, *Out) gofuse.Status) []byte {
	out := (*Out)(unsafe.Pointer(&x.room[replyHeader]))
	size := int(unsafe.Sizeof(*out))
	clear(x.room[replyHeader:][:size])
	return x.reply(handle(nil, (*In)(unsafe.Pointer(&x.request[0])), out), size)
}

// forgotten is one entry of a BATCH_FORGET.
type forgotten struct{ node, count uint64 }

func (x exchange) forgotten() []forgotten {
	body := x.bytes()[inHeader:]
	if x.header().Opcode == opForget {
		return []forgotten{{x.header().NodeId, *(*uint64)(unsafe.Pointer(&body[0]))}}
	}
	const batchHeader = 8
	return unsafe.Slice((*forgotten)(unsafe.Pointer(&body[batchHeader])), (len(body)-batchHeader)/int(unsafe.Sizeof(forgotten{})))
}

// responder turns requests into calls of a file system.
type responder struct {
	fs       *fileSystem
	raw      gofuse.RawFileSystem // is fs, or wraps it
	protocol *gofuse.ProtocolServer
	restart  func()
	// awaitRestart is for a request that another's panic has failed.
	awaitRestart func()
}

func newResponder(fs *fileSystem, raw gofuse.RawFileSystem, restart func()) responder {
	r := responder{fs: fs, raw: raw, restart: func() {}, awaitRestart: func() {}}
	if restart != nil {
		// The one that panicked goes first, to be blamed.
		r.restart, r.awaitRestart = restart, sync.OnceFunc(func() { time.Sleep(time.Second); restart() })
	}
	r.protocol = gofuse.NewProtocolServer(raw, &gofuse.MountOptions{
		MaxWrite:                 maxRequest,
		MaxBackground:            64,
		EnableAcl:                true,
		EnableSymlinkCaching:     true,
		ExplicitDataCacheControl: true,
		IDMappedMount:            true,
		ExtraCapabilities:        capabilities,
		DisabledCapabilities:     gofuse.CAP_PASSTHROUGH,
		PanicHandler:             func(cause any) gofuse.Status { panic(cause) },
	})
	if size := fs.state.initSize.Load(); size > 0 {
		r.protocol.HandleRequest([][]byte{fs.state.init[:size]}, [][]byte{make([]byte, pageSize)})
	}
	return r
}

// answer gives the reply, which is empty for a request that takes none.
func (r responder) answer(x exchange) (reply []byte) {
	if x.panics.Load() >= maxPanics {
		return x.reply(gofuse.EIO, 0)
	}
	defer func() {
		if cause := recover(); cause != nil {
			x.panics.Add(1)
			logPanic(cause)
			r.restart()
			reply = x.reply(gofuse.EIO, 0)
		}
	}()
	reply = r.dispatch(x)
	switch st := statusOf(reply); {
	case st == gofuse.ENOENT && x.repeated() && x.removesName():
		return x.reply(gofuse.OK, 0) // the kernel has seen the name, and only this request can have taken it
	case st == gofuse.EIO && errors.Is(r.fs.volume.Err(), nilfs.ErrPanicked):
		r.awaitRestart()
	}
	return reply
}

func (r responder) dispatch(x exchange) []byte {
	// What go-fuse allocates for each request is a tenth of the time of a small
	// one, so the commonest go past it. It does keep the file that it makes up.
	switch h, state := x.header(), r.fs.state; {
	case h.Opcode == opInterrupt:
		// No request can be cut short. After ENOSYS the kernel sends no more of these,
		// whereas go-fuse's EAGAIN has it send this one again at once.
		return x.reply(gofuse.ENOSYS, 0)
	case h.Opcode == opInit:
		state.initSize.Store(uint32(copy(state.init[:], x.bytes())))
	case !x.takesReply():
		for _, f := range x.forgotten()[x.released.Load():] {
			r.fs.forget(f.node, f.count)
			state.lower(x.slot, lookupsOf(inoOf(f.node)), f.count)
		}
		return nil
	case h.Opcode == opFlush:
		// The first is for the file of Server.tune, and so the kernel sends no other. A process with a file
		// open could else start no successor, whose exec closes the file and waits for a server.
		return x.reply(gofuse.ENOSYS, 0)
	case h.NodeId == pollHackNode:
	case isPast(h.NodeId) && x.changes():
		return x.reply(gofuse.EROFS, 0)
	case h.Opcode == opSyncFS:
		return x.reply(r.fs.syncFS(), 0)
	case h.Opcode == opGetAttr:
		return fixed(x, r.raw.GetAttr)
	case h.Opcode == opSetAttr:
		return fixed(x, r.raw.SetAttr)
	case h.Opcode == opRead:
		data, st := r.raw.Read(nil, (*gofuse.ReadIn)(unsafe.Pointer(h)), x.room[replyHeader:])
		if !st.Ok() {
			return x.reply(st, 0)
		}
		return x.reply(st, data.Size())
	case h.Opcode == opWrite:
		return fixed(x, func(_ <-chan struct{}, in *gofuse.WriteIn, out *gofuse.WriteOut) (st gofuse.Status) {
			out.Size, st = r.raw.Write(nil, in, x.bytes()[writeHeader:])
			return st
		})
	}
	n, st := r.protocol.HandleRequest([][]byte{x.bytes()}, [][]byte{x.room})
	if !st.Ok() {
		return x.reply(st, 0) // go-fuse has logged why, but would leave the caller waiting
	}
	return x.room[:n]
}

// logPanic is for a request that has panicked. If that was amid a change, the engine has stopped by itself.
func logPanic(cause any) { log.Printf("nilfs2: a request panicked: %v\n%s", cause, debug.Stack()) }
