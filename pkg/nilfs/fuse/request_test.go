package fuse

import (
	"slices"
	"testing"
	"unsafe"

	gofuse "github.com/hanwen/go-fuse/v2/fuse"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

func testState(t *testing.T) *State {
	t.Helper()
	s, err := newState()
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(s.Close)
	return s
}

// treeless gives a responder for which nearly every request panics.
func treeless(t *testing.T, restart func()) responder {
	fs := &fileSystem{RawFileSystem: gofuse.NewDefaultRawFileSystem(), state: testState(t)}
	return newResponder(fs, fs, restart)
}

// ask gives the status of the reply to a request of zeros, or 1 if there is none.
func ask(r responder, opcode uint32, length int) gofuse.Status {
	r.fs.state.slot(0).clear()
	return askAgain(r, opcode, length)
}

func askAgain(r responder, opcode uint32, length int) gofuse.Status {
	x := exchange{slot: r.fs.state.slot(0), room: make([]byte, replySize)}
	*x.header() = gofuse.InHeader{Length: uint32(length), Opcode: opcode, Unique: 2, NodeId: gofuse.FUSE_ROOT_ID}
	reply := r.answer(x)
	if len(reply) == 0 {
		return 1
	}
	return statusOf(reply)
}

func TestARequestEndsOnlySoManyServers(t *testing.T) {
	restarts := 0
	r := treeless(t, func() { restarts++ })
	for range 2 * maxPanics {
		if st := askAgain(r, opGetAttr, 200); st != gofuse.EIO {
			t.Errorf("got %v", st)
		}
	}
	if restarts != maxPanics {
		t.Errorf("it ended %d servers", restarts)
	}
}

// A later release takes over from this one.
func TestStateKeepsItsLayout(t *testing.T) {
	var h stateHeader
	var l slot
	got := []uintptr{
		unsafe.Offsetof(h.anyFlags), unsafe.Offsetof(h.device), unsafe.Offsetof(h.mount), unsafe.Offsetof(h.secret), unsafe.Offsetof(h.initSize), unsafe.Offsetof(h.init),
		unsafe.Offsetof(l.counted), unsafe.Offsetof(l.released), unsafe.Offsetof(l.panics), unsafe.Offsetof(l.again), unsafe.Offsetof(l.moving), unsafe.Offsetof(l.request), unsafe.Offsetof(l.counters),
		unsafe.Sizeof(l), slotSize, slotsStart, maxWorkers, nodesStart, uintptr(nodeSize),
	}
	want := []uintptr{4, 8, 16, 42, 68, 72, 4, 8, 12, 16, 24, 4016, 1056768, 1114112, 1114112, 64 << 10, 64, 128 << 20, 16}
	if !slices.Equal(got, want) {
		t.Errorf("got %v, and version 1 has %v", got, want)
	}
}

func TestNoRequestEndsTheServer(t *testing.T) {
	r := treeless(t, nil)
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
	r := treeless(t, nil)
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
