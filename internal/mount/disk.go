package mount

import (
	"context"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"
)

// DiskFile is the one file in the root of a block volume.
const DiskFile = "disk"

// ErrDiskBusy means that a block volume's device is still published or open.
var ErrDiskBusy = errors.New("is still in use")

// Disks are the loop devices over the DiskFile of one volume: at most one that
// is writable and one that is not, beside any whose FUSE server has died.
//
// They are known by their size limit, which is a hash of the volume's directory
// and too large to limit anything. Unlike a record it cannot outlive a device,
// and unlike the file's name or inode it is still there to read once the mount
// namespace that attached the device has gone, or the FUSE server.
type Disks struct{ sizeLimit uint64 }

// DisksOf gives the devices of the volume with that image.
func DisksOf(image string) (Disks, error) {
	dir := filepath.Dir(image)
	var st unix.Stat_t
	if err := unix.Stat(dir, &st); err != nil {
		return Disks{}, &fs.PathError{Op: "stat", Path: dir, Err: err}
	}
	sum := sha256.Sum256(fmt.Append(nil, st.Dev, st.Ino, filepath.Base(dir)))
	return Disks{diskMark | binary.BigEndian.Uint64(sum[:])>>2}, nil
}

// diskMark is set in the size limit of all Disks.
const diskMark = 1 << 62

// disksWith gives the Disks of which a loop device is one, if it is.
func disksWith(number int) (Disks, bool) {
	text, _ := readLine(sysPath(number, "loop/sizelimit")) // absent while it is detached
	limit, _ := strconv.ParseUint(text, 10, 64)
	return Disks{limit}, limit&diskMark != 0
}

// Disks finds the devices of a block volume without its pool: by one that e shows,
// or by those whose file lies in e.
func (e Entry) Disks() (Disks, bool) {
	if number, ok := e.shownLoop(); ok {
		return disksWith(number)
	}
	numbers, _ := loopNumbers()
	for _, number := range numbers {
		if backing, _ := readLine(sysPath(number, "loop/backing_file")); backing == filepath.Join(e.Path, DiskFile) {
			return disksWith(number)
		}
	}
	return Disks{}, false
}

func (d Disks) has(number int) bool {
	theirs, ok := disksWith(number)
	return ok && theirs == d
}

// each runs f on every device. While that is open it cannot change hands.
func (d Disks) each(f func(loop) error) error {
	numbers, err := loopNumbers()
	for _, number := range numbers {
		if !d.has(number) {
			continue
		}
		file, openErr := os.Open(loopPath(number))
		switch {
		case !d.has(number) || errors.Is(openErr, unix.ENXIO): // it is being detached
		case openErr != nil:
			err = errors.Join(err, openErr)
		default:
			err = errors.Join(err, f(loop{file, number}))
		}
		if openErr == nil {
			err = errors.Join(err, file.Close())
		}
	}
	return err
}

// eachOn is each for the devices whose file is in the mount m.
func (d Disks) eachOn(m Entry, f func(loop, *unix.LoopInfo64) error) error {
	return d.each(func(l loop) error {
		info, err := unix.IoctlLoopGetStatus64(int(l.Fd()))
		switch {
		case serverGone(err) || err == nil && info.Device != m.device:
			return nil
		case err == nil:
			err = f(l, info)
		}
		if err != nil {
			return fmt.Errorf("%s: %w", l.Name(), err)
		}
		return nil
	})
}

// Flush hands what was written to the devices on to the mount m, durably.
func (d Disks) Flush(m Entry) error {
	return d.eachOn(m, func(l loop, info *unix.LoopInfo64) error {
		if info.Flags&unix.LO_FLAGS_READ_ONLY != 0 {
			return nil
		}
		return l.Sync()
	})
}

// Resize gives the devices on the mount m the size of their file.
func (d Disks) Resize(m Entry) error {
	return d.eachOn(m, func(l loop, _ *unix.LoopInfo64) error {
		return unix.IoctlSetInt(int(l.Fd()), unix.LOOP_SET_CAPACITY, 0)
	})
}

