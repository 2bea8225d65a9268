package mount

import (
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

// option is one choice for a setting. The last choice given wins.
type option struct {
	setting string
	flag    uintptr // for mount(2)
	data    bool    // NILFS2's own, passed by name
}

const panicOption = "errors=panic"

var options = map[string]option{
	"barrier":           {setting: "barrier", data: true},
	"nobarrier":         {setting: "barrier", data: true},
	"errors=continue":   {setting: "errors", data: true},
	"errors=remount-ro": {setting: "errors", data: true},
	panicOption:         {setting: "errors", data: true},
	"order=relaxed":     {setting: "order", data: true},
	"order=strict":      {setting: "order", data: true},
	"norecovery":        {setting: "norecovery", data: true},
	"discard":           {setting: "discard", data: true},
	"nodiscard":         {setting: "discard", data: true},

	"defaults":      {setting: "defaults"},
	"ro":            {setting: "rw", flag: unix.MS_RDONLY},
	"rw":            {setting: "rw"},
	"nosuid":        {setting: "suid", flag: unix.MS_NOSUID},
	"suid":          {setting: "suid"},
	"nodev":         {setting: "dev", flag: unix.MS_NODEV},
	"dev":           {setting: "dev"},
	"noexec":        {setting: "exec", flag: unix.MS_NOEXEC},
	"exec":          {setting: "exec"},
	"sync":          {setting: "sync", flag: unix.MS_SYNCHRONOUS},
	"async":         {setting: "sync"},
	"dirsync":       {setting: "dirsync", flag: unix.MS_DIRSYNC},
	"noatime":       {setting: "atime", flag: unix.MS_NOATIME},
	"relatime":      {setting: "atime", flag: unix.MS_RELATIME},
	"strictatime":   {setting: "atime", flag: unix.MS_STRICTATIME},
	"atime":         {setting: "atime"},
	"norelatime":    {setting: "atime"},
	"nostrictatime": {setting: "atime"},
	"nodiratime":    {setting: "diratime", flag: unix.MS_NODIRATIME},
	"diratime":      {setting: "diratime"},
	"lazytime":      {setting: "lazytime", flag: unix.MS_LAZYTIME},
	"nolazytime":    {setting: "lazytime"},
	"nosymfollow":   {setting: "symfollow", flag: unix.MS_NOSYMFOLLOW},
	"symfollow":     {setting: "symfollow"},
}

// Options are checked mount options, sorted, with one choice for each setting.
type Options []string

// checkpointOption names the checkpoint that a mount shows.
const checkpointOption = "cp="

// pastDirOption is for a mount by hand. A claim has a parameter instead.
const pastDirOption = "pastdir"

// selinuxOptions each take a label.
var selinuxOptions = []string{"context=", "fscontext=", "defcontext=", "rootcontext="}

// labelPattern is strict about quotes, so that the kernel splits the options as splitOptions does.
var labelPattern = regexp.MustCompile(`^([\w:.-]+|"[\w:.,-]+")$`)

// extras are the options that only some callers may give.
type extras struct {
	panic      bool // errors=panic
	checkpoint bool
}

// ParseOptions checks the mount options of a claim. Each item may be a comma-separated list.
func ParseOptions(items []string, allowPanic bool) (Options, error) {
	return parseOptions(strings.Join(items, ","), extras{panic: allowPanic})
}

// ParseServerOptions checks the options of a FUSE server, as mount(8) takes them.
// They may also name a checkpoint, or ask for pastdir.
func ParseServerOptions(list string) (Options, error) {
	return parseOptions(list, extras{panic: true, checkpoint: true})
}

func parseOptions(list string, allow extras) (Options, error) {
	chosen := map[string]string{}
	for _, name := range splitOptions(list) {
		o, known := options[name]
		key, value, _ := strings.Cut(name, "=")
		switch key += "="; {
		case name == "":
		case name == panicOption && !allow.panic:
			return nil, fmt.Errorf("mount option %s can halt the whole node, so the driver must be started with --allow-errors-panic; otherwise allowed are errors=continue and errors=remount-ro", name)
		case strings.HasPrefix(name, checkpointOption) && !allow.checkpoint:
			return nil, fmt.Errorf("mount option %.40q belongs to the driver: restore a snapshot instead; allowed are %s", name, allowedOptions())
		case key == checkpointOption && (Options{name}).Checkpoint() == 0:
			return nil, fmt.Errorf("mount option %q: want a checkpoint's number", name)
		case slices.Contains(selinuxOptions, key) && !labelPattern.MatchString(value):
			return nil, fmt.Errorf("mount option %.80q: want an SELinux label, in double quotes if it has a comma", name)
		case name == pastDirOption && !allow.checkpoint:
			return nil, errors.New(`mount option pastdir is not for claims: give their class the parameter pastDir: "true"`)
		case name == pastDirOption || key == checkpointOption || slices.Contains(selinuxOptions, key):
			chosen[key] = name
		case !known && allow.checkpoint:
			return nil, fmt.Errorf("unknown mount option %q; allowed: cp=N, pastdir, context=LABEL, %s", name, strings.Join(optionNames(), ", "))
		case !known:
			return nil, fmt.Errorf("unknown mount option %.80q: allowed are %s", name, allowedOptions())
		case o.flag == 0 && !o.data:
			delete(chosen, o.setting)
		default:
			chosen[o.setting] = name
		}
	}
	switch result := Options(slices.Sorted(maps.Values(chosen))); {
	case result.NoRecovery() && !result.ReadOnly():
		return nil, errors.New("mount option norecovery is allowed only with ro: writing without recovery would drop synced data")
	case result.Checkpoint() != 0 && !result.ReadOnly():
		return nil, errors.New("a checkpoint can only be mounted read-only")
	case result.Checkpoint() != 0 && result.PastDir():
		return nil, errors.New("mount option pastdir is not for a mount of a checkpoint, which shows no other")
	default:
		return result, nil
	}
}

// splitOptions keeps the commas inside quotes, which an SELinux label may have.
func splitOptions(list string) []string {
	quoted := false
	names := strings.FieldsFunc(list, func(r rune) bool {
		quoted = quoted != (r == '"')
		return r == ',' && !quoted
	})
	for i, name := range names {
		names[i] = strings.TrimSpace(name)
	}
	return names
}

func optionNames() Options { return slices.Sorted(maps.Keys(options)) }

func allowedOptions() string {
	return strings.Join(append(optionNames().without(panicOption), "context=LABEL"), ", ")
}

// NeedFUSE names an option that the kernel mounts with, but for which it does nothing of what is promised.
func (o Options) NeedFUSE() error {
	if slices.Contains(o, "strictatime") {
		return errors.New("mount option strictatime would do nothing with the kernel backend, which stores no access times: leave it out, or give the class the parameter backend: fuse")
	}
	return nil
}

// PastDir reports whether the options ask for the past inside the mount.
func (o Options) PastDir() bool { return slices.Contains(o, pastDirOption) }

// Checkpoint gives the checkpoint that the options ask for, or 0 for the present.
func (o Options) Checkpoint() nilfs.CheckpointNo {
	for _, name := range o {
		if digits, ok := strings.CutPrefix(name, checkpointOption); ok {
			if no, err := strconv.ParseUint(digits, 10, 64); err == nil {
				return nilfs.CheckpointNo(no)
			}
		}
	}
	return 0
}

// SELinux gives the options that set labels.
func (o Options) SELinux() []string {
	return slices.DeleteFunc(slices.Clone(o), func(name string) bool {
		key, _, _ := strings.Cut(name, "=")
		return !slices.Contains(selinuxOptions, key+"=")
	})
}

// Flags gives the flags for mount(2).
func (o Options) Flags() uintptr {
	flags, _ := o.split()
	return flags
}

// Strict reports whether the options ask for a checkpoint at every fsync.
func (o Options) Strict() bool { return slices.Contains(o, "order=strict") }

// ReadOnly reports whether the options ask for a read-only mount.
func (o Options) ReadOnly() bool { return slices.Contains(o, "ro") }

// NoRecovery reports whether the options ask that the image is never written.
func (o Options) NoRecovery() bool { return slices.Contains(o, "norecovery") }

// forImage gives the options of the image's own mount. That stays writable
// under a read-only bind mount, or nothing could snapshot or clean it; but
// with norecovery the user has asked that the image be left as it is.
func (o Options) forImage(thin bool) Options {
	if !o.NoRecovery() {
		o = o.without("ro")
	}
	if !thin {
		o = o.without("discard")
	}
	return o
}

func (o Options) without(name string) Options {
	return slices.DeleteFunc(slices.Clone(o), func(s string) bool { return s == name })
}

// split gives the arguments for mount(2).
func (o Options) split() (flags uintptr, data string) {
	var names []string
	for _, name := range o {
		flags |= options[name].flag
		if options[name].data {
			names = append(names, name)
		}
	}
	return flags, strings.Join(append(names, o.SELinux()...), ",")
}
