package fuse

import (
	"errors"
	"log"
	"os"
	"time"
	"unsafe"

	gofuse "github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

const (
	ioctlClone = ioctlRead | 4<<16 | 229<<8 // FUSE_DEV_IOC_CLONE
	noDevice   = device(-1)
)

// device is an open /dev/fuse. A reply goes to the one that gave its request.
// No child process may inherit it, or a dead server's mount would hang.
type device int

func openDevice(flags int) (device, error) {
	fd, err := unix.Open("/dev/fuse", unix.O_RDWR|unix.O_CLOEXEC|flags, 0)
	if err != nil {
		return noDevice, &os.PathError{Op: "open", Path: "/dev/fuse", Err: err}
	}
	return device(fd), nil
}

// cloneNonblocking opens the same connection again, for reads that do not sleep. It
// gives noDevice if it cannot.
func (d device) cloneNonblocking() device {
	clone, err := openDevice(unix.O_NONBLOCK)
	if err == nil && unix.IoctlSetPointerInt(int(clone), ioctlClone, int(d)) != nil {
		clone.close()
		return noDevice
	}
	return clone
}

func (d device) close() {
	if d != noDevice {
		_ = unix.Close(int(d)) // it buffers nothing
	}
}

// pending reports whether a request waits to be read.
func (d device) pending() bool {
	n, _ := unix.Poll([]unix.PollFd{{Fd: int32(d), Events: unix.POLLIN}}, 0)
	return n > 0
}

// awaits reports whether the kernel has given out a request through d, and has no reply yet.
// It answers an interrupt of that request, which changes nothing, and fails if there is no such request.
func (d device) awaits(unique uint64) (bool, error) {
	if d == noDevice {
		return false, nil
	}
	const interruptBit = 1
	out := gofuse.OutHeader{Length: uint32(replyHeader), Unique: unique | interruptBit}
	_, err := unix.Write(int(d), unsafe.Slice((*byte)(unsafe.Pointer(&out)), replyHeader))
	if errors.Is(err, unix.ENOENT) || errors.Is(err, unix.ENODEV) {
		return false, nil
	}
	return err == nil, os.NewSyscallError("asking the kernel about a request", err)
}

// spinRead reads a nonblocking device until it gets a request or the time is up.
func (d device) spinRead(buf []byte, since time.Time, limit time.Duration) (n int) {
	for time.Since(since) < limit {
		if n, err := unix.Read(int(d), buf); err == nil {
			return n
		}
		_, _, _ = unix.RawSyscall(unix.SYS_SCHED_YIELD, 0, 0, 0) // the caller may need this very processor
	}
	return 0
}

// read sleeps until there is a request. It gives 0 once the mount has ended.
func (d device) read(buf []byte) int {
	for {
		switch n, err := unix.Read(int(d), buf); {
		case err == nil:
			return n
		case errors.Is(err, unix.ENODEV):
			return 0
		case !errors.Is(err, unix.EINTR) && !errors.Is(err, unix.ENOENT):
			log.Printf("nilfs2: reading a FUSE request: %v", err)
			return 0
		}
	}
}

func (d device) write(reply []byte) {
	if len(reply) == 0 {
		return
	}
	// These two mean that the request, or the mount, has ended meanwhile.
	if _, err := unix.Write(int(d), reply); err != nil && !errors.Is(err, unix.ENOENT) && !errors.Is(err, unix.ENODEV) {
		log.Printf("nilfs2: sending a FUSE reply: %v", err)
	}
}
