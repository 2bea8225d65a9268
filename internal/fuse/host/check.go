package host

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"strings"

	"github.com/moby/sys/mountinfo"

	"github.com/nilfs-csi/nilfs-csi/internal/fuse/session"
	"github.com/nilfs-csi/nilfs-csi/internal/mount"
	"github.com/nilfs-csi/nilfs-csi/internal/pool"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
)

const replaceHost = "wait until the FUSE servers' pod on this node has been upgraded"

// errNoRequest is for a client that only looks whether a host is there.
var errNoRequest = errors.New("no request")

// readRequest may give a session along with an error.
func readRequest(conn *net.UnixConn) (request, *session.Session, error) {
	start := make([]byte, 1)
	n, s, err := session.Receive(conn, start)
	if n == 0 && (err == nil || errors.Is(err, io.EOF)) {
		err = errNoRequest
	}
	if err != nil {
		return request{}, nil, fmt.Errorf("unreadable request: %w", err)
	}
	r, err := decodeRequest(io.MultiReader(bytes.NewReader(start), conn))
	return r, s, err
}

func decodeRequest(from io.Reader) (r request, err error) {
	var raw json.RawMessage
	if err := json.NewDecoder(io.LimitReader(from, maxRequest)).Decode(&raw); err != nil {
		return r, fmt.Errorf("unreadable request: %w", err)
	}
	var header struct{ Version int }
	if err := json.Unmarshal(raw, &header); err != nil || header.Version < 1 {
		return r, fmt.Errorf("the request has no version; this host speaks %d", protocolVersion)
	}
	if header.Version > protocolVersion {
		return r, fmt.Errorf("the request has version %d, and this host speaks %d: %s", header.Version, protocolVersion, replaceHost)
	}
	strict := json.NewDecoder(bytes.NewReader(raw))
	strict.DisallowUnknownFields()
	if err := strict.Decode(&r); err != nil {
		return r, fmt.Errorf("the request is not understood (%w): %s", err, replaceHost)
	}
	return r, nil
}

// check allows only the image of a pool's volume, on a free directory where the
// plugin will see the mount.
func (r request) check() (mount.Request, error) {
	// On FUSE errors=panic halts nothing, and the plugin has had its say.
	options, err := mount.ParseOptions(r.Options, true)
	if err != nil {
		return mount.Request{}, err
	}
	return mount.Request{Image: r.Image, Dir: r.Dir, Options: options, Thin: r.Thin, Checkpoint: r.Checkpoint}, r.checkPaths()
}

func (r request) checkPaths() error {
	for _, path := range []string{r.Image, r.Dir} {
		if !filepath.IsAbs(path) || mount.Resolve(path) != path {
			return fmt.Errorf("%.200q is not a plain absolute path", path)
		}
	}
	if _, _, ok := pool.ViewOf(volume.Image(r.Image)); !ok {
		return fmt.Errorf("%q is not the image of a volume in a pool", r.Image)
	}
	if within(r.Dir, filepath.Dir(filepath.Dir(r.Image))) || within(r.Image, r.Dir) {
		return fmt.Errorf("%q overlaps the pool", r.Dir)
	}
	sees, err := look(r.Image, r.Dir)
	if err == nil && (sees.Image != r.Sees.Image || sees.Dir != r.Sees.Dir) {
		err = fmt.Errorf("%s or %s is another file here", r.Image, r.Dir)
	}
	if err != nil {
		return fmt.Errorf("the pool and the kubelet's directory must be at the same paths as in the node plugin: %w", err)
	}
	if info, err := os.Stat(r.Dir); err != nil || !info.IsDir() {
		return fmt.Errorf("%q is not a directory", r.Dir)
	}
	if info, err := os.Stat(r.Image); err != nil || !info.Mode().IsRegular() {
		return fmt.Errorf("%q is not a regular file", r.Image)
	}
	return checkMountPoint(r.Dir, sees.MountNamespace != r.Sees.MountNamespace)
}

func checkMountPoint(dir string, mustPropagate bool) error {
	above, err := mountinfo.GetMounts(func(i *mountinfo.Info) (skip, stop bool) { return !within(dir, i.Mountpoint), false })
	if err != nil {
		return err
	}
	parent := &mountinfo.Info{}
	for _, i := range above {
		if len(i.Mountpoint) >= len(parent.Mountpoint) {
			parent = i
		}
	}
	switch {
	case parent.Mountpoint == dir && (parent.FSType == mount.FSType || parent.FSType == "fuse."+mount.FSType):
		return fmt.Errorf("a volume is already mounted at %q", dir)
	case mustPropagate && !strings.Contains(parent.Optional, "shared:"):
		return fmt.Errorf("a mount at %q would not be seen outside this container: %s needs mountPropagation: Bidirectional", dir, parent.Mountpoint)
	}
	return nil
}

func within(path, dir string) bool {
	return strings.HasPrefix(path+"/", strings.TrimSuffix(dir, "/")+"/")
}
