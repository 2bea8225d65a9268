package host

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"

	"github.com/nilfs-csi/nilfs-csi/internal/fuse/session"
	"github.com/nilfs-csi/nilfs-csi/internal/mount"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/fuse"
)

// The files of a FUSE server, which lie beside its image.
const (
	socketFile = "fuse.sock"
	logFile    = "fuse.log"
)

// Launcher starts FUSE servers that outlive the caller.
type Launcher interface {
	// Launch returns once the image is mounted, or will not be. The server
	// ends by itself when its last mount is gone.
	Launch(ctx context.Context, r mount.Request) error
	// Resume starts a server for a mount that has lost its own, and returns once that serves, or will not.
	Resume(s *session.Session) error
}

// Process is a Launcher that starts each server as a child process.
type Process struct {
	// Executable is a nilfs-csi binary. The default is the running one.
	Executable string
}

// Launch implements Launcher. Once the server is started it waits whatever ctx
// says, since a mount must not appear after its call has failed.
func (p Process) Launch(ctx context.Context, r mount.Request) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	return reap(p.Start(r))
}

// Resume implements Launcher.
func (p Process) Resume(s *session.Session) error { return reap(p.takeOver(s, false)) }

func reap(server *exec.Cmd, err error) error {
	if err == nil {
		go func() { _ = server.Wait() }() // how it ends shows in its log and its mount
	}
	return err
}

// Start gives a server that has mounted the image. The caller must wait for it.
func (p Process) Start(r mount.Request) (*exec.Cmd, error) {
	starting, err := volume.Image(r.Image).LockStart()
	if err != nil {
		return nil, err
	}
	defer func() { _ = starting.Unlock() }() // closing it frees the lock too, only later
	socket := filepath.Join(filepath.Dir(r.Image), socketFile)
	return p.start(r.Image, r.Dir, starting.File, "--socket", socket, "--options="+r.ServerOptions(), "--starting-fd", "4")
}

// takeOver is Start for a mount that exists. With replace, its server may be alive.
func (p Process) takeOver(s *session.Session, replace bool) (*exec.Cmd, error) {
	parcel, err := s.Parcel()
	if err != nil {
		return nil, err
	}
	defer parcel.Close()
	return p.start(s.Image, s.Dir, parcel, "--session-fd", "4", fmt.Sprint("--replace=", replace))
}

// start passes file on as descriptor 4, and waits until the server is ready.
func (p Process) start(image, mountPoint string, file *os.File, flags ...string) (*exec.Cmd, error) {
	answer, ready, err := os.Pipe()
	if err != nil {
		return nil, err
	}
	defer answer.Close()
	dir := filepath.Dir(image)
	cmd := &exec.Cmd{
		// The link works even if the binary has been deleted or replaced.
		Path:        "/proc/self/exe",
		Args:        append([]string{"nilfs-csi", "serve-fuse", image, mountPoint, "--ready-fd", "3"}, flags...),
		Dir:         "/",
		ExtraFiles:  []*os.File{ready, file},
		SysProcAttr: &syscall.SysProcAttr{Setsid: true},
	}
	if p.Executable != "" {
		cmd.Path = p.Executable
	}
	// Our own standard error may be a pipe that ends with us, and writing to it
	// would then kill the server. On a full disk it goes without a log.
	if log, err := os.OpenFile(filepath.Join(dir, logFile), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600); err == nil {
		defer log.Close()
		cmd.Stderr = log
	}
	if err := errors.Join(startAsFlusher(cmd), ready.Close()); err != nil {
		return nil, fmt.Errorf("start the FUSE server: %w", err)
	}
	lines := bufio.NewReader(answer)
	said, err := lines.ReadString('\n')
	if said == "ok\n" {
		return cmd, nil
	}
	rest, _ := io.ReadAll(lines)
	if said = strings.TrimSpace(said + string(rest)); said == "" {
		said = fmt.Sprintf("no answer (%v); see %s", err, filepath.Join(dir, logFile))
	}
	return nil, fmt.Errorf("the FUSE server failed: %s: %w", said, cmp.Or(cmd.Wait(), errors.New("it exited")))
}

// Quit asks an image's server to close it and end, and does not wait for that.
func Quit(image volume.Image) error {
	client, err := fuse.Dial(filepath.Join(filepath.Dir(string(image)), socketFile))
	if err != nil {
		return err
	}
	return errors.Join(client.Quit(), client.Close())
}
