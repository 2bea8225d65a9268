package server

import (
	"os"

	"github.com/nilfs-csi/nilfs-csi/internal/mount"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/fuse"
)

// Options are parsed mount options.
type Options struct {
	volume  nilfs.Options
	mount   fuse.Options
	pastDir bool
	// These are for a successor: the locked image, and what to do before the first request.
	inherited *os.File
	opened    func(*Mount)
}

// ParseOptions reads options separated by commas, as mount(8) takes them. Of
// two that conflict, the later wins.
//
// NILFS2's other options have no effect here: the engine always flushes, never
// discards, and stops writing at an error.
func ParseOptions(list string) (Options, error) {
	o, err := mount.ParseServerOptions(list)
	return Options{
		volume:  nilfs.Options{ReadOnly: o.ReadOnly(), NoRecovery: o.NoRecovery(), Strict: o.Strict()},
		mount:   fuse.Options{Flags: o.Flags(), Data: o.SELinux(), Checkpoint: o.Checkpoint()},
		pastDir: o.PastDir(),
	}, err
}
