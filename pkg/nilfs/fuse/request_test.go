package fuse

import (
	"testing"
	"unsafe"

	gofuse "github.com/hanwen/go-fuse/v2/fuse"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

// ask gives the status of the reply to a request of zeros, or 1 if there is none.
func ask(r responder, opcode uint32, length int) gofuse.Status {
	x := newExchange(make([]byte, bufferSize), length)
	*x.header() = gofuse.InHeader{Length: uint32(length), Opcode: opcode, Unique: 2, NodeId: gofuse.FUSE_ROOT_ID}
	reply := r.answer(x)
	if len(reply) == 0 {
		return 1
	}
	return gofuse.Status(-(*gofuse.OutHeader)(unsafe.Pointer(&reply[0])).Status)
}

func TestNoRequestEndsTheServer(t *testing.T) {
	// Without a tree, nearly every request panics.
	r := newResponder(&fileSystem{RawFileSystem: gofuse.NewDefaultRawFileSystem()})
	for _, opcode := range []uint32{opGetAttr, opSetAttr, opWrite, opRead} {
		for _, length := range []int{int(unsafe.Sizeof(gofuse.InHeader{})), 200, requestEnd - requestStart} {
			if st := ask(r, opcode, length); st.Ok() && opcode != opWrite || st == 1 && opcode != opRead {
				t.Errorf("opcode %d of %d bytes: %v", opcode, length, st)
			}
		}
	}
	if st := ask(r, opBatchForget, requestEnd-requestStart); st != 1 {
		t.Errorf("the longest BATCH_FORGET got a reply: %v", st)
	}
}

// After EAGAIN the kernel would send it again at once, for as long as its writer is blocked.
func TestInterruptIsDeclinedForGood(t *testing.T) {
	r := newResponder(gofuse.NewDefaultRawFileSystem())
	if st := ask(r, opInterrupt, int(unsafe.Sizeof(gofuse.InterruptIn{}))); st != gofuse.ENOSYS {
		t.Errorf("got %v", st)
	}
}

type panicking struct{ recorder }

func (*panicking) Sync() (nilfs.CheckpointNo, error) { panic("in a test") }

func TestPanicOfACallEndsOnlyThatCall(t *testing.T) {
	client, _ := newClient(t, longSocketPath(t), new(panicking))
	if _, err := client.Sync(); err == nil {
		t.Error("the call succeeded")
	}
	if _, err := client.CheckpointStat(); err != nil {
		t.Error(err)
	}
}
