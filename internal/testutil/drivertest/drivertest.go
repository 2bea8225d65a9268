// Package drivertest runs a driver on a temporary pool for a test, makes the
// usual calls, and releases every mount afterwards.
package drivertest

import (
	"context"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"github.com/moby/sys/mountinfo"
	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/credentials/insecure"

	"github.com/nilfs-csi/nilfs-csi/internal/mount"
	"github.com/nilfs-csi/nilfs-csi/internal/pool"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/testenv"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
	"github.com/nilfs-csi/nilfs-csi/pkg/driver"
)

// Patience bounds every wait. It is far beyond what a loaded machine needs.
const Patience = 2 * time.Minute

// Driver is a running driver and a client of it.
type Driver struct {
	csi.ControllerClient
	csi.GroupControllerClient
	csi.SnapshotMetadataClient
	csi.NodeClient

	Config driver.Config
	// Dir holds the pool, and any mount points that the test needs.
	Dir string
	// InProcess runs the driver where the race detector sees it.
	InProcess bool

	t    *testing.T
	stop func()
	host *exec.Cmd // that HandOver has started
}

// New prepares a driver, which Start then runs. Binary may be empty for a
// driver in this process that mounts nothing.
func New(t *testing.T, binary, backend string) *Driver {
	t.Helper()
	// The directory of t.TempDir can be too long for a socket.
	dir, err := os.MkdirTemp("", "csi")
	if err != nil {
		t.Fatal(err)
	}
	dir = mount.Resolve(dir)
	d := &Driver{t: t, Dir: dir, InProcess: binary == "", stop: func() {}, Config: driver.Config{
		Endpoint: "unix://" + filepath.Join(dir, "csi.sock"), Pool: filepath.Join(dir, "pool"),
		NodeID: "node-a", Backend: backend, Executable: binary, MaxInlineSize: 1 << 30,
	}}
	t.Cleanup(d.cleanUp)
	return d
}

// Start runs the driver and waits until it answers.
func (d *Driver) Start() *Driver {
	d.t.Helper()
	run := d.runProcess
	if d.InProcess {
		run = func(ctx context.Context) error { return driver.Run(ctx, d.Config) }
	}
	quickly := backoff.Config{BaseDelay: 5 * time.Millisecond, Multiplier: 1.2, MaxDelay: 100 * time.Millisecond}
	conn, err := grpc.NewClient(d.Config.Endpoint, grpc.WithTransportCredentials(insecure.NewCredentials()),
		grpc.WithConnectParams(grpc.ConnectParams{Backoff: quickly, MinConnectTimeout: Patience}))
	d.Must(err)
	d.Connect(conn)

	running, stop := context.WithCancel(context.Background())
	waiting, giveUp := context.WithTimeout(running, Patience)
	ended := make(chan error, 1)
	go func() {
		defer giveUp()
		ended <- run(running)
	}()
	d.stop = sync.OnceFunc(func() {
		stop()
		if err := errors.Join(d.awaitEnd(ended), conn.Close()); err != nil {
			d.t.Errorf("the driver: %v", err)
		}
	})
	_, err = csi.NewIdentityClient(conn).Probe(waiting, &csi.ProbeRequest{}, grpc.WaitForReady(true))
	d.Must(err)
	return d
}

// awaitEnd thaws the volumes of a killed driver that does not exit, which it
// cannot while one of its calls waits for a freeze. In a cluster the plugin and
// the cleaner do that for each other.
func (d *Driver) awaitEnd(ended <-chan error) error {
	for {
		select {
		case err := <-ended:
			return err
		case <-time.After(10 * time.Second):
			for _, path := range d.Mounts() {
				_ = volume.Thaw(path) // most are not frozen, or not the kernel's
			}
		}
	}
}

// Use has failures go to another test from now on, such as a subtest of the one that made the driver.
func (d *Driver) Use(t *testing.T) { d.t = t }

// Connect sends all further calls through conn.
func (d *Driver) Connect(conn grpc.ClientConnInterface) {
	d.ControllerClient, d.NodeClient = csi.NewControllerClient(conn), csi.NewNodeClient(conn)
	d.GroupControllerClient, d.SnapshotMetadataClient = csi.NewGroupControllerClient(conn), csi.NewSnapshotMetadataClient(conn)
}

