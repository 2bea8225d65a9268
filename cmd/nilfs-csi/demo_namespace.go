package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/nilfs-csi/nilfs-csi/internal/mount"
)

// inNamespaceEnv is set for the demo that demoInNamespace starts.
const inNamespaceEnv = "NILFS_CSI_DEMO_NAMESPACE"

func mayMount() bool {
	var sets [2]unix.CapUserData
	err := unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &sets[0])
	return err == nil && sets[0].Effective&(1<<unix.CAP_SYS_ADMIN) != 0
}

func checkFUSEDevice() error {
	f, err := os.OpenFile("/dev/fuse", os.O_RDWR, 0)
	if err != nil {
		return fmt.Errorf("this needs read and write access to /dev/fuse, as root has (%w)", errors.Unwrap(err))
	}
	return f.Close()
}

// demoBackend chooses as the driver's auto does, but knows of the namespace.
func demoBackend() (backend mount.Backend, why string, err error) {
	noKernel := errors.New("a user namespace cannot use the kernel's NILFS2")
	if os.Getenv(inNamespaceEnv) == "" {
		if noKernel = mount.CheckKernel(); noKernel == nil {
			return mount.Kernel, "", nil
		}
	}
	return mount.FUSE, fmt.Sprintf(" (%v)", noKernel), checkFUSEDevice()
}

// demoInNamespace runs the demo as the root of a user and mount namespace.
func demoInNamespace(ctx context.Context) error {
	const refused = "this needs root, or a user namespace in which to mount, and this machine allows none"
	if os.Getenv(inNamespaceEnv) != "" {
		return errors.New(refused)
	}
	if err := checkFUSEDevice(); err != nil {
		return err
	}
	cmd := exec.CommandContext(ctx, "/proc/self/exe", "demo")
	cmd.Env = append(os.Environ(), inNamespaceEnv+"=1")
	cmd.Stdout, cmd.Stderr = os.Stdout, os.Stderr
	cmd.Cancel = func() error { return cmd.Process.Signal(os.Interrupt) }
	cmd.SysProcAttr = &syscall.SysProcAttr{
		Cloneflags:   unix.CLONE_NEWUSER,
		Unshareflags: unix.CLONE_NEWNS,
		UidMappings:  []syscall.SysProcIDMap{{HostID: os.Geteuid(), Size: 1}},
		GidMappings:  []syscall.SysProcIDMap{{HostID: os.Getegid(), Size: 1}},
		// It hears of Ctrl-C only from us. A second signal would stop its cleanup.
		Setsid: true,
	}
	if err := cmd.Start(); err != nil {
		return fmt.Errorf("%s (%w)", refused, err)
	}
	return cmd.Wait()
}