// Publish shows a device for the disk in the mount m at the file to. All writers
// share one, since each device has a cache of its own. Readers get another,
// since a read-only mount does not protect a device.
func (d Disks) Publish(m Entry, to string, readOnly bool) error {
	var flags uintptr
	if readOnly {
		flags = unix.MS_RDONLY
	}
	found := false
	err := d.eachOn(m, func(l loop, info *unix.LoopInfo64) error {
		if found || readOnly != (info.Flags&unix.LO_FLAGS_READ_ONLY != 0) {
			return nil
		}
		found = true
		// It was released while someone had it open, and would go when they close it.
		if info.Flags&unix.LO_FLAGS_AUTOCLEAR != 0 {
			info.Flags &^= unix.LO_FLAGS_AUTOCLEAR
			if err := unix.IoctlLoopSetStatus64(int(l.Fd()), info); err != nil {
				return err
			}
		}
		return bind(l.Name(), to, flags)
	})
	if found || err != nil {
		return err
	}
	l, err := d.attach(m, readOnly)
	if err != nil {
		return err
	}
	return errors.Join(bind(l.Name(), to, flags), l.Close())
}

// attach asks for no direct I/O, since the kernel's NILFS2 makes a log of each direct write.
func (d Disks) attach(m Entry, readOnly bool) (loop, error) {
	info, access := unix.LoopInfo64{Sizelimit: d.sizeLimit}, os.O_RDWR
	if readOnly {
		info.Flags, access = unix.LO_FLAGS_READ_ONLY, os.O_RDONLY
	}
	file, err := OpenDisk(m, access)
	if err != nil {
		return loop{}, err
	}
	defer file.Close()
	return attach(file, info)
}

// OpenDisk opens the DiskFile in a mount. An imported stream may have put
// anything under that name, so it must be a regular file.
func OpenDisk(m Entry, flag int) (*os.File, error) {
	path := filepath.Join(m.Path, DiskFile)
	if info, err := os.Lstat(path); err == nil && !info.Mode().IsRegular() {
		return nil, fmt.Errorf("%s is not a regular file", path)
	}
	return os.OpenFile(path, flag|unix.O_NOFOLLOW, 0o600)
}

// Release detaches the devices that are published nowhere. The others must keep
// their numbers, or their pods would reach the next volume to get them. If any
// is left, it fails with ErrDiskBusy.
func (d Disks) Release(ctx context.Context) error {
	shown, err := table(func(i *mountinfo.Info) bool { return strings.HasPrefix(filepath.Base(i.Root), "loop") })
	if err != nil {
		return err
	}
	var busy error
	var released []int
	err = d.each(func(l loop) error {
		for _, e := range shown {
			if number, ok := e.shownLoop(); ok && number == l.number {
				busy = fmt.Errorf("the device %s %w at %s", l.Name(), ErrDiskBusy, e.Path)
				return nil
			}
		}
		released = append(released, l.number)
		return unix.IoctlSetInt(int(l.Fd()), unix.LOOP_CLR_FD, 0)
	})
	for _, number := range released {
		// The last to close it detaches it, and that may be udev.
		busy = errors.Join(busy, Retry(ctx, Grace, ErrDiskBusy, func() error {
			if d.has(number) {
				return fmt.Errorf("the device %s %w: something has it open", loopPath(number), ErrDiskBusy)
			}
			return nil
		}))
		removeLoop(number)
	}
	if err != nil {
		return err
	}
	return busy
}

// shownLoop gives the loop device whose node e is a bind mount of.
func (e Entry) shownLoop() (int, bool) {
	digits, named := strings.CutPrefix(filepath.Base(e.root), "loop")
	number, err := strconv.Atoi(digits)
	// A path inside a volume may have any name, and its server need not answer.
	if !named || err != nil || e.fsType == FSType || e.fsType == fuseType {
		return 0, false
	}
	var st unix.Stat_t
	return number, unix.Lstat(e.Path, &st) == nil && st.Mode&unix.S_IFMT == unix.S_IFBLK && unix.Major(st.Rdev) == loopMajor
}

// IsLoop reports whether e shows a loop device, and not a file system.
func (e Entry) IsLoop() bool {
	_, ok := e.shownLoop()
	return ok
}

// Shown reports whether e is one of the devices, published.
func (d Disks) Shown(e Entry) bool {
	number, ok := e.shownLoop()
	return ok && d.has(number)
}

// Live reports whether e is one of the devices, and that has its file in the mount m.
func (d Disks) Live(e, m Entry) (live bool, _ error) {
	number, ok := e.shownLoop()
	err := d.eachOn(m, func(l loop, _ *unix.LoopInfo64) error {
		live = live || ok && l.number == number
		return nil
	})
	return live, err
}

// CheckLoop says why this machine cannot have block volumes, if it cannot.
func CheckLoop() error {
	release, err := kernelRelease()
	if err != nil {
		return err
	}
	return errors.Join(checkLoopRelease(release), checkLoop(release))
}
