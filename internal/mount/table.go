package mount

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

const fuseType = "fuse." + FSType

// Entry is one line of the mount table.
type Entry struct {
	Path     string
	ReadOnly bool

	device               uint64
	fsType, source, root string
	fsOptions            string // of the file system, which all its mounts share
}

// Resolve gives a path as the mount table spells it. The path need not exist,
// and may be a mount whose server is dead or has stopped.
func Resolve(path string) string {
	path = filepath.Clean(path)
	// Unlike lstat, this asks no FUSE server.
	var st unix.Statx_t
	if err := unix.Statx(unix.AT_FDCWD, path, unix.AT_STATX_DONT_SYNC|unix.AT_SYMLINK_NOFOLLOW, unix.STATX_TYPE, &st); err != nil || st.Mode&unix.S_IFMT == unix.S_IFLNK {
		if resolved, err := filepath.EvalSymlinks(path); err == nil {
			return resolved
		}
	}
	if parent := filepath.Dir(path); parent != path {
		return filepath.Join(Resolve(parent), filepath.Base(path))
	}
	return path
}

func table(keep func(*mountinfo.Info) bool) ([]Entry, error) {
	infos, err := readTable()
	var entries []Entry
	for _, i := range infos {
		if !keep(i) {
			continue
		}
		entries = append(entries, Entry{
			Path:      i.Mountpoint,
			ReadOnly:  slices.Contains(strings.Split(i.Options, ","), "ro"),
			fsOptions: i.VFSOptions,
			root:      i.Root,
			device:    unix.Mkdev(uint32(i.Major), uint32(i.Minor)),
			fsType:    i.FSType,
			source:    i.Source,
		})
	}
	return entries, err
}

// At gives the topmost mount at a resolved path, or nil.
func At(path string) (*Entry, error) {
	if isBare(path) {
		return nil, nil //nolint:nilnil // nothing is mounted there
	}
	entries, err := table(func(i *mountinfo.Info) bool { return i.Mountpoint == path })
	if err != nil || len(entries) == 0 {
		return nil, err
	}
	return &entries[len(entries)-1], nil
}

// Below reports whether anything is mounted at or under a resolved path.
func Below(path string) (bool, error) {
	entries, err := table(func(i *mountinfo.Info) bool { return strings.HasPrefix(i.Mountpoint+"/", path+"/") })
	return len(entries) > 0, err
}

// Containing gives the mount that an open file is in. It goes by mount ID, since
// all mounts of a device share one st_dev.
func Containing(f *os.File) (Entry, error) {
	fdinfo, err := os.ReadFile(fmt.Sprintf("/proc/self/fdinfo/%d", f.Fd()))
	if err != nil {
		return Entry{}, err
	}
	_, rest, _ := strings.Cut(string(fdinfo), "mnt_id:")
	var id int
	if _, err := fmt.Sscan(rest, &id); err != nil {
		return Entry{}, fmt.Errorf("find the mount of %s: %w", f.Name(), err)
	}
	entries, err := table(func(i *mountinfo.Info) bool { return i.ID == id })
	if err != nil {
		return Entry{}, err
	}
	if len(entries) == 0 {
		return Entry{}, fmt.Errorf("%s is not on any mount that is visible here", f.Name())
	}
	return entries[0], nil
}

// Volumes lists the mounts of all volumes on either backend, oldest first.
func Volumes() ([]Entry, error) {
	return table(func(i *mountinfo.Info) bool { return isVolume(i.FSType) })
}

func isVolume(fsType string) bool { return fsType == FSType || fsType == fuseType }

// isBare saves reading the table where the kernel says, as it can since
// Linux 5.8, that a path is no mount point. It asks no FUSE server.
func isBare(path string) bool {
	var st unix.Statx_t
	err := unix.Statx(unix.AT_FDCWD, path, unix.AT_STATX_DONT_SYNC|unix.AT_SYMLINK_NOFOLLOW|unix.AT_NO_AUTOMOUNT, 0, &st)
	return err == nil && st.Attributes_mask&^st.Attributes&unix.STATX_ATTR_MOUNT_ROOT != 0
}

