package server

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/nilfs-csi/nilfs-csi/internal/mount"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/fuse"
)

// Options are parsed mount options.
type Options struct {
	volume nilfs.Options
	mount  fuse.Options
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
	var known bool
	o.mount.Flags, known = mount.ApplyOption(o.mount.Flags, option)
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
	case known:
		// The rest of NILFS2's own options have no effect: the engine always
		// flushes, never discards, and stops writing at an error.
	default:
		return fmt.Errorf("unknown mount option %q; allowed: cp=N, context=LABEL, %s",
			option, strings.Join(mount.OptionNames(), ", "))
	}
	return nil
}
