package host

import (
	"context"
	"encoding/json"
	"errors"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/mount"
	"github.com/nilfs-csi/nilfs-csi/internal/pool"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/testenv"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

var must = testenv.Must

// prepare makes a directory with an empty image in a pool, and a mount point.
func prepare(t *testing.T) (dir string, r mount.Request, host Client) {
	dir, err := os.MkdirTemp("", "host") // t.TempDir can be too long for a socket
	must(t, err)
	t.Cleanup(func() { must(t, os.RemoveAll(dir)) })
	dir = mount.Resolve(dir)
	r = mount.Request{Image: string(pool.View(filepath.Join(dir, "pool")).Image("0123456789abcdef0123456789abcdef")), Dir: filepath.Join(dir, "kubelet", "stage")}
	must(t, errors.Join(os.MkdirAll(filepath.Dir(r.Image), 0o700), os.WriteFile(r.Image, nil, 0o600), os.MkdirAll(r.Dir, 0o700)))
	return dir, r, Client(filepath.Join(dir, "host.sock"))
}

func await(t *testing.T, host Client) net.Conn {
	t.Helper()
	for deadline := time.Now().Add(2 * time.Minute); ; time.Sleep(5 * time.Millisecond) {
		conn, err := net.Dial("unix", string(host))
		if err == nil {
			return conn
		} else if time.Now().After(deadline) {
			t.Fatal(err)
		}
	}
}

func expectRefusal(t *testing.T, err error, words string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), words) {
		t.Errorf("got %v, want %q", err, words)
	}
}

func TestBadRequestsAreRefused(t *testing.T) {
	dir, good, host := prepare(t)
	ctx, cancel := context.WithCancel(t.Context())
	ended := make(chan error)
	go func() { ended <- Run(ctx, Config{Socket: string(host)}) }()
	defer func() {
		cancel()
		must(t, <-ended)
	}()

	for text, words := range map[string]string{
		`mount it`:                     "unreadable",
		`{}`:                           "no version",
		`{"version":2}`:                "this host speaks 1",
		`{"version":1,"novelty":true}`: "novelty",
	} {
		conn := await(t, host)
		_, err := conn.Write([]byte(text))
		var answer reply
		must(t, errors.Join(err, json.NewDecoder(conn).Decode(&answer), conn.Close()))
		expectRefusal(t, errors.New(answer.Error), words)
	}
	if info, err := os.Stat(string(host)); err != nil || info.Mode().Perm() != 0o600 {
		t.Errorf("the socket: %v, %v", info, err)
	}

	file, link := filepath.Join(dir, "file"), filepath.Join(dir, "link")
	must(t, errors.Join(os.WriteFile(file, nil, 0o600), os.Symlink(good.Dir, link)))
	for words, r := range map[string]mount.Request{
		"not the image of a volume": {Image: file, Dir: good.Dir},
		"not a plain absolute path": {Image: good.Image, Dir: link},
		"not a directory":           {Image: good.Image, Dir: file},
		"overlaps the pool":         {Image: good.Image, Dir: dir},
		"unknown mount option":      {Image: good.Image, Dir: good.Dir, Options: mount.Options{"nogc"}},
	} {
		expectRefusal(t, host.Launch(t.Context(), r), words)
	}
	expectRefusal(t, host.ask(t.Context(), request{Version: 1, Image: good.Image, Dir: good.Dir}, nil), "at the same paths")
}

// A host in a mount namespace of its own stands for one in another pod. Such a
// namespace holds on to every other test's mounts, hence the virtual machine.
func TestAMountCrossesNamespacesOrIsRefused(t *testing.T) {
	if !testenv.InVM(t) {
		return
	}
	binary := testenv.Binary(t)
	for name, propagation := range map[string]uintptr{"shared": syscall.MS_SHARED, "private": syscall.MS_PRIVATE} {
		t.Run(name, func(t *testing.T) {
			_, r, host := prepare(t)
			if out, err := exec.Command(binary, "mkfs", r.Image, "--size", "32Mi").CombinedOutput(); err != nil {
				t.Fatalf("%v: %s", err, out)
			}
			kubelet := filepath.Dir(r.Dir)
			must(t, syscall.Mount(kubelet, kubelet, "", syscall.MS_BIND, ""))
			defer func() { must(t, syscall.Unmount(kubelet, syscall.MNT_DETACH)) }()
			must(t, syscall.Mount("", kubelet, "", propagation, ""))
			cmd := exec.Command(binary, "fuse-host", "--socket", string(host))
			cmd.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWNS | syscall.CLONE_NEWPID}
			must(t, cmd.Start())
			defer func() { must(t, errors.Join(cmd.Process.Signal(syscall.SIGTERM), cmd.Wait())) }()
			must(t, await(t, host).Close())

			err := host.Launch(t.Context(), r)
			if propagation == syscall.MS_PRIVATE {
				expectRefusal(t, err, "Bidirectional")
				return
			}
			must(t, err)
			must(t, os.WriteFile(filepath.Join(r.Dir, "f"), []byte("x"), 0o600))
			if err := volume.Image(r.Image).WaitUnlocked(t.Context(), 0); !errors.Is(err, nilfs.ErrLocked) {
				t.Errorf("the image is not in use: %v", err)
			}
			expectRefusal(t, host.Launch(t.Context(), r), "already mounted")
			m, err := mount.At(r.Dir)
			must(t, err)
			must(t, m.Unmount(t.Context()))
			must(t, volume.Image(r.Image).WaitUnlocked(t.Context(), 2*time.Minute))
		})
	}
}
