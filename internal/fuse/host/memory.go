package host

import (
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"

	"golang.org/x/sys/unix"
	"k8s.io/klog/v2"
)

// startAsFlusher starts a server as part of the path by which memory is freed.
// Otherwise one of its allocations could wait for pages that only it can write.
// The child inherits the flag from the thread that forks it.
func startAsFlusher(cmd *exec.Cmd) error {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	// It takes Linux 5.6 and CAP_SYS_RESOURCE.
	if unix.Prctl(unix.PR_SET_IO_FLUSHER, 1, 0, 0, 0) == nil {
		defer func() { _ = unix.Prctl(unix.PR_SET_IO_FLUSHER, 0, 0, 0, 0) }() // as allowed as setting it
	}
	return cmd.Start()
}

// spareSiblings has the kernel end one server when memory runs out. The kubelet
// sets a container up so that all its processes go together.
func spareSiblings() {
	text, err := os.ReadFile("/proc/self/cgroup")
	group, unified := strings.CutPrefix(strings.TrimSpace(string(text)), "0::")
	// Only the first process of a container owns its cgroup.
	if err != nil || !unified || os.Getpid() != 1 {
		return
	}
	if err := os.WriteFile(filepath.Join("/sys/fs/cgroup", group, "memory.oom.group"), []byte("0"), 0); err != nil {
		klog.InfoS("Running out of memory will end all FUSE servers together", "reason", err.Error())
	}
}
