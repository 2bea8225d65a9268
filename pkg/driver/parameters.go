package driver

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/container-storage-interface/spec/lib/go/csi"

	"github.com/nilfs-csi/nilfs-csi/internal/mount"
	"github.com/nilfs-csi/nilfs-csi/internal/pool"
	"github.com/nilfs-csi/nilfs-csi/internal/when"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

// The parameters that the sidecars add.
const (
	sidecarPrefix        = "csi.storage.k8s.io/"
	claimNameKey         = sidecarPrefix + "pvc/name"
	claimNamespaceKey    = sidecarPrefix + "pvc/namespace"
	snapshotNameKey      = sidecarPrefix + "volumesnapshot/name"
	snapshotNamespaceKey = sidecarPrefix + "volumesnapshot/namespace"
)

const (
	maxReservePercent   = 1000
	maxBlocksPerSegment = 1 << 16
	// maxName is twice what CSI allows, and fits any Kubernetes name.
	maxName = 256
)

var defaultSettings = pool.Settings{
	History:        pool.Duration(24 * time.Hour),
	ReservePercent: 25,
	CleanerPolicy:  "cost-benefit",
	Backend:        string(mount.Auto),
	BlockSize:      4096,
}

// parameters sets each parameter, or says what it allows.
var parameters = map[string]func(s *pool.Settings, value string) error{
	"history":    func(s *pool.Settings, value string) error { return parseDuration(&s.History, value) },
	"minHistory": func(s *pool.Settings, value string) error { return parseDuration(&s.MinHistory, value) },
	"historyReserve": func(s *pool.Settings, value string) error {
		digits, percent := strings.CutSuffix(value, "%")
		if !parseInt(&s.ReservePercent, digits, 0, maxReservePercent) || !percent && s.ReservePercent != 0 {
			return fmt.Errorf("allowed is a whole percentage from 0%% to %d%%", maxReservePercent)
		}
		return nil
	},
	"cleanerPolicy": func(s *pool.Settings, value string) error {
		s.CleanerPolicy = value
		return oneOf(value, "cost-benefit", "greedy", "timestamp")
	},
	"provisioning": func(s *pool.Settings, value string) error {
		s.Thin = value == "thin"
		return oneOf(value, "thick", "thin")
	},
	"backend": func(s *pool.Settings, value string) error {
		s.Backend = value
		_, err := mount.ParseBackend(value)
		return err
	},
	"blockSize": func(s *pool.Settings, value string) error {
		sizes := map[string]int{"1024": 1024, "1Ki": 1024, "2048": 2048, "2Ki": 2048, "4096": 4096, "4Ki": 4096}
		s.BlockSize = sizes[value]
		return oneOf(value, slices.Sorted(maps.Keys(sizes))...)
	},
	"blocksPerSegment": func(s *pool.Settings, value string) error {
		if !parseInt(&s.BlocksPerSegment, value, ondisk.MinBlocksPerSegment, maxBlocksPerSegment) {
			return fmt.Errorf("allowed is a number from %d to %d", ondisk.MinBlocksPerSegment, maxBlocksPerSegment)
		}
		return nil
	},
}

func parseSettings(given map[string]string) (pool.Settings, error) {
	s := defaultSettings
	for _, name := range ownParameters(given) {
		set, known := parameters[name]
		if !known {
			return s, invalidf("unknown parameter %.80q: allowed are %s", name, strings.Join(slices.Sorted(maps.Keys(parameters)), ", "))
		}
		if err := set(&s, given[name]); err != nil {
			return s, invalidf("parameter %s is %.80q: %w", name, given[name], err)
		}
	}
	if s.MinHistory > s.History {
		return s, invalidf("parameter minHistory is %v: allowed is at most history, which is %v", time.Duration(s.MinHistory), time.Duration(s.History))
	}
	return s, nil
}

// ownParameters lists the names that did not come from a sidecar.
func ownParameters(given map[string]string) []string {
	return slices.DeleteFunc(slices.Sorted(maps.Keys(given)), func(name string) bool { return strings.HasPrefix(name, sidecarPrefix) })
}

// withoutMoment gives the parameters that say what to make, not from when.
func withoutMoment(given map[string]string) map[string]string {
	given = maps.Clone(given)
	delete(given, atParameter)
	return given
}

func parseDuration(d *pool.Duration, value string) error {
	parsed, err := when.ParseDuration(value)
	if err != nil || parsed < 0 {
		return errors.New("allowed is 0 or a duration such as 90s, 10m, 24h or 7d")
	}
	*d = pool.Duration(parsed)
	return nil
}

func parseInt(n *int, value string, least, most int) bool {
	parsed, err := strconv.Atoi(value)
	*n = parsed
	return err == nil && least <= parsed && parsed <= most
}

func oneOf(value string, allowed ...string) error {
	if !slices.Contains(allowed, value) {
		return fmt.Errorf("allowed are %s", strings.Join(allowed, ", "))
	}
	return nil
}

func checkName(name string) error {
	if name == "" {
		return missing("name")
	}
	if len(name) > maxName {
		return invalidf("name has %d bytes: allowed are at most %d", len(name), maxName)
	}
	return nil
}

// checkCapabilities fails with errUnsupported for a way to use a volume that
// is well formed but not offered.
func (d *driver) checkCapabilities(capabilities []*csi.VolumeCapability) error {
	if len(capabilities) == 0 {
		return missing("volume_capabilities")
	}
	for _, c := range capabilities {
		if _, err := d.mountOptions(c); err != nil {
			return err
		}
	}
	return nil
}

// mountOptions checks a capability and gives the options that it asks for.
func (d *driver) mountOptions(c *csi.VolumeCapability) (mount.Options, error) {
	switch fsType := c.GetMount().GetFsType(); {
	case c == nil:
		return nil, missing("volume_capability")
	case c.GetAccessMode() == nil:
		return nil, missing("access_mode")
	case c.GetBlock() != nil:
		return nil, fmt.Errorf("block volumes are %w: use volumeMode Filesystem", errUnsupported)
	case c.GetMount() == nil:
		return nil, missing("access_type")
	case fsType != "" && fsType != mount.FSType:
		return nil, fmt.Errorf("fsType %.80q is %w: allowed is %s, or none", fsType, errUnsupported, mount.FSType)
	}
	flags := c.GetMount().GetMountFlags()
	switch mode := c.GetAccessMode().GetMode(); mode {
	case csi.VolumeCapability_AccessMode_SINGLE_NODE_WRITER:
	case csi.VolumeCapability_AccessMode_SINGLE_NODE_READER_ONLY:
		flags = append(slices.Clone(flags), "ro")
	default:
		return nil, fmt.Errorf("access mode %v is %w: allowed are SINGLE_NODE_WRITER (ReadWriteOnce) and SINGLE_NODE_READER_ONLY", mode, errUnsupported)
	}
	options, err := mount.ParseOptions(flags, d.config.AllowErrorsPanic)
	if err != nil {
		return nil, invalidf("%w", err)
	}
	return options, nil
}
