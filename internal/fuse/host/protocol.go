// Package host runs FUSE servers for a node plugin in another container, so
// that they outlive it. A server cannot simply detach itself: whatever its
// session, it ends with the container that it was started in.
//
// A connection to the host's socket carries one request and one reply, each a
// JSON object. A request that comes with the descriptors of a session asks for a
// successor to its server. The host may be older than the plugin. So a new field must
// be left out when it is zero, and a host refuses a field that it does not know.
package host

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"os"
	"syscall"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/fuse/session"
	"github.com/nilfs-csi/nilfs-csi/internal/mount"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

const (
	protocolVersion = 1
	maxRequest      = 64 << 10
)

type request struct {
	Version    int                `json:"version"`
	Image      string             `json:"image"`
	Dir        string             `json:"dir"`
	Options    []string           `json:"options,omitempty"`
	Thin       bool               `json:"thin,omitempty"`
	Checkpoint nilfs.CheckpointNo `json:"checkpoint,omitempty"`
	// Sees is what the plugin finds at those paths, and where it looks from.
	Sees view `json:"sees"`
}

type reply struct {
	Version int    `json:"version"`
	Error   string `json:"error,omitempty"`
}

type view struct {
	Image          fileID `json:"image"`
	Dir            fileID `json:"dir"`
	MountNamespace fileID `json:"mountNamespace"`
}

type fileID struct {
	Device uint64 `json:"device"`
	Inode  uint64 `json:"inode"`
}

func look(image, dir string) (v view, err error) {
	identify := func(path string) fileID {
		info, statErr := os.Stat(path)
		if err = errors.Join(err, statErr); statErr != nil {
			return fileID{}
		}
		st := info.Sys().(*syscall.Stat_t)
		return fileID{st.Dev, st.Ino}
	}
	v = view{identify(image), identify(dir), identify("/proc/self/ns/mnt")}
	return v, err
}

// Client is a Launcher that asks the host on this socket.
type Client string

// Launch implements Launcher. Once it has asked it waits whatever ctx
// says, since a mount must not appear after its call has failed.
func (c Client) Launch(ctx context.Context, r mount.Request) error {
	sees, err := look(r.Image, r.Dir)
	if err != nil {
		return err
	}
	return c.ask(ctx, request{protocolVersion, r.Image, r.Dir, r.Options, r.Thin, r.Checkpoint, sees}, nil)
}

// Resume implements Launcher.
func (c Client) Resume(s *session.Session) error {
	return c.ask(context.Background(), request{Version: protocolVersion, Image: s.Image, Dir: s.Dir}, s)
}

func (c Client) ask(ctx context.Context, r request, s *session.Session) error {
	conn, err := (&net.Dialer{Timeout: 10 * time.Second}).DialContext(ctx, "unix", string(c))
	if err != nil {
		return fmt.Errorf("the FUSE host is not running on this node: %w", err)
	}
	defer conn.Close()
	var answer reply
	message, err := json.Marshal(r)
	if err == nil && s != nil {
		err = s.Send(conn.(*net.UnixConn), message)
	} else if err == nil {
		_, err = conn.Write(message)
	}
	if err == nil {
		err = json.NewDecoder(conn).Decode(&answer)
	}
	switch {
	case err != nil:
		return fmt.Errorf("the FUSE host did not answer: %w", err)
	case answer.Error != "":
		return fmt.Errorf("the FUSE host: %s", answer.Error)
	}
	return nil
}