// mayServe passes over the mounts that are plainly of other volumes.
func mayServe(image string) func(*mountinfo.Info) bool {
	key := filepath.Base(filepath.Dir(image))
	return func(i *mountinfo.Info) bool {
		return i.FSType == FSType || i.FSType == fuseType && strings.Contains(i.Source, key)
	}
}

// Of lists the mounts of an image, oldest first.
func Of(image string) ([]Entry, error) {
	entries, err := table(mayServe(image))
	if err != nil {
		return nil, err
	}
	return slices.DeleteFunc(entries, func(e Entry) bool {
		// Trouble with some other volume's device must not fail this one.
		serves, err := e.Serves(image)
		return err != nil || !serves
	}), nil
}

// Serves reports whether e is a mount of the image. It asks the loop device
// itself, because device numbers mean nothing after a reboot.
func (e Entry) Serves(image string) (bool, error) {
	switch e.fsType {
	case FSType:
		return e.Device().serves(image)
	case fuseType:
		// The directory still tells if the image itself has been lost.
		theirs, ours := filepath.Dir(e.source), filepath.Dir(image)
		return theirs == ours || filepath.Base(theirs) == filepath.Base(ours) && sameFile(theirs, ours), nil
	}
	return false, nil
}

// Dead reports whether e is a FUSE mount whose server has gone.
func (e Entry) Dead() bool {
	if e.fsType != fuseType {
		return false
	}
	// Unlike stat, statfs is never answered from a cache.
	return serverGone(unix.Statfs(e.Path, new(unix.Statfs_t)))
}

// answerTime is how long Ask waits.
const answerTime = 10 * time.Second

// Ask is Dead for a caller that must not hang on a server that has stopped.
func (e Entry) Ask() (dead, silent bool) {
	answer := make(chan bool, 1)
	go func() { answer <- e.Dead() }()
	select {
	case dead = <-answer:
		return dead, false
	case <-time.After(answerTime):
		return false, true
	}
}

func serverGone(err error) bool {
	return errors.Is(err, unix.ENOTCONN) || errors.Is(err, unix.ECONNABORTED)
}

// RefusesWrites asks the kernel, since the table may not show yet that an error
// has turned the file system read-only.
func (e Entry) RefusesWrites() bool {
	var st unix.Statfs_t
	return unix.Statfs(e.Path, &st) == nil && st.Flags&unix.ST_RDONLY != 0
}

// IsVolume reports whether e is a NILFS2 mount, on either backend.
func (e Entry) IsVolume() bool { return isVolume(e.fsType) }

// Writable reports whether both the mount and its file system take writes.
func (e Entry) Writable() bool { return !e.ReadOnly && strings.HasPrefix(e.fsOptions, "rw") }

// Checkpoint gives the checkpoint that a kernel mount shows, or 0 for the present.
func (e Entry) Checkpoint() nilfs.CheckpointNo {
	return Options(splitOptions(e.fsOptions)).Checkpoint()
}

// Device gives the device of the file system, which all its mounts share.
func (e Entry) Device() Device { return Device{e.source, e.device} }

// Backend says which backend serves a volume's mount.
func (e Entry) Backend() Backend {
	if e.fsType == fuseType {
		return FUSE
	}
	return Kernel
}

// Abandoned reports whether an image has a FUSE mount whose server is dead.
func Abandoned(image string) (bool, error) {
	entries, err := table(mayServe(image))
	return slices.ContainsFunc(entries, func(e Entry) bool {
		if e.fsType != fuseType {
			return false
		}
		serves, _ := e.Serves(image) // which cannot fail for FUSE
		return serves && e.Dead()
	}), err
}