func (d *Driver) runProcess(ctx context.Context) error {
	log, err := os.OpenFile(filepath.Join(d.Dir, "log"), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return err
	}
	defer log.Close()
	c := d.Config
	cmd := exec.CommandContext(ctx, c.Executable, "standalone", "--endpoint", c.Endpoint, "--pool", c.Pool, "--node-id", c.NodeID, "--backend", c.Backend)
	if c.KeepFree != "" {
		cmd.Args = append(cmd.Args, "--keep-free", c.KeepFree)
	}
	if c.Pools != "" {
		cmd.Args = append(cmd.Args, "--pools", c.Pools)
	}
	cmd.Stderr = log
	// The whole group dies, as it does under a service manager.
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	cmd.Cancel = func() error { return syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) }
	if err := cmd.Run(); ctx.Err() == nil {
		return errors.Join(errors.New("it ended by itself"), err)
	}
	return nil
}

// Stop ends the driver: with SIGKILL, unless it runs in this process.
func (d *Driver) Stop() { d.stop() }

// Restart stops the driver and starts another on the same pool.
func (d *Driver) Restart() {
	d.t.Helper()
	d.Stop()
	d.Start()
}

// Log gives what the driver's processes have logged.
func (d *Driver) Log() string {
	log, _ := os.ReadFile(filepath.Join(d.Dir, "log")) // absent for a driver in this process
	return string(log)
}

// Mounts lists the volumes' mount points and devices under Dir, newest first.
func (d *Driver) Mounts() []string {
	d.t.Helper()
	infos, err := mountinfo.GetMounts(mountinfo.PrefixFilter(d.Dir))
	d.Must(err)
	var paths []string
	for _, i := range slices.Backward(infos) {
		if i.FSType == "nilfs2" || i.FSType == "fuse.nilfs2" || strings.HasPrefix(filepath.Base(i.Root), "loop") {
			paths = append(paths, i.Mountpoint)
		}
	}
	return paths
}

// AddPool names another pool for the next start, and gives its directory, which it does not make.
func (d *Driver) AddPool(name string) string {
	dir := filepath.Join(d.Dir, "pool-"+name)
	d.Config.Pools += "," + name + "=" + dir
	return dir
}

func (d *Driver) poolDirs() []string {
	named, _ := pool.ParseNamed(d.Config.Pools) // the driver refuses to start
	return pool.Dirs(d.Config.Pool, named)
}

// imageOf gives the path of a volume's image, in the default pool unless another has it.
func (d *Driver) imageOf(key string) string {
	for _, dir := range d.poolDirs() {
		if _, err := os.Stat(filepath.Join(dir, "volumes", key)); err == nil {
			return filepath.Join(dir, "volumes", key, "volume.img")
		}
	}
	return filepath.Join(d.Config.Pool, "volumes", key, "volume.img")
}

// UnmountAll takes every volume off its mount points behind the driver's back,
// and waits until their servers and loop devices have let go.
func (d *Driver) UnmountAll() {
	d.t.Helper()
	var images []string
	for _, dir := range d.poolDirs() {
		found, err := filepath.Glob(filepath.Join(dir, "volumes", "*", "*.img"))
		d.Must(err)
		images = append(images, found...)
	}
	d.unmountWhere(mount.Entry.IsLoop)
	for _, image := range images {
		disks, err := volume.Image(image).Disks()
		if err := errors.Join(err, disks.Release(context.Background())); err != nil {
			d.t.Error(err)
		}
	}
	d.unmountWhere(func(mount.Entry) bool { return true })
	for _, image := range images {
		d.Must(volume.Image(image).WaitUnlocked(context.Background(), Patience))
	}
}

func (d *Driver) unmountWhere(match func(mount.Entry) bool) {
	d.t.Helper()
	for _, path := range d.Mounts() {
		m, err := mount.At(path)
		if m != nil && match(*m) {
			err = m.UnmountWithin(context.Background(), 10*mount.Grace, volume.Thaw)
		}
		if err != nil {
			d.t.Error(errors.Join(err, syscall.Unmount(path, syscall.MNT_DETACH)))
		}
	}
}

func (d *Driver) cleanUp() {
	d.Stop()
	if d.t.Failed() {
		log := d.Log()
		d.t.Logf("the end of the driver's log:\n%s", log[max(0, len(log)-4000):])
	}
	d.UnmountAll()
	d.stopHost(d.host)
	if mounted, _ := mountinfo.Mounted(d.Config.Pool); mounted {
		d.Must(syscall.Unmount(d.Config.Pool, syscall.MNT_DETACH))
	}
	d.Must(os.RemoveAll(d.Dir))
}

// Must ends the test if there is an error.
func (d *Driver) Must(err error) {
	d.t.Helper()
	if err != nil {
		d.t.Fatal(err)
	}
}

// Eventually waits for something that happens in the background.
func (d *Driver) Eventually(what string, done func() bool) {
	d.t.Helper()
	testenv.Eventually(d.t, Patience, what, done)
}
