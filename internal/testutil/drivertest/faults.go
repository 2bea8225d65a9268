package drivertest

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/nilfs-csi/nilfs-csi/internal/fuse/session"
	"github.com/nilfs-csi/nilfs-csi/internal/mount"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/testenv"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

// PID gives the process that listens on the driver's endpoint.
func (d *Driver) PID() int {
	d.t.Helper()
	return d.listener(strings.TrimPrefix(d.Config.Endpoint, "unix://"))
}

func (d *Driver) listener(socket string) int {
	d.t.Helper()
	conn, err := net.DialUnix("unix", nil, &net.UnixAddr{Name: socket})
	d.Must(err)
	defer conn.Close()
	raw, err := conn.SyscallConn()
	d.Must(err)
	var peer *unix.Ucred
	d.Must(raw.Control(func(fd uintptr) { peer, err = unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED) }))
	d.Must(err)
	return int(peer.Pid)
}

// PeakMemory gives the most bytes that a process has had resident.
func PeakMemory(t testing.TB, pid int) int64 {
	t.Helper()
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	_, rest, _ := strings.Cut(string(status), "VmHWM:")
	var kib int64
	if _, scanErr := fmt.Sscan(rest, &kib); scanErr != nil {
		t.Fatal(errors.Join(err, scanErr))
	}
	return kib << 10
}

// Servers lists the command lines of the FUSE servers of the pool's images.
func (d *Driver) Servers() (servers []string) {
	d.t.Helper()
	files, err := filepath.Glob("/proc/[0-9]*/cmdline")
	d.Must(err)
	for _, file := range files {
		// A process may end meanwhile.
		command, _ := os.ReadFile(file)
		for _, dir := range d.poolDirs() {
			if strings.HasPrefix(string(command), "nilfs-csi\x00serve-fuse\x00"+dir+"/") {
				servers = append(servers, strings.ReplaceAll(string(command), "\x00", " "))
			}
		}
	}
	return servers
}

// ServerPID gives the process that serves the volume through FUSE.
func (v Volume) ServerPID() int {
	v.d.t.Helper()
	return v.d.listener(filepath.Join(filepath.Dir(v.Image), "fuse.sock"))
}

// KillServer sends SIGKILL to the volume's FUSE server, and waits until another has taken over.
func (v Volume) KillServer() {
	v.d.t.Helper()
	server, err := unix.PidfdOpen(v.ServerPID(), 0)
	v.d.Must(err)
	defer unix.Close(server)
	v.d.Must(unix.PidfdSendSignal(server, unix.SIGKILL, nil, 0))
	v.d.Eventually("the server has ended", func() bool {
		n, _ := unix.Poll([]unix.PollFd{{Fd: int32(server), Events: unix.POLLIN}}, 100)
		return n > 0
	})
	v.d.Must(unix.Statfs(v.Staging, new(unix.Statfs_t)))
}

// AwaitKept waits until the driver holds the volume's FUSE session.
func (v Volume) AwaitKept() {
	v.d.t.Helper()
	v.d.Eventually("the driver keeps the session", func() bool {
		files, _ := filepath.Glob(fmt.Sprintf("/proc/%d/fd/*", v.d.PID())) // the pattern is well formed
		return slices.ContainsFunc(files, func(file string) bool {
			target, _ := os.Readlink(file)
			return target == "/dev/fuse"
		})
	})
}

// HandOver replaces all FUSE servers as an upgrade does: a new host takes over, and then the last one ends.
func (d *Driver) HandOver() {
	d.t.Helper()
	socket, old := filepath.Join(d.Dir, "host.sock"), d.host
	d.host = exec.Command(d.Config.Executable, "fuse-host", "--socket", socket, "--pool", d.Config.Pool, "--pools", d.Config.Pools, "--hand-over=1m") //nolint:noctx // it is stopped below
	log, err := d.host.StderrPipe()
	d.Must(err)
	waiting := len(d.Servers())
	d.Must(d.host.Start())
	for lines := bufio.NewScanner(log); waiting > 0; {
		if !lines.Scan() || strings.Contains(lines.Text(), "Did not") {
			d.t.Fatalf("the new host: %s", lines.Text())
		} else if strings.Contains(lines.Text(), "Started a server") {
			waiting--
		}
	}
	go func() { _, _ = io.Copy(io.Discard, log) }()
	d.stopHost(old)
}

