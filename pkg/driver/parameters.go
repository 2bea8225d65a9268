package driver

import (
	"errors"
	"fmt"
	"maps"
	"math"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"k8s.io/apimachinery/pkg/util/validation"

	"github.com/nilfs-csi/nilfs-csi/internal/api"
	"github.com/nilfs-csi/nilfs-csi/internal/api/nodeapi"
	"github.com/nilfs-csi/nilfs-csi/internal/api/when"
	"github.com/nilfs-csi/nilfs-csi/internal/controller/schedule"
	"github.com/nilfs-csi/nilfs-csi/internal/mount"
	"github.com/nilfs-csi/nilfs-csi/internal/pool"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

const (
	maxBlocksPerSegment = 1 << 16
	// maxName is twice what CSI allows, and fits any Kubernetes name.
	maxName = 256
	// noArchive switches it off, since a VolumeAttributesClass can have no empty value.
	noArchive = "none"
)

var defaultSettings = pool.Settings{
	History:        pool.Duration(24 * time.Hour),
	ReservePercent: 25,
	CleanerPolicy:  "cost-benefit",
	Backend:        string(mount.Auto),
	BlockSize:      4096,
}

var kibibytes = regexp.MustCompile(`^(\d) ?(?i:ki?b?)$`)

// parameters sets each parameter, or says what it allows.
var parameters = map[string]func(s *pool.Settings, value string) error{
	"history":    func(s *pool.Settings, value string) error { return parseDuration(&s.History, value) },
	"minHistory": func(s *pool.Settings, value string) error { return parseDuration(&s.MinHistory, value) },
	"historyReserve": func(s *pool.Settings, value string) error {
		percent, ok := pool.ParsePercent(value)
		if !ok && value != "0" || percent > pool.MaxReservePercent {
			return fmt.Errorf("allowed is a percentage from 0%% to %d%%", pool.MaxReservePercent)
		}
		s.ReservePercent = int(math.Ceil(percent))
		return nil
	},
	"historyLimit": func(s *pool.Settings, value string) (err error) {
		if s.HistoryLimit, err = pool.ParseAmount(value); s.HistoryLimit == pool.DefaultHistoryLimit {
			s.HistoryLimit = "" // as in the records of volumes that were made before there were loans
		}
		return err
	},
	"keepDeleted": func(s *pool.Settings, value string) error { return parseDuration(&s.KeepDeleted, value) },
	"pastDir": func(s *pool.Settings, value string) error {
		s.PastDir = strings.EqualFold(value, "true")
		return oneOf(strings.ToLower(value), "true", "false")
	},
	"archive": func(s *pool.Settings, value string) error {
		if s.Archive = strings.ToLower(value); s.Archive == noArchive {
			s.Archive = ""
		} else if len(validation.IsDNS1123Label(s.Archive)) > 0 {
			return errors.New("allowed is " + noArchive + ", or the name of one of the chart's archives")
		}
		return nil
	},
	"pool": func(s *pool.Settings, value string) error {
		if s.Pool = strings.ToLower(value); s.Pool == pool.DefaultName {
			s.Pool = ""
		} else if pool.CheckName(s.Pool) != nil {
			return errors.New("allowed is " + pool.DefaultName + ", or the name of one of the chart's pools")
		}
		return nil
	},
	"standby": func(s *pool.Settings, value string) error {
		s.Standby = strings.EqualFold(value, "true")
		return oneOf(strings.ToLower(value), "true", "false")
	},
	"onDrain": func(s *pool.Settings, value string) error {
		s.MoveOnDrain = strings.EqualFold(value, "move")
		return oneOf(strings.ToLower(value), "stay", "move")
	},
	// The controller reads it from the class.
	api.ScheduleParameter: func(_ *pool.Settings, value string) error {
		_, err := schedule.Parse(value)
		return err
	},
	"archiveInterval": func(s *pool.Settings, value string) error {
		return parseAtLeast(&s.ArchiveInterval, value, time.Second)
	},
	"archiveHistory": func(s *pool.Settings, value string) error {
		return parseAtLeast(&s.ArchiveHistory, value, time.Second)
	},
	"cleanerPolicy": func(s *pool.Settings, value string) error {
		s.CleanerPolicy = strings.ToLower(value)
		return oneOf(s.CleanerPolicy, "cost-benefit", "greedy", "timestamp")
	},
	"provisioning": func(s *pool.Settings, value string) error {
		s.Thin = strings.EqualFold(value, "thin")
		return oneOf(strings.ToLower(value), "thick", "thin")
	},
	"backend": func(s *pool.Settings, value string) error {
		s.Backend = strings.ToLower(value)
		_, err := mount.ParseBackend(s.Backend)
		return err
	},
	"blockSize": func(s *pool.Settings, value string) error {
		sizes := map[string]int{"1024": 1024, "1Ki": 1024, "2048": 2048, "2Ki": 2048, "4096": 4096, "4Ki": 4096}
		// No block size is a multiple of 1000, so 4k can mean only one thing.
		value = kibibytes.ReplaceAllString(value, "${1}Ki")
		s.BlockSize = sizes[value]
		return oneOf(value, slices.Sorted(maps.Keys(sizes))...)
	},
	// The provisioner has read it already.
	"fsType": func(_ *pool.Settings, value string) error { return oneOf(strings.ToLower(value), mount.FSType) },
	"blocksPerSegment": func(s *pool.Settings, value string) error {
		if !parseInt(&s.BlocksPerSegment, value, ondisk.MinBlocksPerSegment, maxBlocksPerSegment) {
			return fmt.Errorf("allowed is a number from %d to %d", ondisk.MinBlocksPerSegment, maxBlocksPerSegment)
		}
		return nil
	},
}

// mutableParameters are those that can change on a running volume.
var mutableParameters = []string{"archive", "archiveHistory", "archiveInterval", "cleanerPolicy", "history", "historyLimit", "keepDeleted", "minHistory", "onDrain", "pastDir", api.ScheduleParameter, "standby"}

// parseSettings reads a class's parameters, and the mutable ones that override them.
func parseSettings(given, mutable map[string]string, block bool) (pool.Settings, error) {
	s := defaultSettings
	if err := setParameters(&s, given, slices.Sorted(maps.Keys(parameters))); err != nil {
		return s, err
	}
	return modifySettings(s, mutable, block)
}

func modifySettings(s pool.Settings, mutable map[string]string, block bool) (pool.Settings, error) {
	for name := range mutable {
		if parameters[name] != nil && !slices.Contains(mutableParameters, name) {
			return s, api.Invalidf("parameter %s cannot be changed: allowed are %s", name, strings.Join(mutableParameters, ", "))
		}
	}
	switch err := setParameters(&s, mutable, mutableParameters); {
	case err != nil:
		return s, err
	case s.MinHistory > s.History:
		return s, api.Invalidf("parameter minHistory is %v: allowed is at most history, which is %v", time.Duration(s.MinHistory), time.Duration(s.History))
	case s.PastDir && s.Backend == string(mount.Kernel):
		return s, api.Invalidf("parameter pastDir needs FUSE: allowed with it are backend auto and fuse")
	case s.PastDir && block:
		return s, api.Invalidf("parameter pastDir is for file systems: allowed is false for a block volume")
	case s.MinHistory > 0 && block:
		return s, api.Invalidf("parameter minHistory is %v: allowed is 0 for a block volume, where a refused write would be a disk error", time.Duration(s.MinHistory))
	}
	return s, nil
}

func setParameters(s *pool.Settings, given map[string]string, allowed []string) error {
	seen := map[int]bool{}
	for _, name := range ownParameters(given) {
		i := slices.IndexFunc(allowed, func(known string) bool { return strings.EqualFold(name, known) })
		switch {
		case i < 0 || parameters[allowed[i]] == nil:
			return api.Invalidf("unknown parameter %.80q: allowed are %s", name, strings.Join(allowed, ", "))
		case seen[i]:
			return api.Invalidf("parameter %s is given twice", allowed[i])
		}
		seen[i] = true
		if err := parameters[allowed[i]](s, strings.TrimSpace(given[name])); err != nil {
			return api.Invalidf("parameter %s is %.80q: %w", name, given[name], err)
		}
	}
	return nil
}

// ownParameters lists the names that did not come from a sidecar.
func ownParameters(given map[string]string) []string {
	return slices.DeleteFunc(slices.Sorted(maps.Keys(given)), func(name string) bool { return strings.HasPrefix(name, api.SidecarPrefix) })
}

// withoutMoment gives the parameters that say what to make, not from when.
func withoutMoment(given map[string]string) map[string]string {
	given = maps.Clone(given)
	delete(given, api.AtParameter)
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

func parseAtLeast(d *pool.Duration, value string, least time.Duration) error {
	if parseDuration(d, value) != nil || time.Duration(*d) < least {
		return fmt.Errorf("allowed is a duration of at least %v, such as 90s, 10m, 24h or 7d", least)
	}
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
		return api.Missing("name")
	}
	if len(name) > maxName {
		return api.Invalidf("name has %d bytes: allowed are at most %d", len(name), maxName)
	}
	return nil
}

// momentOf gives the moment that the controller has sent, or else that of the parameters.
func momentOf(sent *nodeapi.Moment, given map[string]string) when.Request {
	if text, past := given[api.AtParameter]; past && sent == nil {
		return when.Request{Past: true, Text: text, Created: time.Now().UTC()}
	}
	return sent.Request()
}
