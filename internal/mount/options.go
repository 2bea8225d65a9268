package mount

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"golang.org/x/sys/unix"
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

// OptionNames lists the options that both backends take.
func OptionNames() []string { return slices.Sorted(maps.Keys(options)) }

// ApplyOption gives the flags for mount(2) after one more option, and reports
// whether that is among OptionNames.
func ApplyOption(flags uintptr, name string) (uintptr, bool) {
	chosen, known := options[name]
	for _, o := range options {
		if o.setting == chosen.setting {
			flags &^= o.flag
		}
	}
	return flags | chosen.flag, known
}

// Options are checked mount options, sorted, with one choice for each setting.
type Options []string

// ParseOptions checks mount options. Each item may be a comma-separated list.
func ParseOptions(items []string, allowPanic bool) (Options, error) {
	chosen := map[string]string{}
	for name := range strings.SplitSeq(strings.Join(items, ","), ",") {
		name = strings.TrimSpace(name)
		o, known := options[name]
		switch {
		case name == "":
		case name == panicOption && !allowPanic:
			return nil, fmt.Errorf("mount option %s can halt the whole node, so the driver must be started with --allow-errors-panic; otherwise allowed are errors=continue and errors=remount-ro", name)
		case strings.HasPrefix(name, "cp="):
			return nil, fmt.Errorf("mount option %.40q belongs to the driver: restore a snapshot instead; allowed are %s", name, allowedOptions())
		case !known:
			return nil, fmt.Errorf("unknown mount option %.80q: allowed are %s", name, allowedOptions())
		case o.flag == 0 && !o.data:
			delete(chosen, o.setting)
		default:
			chosen[o.setting] = name
		}
	}
	result := Options(slices.Sorted(maps.Values(chosen)))
	if result.Untouched() && !result.ReadOnly() {
		return nil, errors.New("mount option norecovery is allowed only with ro: writing without recovery would drop synced data")
	}
	return result, nil
}

func allowedOptions() string {
	return strings.Join(Options(OptionNames()).without(panicOption), ", ")
}

// ReadOnly reports whether the options ask for a read-only mount.
func (o Options) ReadOnly() bool { return slices.Contains(o, "ro") }

// Untouched reports whether the options ask that the image is never written.
func (o Options) Untouched() bool { return slices.Contains(o, "norecovery") }

// forImage gives the options of the image's own mount. That stays writable
// under a read-only bind mount, or nothing could snapshot or clean it; but
// with norecovery the user has asked that the image be left as it is.
func (o Options) forImage(thin bool) Options {
	if !o.Untouched() {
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
	return flags, strings.Join(names, ",")
}