func (d *Driver) stopHost(host *exec.Cmd) {
	d.t.Helper()
	if host != nil {
		d.Must(errors.Join(host.Process.Signal(syscall.SIGTERM), host.Wait()))
	}
}

// BreakMount kills the volume's FUSE server as if nothing kept its mount, and waits until that is dead.
func (v Volume) BreakMount() {
	v.d.t.Helper()
	s, err := session.Fetch(volume.Image(v.Image))
	v.d.Must(err)
	s.End()
	s.Close()
	v.d.Must(syscall.Kill(v.ServerPID(), syscall.SIGKILL))
	m, err := mount.At(v.Staging)
	v.d.Must(err)
	v.d.Eventually("the mount is dead", m.Dead)
}

// Stored is the contents of a thick volume's files.
type Stored struct{ image, redo []byte }

// Stored reads the redo log first, since a checkpoint may free it meanwhile.
func (v Volume) Stored() Stored {
	v.d.t.Helper()
	redo, err := os.ReadFile(nilfs.RedoPath(v.Image))
	image, imageErr := os.ReadFile(v.Image)
	v.d.Must(errors.Join(err, imageErr))
	return Stored{image, redo}
}

// Into overwrites the files of a volume that is not mounted.
func (s Stored) Into(v Volume) error {
	return errors.Join(os.WriteFile(v.Image, s.image, 0o600), os.WriteFile(nilfs.RedoPath(v.Image), s.redo, 0o600))
}

// TryWriteSynced writes a file in the published volume, and syncs it.
func (v Volume) TryWriteSynced(name, content string) error {
	f, err := os.Create(v.Path(name))
	if err != nil {
		return err
	}
	if _, err = f.WriteString(content); err == nil {
		err = f.Sync()
	}
	return errors.Join(err, f.Close())
}

// WriteSynced is TryWriteSynced where it must succeed.
func (v Volume) WriteSynced(name, content string) {
	v.d.t.Helper()
	v.d.Must(v.TryWriteSynced(name, content))
}

// SmallPool puts the pool on an ext4 disk of its own, a sparse file of 256 MiB in dir.
func (d *Driver) SmallPool(dir string) {
	d.t.Helper()
	d.PoolOf(256, dir)
}

// PoolOf is SmallPool for any number of MiB.
func (d *Driver) PoolOf(mebibytes int, dir string) {
	d.t.Helper()
	testenv.Need(d.t, testenv.Loop, testenv.Program("mkfs.ext4"))
	disk := filepath.Join(dir, "disk")
	d.Must(os.Mkdir(d.Config.Pool, 0o700))
	for _, words := range [][]string{{"mkfs.ext4", "-q", "-m0", "-b4096", disk, fmt.Sprint(mebibytes, "M")}, {"mount", "-o", "loop", disk, d.Config.Pool}} {
		if out, err := exec.CommandContext(d.t.Context(), words[0], words[1:]...).CombinedOutput(); err != nil {
			d.t.Fatalf("%v: %v: %s", words, err, out)
		}
	}
}

// PoolOn is PoolOf for xfs or btrfs, which have reflinks.
func (d *Driver) PoolOn(fileSystem string, mebibytes int, dir string) {
	d.t.Helper()
	testenv.Need(d.t, testenv.Loop, testenv.Program("mkfs."+fileSystem))
	const script = `truncate -s "$1M" "$0/disk"; "mkfs.$2" -q "$0/disk"; mkdir "$3"; mount -o loop "$0/disk" "$3"`
	if out, err := exec.CommandContext(d.t.Context(), "sh", "-ec", script, dir, fmt.Sprint(mebibytes), fileSystem, d.Config.Pool).CombinedOutput(); err != nil {
		d.t.Fatalf("%v: %s", err, out)
	}
}

// Fill makes a file that takes all the room left on its file system, which
// must be a small one of the test's own.
func (d *Driver) Fill(path string) {
	d.t.Helper()
	f, err := os.Create(path)
	d.Must(err)
	defer f.Close()
	// Blocks that were freed come back only with the next commit.
	d.Must(unix.Syncfs(int(f.Fd())))
	for end, step := int64(0), int64(16<<20); step >= 4096; {
		if err := unix.Fallocate(int(f.Fd()), 0, end, step); errors.Is(err, syscall.ENOSPC) {
			step /= 2
		} else if !errors.Is(err, syscall.EINTR) {
			d.Must(err)
			end += step
		}
	}
}
