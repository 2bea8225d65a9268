package fuseserver

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/fuse"
)

// Options are parsed mount options.
type Options struct {
	volume nilfs.Options
	mount  fuse.Options
}

const atimeFlags = unix.MS_NOATIME | unix.MS_RELATIME | unix.MS_STRICTATIME

// flags gives what each option does to the flags of mount(2).
var flags = map[string]struct{ set, clear uintptr }{
	"ro": {set: unix.MS_RDONLY}, "rw": {clear: unix.MS_RDONLY},
	"nosuid": {set: unix.MS_NOSUID}, "suid": {clear: unix.MS_NOSUID},
	"nodev": {set: unix.MS_NODEV}, "dev": {clear: unix.MS_NODEV},
	"noexec": {set: unix.MS_NOEXEC}, "exec": {clear: unix.MS_NOEXEC},
	"sync": {set: unix.MS_SYNCHRONOUS}, "async": {clear: unix.MS_SYNCHRONOUS},
	"dirsync": {set: unix.MS_DIRSYNC},
	"noatime": {unix.MS_NOATIME, atimeFlags}, "atime": {clear: unix.MS_NOATIME},
	"relatime": {unix.MS_RELATIME, atimeFlags}, "norelatime": {clear: unix.MS_RELATIME},
	"strictatime": {unix.MS_STRICTATIME, atimeFlags}, "nostrictatime": {clear: unix.MS_STRICTATIME},
	"nodiratime": {set: unix.MS_NODIRATIME}, "diratime": {clear: unix.MS_NODIRATIME},
	"lazytime": {set: unix.MS_LAZYTIME}, "nolazytime": {clear: unix.MS_LAZYTIME},
	"nosymfollow": {set: unix.MS_NOSYMFOLLOW}, "symfollow": {clear: unix.MS_NOSYMFOLLOW},
	"defaults": {},

	// These let a volume move between backends with the same options. The
	// engine always flushes, never discards, and stops writing at an error.
	"barrier": {}, "nobarrier": {}, "discard": {}, "nodiscard": {},
	"errors=continue": {}, "errors=remount-ro": {}, "errors=panic": {},
}

// ParseOptions reads options separated by commas, as mount(8) takes them. Of
// two that conflict, the later wins.
func ParseOptions(list string) (Options, error) {
	var o Options
	quoted := false
	// An SELinux context holds commas, and comes in quotes.
	for _, option := range strings.FieldsFunc(list, func(r rune) bool {
		quoted = quoted != (r == '"')
		return r == ',' && !quoted
	}) {
		if err := o.set(option); err != nil {
			return Options{}, err
		}
	}
	o.volume.ReadOnly = o.mount.Flags&unix.MS_RDONLY != 0
	if o.mount.Checkpoint != 0 && !o.volume.ReadOnly {
		return Options{}, errors.New("a checkpoint can only be mounted read-only")
	}
	return o, nil
}

func (o *Options) set(option string) error {
	if f, ok := flags[option]; ok {
		o.mount.Flags = o.mount.Flags&^f.clear | f.set
		return nil
	}
	switch name, value, _ := strings.Cut(option, "="); {
	case option == "norecovery":
		o.volume.NoRecovery = true
	case option == "order=strict", option == "order=relaxed":
		o.volume.Strict = value == "strict"
	case name == "cp":
		no, err := strconv.ParseUint(value, 10, 64)
		if err != nil || no == 0 {
			return fmt.Errorf("mount option %q: want a checkpoint's number", option)
		}
		o.mount.Checkpoint = nilfs.CheckpointNo(no)
	case slices.Contains([]string{"context", "fscontext", "defcontext", "rootcontext"}, name):
		o.mount.Data = append(o.mount.Data, option)
	default:
		return fmt.Errorf("unknown mount option %q; allowed: order=relaxed, order=strict, norecovery, cp=N, context=LABEL, %s",
			option, strings.Join(slices.Sorted(maps.Keys(flags)), ", "))
	}
	return nil
}
