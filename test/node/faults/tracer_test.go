package faults

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"strconv"
	"strings"
	"testing"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/drivertest"
)

// The tracer is this binary in a process of its own: in the test's process, the
// goroutine that waits for the driver would be handed the tracer's events.
const traceEnv = "NILFS_TEST_TRACE"

// The tracer's lines. Any other is a step.
const (
	attached = "attached"
	halted   = "halted" // followed by the ID of a child that it has stopped, or 0
)

func TestMain(m *testing.M) {
	var what tracing
	if _, err := fmt.Sscan(os.Getenv(traceEnv), &what.pid, &what.limit, &what.server); err != nil {
		m.Run()
	} else if err := follow(what); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

// tracing says which process to follow, and after how many steps to halt it.
type tracing struct {
	pid, limit int
	// server chooses the steps of a FUSE server. Its memory outlives it, so the start of a call counts too.
	server bool
}

// trace is what a process did during one call.
type trace struct {
	steps  []string
	killed bool
	// stopped is a FUSE server that the last step started, and that waits for SIGCONT.
	stopped int
}

// traceCall runs a call, and kills the driver once it has taken limit steps. A
// step is a system call that has changed something outside the process.
func traceCall(t *testing.T, d *drivertest.Driver, limit int, call func() error) trace {
	return traceProcess(t, d, tracing{pid: d.PID(), limit: limit}, d.Stop, call)
}

func traceProcess(t *testing.T, d *drivertest.Driver, what tracing, kill func(), call func() error) (result trace) {
	self, err := os.Executable()
	d.Must(err)
	tracer := exec.CommandContext(t.Context(), self)
	tracer.Env, tracer.Stderr = append(os.Environ(), fmt.Sprint(traceEnv, "=", what.pid, " ", what.limit, " ", what.server)), t.Output()
	quit, err := tracer.StdinPipe()
	d.Must(err)
	out, err := tracer.StdoutPipe()
	d.Must(err)
	d.Must(tracer.Start())
	lines := bufio.NewScanner(out)
	if lines.Scan(); lines.Text() != attached {
		t.Fatalf("the tracer did not attach: %v", tracer.Wait())
	}
	answer := make(chan error, 1)
	go func() {
		answer <- call()
		_ = quit.Close() // the tracer may have ended with the driver
	}()
	for lines.Scan() {
		if _, err := fmt.Sscanf(lines.Text(), halted+" %d", &result.stopped); err == nil {
			result.killed = true
			kill()
		} else {
			result.steps = append(result.steps, lines.Text())
		}
	}
	if err := <-answer; !result.killed {
		d.Must(err)
	}
	d.Must(tracer.Wait())
	return result
}

// follow prints the steps of a process until its own input ends. After limit
// steps it lets no thread go on.
func follow(what tracing) error {
	pid, limit := what.pid, what.limit
	runtime.LockOSThread()
	if err := seize(pid); err != nil {
		return err
	}
	fmt.Println(attached)
	go func() {
		_, _ = io.Copy(io.Discard, os.Stdin)
		os.Exit(0)
	}()
	entered := map[int]syscallInfo{}
	for {
		var status unix.WaitStatus
		thread, err := unix.Wait4(-1, &status, unix.WALL, nil)
		switch {
		case errors.Is(err, unix.ECHILD):
			return nil
		case err != nil || !status.Stopped() || limit == 0:
			continue
		}
		signal := status.StopSignal()
		if signal == unix.SIGTRAP|0x80 {
			var info syscallInfo
			_, _, _ = unix.Syscall6(unix.SYS_PTRACE, unix.PTRACE_GET_SYSCALL_INFO, uintptr(thread), unsafe.Sizeof(info), uintptr(unsafe.Pointer(&info)), 0, 0)
			call, seen := entered[thread]
			delete(entered, thread)
			var step string
			switch entering := info.op == unix.PTRACE_SYSCALL_INFO_ENTRY; {
			case entering:
				if entered[thread] = info; what.server && info.value != unix.SYS_READ {
					step = info.describeServer("before ", thread)
				}
			case !seen || info.value < 0:
			case what.server:
				step = call.describeServer("after ", thread)
			default:
				step = call.describe(thread)
			}
			if step != "" {
				fmt.Println(step)
				if limit--; limit == 0 {
					halt(step, int(info.value))
					continue
				}
			}
		}
		if signal&^0x80 == unix.SIGTRAP {
			signal = 0
		}
		_ = unix.PtraceSyscall(thread, int(signal)) // it may have ended
	}
}

// halt makes a server that has just been started as slow as can be, so that the
// next driver gets ahead of it.
func halt(step string, result int) {
	if step != spawn || unix.Kill(result, unix.SIGSTOP) != nil {
		result = 0
	}
	fmt.Println(halted, result)
}

func seize(pid int) error {
	seen := map[int]bool{}
	for more := true; more; {
		threads, err := os.ReadDir(fmt.Sprintf("/proc/%d/task", pid))
		if err != nil {
			return err
		}
		more = false
		for _, entry := range threads {
			thread, _ := strconv.Atoi(entry.Name())
			if seen[thread] {
				continue
			}
			seen[thread], more = true, true
			_, _, errno := unix.Syscall6(unix.SYS_PTRACE, unix.PTRACE_SEIZE, uintptr(thread), 0, unix.PTRACE_O_TRACESYSGOOD|unix.PTRACE_O_TRACECLONE, 0, 0)
			// A thread other than the first may have ended, or be traced from its birth.
			if errno != 0 && thread == pid {
				return fmt.Errorf("trace the driver: %w", errno)
			}
			_ = unix.PtraceInterrupt(thread)
		}
	}
	return nil
}

// syscallInfo is the kernel's ptrace_syscall_info.
type syscallInfo struct {
	op    uint8
	_     [23]byte
	value int64 // the call's number on entry, and its result on exit
	args  [6]uint64
}

const spawn = "start a process"

var (
	byPath = map[int64]string{
		unix.SYS_OPENAT: "create", unix.SYS_MKDIRAT: "mkdir", unix.SYS_MKNODAT: "mknod", unix.SYS_UNLINKAT: "remove",
		unix.SYS_RENAMEAT: "rename", unix.SYS_RENAMEAT2: "rename", unix.SYS_LINKAT: "link",
	}
	byDescriptor = map[int64]string{
		unix.SYS_WRITE: "write", unix.SYS_WRITEV: "write", unix.SYS_PWRITE64: "write", unix.SYS_FTRUNCATE: "truncate",
		unix.SYS_FALLOCATE: "allocate", unix.SYS_IOCTL: "ioctl", unix.SYS_SYNCFS: "syncfs",
	}
	byNeither = map[int64]string{unix.SYS_MOUNT: "mount", unix.SYS_MOVE_MOUNT: "mount", unix.SYS_UMOUNT2: "unmount"}
)

var (
	// aside matches what is written at any time, whichever call is under way.
	aside = regexp.MustCompile(`^anon_inode:|^pipe:|/log$|/cleaner(/|$)`)
	// request matches a changing request to a FUSE server, whose name follows its length.
	request = regexp.MustCompile(`[\x04-\x11](LendAliases|Hold|Sync|SetSnapshot|DeleteCheckpoints|SetSegmentFlags|CleanSegments|Settle|Trim|PreferSegments|Resize)`)
)

// describeServer gives the calls that take a request, record it or answer it.
func (c syscallInfo) describeServer(when string, thread int) string {
	name := map[int64]string{unix.SYS_READ: "read", unix.SYS_WRITE: "write", unix.SYS_PWRITE64: "write", unix.SYS_FDATASYNC: "flush"}[c.value]
	path, _ := os.Readlink(fmt.Sprintf("/proc/%d/fd/%d", thread, c.args[0]))
	switch {
	case c.value == unix.SYS_MSYNC:
		return when + "flush the redo log"
	case name != "" && (path == "/dev/fuse" || strings.Contains(path, "volume.img")):
		return when + name + " " + filepath.Base(path)
	}
	return ""
}

// describe gives nothing for a call that changes nothing which another process
// could see. An fsync is one of those.
func (c syscallInfo) describe(thread int) string {
	const readsOnly, nilfsSync = 2, 'n'<<8 | 0x8a
	peek := func(most uint64) []byte {
		b := make([]byte, min(most, 256))
		_, _ = unix.PtracePeekData(thread, uintptr(c.args[1]), b) // it may stop at the end of a page
		return b
	}
	var name, path string
	switch command := uint32(c.args[1]); {
	case c.value == unix.SYS_OPENAT && c.args[2]&(unix.O_CREAT|unix.O_TRUNC) == 0:
	case c.value == unix.SYS_IOCTL && (command>>30 == readsOnly && command&0xffff != nilfsSync || command == unix.LOOP_GET_STATUS64):
	case c.value == unix.SYS_CLONE && c.args[0]&0xff == uint64(unix.SIGCHLD):
		return spawn
	case byPath[c.value] != "":
		name, path = byPath[c.value], unix.ByteSliceToString(peek(unix.PathMax))
	case byDescriptor[c.value] != "":
		name = byDescriptor[c.value]
		path, _ = os.Readlink(fmt.Sprintf("/proc/%d/fd/%d", thread, c.args[0]))
	default:
		return byNeither[c.value]
	}
	if strings.HasPrefix(path, "socket:") {
		if m := request.FindSubmatch(peek(c.args[2])); m != nil {
			return "ask for " + string(m[1])
		}
	} else if name != "" && !aside.MatchString(path) {
		return name + " " + filepath.Base(path)
	}
	return ""
}
