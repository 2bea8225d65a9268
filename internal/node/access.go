package node

import (
	"fmt"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/nilfs-csi/nilfs-csi/internal/api"
	"github.com/nilfs-csi/nilfs-csi/internal/mount"
	"github.com/nilfs-csi/nilfs-csi/internal/pool"
)

// Access is one way to use a volume.
type Access struct {
	Block bool
	// SingleWriter is ReadWriteOncePod.
	SingleWriter bool
	Options      mount.Options
}

// Fits checks that a volume can be used in this way.
func (a Access) Fits(v pool.Volume) error {
	switch {
	case a.Block != v.Block:
		return fmt.Errorf("volume %s %w: its volumeMode is %s", v.Key, api.ErrUnfit, volumeMode(v.Block))
	case v.Shared() && !a.Options.ReadOnly():
		return fmt.Errorf("volume %s %w: it is a read-only restore", v.Key, api.ErrUnfit)
	}
	return nil
}

func volumeMode(block bool) string {
	if block {
		return "Block"
	}
	return "Filesystem"
}

// MountPoint checks a path from a caller, and spells it as the mount table does.
func (p *Pools) MountPoint(field, path string) (string, error) {
	if path == "" {
		return "", api.Missing(field)
	}
	if !filepath.IsAbs(path) || len(path) >= unix.PathMax || strings.ContainsRune(path, 0) {
		return "", api.Invalidf("%s %.200q is not an absolute path", field, path)
	}
	if path = mount.Resolve(path); slices.ContainsFunc(p.All(), func(n *Node) bool { return n.Pool.Overlaps(path) }) {
		return "", api.Invalidf("%s %q overlaps the pool", field, path)
	}
	return path, nil
}
