// Package testenv gives tests what they need from the machine: privileges,
// programs, the product's binary and a kernel that has NILFS2.
package testenv

import (
	"errors"
	"fmt"
	"os"
	"runtime"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/qemu"
)

// Requirement says what the machine lacks, if anything.
type Requirement func() error

// Need skips the test unless the machine meets every requirement. Under
// CI=true it fails the test instead.
func Need(t testing.TB, needs ...Requirement) {
	t.Helper()
	for _, need := range needs {
		if err := need(); err != nil && os.Getenv("CI") == "true" {
			t.Fatalf("cannot run, and CI=true forbids skipping: %v", err)
		} else if err != nil {
			t.Skip(err)
		}
	}
}

// Root requires the privilege to mount.
func Root() error {
	if os.Geteuid() != 0 {
		return errors.New("needs root")
	}
	var caps [2]unix.CapUserData
	if err := unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &caps[0]); err != nil {
		return fmt.Errorf("needs CAP_SYS_ADMIN: %w", err)
	}
	if caps[0].Effective&(1<<unix.CAP_SYS_ADMIN) == 0 {
		return errors.New("needs CAP_SYS_ADMIN")
	}
	return nil
}

// FUSE requires Root and the FUSE device.
func FUSE() error { return rootDevice("/dev/fuse") }

// Loop requires Root and loop devices.
func Loop() error { return rootDevice("/dev/loop-control") }

func rootDevice(path string) error {
	if err := Root(); err != nil {
		return err
	}
	f, err := os.OpenFile(path, os.O_RDWR, 0)
	if err != nil {
		return fmt.Errorf("needs a device: %w", err)
	}
	return f.Close()
}

// emulator requires what InVM runs.
func emulator() error {
	if runtime.GOARCH != "amd64" {
		return errors.New("needs an amd64 machine, since the guest runs the host's programs")
	}
	for _, name := range qemu.Programs {
		if err := Program(name)(); err != nil {
			return fmt.Errorf("needs QEMU on Debian: %w", err)
		}
	}
	return nil
}

// Program requires an installed program.
func Program(name string) Requirement {
	return func() error {
		_, err := qemu.LookPath(name)
		return err
	}
}

// Tests run mkfs.nilfs2 and the like as ordinary users too.
func init() { _ = os.Setenv("PATH", os.Getenv("PATH")+":/usr/sbin:/sbin") }
