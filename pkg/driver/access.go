package driver

import (
	"fmt"
	"slices"
	"strings"

	"github.com/nilfs-csi/nilfs-csi/internal/api"
	"github.com/nilfs-csi/nilfs-csi/internal/node"

	"github.com/container-storage-interface/spec/lib/go/csi"

	"github.com/nilfs-csi/nilfs-csi/internal/mount"
)

// parseAccess fails with api.ErrUnsupported for a way that is well formed but not offered.
func (d *driver) parseAccess(c *csi.VolumeCapability) (a node.Access, err error) {
	switch fsType := c.GetMount().GetFsType(); {
	case c == nil:
		return a, api.Missing("volume_capability")
	case c.GetAccessMode() == nil:
		return a, api.Missing("access_mode")
	case c.GetAccessType() == nil:
		return a, api.Missing("access_type")
	case fsType != "" && !strings.EqualFold(fsType, mount.FSType):
		return a, fmt.Errorf("fsType %.80q is %w: allowed is %s, or none", fsType, api.ErrUnsupported, mount.FSType)
	}
	mode := c.GetAccessMode().GetMode()
	a.Block, a.SingleWriter = c.GetBlock() != nil, mode == csi.VolumeCapability_AccessMode_SINGLE_NODE_SINGLE_WRITER
	flags := c.GetMount().GetMountFlags()
	switch mode {
	case csi.VolumeCapability_AccessMode_SINGLE_NODE_WRITER,
		csi.VolumeCapability_AccessMode_SINGLE_NODE_SINGLE_WRITER,
		csi.VolumeCapability_AccessMode_SINGLE_NODE_MULTI_WRITER:
	case csi.VolumeCapability_AccessMode_SINGLE_NODE_READER_ONLY, csi.VolumeCapability_AccessMode_MULTI_NODE_READER_ONLY:
		flags = append(slices.Clone(flags), "ro")
	default:
		return a, fmt.Errorf("access mode %v is %w: a volume lies on one node's disk, so allowed are ReadWriteOnce "+
			"(SINGLE_NODE_WRITER, for any number of pods there), ReadWriteOncePod and ReadOnlyMany", mode, api.ErrUnsupported)
	}
	if a.Options, err = mount.ParseOptions(flags, d.config.AllowErrorsPanic); err != nil {
		return a, api.Invalidf("%w", err)
	}
	return a, nil
}

// parseAccesses gives at least one, and all for a device or all for files.
func (d *driver) parseAccesses(capabilities []*csi.VolumeCapability) (all []node.Access, _ error) {
	if len(capabilities) == 0 {
		return nil, api.Missing("volume_capabilities")
	}
	for _, c := range capabilities {
		a, err := d.parseAccess(c)
		if err != nil {
			return nil, err
		}
		if all = append(all, a); a.Block != all[0].Block {
			return nil, fmt.Errorf("a volume with both volumeMode Block and Filesystem is %w", api.ErrUnsupported)
		}
	}
	return all, nil
}
