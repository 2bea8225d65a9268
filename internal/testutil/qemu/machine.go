package qemu

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
)

// Places in the guest.
const (
	// SharedDir shows Machine.Dir, and is writable.
	SharedDir = "/run/host"
	// ScratchDir is on an ext4 disk that starts out empty.
	ScratchDir = "/run/t"
)

const scratchBytes = 64 << 30 // sparse

// Machine is one boot of a guest that sees the host's files read-only at
// their usual paths, and has its own /dev, /proc, /sys and /run.
type Machine struct {
	Kernel    Kernel
	Modules   []string // to load, beyond those for booting
	MemoryMiB int
	Dir       string   // a host directory for the machine's files
	Script    string   // for the host's /bin/sh, as root in the guest
	Args      []string // more arguments for QEMU
	// KernelArgs is added to the kernel's command line.
	KernelArgs string
	// KeepScratch boots with the disk that an earlier run left in Dir, if any.
	KeepScratch bool
}

// Only what follows the boot reaches the console, from warnings up.
const bootScript = `mkdir /host
options=trans=virtio,version=9p2000.L,msize=512000
mount -t 9p -o $options,ro,cache=loose root /host
mount -t proc proc /host/proc
mount -t sysfs sysfs /host/sys
mount -t devtmpfs dev /host/dev
mount -t tmpfs -o mode=755 run /host/run
mkdir /host/dev/shm /host` + SharedDir + ` /host` + ScratchDir + `
mount -t tmpfs shm /host/dev/shm
ln -s /proc/self/fd /host/dev/fd
mount -t 9p -o $options shared /host` + SharedDir + `
mount -t ext4 -o noinit_itable /host/dev/vda /host` + ScratchDir + `
chmod 1777 /host` + ScratchDir + `
ip link set lo up
dmesg -n 5
cd /host
mount --move . /
chroot . /bin/sh ` + SharedDir + `/script
`

// Run boots the machine and waits until its script ends or ctx does. Either
// way it gives the console, where the kernel's lines start with their level,
// as in "<3>".
func (m Machine) Run(ctx context.Context) (console string, err error) {
	if err := m.prepare(ctx); err != nil {
		return "", err
	}
	_, err = run(ctx, m.Dir, "qemu-system-x86_64", append([]string{
		"-nodefaults", "-no-reboot", "-display", "none", "-serial", "file:console",
		// Later processors' instructions for checksums, hashes and copies
		// emulate more slowly than the plain code that they replace.
		"-accel", "tcg", "-cpu", "Nehalem,+rdrand", "-m", fmt.Sprint(m.MemoryMiB),
		// If a second processor is impossible, QEMU 7.2 drops memory
		// barriers, and the guest's disk may stall for ever.
		"-smp", "1,maxcpus=2",
		"-kernel", m.Kernel.Image(), "-initrd", "initrd",
		// A busy host must not look like a hung guest or a bad clock to the watchdogs.
		"-append", "console=ttyS0 console_msg_format=syslog loglevel=1 panic=-1 mitigations=off nosoftlockup rcupdate.rcu_cpu_stall_suppress=1 no_timer_check tsc=reliable cryptomgr.notests init_on_alloc=0 " + m.KernelArgs,
		"-drive", "file=scratch,format=raw,if=virtio,cache=unsafe,discard=unmap",
		"-virtfs", "local,path=/,mount_tag=root,security_model=none,readonly=on,multidevs=remap",
		"-virtfs", "local,path=.,mount_tag=shared,security_model=none",
	}, m.Args...)...)
	log, readErr := os.ReadFile(filepath.Join(m.Dir, "console"))
	if err == nil {
		err = readErr
	}
	return strings.ReplaceAll(string(log), "\r", ""), err
}

func (m Machine) prepare(ctx context.Context) error {
	initrd, err := m.Kernel.initrd(ctx, m.Modules, bootScript)
	if err != nil {
		return err
	}
	for name, data := range map[string][]byte{"initrd": initrd, "script": []byte(m.Script)} {
		if err := os.WriteFile(filepath.Join(m.Dir, name), data, 0o600); err != nil {
			return err
		}
	}
	scratch := filepath.Join(m.Dir, "scratch")
	if _, err := os.Stat(scratch); err == nil && m.KeepScratch {
		return nil
	}
	if err := errors.Join(os.WriteFile(scratch, nil, 0o600), os.Truncate(scratch, scratchBytes)); err != nil {
		return err
	}
	_, err = run(ctx, m.Dir, "mkfs.ext4", "-q", "-m", "0", "-T", "largefile", "-J", "size=64", "-E", "lazy_itable_init,lazy_journal_init", "scratch")
	return err
}
