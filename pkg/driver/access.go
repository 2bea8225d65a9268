package driver

import (
	"fmt"
	"slices"

	"github.com/container-storage-interface/spec/lib/go/csi"

	"github.com/nilfs-csi/nilfs-csi/internal/mount"
	"github.com/nilfs-csi/nilfs-csi/internal/pool"
)

// access is a checked capability: one way to use a volume.
type access struct {
	block   bool
	mode    csi.VolumeCapability_AccessMode_Mode
	options mount.Options
}

// parseAccess fails with errUnsupported for a way that is well formed but not offered.
func (d *driver) parseAccess(c *csi.VolumeCapability) (a access, err error) {
	switch fsType := c.GetMount().GetFsType(); {
	case c == nil:
		return a, missing("volume_capability")
	case c.GetAccessMode() == nil:
		return a, missing("access_mode")
	case c.GetAccessType() == nil:
		return a, missing("access_type")
	case fsType != "" && fsType != mount.FSType:
		return a, fmt.Errorf("fsType %.80q is %w: allowed is %s, or none", fsType, errUnsupported, mount.FSType)
	}
	a.block, a.mode = c.GetBlock() != nil, c.GetAccessMode().GetMode()
	flags := c.GetMount().GetMountFlags()
	switch a.mode {
	case csi.VolumeCapability_AccessMode_SINGLE_NODE_WRITER,
		csi.VolumeCapability_AccessMode_SINGLE_NODE_SINGLE_WRITER,
		csi.VolumeCapability_AccessMode_SINGLE_NODE_MULTI_WRITER:
	case csi.VolumeCapability_AccessMode_SINGLE_NODE_READER_ONLY, csi.VolumeCapability_AccessMode_MULTI_NODE_READER_ONLY:
		flags = append(slices.Clone(flags), "ro")
	default:
		return a, fmt.Errorf("access mode %v is %w: a volume lies on one node's disk, so allowed are ReadWriteOnce "+
			"(SINGLE_NODE_WRITER, for any number of pods there), ReadWriteOncePod and ReadOnlyMany", a.mode, errUnsupported)
	}
	if a.options, err = mount.ParseOptions(flags, d.config.AllowErrorsPanic); err != nil {
		return a, invalidf("%w", err)
	}
	return a, nil
}

// parseAccesses gives at least one, and all for a device or all for files.
func (d *driver) parseAccesses(capabilities []*csi.VolumeCapability) (all []access, _ error) {
	if len(capabilities) == 0 {
		return nil, missing("volume_capabilities")
	}
	for _, c := range capabilities {
		a, err := d.parseAccess(c)
		if err != nil {
			return nil, err
		}
		if all = append(all, a); a.block != all[0].block {
			return nil, fmt.Errorf("a volume with both volumeMode Block and Filesystem is %w", errUnsupported)
		}
	}
	return all, nil
}

// fits checks that a volume can be used in this way.
func (a access) fits(v pool.Volume) error {
	switch {
	case a.block != v.Block:
		return fmt.Errorf("volume %s %w: its volumeMode is %s", v.Key, errUnfit, volumeMode(v.Block))
	case v.Shared() && !a.options.ReadOnly():
		return fmt.Errorf("volume %s %w: it is a read-only restore", v.Key, errUnfit)
	}
	return nil
}

func volumeMode(block bool) string {
	if block {
		return "Block"
	}
	return "Filesystem"
}
